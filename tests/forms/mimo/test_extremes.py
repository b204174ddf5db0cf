"""Extreme limits, conditions and stops give the answers of the plain models that they amount to."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.linalg

import pyomo_miso as miso
from tests.support.mimo import rayleigh

AXES = "user,receive,antenna"
H = rayleigh(np.random.default_rng(1), 2, 2, 3)


def optimum(model):
    results = pyo.SolverFactory("misobb").solve(model, rel_gap=1e-3, node_limit=1500)
    assert pyo.check_optimal_termination(results)
    return pytest.approx(results.problem.lower_bound, rel=1.1e-3)


@pytest.mark.parametrize("limit", [0, 1e-9])
def test_a_null_is_a_projected_channel(limit):
    g = np.array([1, 0.5j, -0.3])
    m = miso.broadcast_channel(H, 10, axes=AXES)
    m.null = pyo.Constraint(expr=m.Q[0].gain(g) + m.Q[1].gain(g) <= limit)
    projected = miso.broadcast_channel(H @ scipy.linalg.null_space(g[None]), 10, axes=AXES)
    assert optimum(m).expected == optimum(projected)


def test_a_station_without_power_is_left_out_of_a_joint_transmission():
    both = rayleigh(np.random.default_rng(2), 2, 2, 2, 2)
    joint = miso.cellular_network(both, [5, 0], "all", axes=f"transmitter,{AXES}")
    assert optimum(joint).expected == optimum(miso.broadcast_channel(both[0], 5, axes=AXES))


def least_power(budget):
    m = miso.broadcast_channel(H, budget, axes=AXES, min_rate=2.5)
    m.utility.expr = -m.Q[0].trace() - m.Q[1].trace()
    return m


def efficiency(budget):
    return miso.broadcast_channel(H, budget, axes=AXES, circuit_power=2)


@pytest.mark.parametrize("build", [least_power, efficiency])
def test_a_generous_budget_changes_nothing(build):
    assert optimum(build(1e6)).expected == optimum(build(20))


def test_an_infinite_gap_without_a_point_proves_no_infeasibility(monkeypatch):
    monkeypatch.setattr("pyomo_miso.forms.mimo.engine.nodes.Heuristics.explore", lambda _: None)
    monkeypatch.setattr("pyomo_miso.forms.mimo.engine.nodes.Heuristics.offer", lambda *_: None)
    results = pyo.SolverFactory("misobb").solve(least_power(20), abs_gap=np.inf, node_limit=1)
    assert results.solver.termination_condition == "maxIterations"
    assert results.problem.upper_bound >= value_of_zero_forcing()


def value_of_zero_forcing():
    """With one stream each in the other user's null, the floors cost this much."""
    gains = [np.linalg.norm(H[k] @ scipy.linalg.null_space(H[1 - k])) ** 2 for k in (0, 1)]
    return -sum((2**2.5 - 1) / gain for gain in gains)


def test_tiny_floors_cost_what_they_would_without_interference():
    m = miso.broadcast_channel(H, 10, axes=AXES, min_rate=1e-5, unit="nat")
    m.utility.expr = -m.Q[0].trace() - m.Q[1].trace()
    assert -sum(1e-5 / np.linalg.norm(H, 2, axis=(1, 2)) ** 2) == optimum(m)


def test_a_tiny_floor_on_harvested_power_changes_nothing():
    m = miso.broadcast_channel(H, 10, axes=AXES)
    without = optimum(m)
    m.harvest = pyo.Constraint(expr=m.Q[0].gain([1, 0, 1]) + m.Q[1].gain([1, 0, 1]) >= 1e-12)
    assert optimum(m).expected == without


@pytest.mark.parametrize("weakest", [1e-1, 1e-3, 5e-5])
@pytest.mark.parametrize("spelling", ["gram", "noise"])
def test_ill_conditioned_constants_give_water_filling(spelling, weakest):
    rng = np.random.default_rng(7)
    U, V = (np.linalg.qr(rayleigh(rng, 4, 4))[0] for _ in "UV")
    strengths = np.array([1, 1, weakest, weakest]) ** (1 if spelling == "gram" else 0.75)
    G = U @ np.diag(strengths) @ V
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=4)
    m.power = pyo.Constraint(expr=m.Q.trace() <= 10)
    if spelling == "gram":
        rate = miso.log_det(np.eye(4) + G.conj().T @ G @ m.Q)
    else:
        noise = np.linalg.inv(G.conj().T @ G)
        rate = miso.log_det(noise + m.Q) - np.linalg.slogdet(noise)[1]
    m.rate = pyo.Objective(expr=rate, sense=pyo.maximize)
    results = pyo.SolverFactory("misobb").solve(m, abs_gap=1e-5)
    assert results.problem.upper_bound == pytest.approx(2 * np.log(6), abs=2e-5)


def test_the_antennas_that_fill_up_a_small_array_consume_nothing():
    """With a negative numerator, power on them would raise the ratio and disturb nobody."""
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance([0, 1], antennas=[1, 3])
    rates = [
        miso.log_det(np.eye(2) + own @ miso.inverse(np.eye(2) + other))
        for own, other in (
            (m.Q[0].received(0.3 * H[0, :, :1]), m.Q[1].received(H[0])),
            (m.Q[1].received(H[1]), m.Q[0].received(3 * H[1, :, :1])),
        )
    ]
    m.power = pyo.Constraint([0, 1], rule=lambda m, k: m.Q[k].trace() <= 10)
    ratio = (sum(rates) - 20) / (1 + m.Q[0].trace() + m.Q[1].trace())
    m.ratio = pyo.Objective(expr=ratio, sense=pyo.maximize)
    assert optimum(m) == pyo.value(m.ratio)
    assert m.Q[0].matrix()[0, 0] == pytest.approx(10)


@pytest.mark.parametrize(
    "error, says", [(KeyboardInterrupt, "interrupted"), (MemoryError, "memory")]
)
def test_an_error_in_the_last_whole_bound_is_reported_with_the_result(monkeypatch, error, says):
    def fail(*_):
        raise error

    monkeypatch.setattr("pyomo_miso.forms.mimo.engine.nodes.whole_bounds", fail)
    m = miso.broadcast_channel(H, 10, axes=AXES)
    results = pyo.SolverFactory("misobb").solve(m, node_limit=1)
    assert says in results.solver.termination_message
    assert results.problem.lower_bound < results.problem.upper_bound < np.inf
