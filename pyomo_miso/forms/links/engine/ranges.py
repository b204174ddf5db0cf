"""Ranges that hold every feasible point of a link problem, or every one that beats a cutoff.

These are Lemmas 3 and 4 of docs/proof-links.md. The certificate's checker derives the same ranges
with less padding and more rounds, so that its own are never wider.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, extended_dot
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE, LinkProblem
from pyomo_miso.forms.links.engine.reduction import Reduced

_OUTWARD = 1e-9
"""Each upper end is raised by this part, to cover rounding."""
_SINGULAR = 1e-14
"""A cost matrix whose eigenvalues have this ratio leaves some direction free of cost."""
_BEYOND_THE_CHECKER = 1e-7
"""This keeps a level's end above the certificate checker's, which so finds the rest empty too."""
_DISTANT = 1e6
"""Far from the values of most scalars, yet near enough to add little rounding."""
_ROUNDS = 12
_SETTLED = 0.05
"""Propagation ends after a round that narrows no range by this part."""


class Ranges(NamedTuple):
    """Limits on a link problem's unknowns, and on all that depends on them."""

    power: Array  # [covariance] its largest trace
    reach: Array  # [covariance, term] the term's largest size, with the sign of its weight
    floor: Array  # [variable]
    top: Array  # [variable] for a link, the SINR above which its function is constant
    cap: Array  # [link] its largest signal, over its least time share if it has one
    upper: Array  # [level] its largest interference, likewise
    empty: bool = False

    @property
    def highest(self) -> Array:
        """[variable] Its largest value."""
        links = len(self.cap)
        return np.concatenate([np.minimum(self.top[:links], self.cap), self.top[links:]])


def from_limits(problem: Reduced) -> Ranges:
    """Return the ranges that the power limits alone imply.

    Each limit's usage over its budget is at most 1. So the sum of those ratios, over the limits
    that a covariance enters, is at most their count.
    """
    costs = problem.budget_weights[problem.quantity] * problem.weight  # [covariance, term]
    entered = np.sort(np.where(costs > 0, problem.quantity, -1), axis=1)
    count = (entered[:, 0] >= 0) + (entered[:, 1:] > entered[:, :-1]).sum(1)
    if (costs * ~problem.is_trace).any():
        power, reach = _under_directed_limits(problem, count)
        by_traces = (1 + _OUTWARD) / abs(costs * problem.is_trace).max(1, initial=0.0)
        power = np.minimum(power, by_traces)
    else:
        power = np.where(count > 0, (1 + _OUTWARD) / costs.max(1, initial=0.0), np.inf)
        reach = np.full(problem.weight.shape, np.inf)
    power[problem.size == 0] = 0.0
    blank = Ranges(power, reach, problem.floor, problem.top, cap=np.zeros(0), upper=np.zeros(0))
    ranges = _with_power(problem, blank, power)
    overdrawn = (problem.limits & (problem.constant < 0)).any()
    return ranges._replace(empty=bool(overdrawn or (ranges.floor > ranges.highest).any()))


def _under_directed_limits(problem: Reduced, count: Array) -> tuple[Array, Array]:
    """Return the largest traces and terms, where the limits charge some directions more."""
    cost = problem.weighted(problem.budget_weights)
    cost += problem.padding * np.maximum(abs(cost).max((1, 2), keepdims=True), 1e-300)
    power = _largest_trace(cost, count, problem.rounding)
    bounded = power < np.inf
    vectors = problem.vectors[bounded]
    solved = np.linalg.solve(cost[bounded], adjoint(vectors))
    gain_per_cost = (vectors * solved.swapaxes(1, 2)).sum(2).real
    condition = power[bounded] * np.einsum("jaa->j", cost[bounded]).real
    most_cost = count[bounded] * (1 + _OUTWARD) + 8 * problem.rounding * condition
    reach = np.full(problem.weight.shape, np.inf)
    reach[bounded] = gain_per_cost * abs(problem.weight[bounded]) * most_cost[:, None]
    reach[bounded] += problem.drift[bounded] * power[bounded, None]
    reach[problem.is_trace] = np.inf
    return power, reach


