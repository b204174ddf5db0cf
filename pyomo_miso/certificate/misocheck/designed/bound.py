"""Lemma 18: the bound of a leaf. No feasible point beats the claim, if no leaf's bound does.

For any matrix W and any multipliers y of the rows, the users' *charges* sum to at most a *supply*
plus the summed usage sum_r y_r usage_r. Each kind of hardware has a supply of its own.
"""

from typing import NamedTuple

import numpy as np

from ..functions import bisect
from ..rounding import HUGE, MARGIN, TINY, Array, add_up, sum_error, sum_up, times
from ..sizes import need_room
from ..tree import DESIGNED, Leaves, tree_bound
from ..verdict import need
from .costs import costs_of, of_listeners, signed
from .lifts import FixedChannel, columns
from .overlaps import overlaps
from .problem import CONSUMED, COST, LIMITS, Problem
from .region import Region
from .search import Search
from .surfaces import Surfaces
from .switches import selected_supplies

_PIECES = (12, 192, 3072)
"""A range of targets is cut into more and more pieces, for as long as its leaf beats the claim."""
_NEARLY = 1 - 1e-9
_NUMBERS_AT_ONCE = 500_000
_LARGE_MATRIX = 1000
"""From this order on, eigenvalues take longer than finding out which supply would be enough."""


def check_bound(problem: Problem, search: Search, claim: float) -> None:
    """Reject the certificate unless the search proves that no feasible point beats `claim`."""
    if claim == np.inf:
        return
    leaf_bounds = LeafBounds(problem, search, claim)
    least, largest = leaf_bounds.region.tops(search.root)
    need(search.root.shape == least.shape, "the root box is misshapen")
    need(search.root >= least, "the root box does not hold every feasible point")
    need(search.root <= largest, "the root box is too large")
    entries = iter(search.entries)
    proved = tree_bound(entries, np.zeros(len(least)), search.root, {DESIGNED: leaf_bounds})
    need(proved <= claim, f"the leaves prove only the bound {problem.sense * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")


class _Terms(NamedTuple):
    """What the bounds of some leaves are made of. Each array has the leaves on its first axis."""

    low: Array  # [leaf, reward] the least targets of a point that beats the claim
    high: Array  # [leaf, reward]
    weights: Array  # [leaf, user, stream] with each row turned back by its user's origin
    first: Array  # [leaf, user] where the arc of its own amplitude starts
    last: Array  # [leaf, user]
    lifts: Array  # [leaf, user]
    multipliers: Array  # [leaf, row]
    of_listeners: Array  # [leaf] their term
    supply: Array  # [leaf] with that term; it is -inf if the leaf holds no candidate
    is_scalable: Array  # [leaf] whether the supply grows with the square of W, and falls with y

    def take(self, leaves: Array) -> "_Terms":
        return _Terms._make(part[leaves] for part in self)


