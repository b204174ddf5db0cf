"""The bound of the designed form box by box, in the solver and in the checker.

Each box is drawn around a known point. It is narrow on some axes, so its bound is nearly tight.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck.designed import format8
from pyomo_miso.certificate.misocheck.designed.bound import LeafBounds
from pyomo_miso.certificate.misocheck.tree import Leaves
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed import form as designed
from pyomo_miso.forms.designed.engine.bound.dual import Proof
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.nodes import DesignedNodes
from pyomo_miso.forms.designed.engine.points.heuristics import Heuristics
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.forms.designed.engine.record import search_arrays
from pyomo_miso.reading.stating import stated_program
from pyomo_miso.scenarios.panels import Elements
from pyomo_miso.search.nodes import CLOSED, Batch, Expansion, Goal
from tests.support import designs
from tests.support.hardware import DEMANDS, HARDWARE, problem_of, rayleigh, value_of

# Each kind of hardware meets two demands. The selection and the network, whose supplies are not
# those of surfaces, meet more.
CASES = [(kind, DEMANDS[(n + step) % 12]) for n, kind in enumerate(HARDWARE) for step in (0, 7)]
CASES += [("selection", demand) for demand in ("cells", "efficiency", "ceiling", "most sensing")]
CASES += [("network", demand) for demand in ("exact antennas", "radar", "least power")]
CASES += [("three sides", "total"), ("one link", "total"), ("no direct path", "cells")]
CASES += [("three phases", "weighted min"), ("switches", "fair")]
CASES += [("multicast", "power"), ("multicast", "min"), ("multigroup", "sum")]
QUICK = (
    *("phases-sensing", "star-efficiency", "groups-cells", "two panels-ceiling", "binary-antennas"),
    *("selection-efficiency", "network-exact antennas", "absorbing-cells", "multicast-power"),
)
BOXES = 6


class Known(NamedTuple):
    value: float
    place: np.ndarray  # [axis]
    lower: np.ndarray  # [box, axis]
    upper: np.ndarray


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def problem_for(hardware, demand):
    if hardware in HARDWARE:
        return problem_of(hardware, demand)
    if hardware == "no direct path":
        return problem_of("star", demand, direct=0.0)
    if hardware == "one link":
        return problem_of("binary", demand, users=1, antennas=1)
    if hardware == "three sides":
        problem = problem_of("phases", demand, elements=6)
        design = Surfaces(problem.design.paths, (Elements(2, 3, sides=3, absorbing=True),))
        return replace(problem, design=design)
    design = designs.example(hardware.replace("multigroup", "groups"), demand)
    if demand == "min":
        design.floors[-1] = 1.0
    return designed.read(stated_program(design.model())).problem


def good_points(problem, rng):
    """The best that the local search finds, and the best beams for a random choice."""
    design, most_power = problem.design, Region(problem).most_power
    beams = rayleigh(rng, design.shape[2], problem.streams)
    choice = design.first_choices(rng)[-1]
    heuristics = Heuristics(problem, most_power)
    heuristics.improve(Point(beams, choice))
    best = heuristics.incumbent.point
    yield problem.sent(best), best.choice
    if isinstance(design, Network):
        return
    fixed = Selection.fixed(design.channels(choice))
    if isinstance(design, Selection):
        choice = design.nearest(rng.random((1, design.count)))[0]
        rows = np.vstack([np.eye(design.count), -np.eye(design.count)])
        fixed = replace(design, rows=rows, limits=rows @ choice)
    heuristics = Heuristics(replace(problem, design=fixed), most_power)
    heuristics.improve(Point(beams[::-1], choice if fixed.count else np.zeros(0)))
    if found := heuristics.incumbent.point:
        yield problem.sent(Point(found.beams, choice)), choice


def separate_panels(design):
    """Each panel of single elements, and where it stands in a choice."""
    panels = zip(design.panels, design.places, strict=True) if isinstance(design, Surfaces) else ()
    return [(panel, place) for panel, place in panels if isinstance(panel, Elements)]


def turned_into_the_root(problem, top, beams, choice):
    """Give each coefficient whose angle has the top 0 that angle.

    All coefficients that share its antennas turn with it, and their beams turn the other way.
    """
    design, choice = problem.design, choice.copy()
    for panel, place in separate_panels(design):
        angles, top = np.split(top, [(2 * (panel.sides + panel.absorbing) - 1) * panel.elements])
        reaches = design.paths[1:].any(2).reshape(len(choice), -1)
        links = np.vstack([reaches, np.tile(problem.rows.probes != 0, design.shape[0])])
        for pinned in place.start + np.flatnonzero(angles[: panel.size] == 0):
            antennas = reaches[pinned]
            for _ in antennas:
                antennas = links[links @ antennas].any(0)
            turn = np.exp(1j * np.angle(choice[pinned]))
            choice[reaches @ antennas | (np.arange(len(choice)) == pinned)] /= turn
            beams = beams * np.where(antennas, turn, 1).reshape(design.shape[::2])[problem.site].T
    return beams, choice


def place_in_design(design, choice):
    if isinstance(design, Selection):
        return choice
    place = []
    for panel, own in separate_panels(design):
        sides = choice[own].reshape(panel.shape)
        if panel.absorbing:
            sides = np.vstack([sides, np.sqrt((1 - (abs(sides) ** 2).sum(0)).clip(0))])
        turns = (np.angle(sides) / (2 * np.pi) * (sides != 0)).round(12) % 1
        angles = (turns * (panel.levels or 1)).round(9)
        assert not panel.levels or (angles == angles.round()).all(), "a turn has left the levels"
        later = np.sqrt((abs(sides[:0:-1]) ** 2).cumsum(0))[::-1]
        place += [*angles.flat, *(np.arctan2(later, abs(sides[:-1])) * 2 / np.pi).flat]
    return np.array(place)


def placed(problem, beams, choice):
    """The value of a point, and the place of its copy in the root box."""
    region = Region(problem)
    value, _ = value_of(problem, beams, choice)
    beams, choice = turned_into_the_root(problem, region.top[region.design_axes], beams, choice)
    of_copy, amplitudes = value_of(problem, beams, choice)
    assert value > -np.inf and of_copy == pytest.approx(value, rel=1e-9), "a false symmetry"
    own = amplitudes[np.arange(problem.users), problem.stream]
    turns = np.angle(own / own[problem.wants.argmax(0)][problem.stream]) / (2 * np.pi) % 1
    targets = problem.targets(problem.sinr(amplitudes))
    place = np.r_[targets, turns[problem.followers], place_in_design(problem.design, choice)]
    assert (place >= 0).all() and (place <= region.top).all(), "it lies outside the root box"
    return value, place


@cache
def boxes(hardware, demand):
    """A problem, and some points with boxes around them. The first box is nearly its point."""
    problem, rng = problem_for(hardware, demand), np.random.default_rng(0)
    region = Region(problem)
    top, known = region.top, []
    for point in good_points(problem, rng):
        value, place = placed(problem, *point)
        shape = 2, BOXES, len(top)
        widths = 10 ** np.where(rng.random(shape) < 0.3, rng.uniform(-1.3, 0.3, shape), -4)
        widths[:, 0] = 1e-5
        widths[:, 1:3, region.target_axes] = [[1e3], [0.1]]  # these two leave the design open
        widths[:, 1:3, region.design_axes] = rng.random(top[region.design_axes].shape) < [
            [1],
            [0.6],
        ]
        widths *= np.where(top > 4, 1 + place, top)
        ends = (place - widths[0]).clip(0), np.minimum(place + widths[1], top)
        known.append(Known(value, place, *ends))
    return problem, known


def under(value):
    return value - 1e-3 * (1 + abs(value))


def expanded(problem, lower, upper, cutoff):
    nodes = DesignedNodes(Region(problem))
    nodes._try_points = lambda *_: None
    count = len(lower)
    blank = np.repeat(nodes.root().multipliers, count, axis=0)
    batch = Batch(np.full(count, np.inf), np.full(count, -1.0), lower, upper, blank)
    # In a search, the ancestors leave ever better multipliers. A rough start spoils a ratio's c.
    for gap in (1e-4, 1e-4) if problem.is_ratio else (30, 1, 1e-4):
        result = nodes.expand(batch, Goal(cutoff, cutoff, gap, serial=1))
        batch = batch._replace(bound=result.bound, multipliers=result.multipliers)
    return result


@cache
def results(hardware, demand):
    problem, known = boxes(hardware, demand)
    return [(own, expanded(problem, own.lower, own.upper, under(own.value))) for own in known]


def checker_of(problem, result, box, claim):
    """A function that gives the checker's bounds on boxes, from the multipliers of one box."""
    leaf = Expansion._make(part[[box]] for part in result)._replace(axis=np.array([CLOSED]))
    arrays = certifying.problem_arrays(problem) | certifying.point_arrays(problem, None)
    arrays |= search_arrays(problem, [(DesignedNodes(Region(problem)).root(), leaf)])
    certificate = format8.read(arrays | {"value": np.array(-np.inf), "bound": np.array(np.inf)})
    leaf_bounds = LeafBounds(certificate.problem, certificate.search, claim)

    @np.errstate(all="raise", under="ignore")
    def bounds(lower, upper):
        return leaf_bounds(Leaves(np.zeros(len(lower), dtype=int), lower, upper))

    return bounds


