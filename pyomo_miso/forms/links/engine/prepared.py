"""Make a link problem ready for a search: reduce it, and give all its unknowns finite ranges."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_miso.forms.links.engine.problem import OBJECTIVE, LinkProblem, Names
from pyomo_miso.forms.links.engine.ranges import (
    Ranges,
    from_limits,
    least_rows,
    propagate,
    with_finite_scalars,
)
from pyomo_miso.forms.links.engine.reduction import Reduced, reduce

_ASSUMED_COSTS = 30 * 1000.0 ** np.arange(4)
"""Without a budget, searches assume in turn a cost under these multiples of a likely one."""


class Unbounded(Exception):
    """Names the covariance or the scalar that has no finite range."""


@dataclass(frozen=True)
class Prepared:
    """A link problem with all that a search starts from."""

    problem: LinkProblem  # in the model's own antennas
    names: Names
    reduced: Reduced
    ranges: Ranges
    assumed_values: tuple[float, ...]
    """Where only its cost limits an unknown, searches assume in turn an optimum over these.

    Any other problem has the single value -inf, or its offset if it is a `signed_ratio`.
    """
    signed_ratio: bool = False
    """Whether it is a ratio whose numerator can be negative. No bound is then under its offset."""

    def above(self, value: float) -> Ranges:
        """Return ranges that hold all points that are worth at least this value."""
        return propagate(self.reduced, self.ranges, value) if value > -np.inf else self.ranges

    @property
    def finite_ranges(self) -> Ranges:
        """The ranges of the first search."""
        return self.above(self.assumed_values[0])


def prepare(problem: LinkProblem, names: Names) -> Prepared:
    """Return the problem ready for a search. `names` are used in the errors.

    Raises:
        Unbounded: Neither a row nor a cost limits some covariance or scalar.
        VagueNulls: Rounding decides which directions the limits of zero leave.
    """
    reduced = reduce(problem, names.covariances)
    ranges = propagate(reduced, from_limits(reduced))
    if not ranges.empty:
        floor, top = with_finite_scalars(reduced, ranges)
        out_of_reach = np.flatnonzero(top[: problem.links] >= ranges.cap)
        top[out_of_reach] = np.inf
        if (floor != problem.floor).any() or (top != problem.top).any():
            problem = replace(problem, floor=floor, top=top)
            reduced = replace(reduced, floor=floor, top=top)
            ranges = propagate(reduced, from_limits(reduced))
    assumed_values: tuple[float, ...] = (-np.inf,)
    widest = ranges
    signed_ratio = problem.ratio and not ranges.empty and _can_be_negative(reduced, ranges)
    if signed_ratio:
        assumed_values = (problem.offset,)
    elif not ranges.empty and np.isinf([*ranges.power, *ranges.highest, *ranges.floor]).any():
        costs = _ASSUMED_COSTS * _likely_cost(reduced, ranges)
        values = problem.constant[OBJECTIVE] - costs
        for count in range(len(values), 0, -1):  # rounding can swamp the highest costs
            assumed_values = tuple(values[:count])
            widest = propagate(reduced, ranges, assumed_values[-1])
            if np.isfinite(widest.power).all():
                break
    _check_finite(widest, names)
    return Prepared(problem, names, reduced, ranges, assumed_values, signed_ratio)


def _can_be_negative(problem: Reduced, ranges: Ranges) -> bool:
    least = least_rows(problem, ranges, problem.floor, problem.top, problem.arguments)[OBJECTIVE]
    constant = problem.constant[OBJECTIVE]
    return not constant + least >= -1e-14 * abs(constant)


def _check_finite(ranges: Ranges, names: Names) -> None:
    if ranges.empty:
        return
    for j in np.flatnonzero(np.isinf(ranges.power)):
        raise Unbounded(f"no row or price limits the power of '{names.covariances[j]}'")
    for v in np.flatnonzero(~np.isfinite(ranges.highest - ranges.floor)):
        raise Unbounded(f"'{names.variables[v]}' has no finite range")


def _likely_cost(problem: Reduced, ranges: Ranges) -> float:
    """Return the cost of the power with which each covariance alone would meet its demands.

    The scalars that only their cost limits count with the end that they have.
    """
    links = slice(problem.links)
    demands = np.zeros(problem.quantities)
    demands[problem.signals] = np.maximum(problem.floor[links], problem.values[:, links].any(0))
    demands[problem.rows] = np.maximum(-problem.constant, 0.0) * problem.enforced
    power = np.where(problem.norm > 0, demands[problem.quantity] / problem.norm, 0.0).max(1)
    in_objective = problem.quantity == problem.rows.start + OBJECTIVE
    price = (abs(problem.norm) * in_objective).sum(1)
    unlimited = np.isinf(ranges.top) & np.isfinite(ranges.floor)
    of_scalars = abs(problem.arguments[OBJECTIVE, unlimited] * ranges.floor[unlimited]).sum()
    free = np.isinf(ranges.floor) & np.isfinite(ranges.top)
    of_scalars += abs(problem.arguments[OBJECTIVE, free]) @ np.maximum(abs(ranges.top[free]), 1.0)
    return float(price @ power + of_scalars) or 1.0
