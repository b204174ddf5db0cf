"""Certificates that cite the dirty-paper capacity, and forgeries of them."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck.sum_rate import weighted_sum_rate
from pyomo_miso.certificate.misocheck.tree import CAPACITY
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from tests.support.proofs import certified, judge, unsolved
from tests.support.reference import rayleigh, solve

H = rayleigh(0, 3, 2)
WEIGHTS = np.array([1, 2, 0.5])
MODELS = {
    "weighted": lambda H: miso.broadcast_channel(H, 10, weights=WEIGHTS, noise=[1, 2, 3]),
    "antennas": lambda H: miso.broadcast_channel(H, 1e7, antenna_power=[2e6, 9e6]),
    "faint": lambda H: miso.broadcast_channel(np.tile(H, 4), 0.01, weights=[0, 1, 2]),
    "single": lambda H: miso.broadcast_channel(H[:, :1], 10, weights=WEIGHTS),
    "carriers": lambda H: miso.broadcast_channel(np.stack([H, H[::-1]], 1), 10, weights=WEIGHTS),
    "splitting": lambda H: miso.broadcast_channel(
        H, 10, weights=[0, 2, 1], min_rate=0.2, rate_splitting=True
    ),
}


def stopped(model, folder):
    arrays = certified(model, folder, backend="scs", node_limit=0)
    assert arrays["axis"].tolist() == [CAPACITY] and arrays["version"] == 6
    return arrays


def with_leaf(arrays, carrier, turn, powers, y):
    """The certificate's problem with this proof, and without a point."""
    proof = np.concatenate([carrier, turn, powers, y]).astype(float)
    leaf = {"axis": [CAPACITY], "point": [0.0], "proof": [0], "starts": [0], "version": 6}
    tableless = {
        "share": np.full(len(arrays["level_carrier"]), -1),
        "table_starts": np.zeros(0, int),
    }
    tableless |= dict.fromkeys(["knots", "heights"], np.zeros(0))
    tableless["uplink"] = np.zeros((len(arrays["size"]), 0), complex)
    leaf = {name: np.array(entries) for name, entries in leaf.items()}
    return tableless | unsolved(arrays) | leaf | {"multipliers": proof}


def parts_of(arrays):
    return np.split(arrays["multipliers"].copy(), len(arrays["level"]) * np.arange(1, 4))


@pytest.mark.parametrize("name", MODELS)
def test_it_verifies_against_its_model_and_proves_no_more(name, tmp_path):
    arrays = stopped(MODELS[name](H), tmp_path)
    assert miso.verify(tmp_path / "proof.npz", against=MODELS[name](H))
    assert miso.verify(tmp_path / "proof.npz", against=MODELS[name](H * (1 + 4e-16)))
    assert not miso.verify(tmp_path / "proof.npz", against=MODELS[name](H * 1.01))
    lower = judge(unsolved(arrays), tmp_path, bound=arrays["bound"] * (1 - 1e-5))
    assert "prove only" in lower.message


def test_the_checker_alone_compares_it_with_a_channel(tmp_path):
    arrays = stopped(miso.broadcast_channel(H, 10, weights=WEIGHTS, unit="nat"), tmp_path)
    given = weighted_sum_rate(H[None, :, None], np.array([10.0]), np.ones(3), WEIGHTS)
    assert verify_arrays(arrays, given)


@pytest.mark.parametrize("name", ["weighted", "antennas", "carriers", "splitting"])
def test_no_other_numbers_prove_less_than_the_capacity(name, tmp_path):
    arrays = stopped(MODELS[name](H), tmp_path)
    rng = np.random.default_rng(0)
    for trial in range(40):
        parts = parts_of(arrays)
        own = parts[trial % 4][2 * (trial % 4 == 3) :]  # the objective keeps its multiplier
        own *= rng.choice([0, 0.5, 0.99, 1, 1, 1.01, 2], len(own))
        forged = with_leaf(arrays, *parts)
        assert not verify_arrays(forged | {"bound": arrays["bound"] * (1 - 1e-5)})


def test_an_interference_channel_is_not_passed_off_as_one(tmp_path):
    """Its links hardly disturb each other, but their own channels are the same."""
    own = np.array([1.0, 0])
    pairs = miso.interference_channel([[own, [0, 1]], [[0, 1], own]], 10)
    pairs.power.deactivate()
    pairs.total = pyo.Constraint(expr=sum(q.trace() for q in pairs.Q.values()) <= 10)
    proof = parts_of(stopped(miso.broadcast_channel([own, own], 10), tmp_path))
    arrays = certified(pairs, tmp_path, backend="scs")
    assert arrays["value"] > 5 > np.log2(11)
    assert "prove only" in judge(with_leaf(arrays, *proof), tmp_path, bound=5.0).message


def test_a_signal_that_is_stronger_than_its_interference_is_noticed(tmp_path):
    model = miso.broadcast_channel([[1.0, 0], [1.0, 0]], 10, unit="nat")
    proof = parts_of(stopped(model, tmp_path))
    for k in model.K:
        model.sinr[k, 0] = model.Q[k, 0].gain([1, 0]) / (1 + 0.01 * model.i[k, 0])
    arrays = certified(model, tmp_path, backend="scs")
    assert arrays["value"] > 3 > np.log(11)
    assert "prove only" in judge(with_leaf(arrays, *proof), tmp_path, bound=3.0).message


def test_a_common_stream_does_not_count_twice(tmp_path):
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=2)
    m.power = pyo.Constraint(expr=m.Q.trace() <= 10)
    m.rates = pyo.Objective(expr=sum(pyo.log(1 + m.Q.gain(h)) for h in H), sense=pyo.maximize)
    assert solve(m, node_limit=0).problem.upper_bound == np.inf
    arrays = certified(m, tmp_path, backend="scs")
    for carrier in ([0, 0, 0], [0, 1, 2]):
        forged = with_leaf(arrays, carrier, [0, 1, 2], [1, 1, 1], [1, 0, 0.3])
        assert "twice" in judge(forged, tmp_path, bound=arrays["value"] - 0.1).message


def test_a_limit_on_one_stream_is_not_charged_to_all(tmp_path):
    model = miso.broadcast_channel(H, 10)
    model.own = pyo.Constraint(expr=model.Q[0, 0].trace() <= 0.01)
    arrays = stopped(model, tmp_path)
    *of_links, y = parts_of(arrays)
    for prices in ([0, y[2]], [1e-3 * y[2], y[2]]):
        forged = with_leaf(arrays, *of_links, [1, 0, *prices])
        assert not judge(forged, tmp_path, bound=arrays["value"])