def _largest_trace(cost: Array, budget: Array, rounding: float) -> Array:
    """Return a bound on trace(Q) from trace(cost Q) <= budget. `cost` has this relative error."""
    spectrum = np.linalg.eigvalsh(cost)
    least = spectrum[..., 0] - 8 * rounding * abs(spectrum).sum(-1)
    return np.where(least > _SINGULAR * spectrum[..., -1], budget * (1 + _OUTWARD) / least, np.inf)


def _with_power(problem: Reduced, ranges: Ranges, power: Array) -> Ranges:
    """Return the ranges with these largest traces, and all that follows from them."""
    strength = abs(problem.norm) + problem.drift
    by_power = np.where(strength != 0, power[:, None], 0.0) * strength
    reach = np.copysign(np.minimum(abs(ranges.reach), by_power), problem.weight)
    totals = problem.by_quantity(abs(reach)) * (1 + _OUTWARD)
    if problem.has_shares:  # the signals and the levels count per unit of time
        least_share = problem.shares(problem.floor[problem.links :])
        totals[: problem.rows.start] /= np.append(least_share, least_share[problem.level])
    return ranges._replace(
        power=power,
        reach=reach,
        cap=totals[problem.signals] + problem.constant_signal * (1 + _OUTWARD),
        upper=totals[: problem.levels],
    )


def highest_levels(problem: LinkProblem, ranges: Ranges) -> Array:
    """Return each level's upper end, lowered to cap / floor - 1 for a link with a constant signal.

    Such a signal has no multiplier, so the bound cannot enforce that link's floor.
    """
    floor = ranges.floor[: problem.links]
    limited = (problem.constant_signal > 0) & (floor > 0)
    if not limited.any():
        return ranges.upper
    most_noise = ranges.cap[limited] * (1 + _BEYOND_THE_CHECKER) / floor[limited]
    upper = ranges.upper.copy()
    np.minimum.at(upper, problem.level[limited], most_noise - 1)
    return upper


def objective_weights(problem: LinkProblem, cutoff: float) -> Array:
    """Return the combination [row] of rows that the nodes bound under a cutoff.

    For a ratio N / D with the cutoff c, that is N - c D.
    """
    weights = problem.prices.copy()
    if problem.ratio:
        weights[DENOMINATOR] = -max(cutoff - problem.offset, 0.0)
    return weights


def objective_reach(problem: LinkProblem, ranges: Ranges) -> float:
    """Return by how much the objective's functions and scalars can change within the ranges.

    Prices on power do not count.
    """
    highest = np.minimum(ranges.highest, 1e100)
    low = np.maximum(ranges.floor, 1e-3 * highest)  # a utility may have no value at its floor
    spread = abs(problem.function_values(highest) - problem.function_values(low))
    total = extended_dot(np.nan_to_num(spread), problem.values[OBJECTIVE])
    total += extended_dot(highest - ranges.floor, abs(problem.arguments[OBJECTIVE]))
    return float(total / problem.least_denominator)


def propagate(problem: Reduced, ranges: Ranges, cutoff: float = -np.inf) -> Ranges:
    """Return the ranges narrowed by the rows, and by the objective's being at least the cutoff."""
    if ranges.empty:
        return ranges
    unlimited = bool(np.isinf(ranges.power).any())
    sums, shift = _nonnegative_sums(problem, cutoff, with_limits=unlimited)
    if not len(sums):
        return ranges
    inequalities = _Inequalities(problem, sums, shift, ranges)
    for _ in range(_ROUNDS):
        before = ranges
        ranges = inequalities.narrowed(before)
        if ranges.empty or not _has_progressed(before, ranges):
            break
    return ranges


def _nonnegative_sums(problem: Reduced, cutoff: float, with_limits: bool) -> tuple[Array, Array]:
    """Return sums of rows [inequality, row], and the shifts with which they are nonnegative."""
    identity = np.eye(len(problem.constant))
    sums = [identity[problem.enforced & (~problem.limits | with_limits)], -identity[problem.equal]]
    if cutoff > -np.inf:
        sums.append(objective_weights(problem, cutoff)[None])
    shift = np.zeros(sum(map(len, sums)))
    if cutoff > -np.inf and not problem.ratio:
        shift[-1] = -cutoff
    return np.vstack(sums), shift


def _has_progressed(before: Ranges, after: Ranges) -> bool:
    less_power = after.power < (1 - _SETTLED) * before.power
    narrower = after.highest - after.floor < (1 - _SETTLED) * (before.highest - before.floor)
    higher_floor = after.floor - before.floor > _SETTLED * abs(before.floor)
    return bool(less_power.any() or narrower.any() or higher_floor.any())


