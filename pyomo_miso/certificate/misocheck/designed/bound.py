"""Lemma 18: the bound of a leaf. No feasible point beats the claim, if no leaf's bound does.

The axes of a box are the rewards' targets, the phases of the followers' own amplitudes in turns,
and the parts of a choice. For any matrix W, the users' overlaps sum to at most sqrt(power) |W^H H|.
A leaf of multicast on a fixed channel has the inequality of Lemma 17 in place of that.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..functions import bisect
from ..rounding import HUGE, MARGIN, TINY, Array, add_up, sum_error, sum_up, times
from ..sizes import need_room
from ..tree import DESIGNED, Entries, Leaves, tree_bound
from ..verdict import need
from .lifts import lifted_supplies
from .norms import of_selection, of_surface
from .overlaps import overlaps
from .problem import Problem

_PIECES = (12, 192, 3072)
"""A range of targets is cut into more and more pieces, for as long as its leaf beats the claim."""
_NEARLY = 1 - 1e-9
_NUMBERS_AT_ONCE = 10_000_000


@dataclass(frozen=True)
class Search:
    """The record of the solver's search. Nothing in it is trusted."""

    root: Array  # [axis] the top of the root box, whose bottom is zero
    entries: Entries
    weights: Array  # [proof, user, stream] W
    shares: Array  # [proof, path] for a surface
    centres: Array  # [proof, element] for a surface
    prices: Array  # [proof, row] for switches
    lifts: Array  # [proof, user] for multicast
    power_price: Array  # [proof] for multicast
    origins: Array  # [user] the angle from which the phase of its own amplitude is measured


def check_bound(problem: Problem, search: Search, claim: float) -> None:
    """Reject the certificate unless the search proves that no feasible point beats `claim`."""
    if claim == np.inf:
        return
    _, users, antennas = problem.paths.shape
    of_lifts = problem.wants.size * min(users, antennas) * problem.is_multicast
    need_room(max(users * _PIECES[-1], antennas * problem.switches, of_lifts), "one of its leaves")
    needed = root_box(problem)
    need(search.root.shape == needed.shape, "the root box is misshapen")
    need(search.root >= needed, "the root box does not hold every feasible point")
    need(
        search.root[len(problem.weight) :] == needed[len(problem.weight) :],
        "the root box is too large",
    )
    entries = iter(search.entries)
    kinds = {DESIGNED: partial(leaf_bounds, problem, search, claim)}
    proved = tree_bound(entries, np.zeros(len(needed)), search.root, kinds)
    need(proved <= claim, f"the leaves prove only the bound {problem.sense * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")


def root_box(problem: Problem) -> Array:
    """Return the top [axis] of a box that holds a copy of each feasible point.

    Without a direct path, first turn all phases alike, until the first has the angle zero. Then
    turn each beam, until its first user's amplitude has the angle of that user's origin.
    """
    targets = np.zeros(0)
    if len(problem.weight):
        norms = (np.linalg.norm(problem.paths, axis=2) + TINY).sum(0)
        sinr = problem.budget * norms**2 * (1 + sum_error(problem.paths.size))
        targets = np.minimum(problem.targets(sinr) * (1 + 1e-10) + TINY, problem.top)
    phases = np.full(problem.elements, problem.phase_levels - 1.0 if problem.phase_levels else 1.0)
    phases[:1] *= problem.paths[0].any()
    return np.concatenate(
        [targets, np.ones(len(problem.followers)), phases, np.ones(problem.switches)]
    )


