import pytest
from soak import trial


@pytest.mark.parametrize("seed", range(30))
def test_a_slice_of_the_soak(seed):
    assert len(trial(seed, time_limit=0.3)) >= 2
