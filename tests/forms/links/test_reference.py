import pytest

from benchmarks.cases.reference import CASES, assert_right, built
from tests.support.reference import solve


@pytest.mark.slow_except("bc_k4_n4_?0dB", "bc_k2_*", "bc_alpha_inf", "bc_min_rate", "ic_k3_n2")
@pytest.mark.parametrize("name", CASES)
def test_built_on_scs(name):
    model = built(CASES[name])
    assert_right(CASES[name], model, solve(model))
