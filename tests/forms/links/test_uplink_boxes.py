"""The uplink's bound box by box, against sampled points. The incumbent is kept poor."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_miso.forms.links.engine.uplink import nodes
from pyomo_miso.forms.links.engine.uplink.points import Points
from pyomo_miso.search.nodes import Incumbent
from tests.support.reference import solve
from tests.support.uplink_cases import GOALS, example

HANDICAP = 0.03
both_ways = pytest.mark.parametrize("is_real", [False, True], ids=["dual", "real"])
both_codes = pytest.mark.parametrize("is_compiled", [False, True], ids=["python", "compiled"])


def expanded(monkeypatch, case, is_compiled, node_limit):
    """Return each node's box, what became of it, and its cutoff."""
    found, offer, expand = [], Incumbent.offer, nodes.UplinkNodes.expand

    def belittled(self, value, point):
        return offer(self, value - HANDICAP * abs(value), point)

    def spied(self, batch, goal):
        assert self.is_compiled == is_compiled
        out = expand(self, batch, goal)
        for k, box in enumerate(zip(batch.lower.copy(), batch.upper.copy(), strict=True)):
            found.append((*box, out._make(column[k].copy() for column in out), goal.cutoff))
        return out

    monkeypatch.setattr(Incumbent, "offer", belittled)
    monkeypatch.setattr(nodes.UplinkNodes, "expand", spied)
    monkeypatch.setattr(nodes, "_FEWEST_COMPILED", 0 if is_compiled else np.inf)
    solve(case.model(), bound="uplink", node_limit=node_limit)
    return found


def sampled(rng, case, lower, upper, centres):
    """Return SNRs [point, user] in a box: corners, random ones, and some at and near `centres`.

    Each comes a second time, moved straight towards the lower corner until it meets the budget.
    """
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=len(lower))))
    parts = rng.random((60, len(lower))) ** rng.choice([1, 1, 4, 20], (60, 1))
    mixed = np.where(rng.random(parts.shape) < 0.6, rng.random(parts.shape) < 0.5, parts)
    snr = lower + np.vstack([corners, parts, mixed]) * (upper - lower)
    steps = 0.1 * rng.normal(size=(20, len(lower)))
    steps = np.vstack([steps, 0.01 * np.eye(len(lower)), -0.01 * np.eye(len(lower))])
    near = [own * np.exp(steps) for own in centres]
    snr = np.vstack([snr, *near, *centres]).clip(lower, upper)
    if case.is_real:
        return np.minimum(snr, case.power * case.strength * (1 - 1e-13)).clip(lower)
    spare = max(1 - 1e-13 - case.load(lower / case.strength), 0)
    part = spare / (case.load((snr - lower) / case.strength) + 1e-300)
    return np.vstack([snr, lower + np.minimum(part, 1)[:, None] * (snr - lower)]).clip(max=upper)


def checked_boxes(monkeypatch, case, is_compiled, node_limit):
    """Hold each box's bound and cuts against its points. Returns how many beat the cutoff."""
    rng, checks = np.random.default_rng(0), 0
    good, climbed = [case.good_powers(rng) * case.strength], Points.climbed

    def kept(self, start):
        good.append((end := climbed(self, start))[: len(case.H)])
        return end

    monkeypatch.setattr(Points, "climbed", kept)
    boxes = expanded(monkeypatch, case, is_compiled, node_limit)
    lenient = replace(case, power=1.001 * case.power, min_rate=0.999 * case.min_rate)
    best = good[lenient.values(good / case.strength).argmax()]
    for lower, upper, out, cutoff in boxes:
        touching = out.multipliers[: len(lower)]
        snr = sampled(rng, case, lower, upper, [touching, best])
        values = case.values(snr / case.strength)
        values -= 1e-7 * abs(values)
        snr, values = snr[values > cutoff], values[values > cutoff]
        assert (values <= out.bound).all(), "a point of the box beats its bound"
        assert ((out.lower <= snr) & (snr <= out.upper)).all(), "a cut lost a good point"
        if out.axis >= 0:
            between = (out.split[0] < snr[:, out.axis]) & (snr[:, out.axis] < out.split[1])
            assert not between.any(), "a good point lies in neither child"
        checks += len(values)
    return checks


@pytest.mark.slow_except("*-python", "sum-*")
@both_codes
@both_ways
@pytest.mark.parametrize("goal", GOALS)
def test_boxes_of_each_goal(monkeypatch, goal, is_real, is_compiled):
    case = example(goal, is_real, (4, 3) if is_compiled else (3, 2), decibels=15)
    assert checked_boxes(monkeypatch, case, is_compiled, 150 if is_compiled else 20) > 0


@pytest.mark.slow_except(every=5)
@both_ways
@pytest.mark.parametrize("goal", ["weighted", "floors", "proportional"])
@pytest.mark.parametrize(("shape", "decibels"), [((3, 4), -20), ((6, 2), 30), ((4, 3), 70)])
def test_boxes_at_any_snr(monkeypatch, shape, decibels, goal, is_real):
    case = example(goal, is_real, shape, decibels, seed=1)
    assert checked_boxes(monkeypatch, case, True, 100) > 0


@both_ways
@pytest.mark.parametrize("decibels", [-20, 30, 70])
def test_boxes_of_crowded_users_in_python(monkeypatch, decibels, is_real):
    case = example("weighted", is_real, (4, 2), decibels, seed=2)
    assert checked_boxes(monkeypatch, case, False, 25) > 0


@both_codes
def test_boxes_whose_children_leave_out_a_valley(monkeypatch, is_compiled):
    case = example("sum", True, (4, 2), decibels=30)
    with monkeypatch.context() as patch:
        splits = np.array([out.split for *_, out, _ in expanded(patch, case, is_compiled, 40)])
    assert (splits[:, 0] < splits[:, 1]).any()
    assert checked_boxes(monkeypatch, case, is_compiled, 40) > 0
