"""The bound of the designed form box by box, in the solver and in the checker.

Each box is drawn around a known point. It is narrow on some axes, so its bound is nearly tight.
"""

import itertools
from functools import cache

import numpy as np
import pytest

from pyomo_miso.certificate.misocheck.designed import format5
from pyomo_miso.certificate.misocheck.designed.bound import leaf_bounds
from pyomo_miso.certificate.misocheck.tree import Leaves
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed import form as designed
from pyomo_miso.forms.designed.engine.heuristics import Heuristics
from pyomo_miso.forms.designed.engine.local import polished
from pyomo_miso.forms.designed.engine.nodes import DesignedNodes
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.reading.stating import stated_program
from pyomo_miso.search.nodes import CLOSED, Batch, Goal, root_batch
from tests.support import designs

HARDWARE = ("binary", "three phases", "any phase", "switches", "multicast", "groups")
CASES = [
    (hardware, goal)
    for hardware, goal in itertools.product(HARDWARE, designs.GOALS)
    if goal != "fair" or hardware not in ("multicast", "groups")
]
BOXES = 16


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@cache
def boxes(hardware, goal):
    """A reading, and some boxes with the places and the values of the points in them."""
    design = designs.example(hardware, goal)
    if goal == "min":
        design.floors[-1] = 1.0
    read = designed.read(stated_program(design.model()))
    problem, rng = read.problem, np.random.default_rng(0)
    top = problem.root_top
    found = []
    while len(found) < BOXES:
        choice = rng.random(len(problem.design.top)) * problem.design.top
        choice = choice if hardware == "any phase" else choice.round()
        setting = np.ones(design.H.shape[1]) if not len(choice) else choice
        if design.cascade is not None:
            setting = np.exp(2j * np.pi * choice / (design.phase_levels or 1))
        start = designs.gaussian(rng, design.H.shape[1], design.streams)
        point = polished(problem, Point(problem.design.sent(choice, start), choice))
        _, (beams, _) = Heuristics(problem).offer(point)
        value = design.value(beams, setting)  # in NumPy, with nothing of the solver
        if value == -np.inf or (design.chains and not design.allows(choice)):
            continue
        amplitudes = problem.amplitudes(Point(beams, choice))
        own, _ = problem.received(amplitudes)
        turns = np.angle(own / own[problem.wants.argmax(0)][problem.stream]) / (2 * np.pi) % 1
        targets = problem.targets(problem.sinr(amplitudes))
        place = np.concatenate([targets, turns[problem.followers], choice])
        widths = 10 ** rng.uniform(-4, 0.3, (2, len(top))) * np.where(top > 4, 1 + place, top)
        widths *= rng.choice([0.01, 1])
        found.append(
            ((place - widths[0]).clip(0), np.minimum(place + widths[1], top), place, value)
        )
    return read, *map(np.array, zip(*found, strict=True))


def expanded(problem, lower, upper, cutoff=-np.inf):
    nodes = DesignedNodes(problem)
    nodes._try_points = lambda *_: None
    blank = np.repeat(nodes.root().multipliers, len(lower), axis=0)
    batch = Batch(np.full(len(lower), np.inf), np.full(len(lower), -1.0), lower, upper, blank)
    result = nodes.expand(batch, Goal(cutoff, cutoff, gap=1e-4, serial=1))
    for _ in range(2):  # a known cutoff is what makes a bound accurate
        batch = batch._replace(bound=result.bound, multipliers=result.multipliers)
        result = nodes.expand(batch, Goal(cutoff, cutoff, gap=1e-4, serial=1))
    return result


def each_box(hardware, goal, under):
    """Each box is expanded with a cutoff that lies so far under its own point."""
    read, *columns = boxes(hardware, goal)
    for lower, upper, place, value in zip(*columns, strict=True):
        result = expanded(read.problem, lower[None], upper[None], value - under * (1 + abs(value)))
        yield read, lower, upper, place, value, result


@pytest.mark.slow_except("three phases-min", "any phase-sum", "switches-fair", "groups-power")
@pytest.mark.parametrize("hardware, goal", CASES)
def test_a_box_is_bounded_and_shrunk_around_its_point(hardware, goal):
    excesses = []
    for _, _, _, place, value, result in each_box(hardware, goal, under=1e-3):
        assert result.bound[0] >= value - 1e-8 * abs(value)
        assert (result.lower[0] <= place + 1e-9).all() and (place <= result.upper[0] + 1e-9).all()
        excesses.append((result.bound[0] - value) / (1 + abs(value)))
    assert min(excesses) < 1e-3


def checked(read, result, lower, upper, claim):
    """The checker's bound on some boxes, from the multipliers of one expansion."""
    problem = read.problem
    root = root_batch(0 * problem.root_top, problem.root_top, 0)
    steps = [(root, result._replace(axis=np.array([CLOSED]), bound=np.zeros(1)))]
    stored = certifying.certificate(read, None, steps) | {
        "value": np.array(0.0),
        "bound": np.array(0.0),
    }
    certificate = format5.read(stored)
    leaves = Leaves(np.zeros(len(lower), dtype=int), lower, upper)
    with np.errstate(all="raise", under="ignore"):
        return leaf_bounds(certificate.problem, certificate.search, claim, leaves)


@pytest.mark.slow
@pytest.mark.parametrize("hardware, goal", CASES)
def test_the_checker_bounds_every_box_with_the_multipliers_of_any(hardware, goal):
    _, lowers, uppers, _, values = boxes(hardware, goal)
    for n, (read, _, _, _, value, result) in enumerate(each_box(hardware, goal, 1e-3)):
        claim = value - 1e-3 * (1 + abs(value))
        bounds = checked(read, result, lowers, uppers, claim)
        assert (bounds >= values - 1e-8 * abs(values))[values > claim].all()
        assert bounds[n] <= result.bound[0] + 1e-6 * (1 + abs(value))
        if n == 7:
            return


@pytest.mark.slow_except("any phase", "switches")
@pytest.mark.parametrize("hardware", HARDWARE)
def test_the_checker_bounds_wider_boxes_than_the_multipliers_were_made_for(hardware):
    """A box that is widened to hold the best point must not be bounded under that."""
    read, lowers, uppers, places, values = boxes(hardware, "sum")
    best, worst = values.argmax(), values.argmin()
    result = expanded(read.problem, lowers[[worst]], uppers[[worst]], values[worst] - 1e-3)
    lower, upper = np.minimum(lowers[worst], places[best]), np.maximum(uppers[worst], places[best])
    assert checked(read, result, lower[None], upper[None], values[worst]) >= values[best] - 1e-8
