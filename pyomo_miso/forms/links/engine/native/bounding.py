"""Bound the nodes of a link problem on the compiled kernel; those it cannot finish go to SCS."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_miso.backends.registry import Guarded, make_backend
from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import Stopwatch, in_background
from pyomo_miso.base.compiling import load
from pyomo_miso.forms.links.engine.conic import ConicBounding
from pyomo_miso.forms.links.engine.focus import Focus
from pyomo_miso.forms.links.engine.heuristics import Heuristics
from pyomo_miso.forms.links.engine.native import data, groups, kernel
from pyomo_miso.forms.links.engine.native.heap import empty_heap
from pyomo_miso.forms.links.engine.native.newton import Node
from pyomo_miso.forms.links.engine.native.points import Task
from pyomo_miso.forms.links.engine.problem import Point, smallest_problem
from pyomo_miso.forms.links.engine.ranges import Ranges, from_limits
from pyomo_miso.forms.links.engine.reduction import Reduced, reduce
from pyomo_miso.forms.links.engine.scalars import RowData
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, Goal, root_batch
from pyomo_miso.search.resources import Resources

BATCH_SECONDS = 0.04
"""The most work in a batch, so that limits and Ctrl-C are heard in time."""
_QUICK_STEP = 5e5
"""If a Newton step takes more operations, the kernel runs in the background and can be halted."""
_FIRST_BATCH = 16
_LEAST_NODES_PER_THREAD = 4
WITHOUT_INCUMBENT = 1e-4
"""The gap while there is no incumbent, relative to the bound's scale."""
_CLIMB_BOX = np.array([[0.5], [2.0]])
"""A climb starts from a box with these multiples of its point's noise plus interference."""
_NO_HEAP = empty_heap(0)


def load_kernel(warn: Callable[[str], None]) -> None:
    """Compile the kernel or load it from its cache, once a process, as `compiling.load`."""
    if kernel.expand.signatures:  # type: ignore[attr-defined]
        return
    problem = reduce(smallest_problem(), ["Q"])
    ranges = from_limits(problem)
    resources = Resources(Guarded(make_backend("scs")))
    bounding = NativeBounding(problem, ranges, Heuristics(problem, ranges), resources, 1)
    workers = bounding._workers(Focus.at(problem, ranges, -np.inf, narrow=False))
    out = Expansion.blank(root_batch(problem.lower, ranges.upper, problem.quantities))
    first_call = partial(bounding._run, workers, out, np.zeros(0, dtype=int), Goal(0.0, 0.0, 0.0))
    notice = "Compiling the native backend: about a minute, once."
    load(kernel.expand, first_call, notice, warn)


