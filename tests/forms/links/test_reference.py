import pytest

from benchmarks.cases.reference import CASES, assert_right, built
from tests.support.reference import solve


@pytest.mark.parametrize("name", CASES)
def test_built_on_scs(name):
    model = built(CASES[name])
    assert_right(CASES[name], model, solve(model))
