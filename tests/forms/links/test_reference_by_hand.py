import pytest

from benchmarks.cases.reference import CASES, assert_right, by_hand
from tests.support.reference import solve

SUM_RATE = [n for n, c in CASES.items() if c["alpha"] == 0 and len(c["H"]) <= 6]


@pytest.mark.slow_except("bc_k4_n2", "bc_cognitive", "bc_alpha_2", "ic_k4_n2")
@pytest.mark.parametrize("name", CASES)
def test_on_scs(name):
    model = by_hand(CASES[name])
    assert_right(CASES[name], model, solve(model))


@pytest.mark.slow_except("bc_k4_n2", "bc_cognitive", "bc_alpha_2", "ic_k4_n2")
@pytest.mark.parametrize("name", [*SUM_RATE, "bc_alpha_0.5", "bc_alpha_2", "bc_alpha_inf"])
def test_on_clarabel(name):
    model = by_hand(CASES[name])
    assert_right(CASES[name], model, solve(model, backend="clarabel"))