def leaf_bounds(problem: Problem, search: Search, claim: float, leaves: Leaves) -> Array:
    """Return for each leaf a bound on those of its points that beat the claim, or -inf."""
    need((leaves.proof >= 0) & (leaves.proof < len(search.weights)), "a leaf has no multipliers")
    bounds = np.full(len(leaves.proof), np.inf)
    for pieces in _PIECES if len(problem.weight) else [1]:
        numbers = (problem.paths.size + pieces) * problem.wants.size + problem.rows.size
        places = np.flatnonzero(bounds > claim)
        step = max(_NUMBERS_AT_ONCE // numbers, 1)
        for part in (places[first : first + step] for first in range(0, len(places), step)):
            own = Leaves(leaves.proof[part], leaves.lower[part], leaves.upper[part])
            bounds[part] = _bounds(problem, search, claim, own, pieces)
    return bounds


def _bounds(problem: Problem, search: Search, claim: float, leaves: Leaves, pieces: int) -> Array:
    rewards = len(problem.weight)
    high = leaves.upper[:, :rewards]
    low, cannot_beat = _least_targets(problem, leaves.lower[:, :rewards], high, claim)
    knots = _knots(low, high, pieces)
    # A user's overlap has to be concave in its target, so either its floor or its target counts.
    needed = problem.needed(knots) * (1 - MARGIN)
    needed = np.where(needed[:, :1] < problem.floor * _NEARLY, problem.floor, needed)

    first, last = np.zeros((2, len(knots), len(problem.stream)))
    first[:, problem.followers] = leaves.lower[:, rewards : rewards + len(problem.followers)]
    last[:, problem.followers] = leaves.upper[:, rewards : rewards + len(problem.followers)]
    from_origins = search.weights[leaves.proof] * np.exp(-1j * search.origins)[:, None]
    found = overlaps(problem, from_origins, first, last, needed)
    has_overlaps = found.min((1, 2)) > -np.inf
    found = np.where(has_overlaps[:, None, None], found, 0.0)
    side = _by_lifts if problem.is_multicast else _by_norm
    charges, least_power, of_budget = side(problem, search, leaves, needed, found)

    if rewards:
        brackets = add_up([_heights(problem, knots), -charges @ problem.members.T]).max(1)
        parts = [
            brackets,
            -charges[:, 0] @ (problem.reward < 0),
            np.where(has_overlaps, of_budget, np.inf),
        ]
    else:
        parts = [-problem.price * np.minimum(least_power, HUGE)]
    bounds = sum_up(np.column_stack([*parts, np.full(len(knots), problem.constant)]))
    is_empty = (least_power > problem.budget) | (least_power == np.inf)
    return np.where(cannot_beat | is_empty, -np.inf, bounds)


class _Power(NamedTuple):
    """Every point of a leaf has: the users' summed charges <= `of_budget`, and so much power."""

    charges: Array  # [leaf, knot, user] each is concave in the user's target
    least: Array  # [leaf] inf if the leaf holds no choice
    of_budget: Array  # [leaf] it matters only if there are rewards, and so a finite budget


def _by_norm(
    problem: Problem, search: Search, leaves: Leaves, needed: Array, found: Array
) -> _Power:
    """Lemmas 15 and 16, for the overlaps that were `found`."""
    first = len(problem.weight) + len(problem.followers)
    proof = leaves.proof
    given = problem, search.weights[proof], leaves.lower[:, first:], leaves.upper[:, first:]
    if problem.elements:
        norms = of_surface(*given, search.shares[proof], search.centres[proof])
    else:
        norms = of_selection(*given, search.prices[proof])
    is_empty = norms == -np.inf
    norms = np.where(is_empty, 1.0, norms)
    charges = 2 * found * (1 - sum_error(len(problem.stream)))
    least = np.minimum(charges[:, 0].sum(1) / 2 / norms, np.sqrt(HUGE)) ** 2 * (1 - MARGIN)
    return _Power(charges, np.where(is_empty, np.inf, least), 2 * np.sqrt(problem.budget) * norms)


def _by_lifts(
    problem: Problem, search: Search, leaves: Leaves, needed: Array, found: Array
) -> _Power:
    """Lemma 17."""
    lifts = np.maximum(search.lifts[leaves.proof], 0.0)
    price = np.maximum(search.power_price[leaves.proof], TINY)
    supply = lifted_supplies(problem, search.weights[leaves.proof], price, lifts, needed[:, 0])
    charges = (2 * found + lifts[:, None] * needed) * (1 - sum_error(len(problem.stream)))
    least = np.maximum(-add_up([supply, -charges[:, 0].sum(1)]), 0.0) / price * (1 - MARGIN)
    return _Power(charges, least, supply + price * problem.budget)


def _least_targets(problem: Problem, low: Array, high: Array, claim: float) -> tuple[Array, Array]:
    """Return targets [leaf, reward] that each point over the claim has, and whether none does."""
    low = np.maximum(low, problem.targets(problem.floor) * (1 - 10 * MARGIN))
    is_empty = (low > high).any(1)
    low = np.minimum(low, high)
    best = problem.weight * problem.functions.value_up(high)
    with_constant = np.column_stack([best, np.full(len(best), problem.constant)])
    others = sum_up(with_constant[:, None] * (1 - np.eye(best.shape[1], best.shape[1] + 1)))

    def is_too_low(targets: Array) -> Array:
        return add_up([problem.weight * problem.functions.value_up(targets), others]) <= claim

    return bisect(low, high, is_too_low)[0], is_empty | (sum_up(with_constant) <= claim)


def _knots(low: Array, high: Array, pieces: int) -> Array:
    """Return targets [leaf, knot, reward] that rise from `low` to `high`, evenly in log(1 + g)."""
    steps = np.linspace(0, 1, pieces + 1)[:, None]
    knots = np.expm1((1 - steps) * np.log1p(low[:, None]) + steps * np.log1p(high[:, None]))
    knots = np.clip(knots, low[:, None], high[:, None])
    knots[:, 0], knots[:, -1] = low, high
    return np.asarray(np.maximum.accumulate(knots, axis=1))


def _heights(problem: Problem, knots: Array) -> Array:
    """Return at each knot an upper bound on the tangents in the middles of both its pieces."""
    middles = np.maximum((knots[:, :-1] + knots[:, 1:]) / 2, TINY)
    worth = problem.weight * problem.functions.value_up(middles)
    slopes = problem.weight * problem.functions.slope(middles)
    is_steep = slopes > HUGE  # a reward that never falls also lies under its value at the right end
    at_right = problem.weight * problem.functions.value_up(knots[:, 1:])
    slopes = np.where(is_steep, 0.0, slopes)
    left, right = (
        np.where(is_steep, at_right, add_up([worth, times(slopes, ends - middles)]))
        for ends in (knots[:, :-1], knots[:, 1:])
    )
    return np.maximum(np.hstack([left, right[:, -1:]]), np.hstack([left[:, :1], right]))