class NativeBounding:
    """A `links.nodes.Bounding`. The kernel also runs the branching, and polishes good points."""

    polishes = True

    def __init__(
        self,
        problem: Reduced,
        ranges: Ranges,
        heuristics: Heuristics,
        resources: Resources,
        iterations: int,
    ) -> None:
        self.batch_size = _FIRST_BATCH * resources.threads
        self._problem = problem
        self._heuristics = heuristics
        self._resources = resources
        self._iterations = iterations
        self._fallback = ConicBounding(problem, ranges, heuristics, resources)
        self._layout = data.layout(problem)
        self._groups = groups.lay_out(problem, ranges, self._layout.place)
        self._rows = RowData.of(problem)
        self._workspaces = [
            (*data.workspace(problem, self._layout, ranges), groups.workspace(self._groups))
            for _ in range(resources.threads)
        ]
        step_work = len(self._layout.free) ** 3 + problem.vectors.size * problem.vectors.shape[2]
        self._has_slow_nodes = step_work > _QUICK_STEP
        if self._has_slow_nodes:
            self.batch_size = resources.threads
        self._focus: Focus | None = None
        self._nodes: list[Node] = []  # for that focus
        self._gap = 0.0  # the last one that the kernel was given

    def restart(self) -> None:
        self._fallback.restart()

    def bound(self, focus: Focus, batch: Batch, nodes: Array, goal: Goal, out: Expansion) -> None:
        batch_time = Stopwatch()
        if len(nodes):
            self._run(self._workers(focus), out, nodes, goal)
        self._adapt_batch_size(len(nodes), batch_time.seconds, goal.serial)
        stuck = out.failed.copy()
        if self._heuristics.incumbent.value <= goal.value:
            stuck |= (out.axis == CLOSED) & (out.bound > focus.threshold)
        if not np.count_nonzero(stuck):
            return
        if clock.is_over():
            out.axis[stuck] = AGAIN
        else:
            self._hand_over(focus, batch, stuck, goal, out)

    def climb(self, focus: Focus, root: Batch, point: Point) -> None:
        """The kernel climbs from any node that finds its first point, so give it a small box."""
        problem = focus.problem
        out = Expansion.blank(root)
        levels = np.s_[:, : problem.levels]
        ends = out.lower[levels], out.upper[levels]
        noise = 1 + problem.levels_at(point).clip(*ends)
        out.lower[levels], out.upper[levels] = np.clip(_CLIMB_BOX * noise - 1, *ends)
        worker = self._workers(focus)[0]
        worker = worker._replace(aim=worker.aim._replace(threshold=-np.inf))
        worker.work.state[:] = 0
        goal = Goal(-np.inf, -np.inf, self._gap)
        self._run([worker], out, np.zeros(1, dtype=int), goal)
        if self._heuristics.incumbent.point is None:
            self._heuristics.polish(point)

    def relaxed_point(self, focus: Focus, box: Batch, goal: Goal) -> Point | None:
        out = Expansion.blank(box)
        (task,) = self._run(self._workers(focus)[:1], out, np.zeros(1, dtype=int), goal, relax=True)
        if out.failed[0] or out.bound[0] <= focus.threshold:
            return None
        return Point(task.factors, task.scalars)

    def _workers(self, focus: Focus) -> list[Node]:
        """Return for each thread what the kernel works with under this focus."""
        last = self._focus
        if last is focus:
            return self._nodes
        if last and last.ranges is focus.ranges and (last.weights == focus.weights).all():
            aim = self._nodes[0].aim._replace(threshold=float(focus.threshold))
        else:
            aim = data.aim(focus)
        layout = data.with_box(self._layout, focus.problem)
        self._focus = focus
        self._nodes = []
        for brackets, work, group_work in self._workspaces:
            brackets.cap[:] = focus.ranges.cap
            self._nodes.append(
                Node(layout, self._rows, self._groups, aim, brackets, work, group_work)
            )
        return self._nodes

    def _run(
        self, workers: list[Node], out: Expansion, nodes: Array, goal: Goal, relax: bool = False
    ) -> list[Task]:
        """Expand out[nodes] on the kernel, and offer the best points that it meets.

        If `relax` is set, the tasks that are returned hold the relaxed points instead.
        """
        problem = self._problem
        incumbent = self._heuristics.incumbent
        unit = self._heuristics.denominator
        known_gap = incumbent.point is not None and goal.gap
        self._gap = goal.gap if known_gap else WITHOUT_INCUMBENT * workers[0].aim.scale / unit
        threads = max(min(len(workers), len(nodes) // _LEAST_NODES_PER_THREAD), 1)
        shape = len(problem.size), problem.vectors.shape[2], problem.rank
        tasks = [
            Task(
                nodes=nodes[thread::threads].copy(),
                value=float(goal.value),
                gap=float(self._gap),
                unit=unit,
                iterations=self._iterations,
                factors=np.zeros(shape, dtype=complex),
                scalars=np.zeros(len(problem.kind) - problem.links),
                relax=relax,
            )
            for thread in range(threads)
        ]

        def expand(thread: int) -> float:
            return kernel.expand(workers[thread], out, tasks[thread], _NO_HEAP)

        def expand_all() -> list[float]:
            return self._resources.map(expand, range(threads)) if threads > 1 else [expand(0)]

        def set_halt(halt: bool) -> None:
            for worker in workers:
                worker.work.halt[0] = halt

        if self._has_slow_nodes:
            set_halt(False)
            values = in_background(expand_all, partial(set_halt, True))
        else:
            values = expand_all()
        for value, task in zip(values, tasks, strict=True):
            if value > incumbent.value:
                self._heuristics.offer(Point(task.factors, task.scalars))
        return tasks

    def _adapt_batch_size(self, count: int, seconds: float, serial: int) -> None:
        """Small batches come first, because the order matters while the incumbent still moves."""
        wanted = max(_FIRST_BATCH * self._resources.threads, serial // 4)
        affordable = BATCH_SECONDS * count / (seconds + 1e-9)
        self.batch_size = wanted if affordable >= wanted or not count else max(int(affordable), 1)

    def _hand_over(
        self, focus: Focus, batch: Batch, stuck: Array, goal: Goal, out: Expansion
    ) -> None:
        """Bound the `stuck` [node] nodes on SCS, and keep the kernel's bound where it is lower."""
        self._resources.counts["nodes handed from native to SCS"] += int(stuck.sum())
        own_bound = out.bound.copy()
        own_multipliers = out.multipliers.copy()
        out.bound[stuck] = np.inf
        out.failed[:] = False
        self._fallback.bound(focus, batch, np.flatnonzero(stuck), goal, out)
        # A part that was cut off rests on the new multipliers, so those have to stay.
        uncut = (out.lower == batch.lower).all(1) & (out.upper == batch.upper).all(1)
        uncut &= out.split[:, 0] == out.split[:, 1]
        better = (own_bound < out.bound) & uncut
        out.bound[better] = own_bound[better]
        out.multipliers[better] = own_multipliers[better]
