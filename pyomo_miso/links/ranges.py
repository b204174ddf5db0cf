"""Ranges that hold every feasible point of a link problem, or every one that beats a cutoff.

The certificate's checker derives the same ranges with less padding and more rounds, so that its
own are never wider.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.links.functions import FUNCTIONS
from pyomo_miso.links.problem import DENOMINATOR, OBJECTIVE, LinkProblem, times
from pyomo_miso.links.reduction import Reduced

_OUTWARD = 1e-9
_SUM_ROUNDING = 1e-12
_SINGULAR = 1e-14
_ROUNDS = 12
_SETTLED = 0.05
"""Propagation ends after a round that narrows no range by this part."""


class Ranges(NamedTuple):
    power: Array  # [covariance] its largest trace
    reach: Array  # [covariance, term] the most that the term adds to its form, with its sign
    floor: Array  # [variable]
    top: Array  # [variable] for a link, the SINR above which its function is capped
    cap: Array  # [link] the largest signal
    upper: Array  # [level]
    empty: bool = False

    @property
    def highest(self) -> Array:
        """[variable]"""
        links = len(self.cap)
        return np.concatenate([np.minimum(self.top[:links], self.cap), self.top[links:]])


def _with_reach(problem: Reduced, ranges: Ranges, power: Array) -> Ranges:
    strength = abs(problem.norm) + problem.drift
    limit = np.where(strength != 0, power[:, None], 0.0) * strength
    reach = np.copysign(np.minimum(abs(ranges.reach), limit), problem.weight)
    totals = problem.by_form(abs(reach)) * (1 + _OUTWARD)
    return ranges._replace(
        power=power,
        reach=reach,
        cap=totals[problem.signals] + problem.steady * (1 + _OUTWARD),
        upper=totals[: problem.levels],
    )


def _largest_trace(total: Array, count: Array, rounding: float) -> Array:
    """From trace(total Q) <= count, for a matrix with this relative rounding error."""
    spectrum = np.linalg.eigvalsh(total)
    least = spectrum[..., 0] - 8 * rounding * abs(spectrum).sum(-1)
    return np.where(least > _SINGULAR * spectrum[..., -1], count * (1 + _OUTWARD) / least, np.inf)


def from_limits(problem: Reduced) -> Ranges:
    """What the power limits alone imply: the sum of those that a covariance enters is bounded."""
    weights = problem.budget_weights
    costs = weights[problem.form] * problem.weight
    entered = np.sort(np.where(costs > 0, problem.form, -1), axis=1)
    count = (np.diff(entered, axis=1, prepend=-1) > 0).sum(1)
    reach = np.full(problem.weight.shape, np.inf)
    if not (costs * ~problem.whole).any():
        power = np.where(count > 0, (1 + _OUTWARD) / costs.max(1, initial=0.0), np.inf)
    else:
        total = problem.weighted(weights)
        total += problem.padding * np.maximum(abs(total).max((1, 2), keepdims=True), 1e-300)
        power = _largest_trace(total, count, problem.rounding)
        bounded = power < np.inf
        solved = np.linalg.solve(total[bounded], adjoint(problem.vectors[bounded]))
        gains = (problem.vectors[bounded] * solved.swapaxes(1, 2)).sum(2).real
        condition = power[bounded] * np.einsum("jaa->j", total[bounded]).real
        factor = count[bounded] * (1 + _OUTWARD) + 8 * problem.rounding * condition
        reach[bounded] = gains * abs(problem.weight[bounded]) * factor[:, None]
        reach[bounded] += problem.drift[bounded] * power[bounded, None]
        reach[problem.whole] = np.inf
        power = np.minimum(power, (1 + _OUTWARD) / (costs * problem.whole).max(1, initial=0.0))
    power[problem.size == 0] = 0.0
    blank = Ranges(power, reach, problem.floor, problem.top, cap=np.zeros(0), upper=np.zeros(0))
    ranges = _with_reach(problem, blank, power)
    overdrawn = (problem.limits & (problem.constant < 0)).any()
    return ranges._replace(empty=bool(overdrawn or (ranges.floor > ranges.highest).any()))


def objective_weights(problem: LinkProblem, cutoff: float) -> Array:
    """[row] the combination of rows that the nodes bound: N - c D for a ratio N / D."""
    weights = problem.prices.copy()
    if problem.ratio:
        weights[DENOMINATOR] = -max(cutoff - problem.offset, 0.0)
    return weights


def objective_reach(problem: LinkProblem, ranges: Ranges) -> float:
    """How much the objective's functions and scalars can change; prices on power do not count."""
    highest = np.minimum(ranges.highest, 1e100)
    spread = abs(problem.worth(highest) - problem.worth(np.maximum(ranges.floor, 1e-3 * highest)))
    total = times(np.nan_to_num(spread), problem.values[OBJECTIVE])
    total += times(highest - ranges.floor, abs(problem.arguments[OBJECTIVE]))
    return float(total / problem.least_denominator)


