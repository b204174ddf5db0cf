import pytest
import soak


@pytest.mark.parametrize("seed", range(16))
def test_builders(seed):
    assert len(soak.builder_trial(seed, time_limit=0.2)) >= 2


@pytest.mark.parametrize("seed", range(20))
def test_link_form(seed):
    assert len(soak.link_trial(seed, time_limit=0.1)) >= len(soak.BACKENDS)


def test_signed_variables_in_any_units():
    endings = [soak.signed_trial(seed, time_limit=0.2)[0] for seed in range(150)]
    assert endings.count("optimal") >= 10


def test_composed_models():
    endings = [soak.translation_trial(seed, time_limit=0.2)[0] for seed in range(1000, 1060)]
    assert endings.count("optimal") >= 5
