"""Which search runs, and that both give the same answers."""

import re
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.forms.links.engine.uplink import choice
from pyomo_miso.forms.links.engine.uplink.nodes import UplinkNodes
from tests.support.reference import holds, nodes, rayleigh, solve
from tests.support.uplink_cases import GOALS, example
from tests.support.uplink_rates import grid

LEVELS = "the levels of interference"
DUAL = "the powers of the dual uplink, compiled"
DUAL_IN_PYTHON = "the powers of the dual uplink, in Python"
H = rayleigh(0, 3, 2)
SPREAD = rayleigh(0, 12, 12)
CORRELATED = rayleigh(1, 12) + 0.3 * SPREAD


@pytest.fixture
def searched(tmp_path):
    """A solve that also returns the searches that its log names."""

    def solve_with_log(model, **options):
        results = solve(model, logfile=tmp_path / "log", **options)
        return re.findall(r"Searching (.*)", (tmp_path / "log").read_text()), results

    return solve_with_log


def ends(results):
    return sorted([results.problem.lower_bound, results.problem.upper_bound])


def assert_agree(*answers):
    assert all(map(pyo.check_optimal_termination, answers))
    lower, upper = np.transpose([ends(results) for results in answers])
    assert lower.max() <= upper.min() + 1e-8 * abs(upper.min())


@pytest.mark.parametrize("backend", ["native", "scs"])
def test_eight_users_keep_the_levels(searched, backend, monkeypatch):
    monkeypatch.setattr(choice, "_NATIVE_HEAD_START", 1)
    model = miso.broadcast_channel(SPREAD[:8], 10)
    assert searched(model, backend=backend, node_limit=3)[0] == [LEVELS]


def test_spread_channels_take_the_uplink_at_once_on_a_conic_backend(searched):
    searches, results = searched(miso.broadcast_channel(SPREAD, 10), backend="scs")
    assert searches == [DUAL] and pyo.check_optimal_termination(results)
    assert miso.wmmse(SPREAD, 10).value <= results.problem.upper_bound


@pytest.mark.slow
def test_the_uplink_takes_over_after_the_native_backends_trial(searched):
    searches, results = searched(miso.broadcast_channel(SPREAD, 10), backend="native")
    assert searches == [LEVELS, DUAL]
    alone, of_levels = searched(
        miso.broadcast_channel(SPREAD, 10), backend="native", bound="levels"
    )
    assert alone == [LEVELS] and choice._NATIVE_HEAD_START < nodes(results) < nodes(of_levels)
    assert_agree(results, of_levels)


def test_a_handover_keeps_the_node_limit_and_the_better_bound(searched, monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "_NATIVE_HEAD_START", 200)
    model, proof = miso.broadcast_channel(SPREAD, 10), tmp_path / "proof.npz"
    of_trial = solve(model, backend="native", bound="levels", node_limit=150)
    searches, results = searched(model, backend="native", node_limit=280, certificate=proof)
    assert searches == [LEVELS, DUAL] and nodes(results) <= 280
    assert results.problem.upper_bound <= of_trial.problem.upper_bound
    assert miso.verify(proof, against=model).bound == results.problem.upper_bound


def test_correlated_channels_stay_on_the_native_levels(searched, monkeypatch):
    monkeypatch.setattr(choice, "_NATIVE_HEAD_START", 10)
    model = miso.broadcast_channel(CORRELATED, 10)
    searches, results = searched(model, backend="native", node_limit=200)
    assert searches == [LEVELS] and nodes(results) > 100


def test_correlated_channels_leave_a_conic_backend_after_its_head_start(searched, monkeypatch):
    monkeypatch.setattr(choice, "_CONIC_HEAD_START", 2 * 12**2)
    model = miso.broadcast_channel(CORRELATED, 10)
    assert searched(model, backend="scs", node_limit=20)[0] == [LEVELS, DUAL]


def test_either_search_can_be_forced(searched):
    small, large = miso.broadcast_channel(H, 10), miso.broadcast_channel(SPREAD, 10)
    assert searched(small, bound="uplink")[0] == [DUAL_IN_PYTHON]
    assert searched(large, bound="levels", node_limit=1)[0] == [LEVELS]


