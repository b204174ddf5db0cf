"""A link problem made ready for a search."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_miso.links.problem import OBJECTIVE, LinkProblem, Names
from pyomo_miso.links.ranges import Ranges, from_limits, propagate, with_finite_scalars
from pyomo_miso.links.reduction import Reduced, reduce

_ASSUMED_COSTS = 30 * 1000.0 ** np.arange(4)
"""Without a budget, searches assume in turn a cost under these multiples of a likely one."""


class Unbounded(Exception):
    """Names the covariance or the scalar that has no finite range."""


@dataclass(frozen=True)
class Prepared:
    problem: LinkProblem  # in the model's own antennas
    names: Names
    reduced: Reduced
    ranges: Ranges
    floors: tuple[float, ...]
    """Falling values of the objective to search above, where only its cost limits the power."""

    def above(self, floor: float) -> Ranges:
        return propagate(self.reduced, self.ranges, floor) if floor > -np.inf else self.ranges

    @property
    def finite_ranges(self) -> Ranges:
        return self.above(self.floors[0])


def prepare(problem: LinkProblem, names: Names) -> Prepared:
    """Raises Unbounded or VagueNulls."""
    reduced = reduce(problem, names.covariances)
    ranges = propagate(reduced, from_limits(reduced))
    if not ranges.empty:
        floor, top = with_finite_scalars(reduced, ranges)
        top[: problem.links][top[: problem.links] >= ranges.cap] = np.inf  # it cannot bind
        if (floor != problem.floor).any() or (top != problem.top).any():
            problem = replace(problem, floor=floor, top=top)
            reduced = replace(reduced, floor=floor, top=top)
            ranges = propagate(reduced, from_limits(reduced))
    floors, limited = (-np.inf,), ranges
    if not ranges.empty and np.isinf(ranges.power).any():
        floors = tuple(problem.constant[OBJECTIVE] - _ASSUMED_COSTS * _likely_cost(reduced))
        limited = propagate(reduced, ranges, floors[-1])
    if not limited.empty:
        for j in np.flatnonzero(np.isinf(limited.power)):
            raise Unbounded(f"no row or price limits the power of '{names.covariances[j]}'")
        for v in np.flatnonzero(~np.isfinite(limited.highest - limited.floor)):
            raise Unbounded(f"'{names.variables[v]}' has no finite range")
    return Prepared(problem, names, reduced, ranges, floors)


def _likely_cost(problem: Reduced) -> float:
    """That of the power with which each covariance would meet its floors and rows by itself."""
    needs = np.zeros(problem.forms)
    needs[problem.signals] = np.maximum(
        problem.floor[: problem.links], problem.values[:, : problem.links].any(0)
    )
    needs[problem.rows] = np.maximum(-problem.constant, 0.0) * problem.enforced
    power = np.where(problem.norm > 0, needs[problem.form] / problem.norm, 0.0).max(1)
    cost = (abs(problem.norm) * (problem.form == problem.rows.start + OBJECTIVE)).sum(1)
    return float(cost @ power) or 1.0