@pytest.mark.slow_except(*QUICK)
@pytest.mark.parametrize("hardware, demand", CASES)
def test_a_box_is_bounded_and_shrunk_around_its_point(hardware, demand):
    excesses = []
    for (value, place, _, _), result in results(hardware, demand):
        assert (result.bound >= value - 1e-8 * abs(value)).all()
        assert (result.lower <= place + 1e-9).all() and (place <= result.upper + 1e-9).all()
        assert not result.failed.any()
        excesses.append((result.bound[0] - value) / (1 + abs(value)))
    has_no_axes = hardware in ("connected", "groups", "symmetric", "network")
    if (hardware, demand) != ("selection", "most sensing"):  # a diagonal stands for its probe
        assert min(excesses) < (0.2 if has_no_axes else 1e-3)


@pytest.mark.slow_except(*QUICK)
@pytest.mark.parametrize("hardware, demand", CASES)
def test_the_checker_bounds_every_box_with_the_multipliers_of_any(hardware, demand):
    """The boxes of the best point are also widened to hold the box of the multipliers."""
    problem, known = boxes(hardware, demand)
    best = max(known, key=lambda own: own.value)
    for (value, _, lower, upper), result in results(hardware, demand):
        for n in range(BOXES):
            lowers = [lower[n], lower[n - 1], best.lower[n], np.minimum(best.lower[0], lower[n])]
            uppers = [upper[n], upper[n - 1], best.upper[n], np.maximum(best.upper[0], upper[n])]
            values = np.array([value, value, best.value, best.value])
            bounds = checker_of(problem, result, n, under(value))(*np.array([lowers, uppers]))
            assert (bounds >= values - 1e-8 * abs(values)).all()
            assert bounds[0] <= result.bound[n] + 1e-9 * (1 + abs(value)), "the checker is looser"


