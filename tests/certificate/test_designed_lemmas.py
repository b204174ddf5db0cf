"""The checker's lemmas of the designed form, against brute force and duality, with no solver."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_miso.certificate.misocheck.designed import bound, format8
from pyomo_miso.certificate.misocheck.designed.costs import costs_of
from pyomo_miso.certificate.misocheck.designed.overlaps import overlaps
from pyomo_miso.certificate.misocheck.designed.panels import Panel
from pyomo_miso.certificate.misocheck.designed.region import Region
from pyomo_miso.certificate.misocheck.designed.surfaces import _radii
from pyomo_miso.certificate.misocheck.designed.switches import selected_supplies
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.scenarios.panels import Connected, Elements
from tests.support import design_proofs as proofs
from tests.support.hardware import DEMANDS, HARDWARE, problem_of, rayleigh

CONNECTED = ("connected", "groups", "symmetric")
SENSING = ("sensing", "radar", "most sensing")


def is_exact(hardware, demand):
    """A connected panel has no axes to fix, and a selection sees only a bound on its probes."""
    return hardware not in CONNECTED and not (hardware == "selection" and demand in SENSING)


def checked(problem):
    return format8.read_problem(certifying.problem_arrays(problem))


def some_demands(hardware, first):
    return DEMANDS[(HARDWARE.index(hardware) + first) % 3 :: 3]


@pytest.mark.parametrize("hardware", HARDWARE)
def test_the_multipliers_of_a_point_bound_it_exactly(hardware):
    for demand in some_demands(hardware, 0):
        arrays, place, _, value = proofs.made(hardware, demand)
        assert verify_arrays(arrays), demand
        margin = 1e-11 * (1 + abs(value))
        (found,) = proofs.bounds_of(arrays, place[None] * 1.0, place[None], value - margin)
        assert found >= value - margin, demand
        assert found <= value + 1e3 * margin or not is_exact(hardware, demand), demand


@pytest.mark.parametrize("hardware", ["phases", "binary", "star", "network"])
@pytest.mark.parametrize(
    "demand, hard", [("antennas", {"uplink": 1e5}), ("radar", {"singular": 1e-7})]
)
def test_it_stays_tight_at_50_db_and_beside_a_nearly_singular_cost(hardware, demand, hard):
    arrays, place, _, value = proofs.made(hardware, demand, antennas=8, users=4, **hard)
    (found,) = proofs.bounds_of(arrays, place[None], place[None], value - 1e-8)
    assert value - 1e-8 <= found <= value + 1e-5


@pytest.mark.parametrize("hardware", HARDWARE)
def test_no_multipliers_bound_a_box_under_its_point(hardware):
    rng = np.random.default_rng(0)
    for demand in some_demands(hardware, 1):
        arrays, place, top, value = proofs.made(hardware, demand, seed=1)
        for size in (1e-3, 0.1, 1):
            moved = {
                name: arrays[name] * (1 + size * rng.normal(size=arrays[name].shape))
                for name in ("weights", "multipliers", "centres", "bases", "group_prices")
            }
            moved["multipliers"][:, 0] = 1.0
            for name in ("shares", "prices", "lifts"):
                moved[name] = arrays[name] + size**2 * rng.normal(size=arrays[name].shape)
            widths = size * top * rng.random((2, 2, len(top))) ** 3
            lower, upper = (place - widths[0]).clip(0), np.minimum(place + widths[1], top)
            claim = value - 1e-9 * (1 + abs(value))
            assert (proofs.bounds_of(arrays | moved, lower, upper, claim) >= claim).all(), demand


def true_supply(problem, W, y, choice):
    rows = np.einsum("kj,jkn->jn", W.conj(), problem.design.channels(choice)[problem.site])
    solved = np.linalg.solve(proofs.cost_matrices(problem.rows, y), rows.conj()[..., None])
    of_switches = y @ problem.rows.on_switches @ problem.design.switches(choice)
    return (rows * solved[..., 0]).sum().real - of_switches


def supply(arrays, lower, upper):
    certificate = format8.read(arrays)
    problem, search = certificate.problem, certificate.search
    costs = costs_of(problem.rows, search.multipliers)
    if problem.switches:
        return selected_supplies(problem, search.weights, costs, search.prices, lower, upper)[0]
    surfaces = bound.LeafBounds(problem, search, 0.0).surfaces
    return surfaces.supplies(np.zeros(1, dtype=int), costs, lower, upper)[0]


@pytest.mark.parametrize("hardware", [kind for kind in HARDWARE if kind != "network"])
@pytest.mark.parametrize("demand", ["cells", "sensing", "efficiency"])
def test_a_supply_covers_every_choice_in_its_box(hardware, demand):
    rng = np.random.default_rng(0)
    problem = problem_of(hardware, demand, elements=2, direct=0.3)
    design = problem.design
    W, y = rayleigh(rng, 2, 2), proofs.drawn_multipliers(problem, rng)
    ends = np.array([proofs.drawn_place(design, rng)[0] for _ in range(2)])
    lower, upper = ends.min(0), ends.max(0)
    is_discrete = (lower % 1 == 0) & (upper % 1 == 0)
    places = lower + (upper - lower) * rng.beta(0.2, 0.2, (100, len(lower)))
    drawn = [proofs.choice_at(design, np.where(is_discrete, p.round(), p), rng) for p in places]
    most = max(true_supply(problem, W, y, choice) for choice, _ in drawn if design.allows(choice))
    arrays = proofs.arrays_of(problem, W, y, np.mean([own for _, own in drawn], axis=0), rng)
    arrays["shares"] = arrays["shares"].clip(0.5)
    assert most <= supply(arrays, lower[None], upper[None]) <= 5 * most


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_connected_surface_delivers_the_product_of_its_hops_norms(symmetric):
    """Its core is one number, or with symmetry a block of 2 x 2 whose bound is also attained."""
    rng = np.random.default_rng(0)
    first, second = rayleigh(rng, 2, 5)
    design = Surfaces(
        np.append(0, np.outer(first, second)).reshape(-1, 1, 1, 1), (Connected(1, 5, symmetric),)
    )
    problem = replace(problem_of("phases", "total", users=1, antennas=1), design=design)
    arrays = proofs.arrays_of(
        problem, np.ones((1, 1)) + 0j, np.array([1, 0, 1.0]), np.zeros(0), rng
    )
    hops = np.column_stack([first / np.linalg.norm(first), second / np.linalg.norm(second)])
    core = {"ranks": np.array([[1, 1]]), "bases": hops.T.ravel(), "shares": np.zeros((1, 1))}
    core |= {"group_prices": np.array([[1, 3 + 0j]]), "symmetrised": np.array([0])}
    best = (np.linalg.norm(first) * np.linalg.norm(second)) ** 2
    no_axes = np.zeros((2, 1, 0))
    assert supply(arrays | core, *no_axes) == pytest.approx(best, rel=1e-10)
    for bases in (core["bases"] / 2, core["bases"] * 2, rayleigh(rng, 10), np.zeros(10) + 0j):
        assert supply(arrays | core | {"bases": bases}, *no_axes) >= best
    claimed = arrays | core | {"symmetrised": np.array([1]), "bound": np.array(1e9)}
    assert ("not symmetric" in verify_arrays(claimed).message) != symmetric


@pytest.mark.parametrize("sides", [1, 2, 3])
def test_a_radius_is_the_distance_to_the_farthest_choice(sides):
    rng = np.random.default_rng(sides)
    design = Surfaces(np.zeros((1 + sides, 1, 1, 1)), (Elements(1, sides=sides),))
    for _ in range(4):
        lower, upper = np.sort(rng.random((2, 2 * sides - 1)), axis=0)
        centre = rayleigh(rng, sides)
        ends = (part[None, :, None] for part in (centre, lower, upper))
        radius = _radii(Panel("elements", 1, sides, 0), *ends)[0].item()

        def distance(place, centre=centre):
            return np.linalg.norm(proofs.choice_at(design, place, rng)[0] - centre)

        place = lower.copy()
        for axis in [*range(sides), *reversed(range(sides, len(place)))]:
            tried = np.tile(place, (60, 1))
            tried[:, axis] = np.linspace(lower[axis], upper[axis], 60)
            place = max(tried, key=distance)
        assert distance(place) <= radius <= distance(place) + 3e-3


@pytest.mark.parametrize("hardware", HARDWARE)
def test_no_channel_is_stronger_than_its_reach(hardware):
    rng = np.random.default_rng(0)
    problem = problem_of(hardware, "cells", antennas=1 + (hardware == "hybrid"), elements=2)
    design = problem.design
    choices = [proofs.choice_at(design, proofs.drawn_place(design, rng)[0], rng) for _ in range(60)]
    gains = (abs(design.channels(np.array([own for own, _ in choices]))) ** 2).sum(-1).max(0)
    reach = Region(checked(problem), np.zeros((2, len(problem.rows.limit)))).reach
    assert (gains <= reach).all() and (gains > reach / 2).any()


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_reach_of_one_antenna_on_phase_levels_is_that_of_enumeration(levels):
    problem = problem_of("phases", "total", users=1, antennas=1, elements=5)
    design = replace(problem.design, panels=(Elements(5, levels),))
    choices = np.exp(2j * np.pi / levels * np.array([*itertools.product(range(levels), repeat=5)]))
    best = (abs(design.channels(choices)) ** 2).max()
    reach = Region(checked(replace(problem, design=design)), np.zeros((1, 3))).reach.item()
    assert best <= reach <= best * (1 + 1e-6)


def test_only_limits_that_charge_for_every_beam_cap_a_power():
    problem = problem_of("selection", "sensing", power=6.0)
    problem.rows.on_antennas[2] *= [3, 2, 4]
    problem.rows.on_switches[2] = [-1, 5, -3]
    budgets = np.array([[7, 7, 1, 0.1], [1, 1, 0, 0]])
    assert Region(checked(problem), budgets).most_power == pytest.approx([(6 + 4) / 2, np.inf])
    problem.rows.on_probes[2, 1] = -1e-3
    assert Region(checked(problem), budgets).most_power[0] == np.inf


@pytest.mark.parametrize(
    "hardware, demand, direct, pinned",
    [
        ("phases", "total", 1.0, []),
        ("phases", "cells", 0.0, [0]),
        ("two panels", "total", 0.0, []),
        ("star", "total", 0.0, [0]),
        ("absorbing", "total", 1.0, [4, 5, 6, 7]),
        ("hybrid", "antennas", 0.0, [0, 2]),
        ("hybrid", "sensing", 0.0, [0]),
    ],
)
def test_the_root_box_fixes_one_angle_of_each_part_that_turns(hardware, demand, direct, pinned):
    problem = problem_of(hardware, demand, antennas=2, direct=direct)
    region = Region(checked(problem), np.ones((2, len(problem.rows.limit))))
    least, _ = region.tops(np.zeros(0))
    assert np.flatnonzero(least[2:] == 0).tolist() == pinned
    for root in (0 * least, least[::-1]):  # a root box may fix other angles, but no more of them
        assert np.count_nonzero(region.tops(root)[0][2:] == 0) == len(pinned)


@pytest.mark.parametrize("antennas", [2, 9])
def test_lifts_give_the_least_power_of_one_beam_for_two_orthogonal_users(antennas):
    rng = np.random.default_rng(0)
    channel = np.linalg.qr(rayleigh(rng, antennas, 2))[0].T * [[2], [0.5]]
    problem = problem_of("network", "least power", antennas=antennas)
    rows = problem.rows
    of_one = {name: getattr(rows, name)[:, :1] for name in ("on_antennas", "on_probes")}
    rows = replace(rows, on_listeners=rows.on_listeners[:, :1], **of_one)
    zeros = np.zeros(2, dtype=int)
    design = Selection.fixed(channel[None])
    problem = replace(problem, design=design, site=zeros[:1], stream=zeros, rows=rows)
    arrays = proofs.arrays_of(problem, np.zeros((2, 1)) + 0j, np.eye(3)[0], np.zeros(0), rng)
    box = np.zeros((1, 1)), np.ones((1, 1))
    lifts = np.array([[0.25, 4.0]])
    assert proofs.bounds_of(arrays | {"lifts": lifts * (1 - 1e-9)}, *box) == pytest.approx(-4.25)
    assert proofs.bounds_of(arrays | {"lifts": lifts * (1 + 1e-9)}, *box) == np.inf


@pytest.mark.parametrize("hardware, demand", [("phases", "ceiling"), ("groups", "least power")])
def test_the_shortcut_of_large_leaves_proves_the_same_claims(hardware, demand, monkeypatch):
    arrays, place, _, _ = proofs.made(hardware, demand)
    arrays["shares"] = arrays["shares"].clip(0.01)
    box = place[None] * 0.9, place[None] * 1.1
    low, high = -100.0, 100.0
    for _ in range(30):
        claim = (low + high) / 2
        low, high = (
            (low, claim) if proofs.bounds_of(arrays, *box, claim) <= claim else (claim, high)
        )
    monkeypatch.setattr(bound, "_LARGE_MATRIX", 0)
    assert proofs.bounds_of(arrays, *box, low) > low
    assert proofs.bounds_of(arrays, *box, high + 1e-6) <= high + 1e-6


def test_a_ratio_is_bounded_at_any_guess_of_it():
    """With little power, the denominator is nearly its least, so a low guess costs little."""
    arrays, place, _, value = proofs.made("phases", "efficiency", uplink=1e-3)
    for guess in (0.0, value / 2):
        arrays["multipliers"][0, 1] = guess
        (found,) = proofs.bounds_of(arrays, place[None], place[None], value * 0.999)
        assert value <= found <= 1.1 * value


def test_no_amplitudes_have_less_than_their_overlap():
    rng = np.random.default_rng(0)
    problem = checked(problem_of("phases", "total"))
    W, amplitudes = rayleigh(rng, 2, 2000, 2, 2)
    own, other = amplitudes[:, problem.wants], amplitudes[:, ~problem.wants]
    turns = np.angle(own) / (2 * np.pi) % 1
    sinr = abs(own) ** 2 / (1 + abs(other) ** 2)

    def excess(W, first):
        found = overlaps(problem, W, first, turns, sinr[:, None])[:, 0]
        return (W.conj() * amplitudes).sum(2).real - found

    assert excess(W, turns * rng.random(turns.shape)).min() >= 0
    tight = amplitudes * np.where(problem.wants, 1.0, -sinr[..., None])
    assert excess(tight, turns) == pytest.approx(0, abs=1e-9)
