"""The nodes of a link problem, which join its bounding, its branching and its heuristics.

Only the bounding depends on the backend. It bounds a box, hands the brackets of that bound to
`branching.branch`, and offers the relaxed point to the `Heuristics`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import OutOfTime
from pyomo_miso.forms.links.engine.binaries import Binaries
from pyomo_miso.forms.links.engine.diving import dive
from pyomo_miso.forms.links.engine.focus import Focus, cutoff_narrows
from pyomo_miso.forms.links.engine.heuristics import Heuristics
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.ranges import Ranges, highest_levels, objective_reach
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, Goal, NodeSolver, root_batch

_EARLY_NODES = 3
"""Among this many first nodes, a better incumbent is worth bounding the same box again."""
_DIVE_WAIT = 100
_NATIVE_DIVE_WAIT = 500
"""Once there is an incumbent, the next dive waits for twice the nodes, plus this many."""


class Bounding(Protocol):
    """A way to bound the boxes of a link problem."""

    batch_size: int
    """How many nodes it would like to have at once."""
    polishes: bool
    """Whether it polishes the points of its nodes at little cost."""

    def bound(self, focus: Focus, batch: Batch, nodes: Array, goal: Goal, out: Expansion) -> None:
        """Bound focus.weights . e on the boxes out[nodes], and reduce and split them there."""

    def climb(self, focus: Focus, root: Batch, point: Point) -> None:
        """Improve a point within the root box by its best local method, and offer the result."""

    def relaxed_point(self, focus: Focus, box: Batch, goal: Goal) -> Point | None:
        """Return the solution of one box's relaxation, or None if it cannot beat the cutoff."""

    def restart(self) -> None:
        """Forget all that depends on the numbering of the nodes."""


MakeBounding = Callable[[Reduced, Ranges, Heuristics], Bounding]


