"""Bounds box by box. A good incumbent would hide a false bound, so here it is kept poor."""

import numpy as np
import pytest

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from pyomo_miso.forms.general.engine.nodes import GeneralNodes
from pyomo_miso.forms.links.engine.heuristics import Heuristics
from pyomo_miso.forms.links.engine.nodes import LinkNodes
from pyomo_miso.search.nodes import Incumbent
from tests.support import drawn
from tests.support.reference import solve

HANDICAP = 0.03


def link_coordinates(nodes, point):
    problem = nodes.problem
    return np.append(problem.levels_at(point), problem.at(point).variables[problem.axes])


def general_coordinates(nodes, point):
    return nodes.problem.z(point)[nodes.structure.levels]


def checked_boxes(monkeypatch, model, **options):
    """Holds each box's bound and reduction against every feasible point that the search met."""
    points, boxes, offer = [], [], Incumbent.offer

    def belittled(self, value, point):
        if np.isfinite(value):
            points.append((self, value, point))
        return offer(self, value - HANDICAP * abs(value), point)

    def spy(kind, coordinates):
        expand = kind.expand

        def spied(self, batch, goal):
            out = expand(self, batch, goal)
            boxes.append((self, coordinates, batch, out, goal.cutoff))
            return out

        monkeypatch.setattr(kind, "expand", spied)

    monkeypatch.setattr(Incumbent, "offer", belittled)
    spy(LinkNodes, link_coordinates)
    spy(GeneralNodes, general_coordinates)
    solve(model, **options)
    checks, places = 0, {}
    for nodes, coordinates, batch, out, cutoff in boxes:
        own = [(value, point) for owner, value, point in points if owner is nodes.incumbent]
        if not own:
            continue
        if nodes not in places:
            with np.errstate(all="ignore"):
                places[nodes] = np.array([coordinates(nodes, point) for _, point in own])
        at, values = places[nodes], np.array([value for value, _ in own])
        beyond = values - 1e-7 * abs(values)  # a point may miss a row by 1e-9
        for k, bound in enumerate(out.bound):
            inside = ((batch.lower[k] <= at) & (at <= batch.upper[k])).all(1) & (beyond > cutoff)
            slack = 1e-7 * (1 + abs(at))
            kept = ((out.lower[k] <= at + slack) & (at - slack <= out.upper[k])).all(1)
            assert kept[inside].all(), "a reduction cut off a point that beats the cutoff"
            assert (beyond[inside] <= bound).all(), "a point of the box beats its bound"
            checks += inside.sum()
    return checks


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize("backend", ["native", "scs"])
@pytest.mark.parametrize("kind", KINDS)
def test_boxes_of_each_kind(monkeypatch, kind, backend):
    model = KINDS[kind](np.random.default_rng(1), 3, 2, 20.0)
    nodes = 300 if backend == "native" else 15
    assert checked_boxes(monkeypatch, model, backend=backend, node_limit=nodes) > 0


def test_boxes_of_time_shares_down_to_the_optimum(monkeypatch):
    """The few nodes of the test above are too wide to show a small error in a share's price."""
    model = KINDS["time_slots"](np.random.default_rng(3), 2, 2, 10.0)
    assert checked_boxes(monkeypatch, model, backend="scs", node_limit=100) > 0


@pytest.mark.slow_except(every=2)
@pytest.mark.parametrize("kind", ["efficiency", "priced_power", "squared_error", "multicast"])
def test_boxes_of_the_general_form(monkeypatch, kind):
    model = KINDS[kind](np.random.default_rng(2), 2, 2, 5.0)
    assert checked_boxes(monkeypatch, model, bound="monotone", node_limit=150) > 0


@pytest.mark.slow
def test_boxes_of_mixtures_in_any_units(monkeypatch):
    checks = 0
    for seed in range(40):
        with monkeypatch.context() as patch:
            model = drawn.link_model(np.random.default_rng(seed))
            checks += checked_boxes(patch, model, backend="native", node_limit=60)
    assert checks > 100


@pytest.mark.slow
def test_boxes_of_signed_models(monkeypatch):
    checks = 0
    for seed in range(120):
        with monkeypatch.context() as patch:
            try:
                model = drawn.signed_model(np.random.default_rng(seed))[0]
                checks += checked_boxes(patch, model, node_limit=10)
            except miso.ModelError:
                continue
    assert checks > 10


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize("kind", KINDS)
def test_search_without_heuristics_closes_above_an_independent_optimum(
    monkeypatch, tmp_path, kind, backend
):
    model = KINDS[kind](rng := np.random.default_rng(3), 2, 2, 10.0)
    known = max(drawn.best_found(model.twin, rng) for _ in range(4))
    monkeypatch.setattr(Heuristics, "start", lambda *_: None)
    monkeypatch.setattr(Heuristics, "polish", lambda *_: None)
    results = solve(model, backend=backend, rel_gap=3e-3, certificate=tmp_path / "proof.npz")
    assert str(results.solver.termination_condition) == "optimal"
    assert results.problem.upper_bound >= known > -np.inf
    (value,), (margins,) = drawn.evaluate(model.twin, *drawn.loaded(model.twin))
    assert value == pytest.approx(results.problem.lower_bound, rel=1e-5) and margins.min() > -1e-6
    assert miso.verify(tmp_path / "proof.npz")
