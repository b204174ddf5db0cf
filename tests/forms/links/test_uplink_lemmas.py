"""Lemmas 20 to 23 in the solver and in the checker, each against brute force."""

from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_miso.certificate.misocheck import cells as checked_cells
from pyomo_miso.certificate.misocheck import gains as checked_gains
from pyomo_miso.certificate.misocheck.functions import Functions as CheckedFunctions
from pyomo_miso.certificate.misocheck.verdict import Rejected
from pyomo_miso.forms.links.engine.uplink import cells, gains, shifts
from pyomo_miso.forms.links.engine.uplink.brackets import Box, Bracket
from pyomo_miso.forms.links.engine.uplink.budget import set_least_gains
from pyomo_miso.forms.links.engine.uplink.problem import Functions
from pyomo_miso.forms.links.engine.uplink.views import _downlink_beams
from pyomo_miso.functions import FUNCTIONS, FairRate, NegativeMse, Rate, Sinr
from pyomo_miso.functions.table import stacked
from tests.support import stored
from tests.support.reference import rayleigh
from tests.support.uplinks import sinrs

each_shape = pytest.mark.parametrize("shape", [(2, 1), (3, 3), (5, 2), (4, 7)], ids=str)
both_sides = pytest.mark.parametrize("side", ["solver", "checker"])


def directions(rng, shape):
    H = rayleigh(rng, *shape)
    return H / np.linalg.norm(H, axis=1, keepdims=True)


def least_noise(H, shift):
    """The smallest eigenvalue of the noise that the others' shifts leave to any user."""
    others = shift * (1 - np.eye(len(H)))
    return np.linalg.eigvalsh(np.eye(H.shape[1]) - (H.conj().T * others[:, None]) @ H).min()


def is_accepted(H, shift):
    try:
        checked_gains.check_shifts(H @ H.conj().T, shift[None])
    except Rejected:
        return False
    return True


def box_with_shifts(rng, H, size):
    """Return the ends [user] of a box in which some users surely send, and the solver's shifts."""
    lower = size * rng.random(len(H)) * (rng.random(len(H)) < 0.5)
    upper = lower + size * rng.uniform(0.1, 3, len(H))
    shift = np.full(len(H), shifts.first_shift(H @ H.conj().T))
    for _ in range(3):
        shifts.improve_shifts(H @ H.conj().T, lower, shift)
    return lower, upper, shift


def tangents_of(side, H, boost, touching, shift):
    uplink = SimpleNamespace(gram=H @ H.conj().T, boost=boost)
    if side == "solver":
        return gains.tangents_at(uplink, touching, shift)
    found = checked_gains.tangents_at(uplink, touching[None], shift[None])
    return gains.Tangents(*(part[0] for part in found))


def heights(tangents, snr):
    return tangents.base + 1 / (snr + tangents.shift) @ tangents.slope.T


@each_shape
def test_the_solvers_shifts_leave_each_user_some_noise(shape):
    rng, least = np.random.default_rng(0), []
    for size in np.geomspace(0.01, 1e6, 9):
        H = directions(rng, shape)
        lower, _, shift = box_with_shifts(rng, H, size)
        assert (lower + shift > 0).all() and is_accepted(H, shift)
        least.append(least_noise(H, shift))
    assert min(least) >= 0 and np.median(least) < 0.6


@each_shape
def test_the_checker_accepts_no_shifts_that_overdraw_a_users_noise(shape):
    """If no shift is negative, it asks that the noise covers all users' shifts at once."""
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(300):
        H = directions(rng, shape)
        shift = rng.uniform(0, 1.5, len(H)) * rng.choice([1, 1, 0.2, 0, -1, -30], len(H))
        verdicts.append(is_accepted(H, shift))
        assert least_noise(H, shift) >= 0 or not verdicts[-1]
        if np.linalg.eigvalsh((H.conj().T * shift.clip(0)) @ H).max() < 0.999:
            assert verdicts[-1]
    assert 20 < sum(verdicts) < 280


@both_sides
@each_shape
def test_tangents_touch_the_gains_and_lie_over_them(shape, side):
    rng = np.random.default_rng(2)
    for size in (0.01, 1, 100, 1e5):
        H, boost = directions(rng, shape), rng.uniform(0.3, 2, shape[0])
        lower, upper, shift = box_with_shifts(rng, H, size)
        parts = rng.random((60, len(H))) ** rng.choice([0.1, 1, 10], (60, len(H)))
        snr = lower + parts * (upper - lower)
        true = boost * np.array([sinrs(H, x) for x in snr]) / snr
        found = heights(tangents_of(side, H, boost, snr[0], shift), snr)
        assert (found >= true * (1 - 1e-9)).all()
        assert found[0] == pytest.approx(true[0], rel=1e-6 * max(size, 1))


