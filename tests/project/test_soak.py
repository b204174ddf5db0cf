import numpy as np
import pytest

import pyomo_miso as miso
from tests.support import drawn, soak
from tests.support.reference import solve


@pytest.mark.slow_except("1", "3")
@pytest.mark.parametrize("seed", range(16))
def test_builders(seed):
    assert len(soak.builder_trial(seed, node_limit=15)) >= 2


@pytest.mark.slow_except("1", "2")
@pytest.mark.parametrize("seed", range(20))
def test_link_form(seed):
    assert len(soak.link_trial(seed, node_limit=15)) >= len(soak.BACKENDS)


@pytest.mark.slow_except("1", "2")
@pytest.mark.parametrize("seed", range(12))
def test_uplinks(seed):
    assert len(soak.uplink_trial(seed, node_limit=30)) >= 3


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("seed", [1, 2, 6, 21, 24, 25, 35, 40, 49, 60])
def test_receivers(seed):
    """These seeds are small, and have each kind of row among them."""
    assert len(soak.receiver_trial(seed, node_limit=15)) >= 2


@pytest.mark.parametrize("seed", [395, 1654], ids=["rows that cancel", "a bound of zero"])
def test_a_degenerate_composed_model_gets_its_certificate(seed, tmp_path):
    model = drawn.composed_model(np.random.default_rng(seed), terms=27)
    solve(model, backend=soak.BACKENDS[seed % 3], node_limit=3, certificate=tmp_path / "proof.npz")
    assert miso.verify(tmp_path / "proof.npz", against=model)


@pytest.mark.slow_except("1", "4")
@pytest.mark.parametrize("seed", range(16))
def test_designs(seed):
    assert soak.design_trial(seed, node_limit=60)


@pytest.mark.slow_except("1", "7")
@pytest.mark.parametrize("seed", [1, 3, 5, 6, 7, 8])
def test_hardware(seed):
    """Each seed has another kind."""
    assert len(soak.hardware_trial(seed, node_limit=8)) >= 3


@pytest.mark.slow
def test_signed_variables_in_any_units():
    endings = [soak.signed_trial(seed, node_limit=8)[0] for seed in range(150)]
    assert endings.count("optimal") >= 10


@pytest.mark.slow
def test_composed_models():
    endings = [soak.translation_trial(seed, node_limit=4)[0] for seed in range(1000, 1060)]
    assert endings.count("optimal") >= 5
