"""A broadcast sum rate that stops early has a bound no higher than the dirty-paper capacity."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_miso as miso
from pyomo_miso.base import clock
from pyomo_miso.forms.links.engine import solver
from pyomo_miso.forms.links.engine.capacity import results as capacity_results
from pyomo_miso.solving import route
from tests.support.clocks import counted_time
from tests.support.reference import rayleigh, solve

NOTE = "dirty-paper capacity"


def root_bound(model):
    """Before the first node, the search has no bound of its own."""
    return solve(model, node_limit=0).problem.upper_bound


def is_just_over(bound, capacity):
    return capacity * (1 - 1e-9) <= bound <= capacity * (1 + 1e-6)


def water_filled(gains, power, weights=1.0):
    """The best powers for weighted rates on parallel channels."""
    low, high = 0.0, (power + (1 / gains).sum()) / np.min(weights)
    for _ in range(200):
        level = (low + high) / 2
        powers = np.maximum(level * weights - 1 / gains, 0)
        low, high = (level, high) if powers.sum() < power else (low, level)
    return powers


def by_iterative_water_filling(H, power):
    """The sum capacity in bits for H [user, carrier, antenna], by the method of Jindal et al."""
    users, _, antennas = H.shape
    x = np.full(H.shape[:2], power / H[..., 0].size)
    for _ in range(400):
        each = np.einsum("kc,kca,kcb->kcab", x, H.conj(), H)
        total = np.eye(antennas) + each.sum(0)
        gains = np.einsum("kca,kcab,kcb->kc", H, np.linalg.inv(total - each), H.conj()).real
        x += (water_filled(gains, power) - x) / users
    return np.linalg.slogdet(total)[1].sum() / math.log(2)


def by_downlink_beams(H, weights, masks, budgets):
    """The best rate in bits that SLSQP finds for dirty-paper coding, over all orders of users."""

    def beams(z):
        return z.view(complex).reshape(H.shape)

    def loss(z, order):
        gains = abs(H[order] @ beams(z).T) ** 2
        return -weights[order] @ np.log2(1 + gains.diagonal() / (1 + np.triu(gains, 1).sum(1)))

    limits = {"type": "ineq", "fun": lambda z: budgets - masks @ (abs(beams(z)) ** 2).sum(0)}
    settings = {"method": "SLSQP", "constraints": limits, "tol": 1e-12, "options": {"maxiter": 500}}
    found = [
        minimize(loss, (0.3 * H[order].conj()).view(float).ravel(), (order,), **settings)
        for order in map(list, itertools.permutations(range(len(H))))
    ]
    return max(-own.fun for own in found if limits["fun"](own.x).min() > -1e-9)


@pytest.mark.parametrize(
    ("shape", "power"), [((4, 1, 4), 10), ((6, 1, 2), 0.01), ((3, 1, 8), 1e7), ((3, 5, 2), 30)]
)
def test_it_is_the_sum_capacity(shape, power):
    H, noise = rayleigh(0, *shape), np.linspace(0.5, 2, shape[0])
    capacity = by_iterative_water_filling(H / np.sqrt(noise)[:, None, None], power)
    for splits in (False, True):
        model = miso.broadcast_channel(H, power, noise=noise, rate_splitting=splits)
        assert is_just_over(root_bound(model), capacity)


@pytest.mark.parametrize("power", [0.01, 10, 1e7])
@pytest.mark.parametrize("antennas", [5, 300])
def test_orthogonal_users_close_the_gap_with_it(power, antennas, tmp_path):
    gains, weights = np.array([3, 0.02, 1, 1]), np.array([0.5, 4, 1, 2])
    H = np.sqrt(gains)[:, None] * np.linalg.qr(rayleigh(0, antennas, 4))[0].T
    capacity = weights @ np.log2(1 + gains * water_filled(gains, power, weights))
    model = miso.broadcast_channel(H, power, weights=weights)
    results = solve(model, node_limit=0, logfile=tmp_path / "log")
    assert is_just_over(results.problem.upper_bound, capacity)
    assert pyo.check_optimal_termination(results) and NOTE in (tmp_path / "log").read_text()


@pytest.mark.parametrize("power", [0.01, 1e7])
def test_one_user_under_limits_on_antennas(power):
    h, limits = rayleigh(0, 1, 4), power * np.array([0.1, 0.3, 0, 0.5])
    model = miso.broadcast_channel(h, power, antenna_power=limits)
    assert is_just_over(root_bound(model), np.log2(1 + (abs(h[0]) @ np.sqrt(limits)) ** 2))


@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 3, 2), (0, 1, 2)])
@pytest.mark.parametrize("extras", [{}, {"rate_splitting": True, "min_rate": 0.1}])
def test_weighted_users_under_limits_on_antennas(weights, extras):
    H, limits = rayleigh(1, 3, 3), np.array([1.0, 6, 3])
    masks = np.vstack([np.ones(3), np.eye(3)])
    capacity = by_downlink_beams(H, np.array(weights), masks, np.append(8, limits))
    model = miso.broadcast_channel(H, 8, weights=weights, antenna_power=limits, **extras)
    assert is_just_over(root_bound(model), capacity)


@pytest.mark.parametrize("leak", [0, 0.1])
def test_limits_on_carriers_and_on_a_protected_receiver(leak, tmp_path):
    h, protected = rayleigh(4, 2, 3), rayleigh(5, 3)
    unit = protected / np.linalg.norm(protected)
    along = abs(h[0] @ unit.conj())
    across = np.sqrt(np.linalg.norm(h[0]) ** 2 - along**2)
    assert 4 * along**2 > leak * np.linalg.norm(h[0]) ** 2  # so both limits of carrier 0 bind
    gains = (along * leak**0.5 + across * (4 - leak) ** 0.5) ** 2, 6 * np.linalg.norm(h[1]) ** 2
    m = miso.broadcast_channel(h[None], 100)
    m.mask = pyo.Constraint(m.C, rule={c: m.Q[0, c].trace() <= 4 + 2 * c for c in m.C})
    m.protection = pyo.Constraint(expr=m.Q[0, 0].gain(unit) <= leak)
    bound = solve(m, node_limit=0, certificate=tmp_path / "p.npz").problem.upper_bound
    assert is_just_over(bound, np.log2(1 + np.array(gains)).sum())
    assert miso.verify(tmp_path / "p.npz", against=m)


def test_a_cell_free_network():
    H, weights, budgets = rayleigh(2, 2, 3, 2), np.array([1, 2, 1.5]), np.array([2.0, 9])
    capacity = by_downlink_beams(np.hstack(H), weights, np.eye(2).repeat(2, axis=1), budgets)
    model = miso.cellular_network(H, budgets, "all", weights=weights)
    assert is_just_over(root_bound(model), capacity)


def test_a_hand_written_model_with_rate_variables_and_a_common_stream():
    H, users = rayleigh(3, 3, 3), range(3)
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(range(4), antennas=3)
    m.private, m.common = pyo.Var(users), pyo.Var(bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for k in users:
        heard = [m.Q[j].gain(np.exp(1j * j) * H[k]) for j in range(4)]  # equal but for rounding
        others = 0.3 + sum(heard[j] for j in users if j != k)
        m.rows.add(m.private[k] <= pyo.log(1 + heard[k] / others))
        m.rows.add(m.common <= pyo.log(1 + heard[3] / (others + heard[k])))
    m.rows.add(sum(q.trace() for q in m.Q.values()) <= 6)
    m.loss = pyo.Objective(expr=5 - m.common - sum(m.private.values()))
    capacity = by_iterative_water_filling(H[:, None], 20) * math.log(2)
    assert is_just_over(5 - solve(m, node_limit=0).problem.lower_bound, capacity)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_never_under_the_optimum(seed):
    rng = np.random.default_rng(seed)
    H, power = rayleigh(seed, 2, 1 + seed % 3), 10 ** rng.uniform(-2, 4)
    keywords = {"weights": rng.uniform(0.1, 2, 2), "rate_splitting": seed >= 4}
    model = miso.broadcast_channel(H, power, antenna_power=0.6 * power, **keywords)
    assert solve(model).problem.lower_bound <= root_bound(model) < math.inf


def test_other_problems_get_no_such_bound():
    H = rayleigh(0, 3, 3)
    spread = miso.broadcast_channel(H, 10)  # its signals are stronger than its interference
    spread.utility.expr = sum(pyo.log(1 + 4 * sinr) for sinr in spread.sinr.values())
    pairs = miso.interference_channel(rayleigh(0, 3, 3, 3), 10)
    pairs.total = pyo.Constraint(expr=sum(q.trace() for q in pairs.Q.values()) <= 10)
    fair, efficient = (miso.broadcast_channel(H, 10, **{k: 1}) for k in ("alpha", "circuit_power"))
    assert [root_bound(model) for model in (spread, pairs, fair, efficient)] == [math.inf] * 4


class Failing:
    def __init__(self, options):
        pass

    def solve(self, program):
        raise RuntimeError("it always fails")


STOPS = {
    "nodes": {"node_limit": 1},
    "clarabel": {"node_limit": 1, "backend": "clarabel"},
    "time": {"time_limit": 0},
    "memory": {"memory_limit": 1e-6},
    "callback": {"callback": lambda progress: True},
    "stalled": {"backend": "failing"},
}


@pytest.mark.parametrize("stop", STOPS)
def test_it_holds_at_every_stop(stop, monkeypatch):
    monkeypatch.setattr("pyomo_miso.search.tree.PATIENCE", 2)
    miso.register_backend("failing", Failing)
    H = rayleigh(0, 8, 2)
    results = solve(miso.broadcast_channel(H, 1000), **STOPS[stop])
    assert is_just_over(results.problem.upper_bound, by_iterative_water_filling(H[:, None], 1000))
    assert not pyo.check_optimal_termination(results)


@counted_time
@pytest.mark.parametrize("shape", [(8, 2), (8, 9)])
def test_it_holds_on_the_direct_route(shape, monkeypatch):
    monkeypatch.setattr("pyomo_miso.sweeps.runner.solve_model", None)
    H = rayleigh(0, 2, *shape)
    found = miso.optima(H, 30, workers=0, progress=False, options={"node_limit": 1})
    for own, bound in zip(H, found.bound, strict=True):
        assert is_just_over(bound, by_iterative_water_filling(own[:, None], 30))


def test_a_search_that_closes_never_looks_for_it(monkeypatch):
    monkeypatch.setattr(capacity_results, "broadcast_of", None)
    assert pyo.check_optimal_termination(solve(miso.broadcast_channel(rayleigh(0, 2, 2), 10)))


@counted_time
def test_only_a_large_broadcast_channel_keeps_time_for_it():
    def kept(model, seconds):
        prepared = route.read(model).prepared
        with clock.Clock(seconds):
            return solver.time_for_capacity(prepared.problem, prepared.ranges)

    large = miso.broadcast_channel(rayleigh(0, 48, 64), 10, antenna_power=0.2)
    assert kept(large, math.inf) == 0 < kept(large, 0.1) <= 0.05 < kept(large, 10) < 1
    assert kept(miso.interference_channel(rayleigh(0, 48, 48, 64), 10), 10) == 0


def test_a_bound_that_runs_out_of_time_is_true_and_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(capacity_results, "_AFTER_THE_LIMIT", 0.0)
    H = rayleigh(0, 8, 2)
    model = miso.broadcast_channel(H, 1000)
    bound = solve(model, time_limit=0, node_limit=0, logfile=tmp_path / "log").problem.upper_bound
    assert 1.001 * by_iterative_water_filling(H[:, None], 1000) < bound < math.inf
    assert "has not converged" in (tmp_path / "log").read_text()
