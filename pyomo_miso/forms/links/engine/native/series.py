"""Solve many sum-rate problems that differ only in their channels.

For a small problem, laying out the kernel's arrays and running the tree in Python take ten times as
long as the nodes do. So the arrays are laid out once, each problem only fills in its channels, and
the tree runs inside the kernel. The bounding and the branching are those of any native solve.
"""

import math

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.links.engine.focus import Focus
from pyomo_miso.forms.links.engine.native import data, groups, kernel
from pyomo_miso.forms.links.engine.native.bounding import BATCH_SECONDS, WITHOUT_INCUMBENT
from pyomo_miso.forms.links.engine.native.heap import EXPANDED, OPEN, STUCK, Heap, empty_heap
from pyomo_miso.forms.links.engine.native.newton import Node
from pyomo_miso.forms.links.engine.native.points import Task
from pyomo_miso.forms.links.engine.native.refill import Refill
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.ranges import from_limits
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.scalars import RowData
from pyomo_miso.forms.links.engine.uplink.choice import Plan
from pyomo_miso.search.gaps import INSIDE
from pyomo_miso.search.nodes import Batch, Expansion
from pyomo_miso.search.run import Result, Settings

_FIRST_CAPACITY = 1024


class Series:
    """Problems of a weighted sum rate under power limits, with the structure of one example.

    The layout merges equal channels. So two of the example's may be equal only if they are equal in
    every problem.
    """

    def __init__(self, example: Reduced, iterations: int) -> None:
        self._example = example
        self._iterations = iterations
        self._layout = data.layout(example)
        self._row_data = RowData.of(example)
        laid_out = groups.lay_out(example, from_limits(example), self._layout.place)
        self._refill = Refill(laid_out, example)
        self._small_tree = _Tree(example)

    def solve(
        self, vectors: Array, weight: Array, settings: Settings, plan: Plan
    ) -> Result[Point] | None:
        """Return the result of the problem with these terms, or None if it needs the full solver.

        The point and its value are the kernel's own, so the caller has to judge them.

        Args:
            vectors: As in a LinkProblem.
            weight: Likewise. The same terms are nonzero as in the example.
            settings: Only the gap and the limits count.
            plan: The search ends with `Stop.HANDOVER` when this has the uplink take over.
        """
        problem = self._example.with_terms(vectors, weight)
        ranges = from_limits(problem)
        if not groups.may_share(ranges):  # from an SNR of 90 dB on, the layout is another one
            return None
        own_groups = self._refill.groups_of(problem)
        aim = data.aim(Focus.at(problem, ranges, -np.inf, narrow=False))
        # The kernel keeps some results in its scratch space, so each problem gets its own.
        brackets, work = data.workspace(self._example, self._layout, ranges)
        group_work = groups.workspace(own_groups)
        node = Node(self._layout, self._row_data, own_groups, aim, brackets, work, group_work)
        self._small_tree.plant(ranges.upper)
        return self._search(problem, node, settings, plan)

    def _search(
        self, problem: Reduced, node: Node, settings: Settings, plan: Plan
    ) -> Result[Point] | None:
        """Call the kernel until the search ends. Between the calls, the cutoff is renewed."""
        tree = self._small_tree
        point = Point(np.zeros((*self._example.present.shape, 1), dtype=complex), np.zeros(0))
        search_time = clock.Stopwatch()
        value = -math.inf
        gap = WITHOUT_INCUMBENT * node.aim.scale
        affordable = 1
        while (stop := tree.reason_to_stop(value + INSIDE * gap, settings)) is None:
            if plan.hands_over(tree.nodes, problem, point):
                stop = Stop.HANDOVER
                break
            if tree.is_full:
                tree = tree.enlarged()
            last = min(settings.node_limit, plan.head_start)
            steps = int(min(affordable, tree.room, last - tree.nodes))
            task = Task(
                nodes=np.zeros(0, dtype=int),
                value=value,
                gap=gap,
                unit=1.0,
                iterations=self._iterations,
                factors=point.factors,  # the kernel writes each better point here
                scalars=point.scalars,
                steps=steps,
            )
            node = node._replace(aim=node.aim._replace(threshold=value + INSIDE * gap))
            value = kernel.expand(node, tree.boxes, task, tree.heap)
            if tree.heap.counts[STUCK]:
                return None
            if value > 0:  # until then, there is no point or only a silent one
                gap = settings.gap.aim(value)
            affordable = 1 + int(BATCH_SECONDS * tree.nodes / search_time.seconds)
        bound = max(tree.highest_open, float(tree.heap.discarded[0]), value)
        return Result(stop, value, bound, point if value > 0 else None, gap, tree.nodes)


class _Tree:
    """The nodes of one search, in arrays that the kernel works on."""

    def __init__(self, problem: Reduced, capacity: int = _FIRST_CAPACITY) -> None:
        self._problem = problem
        column = np.zeros(capacity)
        ends = np.zeros((capacity, problem.levels))
        multipliers = np.zeros((capacity, problem.quantities))
        self.boxes = Expansion.blank(Batch(column, column, ends, ends, multipliers))
        self.heap: Heap = empty_heap(capacity)

    def plant(self, upper: Array) -> None:
        """Leave only a root, whose levels range from zero to `upper` [level]."""
        root = self.heap.rows[0]
        self.boxes.bound[root] = np.inf
        self.boxes.lower[root] = 0.0
        self.boxes.upper[root] = upper
        self.boxes.multipliers[root] = 0.0
        self.heap.counts[:] = 0
        self.heap.counts[OPEN] = 1
        self.heap.discarded[0] = -np.inf

    @property
    def nodes(self) -> int:
        return int(self.heap.counts[EXPANDED])

    @property
    def room(self) -> int:
        return len(self.heap.rows) - int(self.heap.counts[OPEN])

    @property
    def is_full(self) -> bool:
        return 4 * self.room < len(self.heap.rows)

    @property
    def highest_open(self) -> float:
        return float(self.boxes.bound[self.heap.rows[0]]) if self.heap.counts[OPEN] else -math.inf

    def reason_to_stop(self, cutoff: float, settings: Settings) -> Stop | None:
        if self.highest_open <= cutoff:
            return Stop.OPTIMAL
        if self.nodes and clock.is_over():  # the root gives a bound
            return Stop.TIME
        if self.nodes and self.is_full and self._bytes_to_enlarge() > settings.memory_limit:
            return Stop.MEMORY
        return Stop.NODES if self.nodes >= settings.node_limit else None

    def _bytes_to_enlarge(self) -> int:
        return 3 * sum(array.nbytes for array in (*self.boxes, *self.heap))

    def enlarged(self) -> "_Tree":
        """Return a copy with twice as many rows."""
        larger = _Tree(self._problem, 2 * len(self.heap.rows))
        for new, old in zip((*larger.boxes, *larger.heap), (*self.boxes, *self.heap), strict=True):
            new[: len(old)] = old
        return larger