def _combinations(problem: Reduced, cutoff: float, with_limits: bool) -> tuple[Array, Array]:
    """[inequality, row] sums of rows, and the constants with which they are nonnegative."""
    identity = np.eye(len(problem.constant))
    sums = [identity[problem.enforced & (~problem.limits | with_limits)], -identity[problem.equal]]
    if cutoff > -np.inf:
        sums.append(objective_weights(problem, cutoff)[None])
    shift = np.zeros(sum(map(len, sums)))
    if cutoff > -np.inf and not problem.ratio:
        shift[-1] = -cutoff
    return np.vstack(sums), shift


def propagate(problem: Reduced, ranges: Ranges, cutoff: float = -np.inf) -> Ranges:
    """Narrow the ranges by the rows, and by the objective's being at least the cutoff."""
    sums, shift = _combinations(problem, cutoff, bool(np.isinf(ranges.power).any()))
    if not len(sums) or ranges.empty:
        return ranges
    by_form = np.hstack([np.zeros((len(sums), problem.rows.start)), sums])
    signs = by_form[:, problem.form] * np.sign(problem.weight)  # [inequality, covariance, term]
    costly: Array = np.asarray((signs <= 0).all(2) & (signs < 0).any(2))
    plain_cost = -(signs * abs(problem.weight) * problem.whole).sum(2) * costly
    gains = np.maximum(signs, 0.0).reshape(len(sums), -1).T
    values, arguments = sums @ problem.values, sums @ problem.arguments
    unbudgeted = np.flatnonzero((ranges.power == np.inf) & costly.any(0))
    rising, falling = np.maximum(arguments, 0.0).T, np.minimum(arguments, 0.0).T
    for _ in range(_ROUNDS):
        floor, highest = ranges.floor, ranges.highest
        best = problem.worth(highest)
        parts = np.array(
            [
                sums @ problem.constant,
                shift,
                times(abs(ranges.reach).ravel(), gains),
                times(best, values.T),
                times(highest, rising),
                times(floor, falling),
            ]
        )
        mass = abs(parts).sum(0) + times(abs(best), values.T)
        mass += times(abs(highest), rising) - times(abs(floor), falling)
        slack = np.nan_to_num(parts.sum(0) + _SUM_ROUNDING * mass, nan=np.inf, posinf=np.inf)
        if (slack < 0).any() or (parts[3] == -np.inf).any():
            return ranges._replace(empty=True)
        power = np.fmin(
            ranges.power,
            np.where(plain_cost > 0, slack[:, None] * (1 + _OUTWARD) / plain_cost, np.inf).min(0),
        )
        for j in unbudgeted:
            power[j] = min(
                power[j], _summed_limit(problem, int(j), by_form[costly[:, j]], slack[costly[:, j]])
            )
        narrowed = _variables(
            problem, _with_reach(problem, ranges, power), ranges, slack, values, arguments
        )
        progress = (narrowed.power < (1 - _SETTLED) * ranges.power).any()
        widths = [r.highest - r.floor for r in (ranges, narrowed)]
        progress |= (widths[1] < (1 - _SETTLED) * widths[0]).any()
        progress |= (narrowed.floor - floor > _SETTLED * abs(floor)).any()
        ranges = narrowed._replace(empty=bool((widths[1] < 0).any()))
        if ranges.empty or not progress:
            break
    return ranges