class LinkNodes(NodeSolver[Point]):
    """The node solver of a link problem."""

    def __init__(self, problem: Reduced, ranges: Ranges, make_bounding: MakeBounding) -> None:
        self.problem = problem
        self.ranges = ranges
        self.heuristics = Heuristics(problem, ranges)
        self.incumbent = self.heuristics.incumbent
        self._bounding = make_bounding(problem, ranges, self.heuristics)
        self.batch_size = self._bounding.batch_size
        self._binaries = Binaries(problem) if problem.binary.any() else None
        self._next_dive = 0
        self._narrows = cutoff_narrows(problem)
        self._reach = objective_reach(problem, _around_zero(ranges))
        self._focus = Focus.at(problem, ranges, -np.inf, narrow=False)

    def restart(self, problem: Reduced) -> None:
        """Begin a new search, on the same problem under other prices or in another box."""
        self.problem = problem
        self.heuristics.restart(problem, self.ranges)
        self._bounding.restart()
        self._focus = Focus.at(problem, self.ranges, -np.inf, narrow=False)

    def root(self) -> Batch:
        problem = self.problem
        levels = np.minimum(problem.upper, self.ranges.upper).clip(problem.lower, 1e100)
        lower = np.append(problem.lower, np.zeros(len(problem.axes)))
        upper = np.append(levels, self.ranges.highest[problem.axes])
        bound = -np.inf if self.ranges.empty else np.inf
        return root_batch(lower, upper, problem.quantities, bound)

    def magnitude(self) -> Magnitude:
        return Magnitude(self.heuristics.objective_size, self._reach)

    def start(self, greedy: bool = True) -> None:
        if not self.ranges.empty:
            self.heuristics.start(self._bounding.polishes, greedy)

    def climb(self, point: Point) -> None:
        """Improve a point locally, and offer the result to the incumbent."""
        self._bounding.climb(self._focus, self.root(), point)

    def focus(self, cutoff: float) -> Focus:
        """Return what the nodes have to bound under this cutoff."""
        if cutoff != self._focus.cutoff:
            self._focus = Focus.at(self.problem, self.ranges, cutoff, self._narrows)
            narrowed = self._focus.ranges
            self.heuristics.ranges = self.ranges if narrowed.empty else narrowed
        return self._focus

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        focus = self.focus(goal.cutoff)
        out = Expansion.blank(batch)
        if goal.serial and not (focus.narrowed or len(self.problem.axes)):
            occupied = np.arange(len(batch.bound))  # the root has been cut to the same ranges
        else:
            occupied = self._intersect_with_ranges(focus.ranges, batch, out)
        if self._binaries:
            occupied = self._settle_binaries(self._binaries, focus.ranges, occupied, out)
        self._bounding.bound(focus, batch, occupied, goal, out)
        self.batch_size = self._bounding.batch_size
        if self._binaries and goal.serial >= self._next_dive:
            with suppress(OutOfTime):  # the bounds are kept
                self._dive(self._binaries, focus, goal, out)
        self._mark_for_another_try(focus, goal, out)
        out.bound[:] = focus.objective_bounds(out.bound)
        return out

    def _intersect_with_ranges(self, ranges: Ranges, batch: Batch, out: Expansion) -> Array:
        """Shrink the boxes to the ranges, close the empty ones, and return the others' numbers.

        The checker derives these ranges too, so what they rule out needs no multipliers.
        """
        levels = np.s_[:, : self.problem.levels]
        variables = np.s_[:, self.problem.levels :]
        axes = self.problem.axes
        np.minimum(out.upper[levels], highest_levels(self.problem, ranges), out=out.upper[levels])
        empty = (out.lower > out.upper).any(1) | ranges.empty
        if len(axes):
            empty |= (out.lower[variables] > ranges.highest[axes]).any(1)
            empty |= (out.upper[variables] < ranges.floor[axes]).any(1)
        out.upper[empty] = batch.upper[empty]
        out.bound[empty] = -np.inf
        out.multipliers[empty] = 0.0
        return np.flatnonzero(~empty)

    def _settle_binaries(
        self, binaries: Binaries, ranges: Ranges, nodes: Array, out: Expansion
    ) -> Array:
        """Close the boxes that break a row, split those with a forced variable; return the rest."""
        broken, on, off = binaries.verdicts(
            *binaries.ends(ranges, out.lower[nodes], out.upper[nodes])
        )
        empty = broken >= 0
        out.bound[nodes[empty]] = -np.inf
        out.multipliers[nodes[empty]] = binaries.proof_of(broken[empty])
        forced = (on | off).any(1) & ~empty
        out.axis[nodes[forced]] = binaries.axes[(on | off)[forced].argmax(1)]
        out.split[nodes[forced]] = 0.5
        return nodes[~(empty | forced)]

    def _dive(self, binaries: Binaries, focus: Focus, goal: Goal, out: Expansion) -> None:
        """Dive from the open node with the highest bound, at ever longer intervals."""
        is_open = (out.axis != CLOSED) & (out.bound < np.inf)
        if not is_open.any():
            return
        node = np.where(is_open, out.bound, -np.inf).argmax()
        box = root_batch(out.lower[node], out.upper[node], self.problem.quantities)

        def relax(least: Array, most: Array) -> Point | None:
            box.lower[0, binaries.axes] = least
            box.upper[0, binaries.axes] = most
            return self._bounding.relaxed_point(focus, box, goal)

        ends = binaries.propagated(*binaries.ends(focus.ranges, box.lower[0], box.upper[0]))
        scalars = binaries.variables - self.problem.links
        point = ends and dive(binaries, scalars, relax, *ends)
        if point:
            self.heuristics.offer(point)
            self.heuristics.polish(point)
        wait = _NATIVE_DIVE_WAIT if self._bounding.polishes else _DIVE_WAIT
        self._next_dive = 2 * goal.serial + (1 if self.incumbent.point is None else wait)

    def _mark_for_another_try(self, focus: Focus, goal: Goal, out: Expansion) -> None:
        """A better incumbent gives a new cutoff, which may narrow the ranges more than a split."""
        if not self.incumbent.value > goal.value:
            return
        still_open = out.bound > focus.threshold
        early = self.problem.max_min or (self._narrows and goal.serial < _EARLY_NODES)
        if early and self.incumbent.value > goal.value + goal.gap / 10:
            out.axis[still_open] = AGAIN
        else:
            out.axis[still_open & (out.axis == CLOSED)] = AGAIN


def _around_zero(ranges: Ranges) -> Ranges:
    """Cut each range that straddles zero to its nearer end. The other may be a mere assumption."""
    straddles = (ranges.floor < 0) & (ranges.top > 0)
    half = np.where(straddles, np.minimum(-ranges.floor, ranges.top), np.inf)
    return ranges._replace(floor=np.maximum(ranges.floor, -half), top=np.minimum(ranges.top, half))
