import pytest

from tests.support.reference import CASES, assert_right, built, solve


@pytest.mark.parametrize("name", CASES)
def test_built_on_scs(name):
    model = built(CASES[name])
    assert_right(CASES[name], model, solve(model))
