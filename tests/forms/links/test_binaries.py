"""Schedules and other models with binary variables, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck import format3
from pyomo_miso.certificate.misocheck.lagrangian import Subject
from pyomo_miso.certificate.misocheck.region import find_region
from pyomo_miso.certificate.misocheck.schedules import schedule_bounds
from pyomo_miso.certificate.misocheck.tree import SCHEDULES, Leaves
from pyomo_miso.forms.links.engine.binaries import Binaries
from pyomo_miso.solving.route import read
from tests.support import DATA, devices
from tests.support.proofs import certified, judge
from tests.support.reference import rayleigh, solve

LINKS = 9
G = devices.layout(4, LINKS)
ON = devices.all_schedules(LINKS)
RATES = devices.rates(G, ON)
K = range(LINKS)
ROWS = {  # a constraint of the model, and the schedules that meet it
    "none": (lambda m: [], ON.sum(1) >= 0),
    "at most three": (lambda m: [sum(m.p.values()) <= 3], ON.sum(1) <= 3),
    "exactly seven": (lambda m: [sum(m.p.values()) == 7], ON.sum(1) == 7),
    "a rate if on": (lambda m: [m.rate[k] >= 4 * m.p[k] for k in K], (RATES >= 4 * ON).all(1)),
    "a floor": (
        lambda m: [m.rate[0] >= 0.9 * RATES[:, 0].max()],
        RATES[:, 0] >= 0.9 * RATES[:, 0].max(),
    ),
    "impossible": (lambda m: [m.rate[k] >= 9 for k in K], ON.sum(1) < 0),
}


def constrained(rows, spelling="tied"):
    m = devices.scheduling(G, spelling=spelling)
    m.rows = pyo.ConstraintList(rule=ROWS[rows][0](m) or None)
    return m


@pytest.mark.slow_except(every=5)
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("spelling", ["tied", "marked", "plain"])
def test_the_best_schedule(rows, spelling, tmp_path):
    model = constrained(rows, spelling)
    proof = certified(model, tmp_path, backend="scs")
    best = RATES[ROWS[rows][1]].sum(1).max(initial=-np.inf)
    assert proof["value"] == pytest.approx(best) and best <= proof["bound"] <= best + 1e-3
    assert miso.verify(tmp_path / "proof.npz", against=model)
    if best > -np.inf:
        assert SCHEDULES in proof["axis"] and pyo.value(model.goal) == pytest.approx(best)
        assert not judge(
            proof, tmp_path, beams=proof["beams"][:0], value=-np.inf, bound=best - 1e-6
        )


@pytest.mark.parametrize("rows", ["none", "exactly seven", "a rate if on", "a floor"])
def test_no_schedule_in_a_box_beats_the_checkers_bound(rows, tmp_path):
    stored = format3.read(certified(constrained(rows), tmp_path))
    problem, search = stored.problem, stored.search
    order = [int(name[3:-1]) for name in problem.variables.names[LINKS:]]
    rng = np.random.default_rng(0)
    centres = ON[rng.choice(np.flatnonzero(ROWS[rows][1]), 300)]
    free = rng.random(centres.shape) < rng.random((300, 1))
    lower, upper = centres * ~free, np.maximum(centres, free)
    inside = ((lower[:, None] <= ON) & (ON <= upper[:, None])).all(2) & ROWS[rows][1]
    best = np.where(inside, RATES.sum(1), -np.inf).max(1)
    levels = np.tile(search.root[:LINKS], (300, 1))
    ends = np.hstack([0 * levels, lower[:, order]]), np.hstack([levels, upper[:, order]])
    subject = Subject(problem, find_region(problem, -np.inf), search.axes, None, None, None)
    bounds = schedule_bounds(subject, Leaves(np.zeros(300), *ends))
    assert (bounds >= best).all() and bounds[~free.any(1)] == pytest.approx(best[~free.any(1)])


@pytest.mark.parametrize("seed", range(3))
def test_a_poor_start_cannot_hide_a_false_bound_on_schedules(seed, monkeypatch):
    monkeypatch.setattr(
        "pyomo_miso.forms.links.engine.powers.schedules.ScheduleNodes.start", lambda *_: None
    )
    gains, weights = devices.layout(seed, 12) / 10.0 ** (3 * seed), np.linspace(0.5, 2, 12)
    best = (devices.rates(gains, devices.all_schedules(12)) @ weights).max()
    found = solve(devices.scheduling(gains, weights), abs_gap=1e-7).problem
    assert found.lower_bound == pytest.approx(best, abs=1e-7) and best <= found.upper_bound


def test_stored_format_4_verifies():
    path = DATA / "certificate-4-schedules.npz"
    verdict = miso.verify(path, against=devices.scheduling(G))
    assert verdict and verdict.value == pytest.approx(RATES.sum(1).max())


def association(H, power):
    """Each user is served by one of the cells. `H` is [cell, user, antenna]."""
    m, (cells, users, antennas) = pyo.ConcreteModel(), H.shape
    B, U = range(cells), range(users)
    m.Q, m.a = miso.Covariance(B, U, antennas=antennas), pyo.Var(B, U, within=pyo.Binary)
    heard = [[sum(m.Q[b, j].gain(H[b, k]) for b in B) for j in U] for k in U]
    m.i = miso.Interference(U, rule={k: sum(heard[k][j] for j in U if j != k) for k in U})
    m.one = pyo.Constraint(U, rule=lambda m, k: sum(m.a[:, k]) == 1)
    m.served = pyo.Constraint(B, U, rule=lambda m, b, k: m.Q[b, k].trace() <= power * m.a[b, k])
    m.power = pyo.Constraint(B, rule=lambda m, b: sum(m.Q[b, k].trace() for k in U) <= power)
    rate = sum(miso.log2(1 + heard[k][k] / (1 + m.i[k])) for k in U)
    m.goal = pyo.Objective(expr=rate, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("power", [10, 1e4])
def test_user_association_stays_on_the_native_backend(power, tmp_path):
    H = rayleigh(0, 2, 3, 2)
    best = max(
        solve(miso.cellular_network(H, power, serving), backend="native").problem.lower_bound
        for serving in itertools.product(range(2), repeat=3)
    )
    proof = certified(association(H, power), tmp_path, logfile=tmp_path / "log")
    assert best - 1e-3 <= proof["value"] and best <= proof["bound"] <= proof["value"] + 1e-3
    assert "handed from native" not in (tmp_path / "log").read_text()


def full_power_or_off(H, power):
    m = miso.interference_channel(H, power)
    m.on = pyo.Var(m.K, within=pyo.Binary)
    m.tied = pyo.Constraint(m.K, rule=lambda m, k: m.Q[k].trace() == power * m.on[k])
    return m


def selection(H, count):
    m, N = miso.broadcast_channel(H, 10), range(H.shape[1])
    m.on = pyo.Var(N, within=pyo.Binary)
    sent = [sum(q.gain(row) for q in m.Q.values()) for row in np.eye(len(N))]
    m.used = pyo.Constraint(N, rule=lambda m, n: sent[n] <= 10 * m.on[n])
    m.count = pyo.Constraint(expr=sum(m.on.values()) == count)
    return m


@pytest.mark.parametrize("backend", ["native", "scs"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: association(rayleigh(0, 3, 5, 2), 100),
        lambda: full_power_or_off(rayleigh(0, 4, 4, 2), 100),
        lambda: selection(rayleigh(0, 3, 10), 4),
    ],
)
def test_a_dive_gives_a_point_at_the_root(make, backend):
    assert solve(make(), backend=backend, node_limit=1).problem.lower_bound > 1


@pytest.mark.slow
def test_beams_at_full_power_or_off_agree_between_backends(tmp_path):
    native, conic = (
        certified(full_power_or_off(rayleigh(0, 3, 3, 2), 100), tmp_path, backend=backend)
        for backend in ("native", "clarabel")
    )
    assert max(native["value"], conic["value"]) <= min(native["bound"], conic["bound"])
    assert native["bound"] - native["value"] <= 1e-3


def test_forced_variables_lose_no_selection(tmp_path):
    H = rayleigh(1, 2, 6)
    best = max(
        solve(miso.broadcast_channel(H[:, chosen], 10), backend="native").problem.lower_bound
        for chosen in map(list, itertools.combinations(range(6), 2))
    )
    proof = certified(selection(H, 2), tmp_path)
    assert best - 1e-3 <= proof["value"] and best <= proof["bound"]


def test_a_box_is_broken_or_forced_just_where_enumeration_says_so():
    problem = read(selection(rayleigh(0, 4, LINKS), 3)).prepared.problem
    allowed = ON[ON.sum(1) == 3]
    least, most = np.sort(np.random.default_rng(0).integers(0, 2, (2, 500, LINKS)), axis=0)
    inside = ((least[:, None] <= allowed) & (allowed <= most[:, None])).all(2)
    broken, on, off = Binaries(problem).verdicts(least, most)
    assert np.array_equal(broken < 0, inside.any(1))
    free = (least < most) & inside.any(1, keepdims=True)
    for forced, other_value in (on, 0), (off, 1):
        expected = free & ~(inside @ (allowed == other_value))
        assert expected.any() and np.array_equal(forced & free, expected)
