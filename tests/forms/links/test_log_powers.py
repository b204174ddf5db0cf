"""The search in log powers: its answers, its bounds box by box, and its certificates."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck import format3
from pyomo_miso.certificate.misocheck.lagrangian import Subject
from pyomo_miso.certificate.misocheck.log_powers import log_power_bounds
from pyomo_miso.certificate.misocheck.region import find_region
from pyomo_miso.certificate.misocheck.tree import LOG_POWERS, Leaves
from pyomo_miso.forms.links.engine.powers import branching
from pyomo_miso.forms.links.engine.powers.control import power_control
from pyomo_miso.forms.links.engine.powers.relaxation import quotients_of, workspace
from pyomo_miso.search.nodes import AGAIN, CLOSED, Expansion, root_batch
from pyomo_miso.solving.route import read
from tests.support import DATA, devices
from tests.support.proofs import certified, judge
from tests.support.reference import nodes, rayleigh, solve

VARIANTS = {
    "plain": {},
    "weighted": {"weights": np.array([2, 0.5, 1, 3, 1])},
    "least powers": {"least": 1e-4},
    "one budget": {"budget": 0.3},
    "a price": {"price": 4.0},
    "floors": {"min_rate": 0.2},
}
LOOSER = {"least": 1 - 1e-8, "budget": 1 + 1e-8, "min_rate": 1 - 1e-8}
every_variant = pytest.mark.parametrize("variant", VARIANTS)


@pytest.mark.slow
@every_variant
@pytest.mark.parametrize("backend", ["native", "scs"])
def test_strong_links_close_with_a_certificate(variant, backend, tmp_path):
    G, keywords = devices.layout(1, 5), VARIANTS[variant]
    model = devices.power_control(G, **keywords)
    with devices.in_log_powers():
        proof = certified(model, tmp_path, backend=backend, node_limit=3000)
    assert proof["version"] == 4 and LOG_POWERS in proof["axis"]
    assert miso.verify(tmp_path / "proof.npz", against=model)
    best = devices.best_powers(G, **keywords)
    assert best <= proof["bound"] <= proof["value"] + 1e-3
    powers = np.array([p.value for p in model.p.values()])
    loose = keywords | {k: keywords[k] * f for k, f in LOOSER.items() if k in keywords}
    assert devices.worth(G, powers.clip(0, 1), **loose) == pytest.approx(proof["value"])
    unsolved = {"beams": proof["beams"][:0], "value": -np.inf}
    assert not judge(proof, tmp_path, **unsolved, bound=proof["value"] - 1e-6)


def test_a_link_without_weight_stays_silent(tmp_path):
    G, weights = devices.layout(2, 6), np.array([1, 0, 1, 1, 1, 1.0])
    proof = certified(devices.power_control(G, weights), tmp_path)
    kept = np.ix_(weights > 0, weights > 0)
    assert proof["version"] == 4 and devices.best_powers(G[kept]) <= proof["bound"]


def test_ten_links_close_in_few_nodes_on_both_routes():
    H = np.sqrt(devices.layout(0, 10).T)[..., None]
    results = solve(miso.interference_channel(H, 1), backend="native", abs_gap=0.01)
    assert pyo.check_optimal_termination(results) and nodes(results) < 30_000
    axes = "sample,transmitter,receiver,antenna"
    batch = miso.optima(H[None] / 3, 9, axes=axes, workers=0, progress=False)
    assert batch.value[0] == pytest.approx(results.problem.lower_bound, abs=0.01)
    assert batch.status[0] == "optimal"


def test_weak_or_crowded_links_keep_to_the_levels(tmp_path):
    model = miso.interference_channel(rayleigh(0, 12, 12, 1), 100)
    assert certified(model, tmp_path)["version"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("limit", [45, 60, 600])
def test_an_early_stop_keeps_the_better_of_the_two_bounds(limit, tmp_path):
    G = devices.layout(3, 10)
    of_levels = solve(devices.power_control(G), backend="native", node_limit=39)
    proof = certified(devices.power_control(G), tmp_path, node_limit=limit)
    assert proof["value"] < proof["bound"] <= of_levels.problem.upper_bound + 1e-5


def test_without_numba_it_runs_in_python_and_says_so(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "numba", None)
    with devices.in_log_powers():
        results = solve(devices.power_control(devices.layout(1, 5)), abs_gap=0.01)
    assert pyo.check_optimal_termination(results) and "searched in Python" in caplog.text


def boxes_with_points(variant, count):
    """Yield boxes around sampled points, with all sampled points in each and their values."""
    rng, keywords = np.random.default_rng(0), VARIANTS[variant]
    G = devices.layout(1, 5)
    powers = np.maximum(devices.sampled_powers(rng, 40_000, 5), keywords.get("least", 0.0))
    values = devices.worth(G, powers, **keywords)
    sinr, values = devices.sinrs(G, powers)[values > -np.inf], values[values > -np.inf]
    for centre in sinr[rng.choice(len(sinr), count)]:
        width = np.exp(rng.choice([0.01, 1, 4]) * rng.random((2, 5)))
        lower, upper = centre / width[0] * (centre > 0.01), centre * width[1] + 1e-3
        inside = ((lower <= sinr) & (sinr <= upper)).all(1)
        yield lower, upper, sinr[inside], values[inside]


@every_variant
def test_no_point_in_a_box_beats_its_bound_or_is_cut_off(variant):
    prepared = read(devices.power_control(devices.layout(1, 5), **VARIANTS[variant])).prepared
    control = power_control(prepared.reduced, prepared.ranges)
    quotients = quotients_of(control)
    slack = []
    for lower, upper, sinr, values in boxes_with_points(variant, 40):
        box = root_batch(np.maximum(lower, control.floor), upper, 10 + len(control.budgets))
        out, cutoff = Expansion.blank(box), values.max() - 0.05
        with np.errstate(all="ignore"):
            branching.expand(
                control, quotients, workspace(control, quotients), box.bound, out, cutoff, 1e-3
            )
        assert out.bound[0] >= values.max() and out.axis[0] != CLOSED
        needed = sinr[values > cutoff]
        assert ((out.lower <= needed) & (needed <= out.upper)).all()
        if out.axis[0] != AGAIN:
            on_axis = needed[:, out.axis[0]]
            assert ((on_axis <= out.split[0, 0]) | (on_axis >= out.split[0, 1])).all()
        slack.append(out.bound[0] - values.max())
    assert min(slack) < 0.2


@pytest.mark.slow
@every_variant
def test_the_checker_bounds_each_box_with_any_stored_proof(variant, tmp_path):
    model = devices.power_control(devices.layout(1, 5), **VARIANTS[variant])
    with devices.in_log_powers():
        arrays = certified(model, tmp_path)
    problem, search = format3.read(arrays).problem, format3.read(arrays).search
    subject = Subject(problem, find_region(problem, -np.inf), search.axes, None, None, None)
    priced = search.stored(np.arange(len(arrays["starts"])), 5) > 0
    slack = []
    for lower, upper, _, values in boxes_with_points(variant, 60):
        proofs = np.flatnonzero(~priced[:, lower == 0].any(1))
        if len(proofs):
            ends = np.append(np.zeros(5), lower), np.append(search.root[:5], upper)
            leaves = Leaves(proofs, *(np.tile(end, (len(proofs), 1)) for end in ends))
            with np.errstate(all="raise", under="ignore"):
                slack.append(log_power_bounds(subject, search.stored, leaves).min() - values.max())
    assert 0 <= min(slack) < 0.5


def test_stored_format_4_verifies():
    path = DATA / "certificate-4-log-powers.npz"
    verdict = miso.verify(path, against=devices.power_control(devices.layout(1, 4)))
    assert verdict and devices.best_powers(devices.layout(1, 4)) <= verdict.bound