def test_a_negative_multiplier_earns_nothing_from_a_slack_limit():
    problem = problem_of("phases", "sensing")
    problem.rows.limit[-1] = 100.0
    value, place = placed(problem, *next(good_points(problem, np.random.default_rng(0))))
    result = expanded(problem, place[None], place[None], under(value))
    Proof.of(Region(problem), result.multipliers).y[:, -1] = -0.01
    assert checker_of(problem, result, 0, under(value))(place[None], place[None]) >= value


def test_the_root_box_holds_an_antenna_that_its_switch_only_limits():
    m = miso.broadcast_channel([[1, 1]], 10)
    m.on = pyo.Var(within=pyo.Binary)
    m.limited = pyo.Constraint(expr=m.Q[0].gain([1, 0]) <= 1 + 100 * m.on)
    problem = designed.read(stated_program(m)).problem
    assert placed(problem, np.array([[1.0], [2.0]]), np.zeros(1))[0] == pytest.approx(np.log2(10))


@pytest.mark.parametrize("direct", [0.0, 1.0])
@pytest.mark.parametrize("hardware", HARDWARE)
def test_the_root_box_holds_a_copy_of_every_point(hardware, direct):
    """The beams are random, and are scaled to use up their tightest limit."""
    rng = np.random.default_rng(0)
    for demand in ("total", "antennas", "cells", "radar"):
        problem = problem_of(hardware, demand, direct=direct)
        if demand == "radar":
            problem.rows.limit[-1] = -1e-6
        if (hardware, demand) == ("two panels", "antennas"):  # either may hold the strongest path
            design = replace(problem.design, panels=problem.design.panels[::-1])
            problem = replace(problem, design=design)
        for choice in problem.design.first_choices(rng):
            beams = problem.sent(Point(rayleigh(rng, 3, problem.streams), choice))
            usage = np.einsum("rjn,nj->r", problem.rows.on_antennas, abs(beams) ** 2)
            placed(problem, beams / np.sqrt((usage / problem.rows.limit)[2:].max()), choice)


