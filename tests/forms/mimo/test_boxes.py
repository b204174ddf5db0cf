"""No box's bound lies under a point in it. A good incumbent would hide that from a whole solve."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pyomo_miso.forms.mimo.engine.levels import newton
from pyomo_miso.forms.mimo.engine.levels.boxes import in_order, poles_at, root_top
from pyomo_miso.forms.mimo.engine.levels.data import Proofs
from pyomo_miso.forms.mimo.engine.levels.expansion import Levels
from pyomo_miso.forms.mimo.engine.levels.kernel import load_kernel
from pyomo_miso.forms.mimo.engine.nodes import MimoNodes
from pyomo_miso.search.nodes import Batch, Goal
from pyomo_miso.search.resources import resources_for
from pyomo_miso.search.run import Settings, search
from pyomo_miso.solving.route import read
from tests.support.mimo import network, rayleigh
from tests.support.receivers import Case, Limit, ct


def draw(*shape):
    return rayleigh(np.random.default_rng(sum(shape)), *shape)


ROW = draw(1, 3)
CASES = {
    "broadcast": Case(draw(1, 2, 2, 3), 10, weights=[1, 1.5]),
    "pairs": Case(draw(2, 2, 2, 2), 10),
    "cells": Case(draw(2, 3, 2, 3), 5, weights=[1, 2, 0.7]),
    "single antennas": Case(draw(1, 3, 1, 2), 10, weights=[1, 2, 1.5]),
    "three antennas": Case(draw(1, 2, 3, 4), 5),
    "three antennas in pairs": Case(draw(2, 2, 3, 2), 3, streams=[1, 2]),
    "one stream": Case(draw(1, 2, 2, 4), 30, streams=1),
    "floors": Case(draw(1, 2, 2, 2), 10, weights=[1, 0], min_rate=[0, 1.0]),
    "limits on antennas": Case(draw(1, 2, 2, 3), 10, antenna_power=2.5),
    "protected": Case(draw(1, 2, 2, 3), 10, limits=(Limit(0, ROW, 0.5),)),
    "harvesting": Case(draw(1, 2, 2, 3), 10, limits=(Limit(0, ROW, 8.0, is_floor=True),)),
    "ratio": Case(draw(2, 2, 2, 2), 4, circuit_power=2.0, min_rate=[0.3, 0]),
    "least power": Case(draw(1, 2, 2, 3), 10, weights=0.0, price=1.0, min_rate=0.7),
    "rank one": Case(draw(1, 2, 2, 1) * draw(1, 2, 1, 3), 10),
    "dead antenna": Case(draw(1, 2, 3, 3) * [[1], [1], [0]], 10),
    "high power": Case(draw(1, 2, 2, 4), 1e4),
}
each_case = pytest.mark.parametrize("name", CASES)


@pytest.fixture
def resources():
    with resources_for(Settings(), has_native_backend=True) as own:
        yield own


@cache
def problem_of(name):
    case = CASES[name]
    if case.H.shape[2] == 1:  # the reader would give it to the link form
        return network(case.H, case.power, weights=case.weights)
    return read(case.model()).problem


@cache
def points_of(name):
    """Feasible points and their values, the best first. Many lie near local optima."""
    case, rng = CASES[name], np.random.default_rng(0)
    optima, anywhere = case.local_optima(rng, 2), case.random_points(rng, 1000)
    moves = anywhere * 10 ** rng.uniform(-3, 0, (1000, 1, 1, 1))
    points = np.vstack([optima, anywhere, case.shrunk(optima.repeat(500, 0) + moves)])
    values = case.values(points)
    order = np.argsort(-values)[: np.isfinite(values).sum()]
    return points[order], values[order]


def places_of(case, points, poles):
    """Return [point, axis] where they lie in a box, as docs/proof-mimo.md defines its axes."""
    levels, vectors = np.linalg.eigh(case.received(points)[1])
    places = [levels[..., ::-1].clip(0)]
    if case.H.shape[2] == 2:
        cosine, sine = np.cos(poles[:, 0] / 2), np.sin(poles[:, 0] / 2) * np.exp(1j * poles[:, 1])
        bases = np.moveaxis([[cosine, -sine.conj()], [sine, cosine]], -1, 0)
        along, across = np.moveaxis((ct(bases) @ vectors)[..., -1], -1, 0)
        places += [2 * np.arctan2(abs(across), abs(along))]
        places += [np.angle(across * along.conj()) % (2 * np.pi)]
    return np.dstack(places).reshape(len(points), -1)


def bounds_around(name, chosen, width, kernel, resources):
    """Return the bounds of a small box around each chosen point, each pressed to go under it."""
    problem, (points, values) = problem_of(name), points_of(name)
    poles, bounds = np.random.default_rng(1).uniform(0, 3, (problem.users, 2)), []
    for place, value in zip(
        places_of(CASES[name], points[chosen], poles), values[chosen], strict=True
    ):
        lower = (place - width * (1 + place)).clip(0)
        upper = np.minimum(place + width * (1 + place), root_top(problem).ravel())
        start = np.zeros((1, Proofs.size(problem)))
        batch = Batch(np.array([np.inf]), np.array([-1.0]), lower[None], upper[None], start)
        gap = 1e-4 * abs(value)
        levels = Levels(problem, poles, None, kernel)
        bounds += [
            *levels.expand(batch, Goal(value - 2 * gap, value - gap, gap), resources)[0].bound
        ]
    return np.array(bounds), values[chosen]


@each_case
def test_a_tiny_box_bounds_its_point_and_closely_so_at_an_optimum(name, resources):
    chosen = [0, *np.linspace(0, len(points_of(name)[0]) - 1, 5, dtype=int)[1:]]
    for width in (1e-2, 1e-6):
        bounds, values = bounds_around(name, chosen, width, load_kernel(print), resources)
        assert (bounds >= values).all()
    if problem_of(name).receive <= 2:  # pairing ignores where the interference comes from
        assert bounds[0] <= values[0] + 2e-3 * abs(values[0])


@pytest.mark.slow_except("broadcast", "ratio", "three antennas")
@pytest.mark.parametrize("name", ["broadcast", "ratio", "three antennas", "one stream", "rank one"])
def test_python_bounds_a_tiny_box_too(name, resources):
    bounds, values = bounds_around(name, [0], 1e-6, newton.bound_node, resources)
    assert values[0] <= bounds[0] < np.inf


@pytest.mark.slow_except("pairs", "single antennas")
@pytest.mark.parametrize("name", ["pairs", "single antennas", "three antennas", "floors"])
def test_both_kernels_agree(name, resources):
    kernels = newton.bound_node, load_kernel(print)
    python, compiled = (bounds_around(name, [0], 1e-2, own, resources)[0] for own in kernels)
    assert python == pytest.approx(compiled, rel=1e-4)


@each_case
def test_each_box_of_a_search_with_a_poor_incumbent_bounds_its_points(name, resources, monkeypatch):
    case, problem, (points, values) = CASES[name], problem_of(name), points_of(name)
    nodes = MimoNodes(problem, resources)
    for owner, method in ((nodes.heuristics, "offer"), (nodes.heuristics, "explore")):
        monkeypatch.setattr(owner, method, lambda *_: None)
    monkeypatch.setattr(nodes, "start", lambda: None)
    monkeypatch.setattr(nodes, "bound_whole", lambda _: None)
    poor = np.flatnonzero(values < values[0] - 0.01 * abs(values[0]))[0]
    nodes.incumbent.offer(values[poor], points[poor])
    tree, result = search(nodes, Settings(node_limit=150, record=True))
    assert result.value == values[poor] and result.bound >= values[0]
    assert nodes.poles.any() == (problem.receive == 2)

    places, holding = places_of(case, points, nodes.poles), 0
    for batch, out in tree.steps:
        is_in = ((batch.lower[:, None] <= places) & (places <= batch.upper[:, None])).all(2)
        assert (out.bound >= np.where(is_in, values, -np.inf).max(1, initial=-np.inf)).all()
        holding += is_in.any(1).sum()
    assert holding >= 10


@each_case
def test_the_root_box_holds_all_points(name):
    """The hardest put all power on one user, in the direction that another hears best."""
    case, problem = CASES[name], problem_of(name)
    users, points = range(problem.users), points_of(name)[0]
    hardest = np.zeros((problem.users, problem.users, *points.shape[1:]), dtype=complex)
    for j, k in np.ndindex(len(users), len(users)):
        hardest[j, k, j, :, 0] = 1e9 * np.linalg.svd(case.H[case.serving[j], k])[2][0].conj()
    points = np.vstack([points, *case.shrunk(hardest)])
    assert (places_of(case, points, poles_at(problem, None)) <= root_top(problem).ravel()).all()


@pytest.mark.parametrize("receive", [2, 3])
def test_the_root_box_holds_interference_that_is_spread_evenly(receive):
    case = Case(np.tile(np.eye(receive), (1, 2, 1, 1)), 6)
    problem, point = network(case.H, 6), np.zeros((1, 2, receive, receive))
    for modes in range(1, receive + 1):
        point[0, 0] = np.diag(np.arange(receive) < modes) * np.sqrt(6 / modes)
        place = places_of(case, point, np.zeros((2, 2))).reshape(2, -1)
        assert place[1, modes - 1] <= root_top(problem)[1, modes - 1] < 1.01 * place[1, modes - 1]


def test_sorting_a_box_loses_no_falling_eigenvalues():
    rng, problem = np.random.default_rng(0), problem_of("three antennas")
    levels = -np.sort(-rng.random((200, 2, 3)))
    lower, upper = (levels + side * rng.random(levels.shape) for side in (-1, 1))
    low, high = in_order(problem, lower.reshape(200, -1), upper.reshape(200, -1))
    assert (low <= levels).all() and (levels <= high).all()
    assert (np.diff([low, high]) <= 0).all()


def test_a_point_lies_on_its_own_poles():
    point = points_of("cells")[0][:1]
    places = places_of(CASES["cells"], point, poles_at(problem_of("cells"), point[0]))
    assert places.reshape(-1, 4)[:, 2] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("ratio", [0.0, 0.3, 5.0])
def test_a_bound_on_the_lagrangian_bounds_the_ratio_on_either_side_of_it(ratio):
    case = replace(CASES["ratio"], min_rate=0.0)
    points = case.random_points(np.random.default_rng(0), 500)
    values, consumed = case.values(points), 2.0 + (abs(points) ** 2).sum((1, 2, 3))
    problem = network(case.H, case.power, circuit_power=2.0)
    assert (problem.objective_bounds((values - ratio) * consumed, ratio) >= values - 1e-12).all()