class _Inequalities:
    """Sums of rows that are nonnegative.

    An inequality's *slack* is its value with each part at its best. No part can fall from its best
    by more than that.
    """

    def __init__(self, problem: Reduced, sums: Array, shift: Array, ranges: Ranges) -> None:
        self._problem = problem
        self._constant = sums @ problem.constant
        self._shift = shift
        self._values = sums @ problem.values  # [inequality, variable]
        self._arguments = sums @ problem.arguments
        self._rising = np.maximum(self._arguments, 0.0).T
        self._falling = np.minimum(self._arguments, 0.0).T
        self._by_quantity = np.hstack([np.zeros((len(sums), problem.rows.start)), sums])
        signs = self._by_quantity[:, problem.quantity] * np.sign(problem.weight)
        self._gains = np.maximum(signs, 0.0).reshape(len(sums), -1).T  # [term, inequality]
        # These two are [inequality, covariance].
        self._only_costs: Array = np.asarray((signs <= 0).all(2) & (signs < 0).any(2))
        trace_terms = signs * abs(problem.weight) * problem.is_trace
        self._price_of_trace = -trace_terms.sum(2) * self._only_costs
        self._unbudgeted = np.flatnonzero((ranges.power == np.inf) & self._only_costs.any(0))

    def narrowed(self, ranges: Ranges) -> Ranges:
        """Return the ranges after one round."""
        slack = self._slack(ranges)
        if (slack < 0).any():
            return ranges._replace(empty=True)
        floor, top = self._variables(ranges, slack)
        narrowed = _with_power(self._problem, ranges, self._power(ranges, slack))
        narrowed = narrowed._replace(floor=floor, top=top)
        return narrowed._replace(empty=bool((narrowed.highest - floor < 0).any()))

    def _slack(self, ranges: Ranges) -> Array:
        floor = ranges.floor
        highest = ranges.highest
        best = self._problem.function_values(highest)  # a time share could only lower this
        best[np.isnan(best)] = np.inf  # some formulas have no value at an unlimited SINR
        of_functions = extended_dot(best, self._values.T)
        parts = np.array(
            [
                self._constant,
                self._shift,
                extended_dot(abs(ranges.reach).ravel(), self._gains),
                of_functions,
                extended_dot(highest, self._rising),
                extended_dot(floor, self._falling),
            ]
        )
        size = abs(parts).sum(0) + extended_dot(abs(best), self._values.T)
        size += extended_dot(abs(highest), self._rising) - extended_dot(abs(floor), self._falling)
        slack = np.nan_to_num(parts.sum(0) + SUM_ROUNDING * size, nan=np.inf, posinf=np.inf)
        return np.where(of_functions == -np.inf, -np.inf, slack)

    def _power(self, ranges: Ranges, slack: Array) -> Array:
        """A covariance that only costs can spend at most the slack."""
        affordable = slack[:, None] * (1 + _OUTWARD) / self._price_of_trace
        power = np.fmin(ranges.power, np.where(self._price_of_trace > 0, affordable, np.inf).min(0))
        for j in self._unbudgeted:
            power[j] = min(power[j], self._summed_limit(int(j), slack))
        return power

    def _summed_limit(self, j: int, slack: Array) -> float:
        """Return a limit on a trace from all the inequalities in which covariance j only costs."""
        problem = self._problem
        usable = self._only_costs[:, j] & (slack > 0) & (slack < np.inf)
        weights = -(self._by_quantity[usable] / slack[usable, None]).sum(0)
        by_term = weights[problem.quantity[j]] * problem.weight[j]
        vectors = problem.vectors[j, :, : problem.size[j]]
        cost = (adjoint(vectors) * by_term) @ vectors
        cost += by_term @ problem.is_trace[j] * np.eye(problem.size[j])
        return float(_largest_trace(cost, usable.sum(), problem.rounding))

    def _variables(self, ranges: Ranges, slack: Array) -> tuple[Array, Array]:
        """Return the variables' new floors and tops."""
        problem = self._problem
        arguments = self._arguments
        highest = ranges.highest
        room = slack[:, None]
        raised = np.where(arguments > 0, highest - room / arguments, -np.inf)
        lowered = np.where(arguments < 0, ranges.floor - room / arguments, np.inf)
        floor = np.fmax(ranges.floor, np.fmax.reduce(raised))
        top = np.fmin(ranges.top, np.fmin.reduce(lowered))

        best = problem.function_values(highest)
        needed = np.fmax.reduce(np.where(self._values > 0, best - room / self._values, -np.inf))
        binding = (needed > problem.function_values(floor)) & (needed < best)
        for function, a, members in problem.functions:
            for v in members[binding[members]]:
                least = function.inverse(needed[v], a)
                outward = 1 - np.copysign(SUM_ROUNDING, least)
                floor[v] = max(floor[v], min(least, highest[v]) * outward)

        floor[problem.binary] = np.ceil(floor[problem.binary])
        top[problem.binary] = np.floor(top[problem.binary])
        return floor, top