@pytest.mark.parametrize("bound", ["auto", "uplink"])
def test_a_real_uplink_has_only_its_own_search(searched, bound):
    searches, _ = searched(miso.uplink_channel(H, 10), bound=bound, backend="native")
    assert searches == ["the powers of the uplink, in Python"]


def pairs_with_one_budget():
    m = miso.interference_channel(rayleigh(0, 2, 2, 2), 10)
    m.power.deactivate()
    m.total = pyo.Constraint(expr=sum(Q.trace() for Q in m.Q.values()) <= 10)
    return m


def with_all_power_spent():
    m = miso.broadcast_channel(H, 10)
    m.spent = pyo.Constraint(expr=m.power.body == 10)
    return m


REFUSED = {
    "an equation": (with_all_power_spent, "demands or rewards power"),
    "pairs": (lambda: miso.interference_channel(rayleigh(0, 2, 2, 2), 10), "the total power"),
    "pairs with one budget": (pairs_with_one_budget, "through different channels"),
    "carriers": (lambda: miso.broadcast_channel(rayleigh(0, 2, 2, 2), 10), "hears all other"),
    "antennas": (lambda: miso.broadcast_channel(H, 10, antenna_power=6), "the total power"),
    "splitting": (lambda: miso.broadcast_channel(H, 10, rate_splitting=True), "whole signal"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_dual_uplink_is_refused_with_the_reason(name):
    model, reason = REFUSED[name]
    with pytest.raises(miso.ModelError, match=f"bound='uplink' is for .* because .*{reason}"):
        solve(model(), bound="uplink")


def test_a_large_model_without_a_dual_uplink_keeps_the_levels(searched):
    model = miso.broadcast_channel(SPREAD[:9, :9], 10, antenna_power=2)
    assert searched(model, backend="scs", node_limit=1)[0] == [LEVELS]


def test_a_real_uplink_has_no_levels():
    with pytest.raises(miso.ModelError, match="MMSE SINR, for which there is no bound='levels'"):
        solve(miso.uplink_channel(H, 10), bound="levels")


@pytest.mark.parametrize("goal", GOALS)
def test_a_broadcast_channel_has_the_optimum_of_the_levels(goal):
    model = example(goal).model()
    assert_agree(
        solve(model, bound="levels", backend="native"), own := solve(model, bound="uplink")
    )
    assert pyo.value(model.utility) == pytest.approx(own.problem.lower_bound, rel=1e-7)


@pytest.mark.parametrize("goal", GOALS)
def test_a_real_uplink_has_the_optimum_of_a_grid(goal):
    case = example(goal, is_real=True)
    results = solve(model := case.model())
    value, bound = ends(results)
    best = case.values(grid([case.power] * 3)).max()
    assert pyo.check_optimal_termination(results) and best <= bound and value >= best - 1e-3
    powers = np.array([p.value for p in model.p.values()])
    assert case.worth(case.rates(powers), powers.sum()) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("build", [miso.broadcast_channel, miso.uplink_channel])
@pytest.mark.parametrize("weights", [[1], [1, 0]], ids=str)
def test_a_user_that_counts_alone_gets_its_capacity(build, weights):
    model = build(H[: len(weights)], 10, weights=weights)
    assert holds(model, np.log2(1 + 10 * np.linalg.norm(H[0]) ** 2), bound="uplink")


def by_hand(objective, snr_gap=1):
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(range(3), antennas=2)
    heard = [[abs(h @ w) ** 2 for w in m.w.values()] for h in H]
    leaks = [sum(row[:k] + row[k + 1 :]) for k, row in enumerate(heard)]
    rates = [miso.log2(1 + heard[k][k] / (snr_gap * (0.5 + leaks[k]))) for k in range(3)]
    m.power = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 10)
    m.goal = pyo.Objective(expr=objective(m, rates), sense=pyo.maximize)
    return m


def rate_variables(m, rates):
    m.r = pyo.Var(range(3), bounds=(0.2, 2.5))
    m.achieved = pyo.Constraint(range(3), rule=lambda m, k: m.r[k] <= rates[k])
    return m.r[0] + 2 * m.r[1] + m.r[2]


BY_HAND = {
    "beamformers": lambda: by_hand(lambda m, rates: sum(rates)),
    "gap": lambda: by_hand(lambda m, rates: sum(rates), snr_gap=3),
    "rate variables": lambda: by_hand(rate_variables),
    "priced power": lambda: by_hand(lambda m, rates: sum(rates) - 0.6 * miso.norm(m.w) ** 2),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_hand_written_model_has_the_optimum_of_the_levels(searched, name, tmp_path):
    model, proof = BY_HAND[name](), tmp_path / "proof.npz"
    searches, results = searched(model, bound="uplink", certificate=proof)
    assert searches == [DUAL_IN_PYTHON] and miso.verify(proof, against=model)
    assert pyo.value(model.goal) == pytest.approx(results.problem.lower_bound, rel=1e-7)
    assert_agree(results, solve(model, bound="levels", backend="native"))


def test_floors_beyond_the_max_min_rate_are_proved_infeasible(tmp_path):
    most = solve(miso.broadcast_channel(H, 10, alpha=np.inf), backend="native").problem.upper_bound
    model = miso.broadcast_channel(H, 10, min_rate=1.01 * most)
    results = solve(model, bound="uplink", certificate=tmp_path / "proof.npz")
    assert str(results.solver.termination_condition) == "infeasible"
    assert miso.verify(tmp_path / "proof.npz", against=model).bound == -np.inf


def test_two_threads_find_the_same_optimum(tmp_path):
    model = miso.broadcast_channel(rayleigh(0, 10, 8), 30)
    both = solve(model, bound="uplink", threads=2, certificate=tmp_path / "proof.npz")
    assert nodes(both) > 50 and miso.verify(tmp_path / "proof.npz")
    assert_agree(both, solve(model, bound="uplink", threads=1))


@pytest.mark.parametrize("users", [6, 12])
def test_without_numba_it_runs_in_python_and_warns_if_that_is_slow(
    searched, users, monkeypatch, caplog
):
    model = miso.broadcast_channel(rayleigh(0, users, 3 * users), 10)
    compiled = solve(model, bound="uplink")
    monkeypatch.setitem(sys.modules, "numba", None)
    searches, results = searched(model, bound="uplink")
    assert searches == [DUAL_IN_PYTHON] and ("searched in Python" in caplog.text) == (users == 12)
    assert_agree(results, compiled)


@pytest.mark.parametrize("shape", [(9, 9), (9, 14)], ids=str)
def test_labels_take_the_uplink_without_a_model(shape, monkeypatch):
    channels, weights = rayleigh(0, 2, *shape), np.linspace(1, 2, shape[0])
    keywords = {"weights": weights, "noise": 0.5}
    models = [miso.broadcast_channel(own, 5, **keywords) for own in channels]
    lower, upper = np.transpose([ends(solve(model, bound="uplink")) for model in models])
    starts, start = [], UplinkNodes.start
    monkeypatch.setattr(UplinkNodes, "start", lambda self: starts.append(start(self)))
    monkeypatch.setattr(choice, "_NATIVE_HEAD_START", 10)
    monkeypatch.setattr("pyomo_miso.sweeps.runner.solve_model", None)
    found = miso.optima(channels, 5, workers=0, progress=False, **keywords)
    assert len(starts) == 2 and set(found.status) == {"optimal"}
    assert (found.value <= upper).all() and (lower <= found.bound).all()
    heard = abs(channels @ found.beamformers.swapaxes(1, 2)) ** 2
    total = 0.5 + heard.sum(2)
    rates = np.log2(total / (total - np.einsum("skk->sk", heard)))
    assert rates @ weights == pytest.approx(found.value)
    assert (abs(found.beamformers) ** 2).sum((1, 2)).max() <= 5 * (1 + 1e-9)


@pytest.mark.parametrize("bound", ["levels", "uplink"])
def test_labels_can_be_forced_to_either_search(bound, monkeypatch):
    starts, start = [], UplinkNodes.start
    monkeypatch.setattr(UplinkNodes, "start", lambda self: starts.append(start(self)))
    monkeypatch.setattr(choice, "_NATIVE_HEAD_START", 10)
    channels = rayleigh(0, 1, 9, 9) if bound == "levels" else H[None]
    found = miso.optima(channels, 10, bound=bound, workers=0, progress=False)
    assert found.status[0] == "optimal" and len(starts) == (bound == "uplink")