@both_sides
@each_shape
def test_the_least_gain_under_a_budget_is_that_of_the_samples(shape, side):
    rng, gained = np.random.default_rng(3), []
    for size in (0.1, 3, 100, 1e4):
        H = directions(rng, shape)
        lower, upper, shift = box_with_shifts(rng, H, size)
        load = rng.uniform(0.5, 1, len(H))
        load /= load @ (lower + 0.3 * (upper - lower))
        tangents = tangents_of(side, H, np.ones(len(H)), (lower + upper) / 2, shift)
        if side == "solver":
            box = Box(lower, upper, np.empty(len(H)), np.full(len(H), np.inf))
            with np.errstate(all="ignore"):
                set_least_gains(tangents, load, box, np.empty(len(H)))
            least = box.least_gain
        else:
            batch = checked_gains.Tangents(*(part[None] for part in tangents))
            (least,) = checked_gains.least_under_budget(batch, load, lower[None], upper[None])
        steps = rng.random((20_000, len(H))) ** 3 * (upper - lower)
        snr = np.minimum(lower + steps * ((1 - load @ lower) / (steps @ load))[:, None], upper)
        sampled, without_budget = heights(tangents, snr).min(0), heights(tangents, upper)
        assert (least <= sampled).all() and (least >= 0.9 * sampled).all()
        gained.append((least / without_budget).max())
    assert max(gained) > 1.01


BRACKET_FUNCTIONS = {
    "rate": (Rate, 0.0),
    "fair rate": (FairRate, 2.0),
    "mse": (NegativeMse, 0.0),
    "sinr": (Sinr, 0.0),
}


def drawn_bracket(rng):
    """The numbers that the solver's and the checker's brackets share."""
    size = 10 ** rng.uniform(-1, 3)
    lower = size * rng.random() * (rng.random() < 0.5)
    return {
        "lower": lower,
        "upper": lower + size,
        "least_gain": rng.uniform(0.01, 0.3),
        "most_gain": rng.uniform(0.3, 1),
        "floor": 0.2 * lower * (rng.random() < 0.5),
        "top": size if rng.random() < 0.3 else np.inf,
        "weight": rng.uniform(0.5, 2),
        "gain_price": 10 ** rng.uniform(-1, 1),
        "earning": -rng.uniform(0, 3) / size,
        "share_price": 10 ** rng.uniform(-2, 0.5) * (rng.random() < 0.8),
        "shift": rng.uniform(0.1, 1) - 0.9 * lower * (rng.random() < 0.5),
    }


def on_a_grid(name, numbers):
    """Return many x, and the bracket at each, as the best of many gains."""
    b = SimpleNamespace(**numbers)
    x = b.lower + (b.upper - b.lower) * np.linspace(0, 1, 500)[:, None] ** 3
    c = np.geomspace(b.least_gain, b.most_gain, 200)
    with np.errstate(divide="ignore"):
        worth = stored.FUNCTIONS[name](np.minimum(x * c, b.top), BRACKET_FUNCTIONS[name][1])
    total = b.weight * worth - b.gain_price * c + b.earning * x + b.share_price / (x + b.shift)
    return x[:, 0], np.where(x * c >= b.floor, total, -np.inf).max(1)


@pytest.mark.parametrize("name", BRACKET_FUNCTIONS)
def test_each_cell_of_the_solver_lies_over_its_bracket(name):
    rng, (kind, a) = np.random.default_rng(4), BRACKET_FUNCTIONS[name]
    functions = Functions(np.array([FUNCTIONS.index(kind)]), np.array([a]), stacked([]))
    for _ in range(25):
        numbers, own = drawn_bracket(rng), cells.blank_cells(1)
        x, true = on_a_grid(name, numbers)
        for tolerance in (10, 0.1, 1e-4):
            with np.errstate(all="ignore"):
                highest = cells.cover(Bracket(functions, 0, **numbers), own, -np.inf, tolerance, 1)
            ends = own.ends[0, : own.counts[0] + 1]
            assert (ends[0], ends[-1]) == (numbers["lower"], numbers["upper"])
            assert (true <= own.ceiling[0, np.searchsorted(ends[1:-1], x)]).all()
            assert true.max() <= highest <= true.max() + tolerance + 0.02 * (1 + abs(highest))


@pytest.mark.parametrize("name", BRACKET_FUNCTIONS)
def test_the_checkers_ceiling_lies_just_over_its_bracket(name):
    rng = np.random.default_rng(5)
    function = CheckedFunctions(np.array([name]), np.array([BRACKET_FUNCTIONS[name][1]]))
    drawn = [drawn_bracket(rng) for _ in range(60)]
    true = np.array([on_a_grid(name, numbers)[1].max() for numbers in drawn])
    brackets = checked_cells.Brackets(**{k: np.array([own[k] for own in drawn]) for k in drawn[0]})
    brackets = brackets._replace(top=np.minimum(brackets.top, brackets.upper))
    for accuracy in (10, 0.1, 1e-6):
        with np.errstate(all="ignore"):
            found = checked_cells.ceilings(function, brackets, accuracy)
        assert (true <= found).all()
    assert found == pytest.approx(true, rel=0.02, abs=0.02)


@each_shape
@pytest.mark.parametrize("decibels", [-20, 10, 70])
def test_the_downlinks_beams_have_the_uplinks_sinrs_and_power(shape, decibels):
    rng = np.random.default_rng(6)
    H = rayleigh(rng, *shape) * 10 ** rng.uniform(-1, 0, (shape[0], 1))
    powers = 10 ** (decibels / 10) * rng.uniform(0.01, 1, len(H))
    beams = _downlink_beams(H, powers)
    heard = abs(H @ beams.T) ** 2
    leaks = (heard * (1 - np.eye(len(H)))).sum(1)
    assert heard.diagonal() / (1 + leaks) == pytest.approx(sinrs(H, powers), rel=1e-6)
    assert (abs(beams) ** 2).sum() == pytest.approx(powers.sum(), rel=1e-6)