def least_rows(
    problem: Reduced, ranges: Ranges, low: Array, high: Array, arguments: Array
) -> Array:
    """Return a lower bound [row] on each row without its constant.

    Args:
        problem: The problem whose rows these are.
        ranges: They limit its terms in the covariances.
        low: [variable] the least values.
        high: [variable] the largest values.
        arguments: [row, variable] the coefficients of those scalars that are to count.
    """
    return (
        problem.by_quantity(np.minimum(ranges.reach, 0.0))[problem.rows]
        + extended_dot(problem.counted_values(low), problem.values.T)
        + extended_dot(low, np.maximum(arguments, 0.0).T)
        + extended_dot(high, np.minimum(arguments, 0.0).T)
    )


def with_finite_scalars(problem: Reduced, ranges: Ranges) -> tuple[Array, Array]:
    """Return floors and tops [variable] that bound each scalar on the side that it shuns.

    A scalar that the objective does not want lower can be raised to the least of its ceilings,
    so it never has to be under the lowest that those can be. The same holds upside down.
    """
    floor = problem.floor.copy()
    top = problem.top.copy()
    links = slice(problem.links)
    # A link with a constant signal, as for an eavesdropper, has an SINR that stays above zero.
    least_sinr = np.minimum(problem.constant_signal / (1 + ranges.upper[problem.level]), top[links])
    in_equation = problem.arguments[problem.equal].any(0)
    for _ in range(len(floor) - problem.links):  # one scalar's range may give that of the next
        low = np.maximum(floor, ranges.floor)
        low[links] = np.maximum(low[links], least_sinr)
        high = np.minimum(top, ranges.highest)
        unbounded = np.isinf(high - low) & ~in_equation
        unbounded[links] = False
        if not unbounded.any():
            break
        for v in np.flatnonzero(unbounded):
            column = problem.arguments[:, v]
            others = problem.arguments * (np.arange(len(floor)) != v)
            ends = -(problem.constant + least_rows(problem, ranges, low, high, others)) / column
            gains = column[OBJECTIVE], -column[DENOMINATOR]
            if low[v] == -np.inf and min(gains) >= 0:
                floor[v] = ends[problem.enforced & (column < 0)].min(initial=high[v])
            elif max(gains) <= 0 and not problem.values[:, v].any():
                top[v] = ends[problem.enforced & (column > 0)].max(initial=low[v])
    floor[~(floor < np.inf)] = -np.inf
    top[~(top > -np.inf)] = np.inf
    for v in np.flatnonzero(np.isinf(floor) & np.isinf(top)):
        floor[v], top[v] = _ends_from_rows(problem, ranges, int(v))
    return floor, top


def _ends_from_rows(problem: Reduced, ranges: Ranges, v: int) -> tuple[float, float]:
    """Return the floor and the top that the rows give a free scalar, such as a least SINR in dB.

    Propagation needs one finite end. To find the floor, assume v <= _DISTANT; any larger v lies
    above that floor too. The top is found likewise from v >= -_DISTANT.
    """
    chosen = np.arange(len(ranges.floor)) == v
    below = propagate(problem, ranges._replace(top=np.where(chosen, _DISTANT, ranges.top)))
    above = propagate(problem, ranges._replace(floor=np.where(chosen, -_DISTANT, ranges.floor)))
    floor = _DISTANT if below.empty else below.floor[v]
    top = -_DISTANT if above.empty else above.top[v]
    return floor, top
