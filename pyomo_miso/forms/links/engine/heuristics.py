"""The incumbent of a link problem, and the ways in which points become candidates for it."""

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import extended_dot
from pyomo_miso.base.rank import RANK_LOSS
from pyomo_miso.forms.links.engine.local import fitted, polish, principal, repair
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.starts import starting_points
from pyomo_miso.search.nodes import Goal, Incumbent

_GREEDY_FROM = 10
"""With fewer covariances, nodes that polish find the best streams sooner than a greedy search."""
_POLISH_WAIT = 16
"""After a polish, the next one without a clear gain waits for twice the nodes, plus this many."""


class Heuristics:
    """Finds, repairs and polishes points, and keeps the best one. It proves nothing."""

    def __init__(self, problem: Reduced, ranges: Ranges) -> None:
        self.incumbent: Incumbent[Point] = Incumbent()
        self._next_polish = 0
        self.restart(problem, ranges)

    def restart(self, problem: Reduced, ranges: Ranges) -> None:
        """Forget the incumbent, and go on with this problem and these ranges."""
        self.problem = problem
        self.ranges = ranges
        """Finite ranges, which give local steps their scale."""
        self.incumbent.best = -np.inf, None
        self.objective_size = 0.0
        """The summed sizes of the objective's terms at the incumbent."""
        self.denominator = problem.least_denominator
        """The objective's denominator at the incumbent."""

    def start(self, nodes_polish: bool, greedy: bool) -> None:
        """Look for a first incumbent.

        Args:
            nodes_polish: Whether the bounding polishes the points of its nodes at little cost. One
                rough point is enough then.
            greedy: Whether a greedy choice of the covariances may be worth its time.
        """
        problem = self.problem
        if nodes_polish:
            greedy &= len(problem.size) >= _GREEDY_FROM
            point = starting_points(problem, self.ranges, greedy)[0]
            self.take(problem.value(point), point)
            return
        with clock.allowing(clock.left() / 2):  # the other half is kept for the bound
            for point in starting_points(problem, self.ranges, greedy):
                self.offer(point)
                if not (problem.convex and len(problem.matrices)):  # there the root does better
                    self.polish(point)

    def take(self, value: float, point: Point) -> bool:
        """Offer a feasible point of this value; return whether it became the incumbent."""
        better = self.incumbent.offer(value, point)
        if better and not self.problem.is_carrier:
            self._measure(point)
        return better

    def offer(self, point: Point) -> bool:
        """Offer any point, repaired, and with fewer beams if they do as well.

        Returns whether it became the incumbent.
        """
        value, repaired = repair(self.problem, self.ranges, point)
        if self.problem.rank > 1 and not value < self.incumbent.value:
            fewer_value, fewer = repair(self.problem, self.ranges, principal(point))
            if fewer_value >= value - RANK_LOSS * abs(value):
                return self.take(fewer_value, fewer)
        return self.take(value, repaired)

    def polish(self, point: Point) -> None:
        """Climb from a point to a local optimum, and offer that."""
        self.take(*polish(self.problem, self.ranges, principal(point)))

    def try_relaxed(self, point: Point, goal: Goal) -> None:
        """Offer a relaxed point. Polish a clear gain, and others at ever longer intervals."""
        due = goal.serial >= self._next_polish
        if not (due or self._is_promising(point)):
            return
        clear_gain = self.offer(point) and self.incumbent.value > goal.value + goal.gap / 10
        if (clear_gain or due) and not (self.problem.convex and self.problem.equal.any()):
            self._next_polish = 2 * goal.serial + (1 if goal.value == -np.inf else _POLISH_WAIT)
            self.polish(point)

    def _is_promising(self, point: Point) -> bool:
        rows = self.problem.at(fitted(self.problem, point)).rows
        return bool(self.problem.objective(rows) > self.incumbent.value)

    def _measure(self, point: Point) -> None:
        problem = self.problem
        _, variables, rows = problem.at(point)
        # A logarithm can be zero by chance, so its response to a relative change counts too.
        responses = np.nan_to_num(abs(variables * problem.slopes(variables)))
        response = extended_dot(responses, problem.values[OBJECTIVE])
        size = max(problem.sizes(point.factors, variables)[OBJECTIVE], response)
        self.objective_size = float(size / rows[DENOMINATOR])
        self.denominator = float(rows[DENOMINATOR])