class LeafBounds:
    """Gives for each leaf a bound on those of its points that beat the claim, or -inf."""

    def __init__(self, problem: Problem, search: Search, claim: float) -> None:
        self.problem, self.search, self.claim = problem, search, claim
        self.numbers = _numbers_of_a_leaf(problem)
        need_room(max(self.numbers, problem.users * _PIECES[-1]), "one of its leaves")
        self.region = Region(problem, search.budget)
        self.most_usage = [self.region.most_usage(row) for row in (COST, CONSUMED)]
        self.most_gain = add_up([problem.constant, self.region.most_usage(COST, sign=-1.0)])
        self.surfaces = Surfaces(problem, search, self.region.reach) if problem.panels else None
        self.fixed = None if problem.panels or problem.switches else FixedChannel(problem)

    def __call__(self, leaves: Leaves) -> Array:
        has_proof = (leaves.proof >= 0) & (leaves.proof < len(self.search.weights))
        need(has_proof, "a leaf has no multipliers")
        bounds = np.full(len(leaves.proof), np.inf)
        for part in _parts(has_proof, self.numbers):
            own = Leaves(leaves.proof[part], leaves.lower[part], leaves.upper[part])
            bounds[part] = self._refined(self._terms(own, self._enough(own)))
        return bounds

    def _enough(self, leaves: Leaves) -> Array | float:
        """Return supplies [leaf] that would prove the claim, if knowing those saves time."""
        problem = self.problem
        order = min(len(problem.paths), len(problem.site) * problem.antennas)
        if order < _LARGE_MATRIX:
            return 0.0
        rough = self._terms(leaves, np.inf)
        is_open = (self._refined(rough) > self.claim) & (rough.supply < np.inf)
        rough, enough = rough.take(is_open), np.full(len(is_open), np.inf)

        def proves(supply: Array) -> Array:
            return self._bounds(rough._replace(supply=supply + TINY), _PIECES[1]) <= self.claim

        most = bisect(0 * rough.supply, rough.supply, proves)[0] * _NEARLY
        enough[is_open] = np.maximum(most - rough.of_listeners, 0.0)
        return enough

    def _refined(self, terms: _Terms) -> Array:
        problem = self.problem
        bounds = np.where(terms.supply == -np.inf, -np.inf, np.inf)
        for pieces in _PIECES if len(problem.weight) else [1]:
            is_open = (bounds > self.claim) & (terms.supply < np.inf)
            for part in _parts(is_open, pieces * problem.users):
                bounds[part] = self._bounds(terms.take(part), pieces)
        return bounds

    def _terms(self, leaves: Leaves, enough: Array | float) -> _Terms:
        problem, search, proof = self.problem, self.search, leaves.proof
        ends = np.cumsum([len(problem.weight), len(problem.followers)])
        low, starts, lower = np.split(leaves.lower, ends, axis=1)
        high, stops, upper = np.split(leaves.upper, ends, axis=1)
        low, cannot_beat = self._least_targets(low, high)
        first, last, lifts = np.zeros((3, len(proof), problem.users))
        first[:, problem.followers], last[:, problem.followers] = starts, stops

        multipliers = signed(problem.rows, search.multipliers[proof])
        multipliers[:, COST] = multipliers[:, COST] == 1
        multipliers[:, CONSUMED] *= problem.is_ratio
        weights, costs = search.weights[proof], costs_of(problem.rows, multipliers)
        if self.fixed:
            lifts = np.maximum(search.lifts[proof], 0.0)
            least = _needed(problem, low[:, None])[:, 0]
            supply = self.fixed.supplies(weights, costs, lifts, least)
        elif self.surfaces:
            supply = self.surfaces.supplies(proof, costs, lower, upper, enough)
        else:
            supply = selected_supplies(problem, weights, costs, search.prices[proof], lower, upper)
        is_empty = cannot_beat | (supply == -np.inf)
        if not problem.switches:  # the rows on them may still be false
            is_empty |= (problem.tolerated < 0).any()
        of_users, heard = np.split(weights, [problem.users], axis=1)
        listened = of_listeners(heard, costs)
        supply = add_up([np.where(is_empty, 0.0, supply), listened])
        return _Terms(
            low=low,
            high=high,
            weights=of_users * np.exp(-1j * search.origins)[:, None],
            first=first,
            last=last,
            lifts=lifts,
            multipliers=multipliers,
            of_listeners=listened,
            supply=np.where(is_empty, -np.inf, supply),
            is_scalable=~(lifts.any(1) | costs.on_switches.any(1)) & (supply > 0),
        )

    def _least_targets(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return targets [leaf, reward] that each candidate has, and whether [leaf] none does."""
        problem, enough = self.problem, self.claim  # a candidate has a larger numerator
        if problem.is_ratio:
            enough = enough * -problem.rows.limit[CONSUMED] * (1 - MARGIN)
            enough = enough if enough >= TINY or self.claim == 0 else -np.inf
        low = np.maximum(low, problem.targets(problem.floor) * (1 - 10 * MARGIN))
        is_empty = (low > high).any(1)
        low = np.minimum(low, high)
        best = problem.weight * problem.functions.value_up(high)
        with_gain = np.column_stack([best, np.full(len(best), self.most_gain)])
        others = sum_up(with_gain[:, None] * (1 - np.eye(best.shape[1], best.shape[1] + 1)))

        def is_too_low(targets: Array) -> Array:
            return add_up([problem.weight * problem.functions.value_up(targets), others]) <= enough

        return bisect(low, high, is_too_low)[0], is_empty | (sum_up(with_gain) <= enough)

    def _bounds(self, terms: _Terms, pieces: int) -> Array:
        """Return the bounds of some leaves whose supplies are finite."""
        problem, rows, y = self.problem, self.problem.rows, terms.multipliers
        knots = _knots(terms.low, terms.high, pieces)
        charges = _charges(problem, terms, _needed(problem, knots))
        least_usage = _least_usage(terms, charges[:, 0].sum(1))
        of_limits = sum_up((y * rows.limit)[:, LIMITS])
        of_objective = times(y[:, : LIMITS.start], self.most_usage)
        is_empty = least_usage > sum_up(np.column_stack([of_limits, of_objective]))

        has_cost = rows.is_used(COST)
        parts = [np.full(len(y), problem.constant), y[:, CONSUMED] * rows.limit[CONSUMED]]
        if len(problem.weight):
            parts += [add_up([_heights(problem, knots), -charges @ problem.members.T]).max(1)]
            parts += [-charges[:, 0] @ (problem.reward < 0)]
            # Where only the limits charge for the power, their multipliers take the best scale.
            scaled = 2 * np.sqrt(abs(terms.supply)) * np.sqrt(np.maximum(of_limits, 0.0))
            may_scale = terms.is_scalable & (y[:, CONSUMED] == 0) & (not has_cost)
            parts += [np.where(may_scale, scaled, add_up([terms.supply, of_limits]))]
        else:
            parts += [-least_usage, of_limits]
        bounds = sum_up(np.column_stack(parts))
        if problem.is_ratio:
            bounds = add_up([y[:, CONSUMED], np.maximum(bounds, 0.0) / -rows.limit[CONSUMED]])
        return np.select([is_empty, (y[:, COST] == 1) | (not has_cost)], [-np.inf, bounds], np.inf)


def _numbers_of_a_leaf(problem: Problem) -> int:
    """Return about how many numbers the largest array for one leaf has."""
    paths, _, receivers, antennas = problem.paths.shape
    probes, streams = len(problem.rows.probes), len(problem.site)
    of_stream = (receivers + probes) * antennas
    if problem.panels:
        of_stream = antennas * max(paths, probes and max(probes, antennas))
    elif not problem.switches:
        of_stream = max(of_stream, columns(problem) ** 2)
    others = problem.switch_rows.size, len(problem.rows.limit), len(problem.weight) ** 2
    return max(streams * max(of_stream, receivers), *others)


def _parts(is_chosen: Array, numbers: int) -> list[Array]:
    """Return the chosen leaves in batches, if each takes so many numbers."""
    places, step = np.flatnonzero(is_chosen), max(_NUMBERS_AT_ONCE // numbers, 1)
    return [places[first : first + step] for first in range(0, len(places), step)]


def _needed(problem: Problem, knots: Array) -> Array:
    """Return SINRs [leaf, knot, user] that the users have at these targets.

    A user's overlap has to be concave in its target, so either its floor or its target counts.
    """
    needed = problem.needed(knots) * (1 - MARGIN)
    return np.where(needed[:, :1] < problem.floor * _NEARLY, problem.floor, needed)


def _charges(problem: Problem, terms: _Terms, needed: Array) -> Array:
    """Return the charges [leaf, knot, user]. Where Lemma 14 fails, they are those of W = 0."""
    found = overlaps(problem, terms.weights, terms.first, terms.last, needed)
    found = np.where(found.min((1, 2), keepdims=True) > -np.inf, found, 0.0)
    return np.asarray((2 * found + terms.lifts[:, None] * needed) * (1 - sum_error(problem.users)))


def _least_usage(terms: _Terms, charges: Array) -> Array:
    """Return a lower bound [leaf] on the summed usage, from the summed `charges` [leaf]."""
    norms = np.sqrt(np.where(terms.is_scalable, terms.supply, 1.0))
    scaled = np.minimum(charges / 2 / norms, np.sqrt(HUGE)) ** 2 * (1 - MARGIN)
    return np.where(terms.is_scalable, scaled, -add_up([terms.supply, -charges]))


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