@pytest.mark.parametrize("levels", [2, 3, 4])
def test_the_root_box_of_one_link_ends_just_above_its_best_setting(levels):
    problem = problem_of("phases", "total", users=1, antennas=1)
    paths = problem.design.paths
    problem = replace(problem, design=Surfaces(paths, (Elements(4, levels),)))
    settings = np.exp(2j * np.pi * np.indices([levels] * 4).reshape(4, -1).T / levels)
    best = 10 * abs(paths[0].item() + settings @ paths[1:].ravel()).max() ** 2
    assert best <= Region(problem).top[0] <= best * (1 + 1e-4)


@pytest.mark.parametrize("demand", ["total", "antennas", "cells"])
@pytest.mark.parametrize("hardware", ["phases", "absorbing", "connected", "groups", "selection"])
def test_the_root_box_holds_the_strongest_channel(hardware, demand):
    """The paths have rank one, and the beam that is sent is the same on all antennas."""
    problem = problem_of(hardware, demand, users=2)
    if hardware == "selection":
        design = replace(problem.design, channel=np.ones(problem.design.shape) + 0j)
        choice = np.ones(design.count)
    else:
        design = replace(problem.design, paths=np.ones(problem.design.paths.shape) + 0j)
        choice = design.nearest(np.ones(len(design.paths) - 1) + 0j)
        if hardware in ("connected", "groups"):
            groups, size, _ = design.panels[0].shape
            choice = np.tile(np.eye(size).ravel(), groups)
            design = replace(design, paths=design.paths * np.append(1, choice)[:, None, None, None])
    sinr = abs(design.channels(choice)[0, 0].sum()) ** 2 * 10 / 3
    assert sinr <= Region(replace(problem, design=design)).top[0] <= sinr * (1 + 1e-6)


def with_rows_at(hardware, rows, part):
    """A problem whose rows ask for this part of the most that the power of 10 can give."""
    problem = problem_of(hardware, {"antennas": "exact antennas"}.get(rows, "sensing"))
    if rows == "sensing":  # the probe has three entries of modulus 1
        if hardware == "selection":
            problem = replace(problem, design=replace(problem.design, limits=np.array([3.0])))
        problem.rows.limit[-1] = -part * 3 * 10
        return problem
    problem.rows.on_antennas[-1], problem.rows.is_equation[-1] = 1.0, False
    problem.rows.limit[2:] = part * 5, part * 5, 10
    return problem


@pytest.mark.parametrize("hardware", ["phases", "binary star", "groups", "network", "selection"])
@pytest.mark.parametrize("rows", ["sensing", "antennas"])
def test_rows_are_proved_infeasible_only_if_they_are(hardware, rows):
    for part in (0.98, 1.02):
        problem = with_rows_at(hardware, rows, part)
        top = Region(problem).top[None]
        result = expanded(problem, 0 * top, top, -np.inf)
        bounds = np.append(result.bound, checker_of(problem, result, 0, -np.inf)(0 * top, top))
        assert (bounds == -np.inf).all() if part > 1 else ((0 < bounds) & (bounds < np.inf)).all()