def _summed_limit(problem: Reduced, j: int, weights: Array, slack: Array) -> float:
    """A trace limit from all the inequalities in which covariance j only costs."""
    usable, size = (slack > 0) & (slack < np.inf), problem.size[j]
    own = -(weights[usable] / slack[usable, None]).sum(0)[problem.form[j]] * problem.weight[j]
    vectors = problem.vectors[j, :, :size]
    total = (adjoint(vectors) * own) @ vectors + own @ problem.whole[j] * np.eye(size)
    return float(_largest_trace(total, usable.sum(), problem.rounding))


def _variables(
    problem: Reduced, ranges: Ranges, before: Ranges, slack: Array, values: Array, arguments: Array
) -> Ranges:
    """No term may fall from its best by more than the slack of its inequality."""
    highest, room = before.highest, slack[:, None]
    raised = np.where(arguments > 0, highest - room / arguments, -np.inf)
    lowered = np.where(arguments < 0, before.floor - room / arguments, np.inf)
    floor = np.fmax(before.floor, np.fmax.reduce(raised))
    top = np.fmin(before.top, np.fmin.reduce(lowered))
    best = problem.worth(highest)
    needed = np.fmax.reduce(np.where(values > 0, best - room / values, -np.inf))
    for v in np.flatnonzero((needed > problem.worth(floor)) & (needed < best)):
        least = FUNCTIONS[problem.kind[v]].inverse(needed[v], problem.parameter[v])
        floor[v] = max(floor[v], min(least, highest[v]) * (1 - np.copysign(_SUM_ROUNDING, least)))
    if problem.binary.any():
        floor, top = (
            np.where(problem.binary, np.ceil(floor), floor),
            np.where(problem.binary, np.floor(top), top),
        )
    return ranges._replace(floor=floor, top=top)


def with_finite_scalars(problem: Reduced, ranges: Ranges) -> tuple[Array, Array]:
    """The variables' floors and tops, with each scalar bounded on the side that it shuns.

    A scalar that the objective does not want lower can be raised to the least of its ceilings,
    so it never has to be under the lowest that those can be. The same holds upside down.
    """
    floor, top = problem.floor.copy(), problem.top.copy()
    lowest = problem.by_form(np.minimum(ranges.reach, 0.0))[problem.rows] + problem.constant
    # A link with a constant signal, as for an eavesdropper, has an SINR that stays above zero.
    least_sinr = np.minimum(
        problem.steady / (1 + ranges.upper[problem.level]), top[: problem.links]
    )
    for _ in range(len(floor) - problem.links):
        low, high = np.maximum(floor, ranges.floor), np.minimum(top, ranges.highest)
        low[: problem.links] = np.maximum(low[: problem.links], least_sinr)
        unbounded = np.isinf(high - low) & ~problem.arguments[problem.equal].any(0)
        for v in problem.links + np.flatnonzero(unbounded[problem.links :]):
            others = problem.arguments * (np.arange(len(floor)) != v)
            least = lowest + times(problem.worth(low), problem.values.T)
            least += times(low, np.maximum(others, 0.0).T) + times(high, np.minimum(others, 0.0).T)
            own = problem.arguments[:, v]
            ends, wants = -least / own, (own[OBJECTIVE], -own[DENOMINATOR])
            if low[v] == -np.inf and min(wants) >= 0:
                floor[v] = ends[problem.enforced & (own < 0)].min(initial=high[v])
            elif max(wants) <= 0 and not problem.values[:, v].any():
                top[v] = ends[problem.enforced & (own > 0)].max(initial=low[v])
        if not unbounded[problem.links :].any():
            break
    floor[~(floor < np.inf)], top[~(top > -np.inf)] = -np.inf, np.inf
    return floor, top
