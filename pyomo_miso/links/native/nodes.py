"""Nodes of a link problem on the compiled kernel; those it cannot finish go to SCS."""

import time

import numpy as np
from numba.core import event

from pyomo_miso.arrays import Array
from pyomo_miso.links.native import data, groups, kernel
from pyomo_miso.links.native.newton import Node
from pyomo_miso.links.nodes import Focus, LinkNodes
from pyomo_miso.links.problem import Point
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.links.scalars import Outer
from pyomo_miso.links.starts import starting_points
from pyomo_miso.search.conic_nodes import Resources
from pyomo_miso.search.nodes import CLOSED, Batch, Expansion, Goal

_BATCH_SECONDS = 0.04
"""The most work in a batch, so that limits and Ctrl-C are heard in time."""
_FIRST_BATCH = 16
_GREEDY_FROM = 10
"""With fewer covariances, the kernel finds the best set of streams sooner than a greedy search."""
_WITHOUT_INCUMBENT = 1e-4
"""The gap while there is no incumbent, relative to the bound's scale."""


class _Announce(event.Listener):
    def __init__(self, resources: Resources) -> None:
        self._resources, self._said = resources, False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._resources.warn("Compiling the native backend: about a minute, on first use only.")

    def on_end(self, _: object) -> None:
        pass


class NativeNodes(LinkNodes):
    def __init__(
        self, problem: Reduced, ranges: Ranges, resources: Resources, iterations: int
    ) -> None:
        super().__init__(problem, ranges, resources)
        self._iterations, self._handing_over, self._gap = iterations, False, 0.0
        self._layout = data.layout(problem, problem.bottleneck or problem.convex)
        self._groups, self._outer = (
            groups.lay_out(problem, ranges, self._layout.place),
            Outer.of(problem),
        )
        self._work = [
            (*data.workspace(problem, self._layout, self._focus), groups.workspace(self._groups))
            for _ in range(resources.threads)
        ]
        self._aimed: tuple[Focus | None, list[Node]] = None, []
        self.batch_size = _FIRST_BATCH * resources.threads
        if not kernel.expand.signatures:  # type: ignore[attr-defined]
            started = time.perf_counter()
            with event.install_listener("numba:compile", _Announce(resources)):
                self._run(
                    self._nodes(),
                    Expansion.blank(self.root()),
                    np.zeros(0, dtype=int),
                    Goal(0.0, 0.0, 0.0),
                )
            resources.pauses.append(time.perf_counter() - started)

    def _nodes(self) -> list[Node]:
        """For each thread, what the kernel works with under the present focus."""
        if self._aimed[0] is not self._focus:
            focus, last = self._focus, self._aimed[0]
            if (
                last is not None
                and last.ranges is focus.ranges
                and (self._aimed[1][0].aim.base[self.problem.rows] == focus.weights).all()
            ):
                aim = self._aimed[1][0].aim._replace(threshold=float(focus.threshold))
            else:
                aim = data.aim(self.problem, focus)
            for terms, _, _ in self._work:
                terms.cap[:] = focus.ranges.cap
            self._layout.fit_weights[:] = data.fit_weights(self.problem)
            self._aimed = (
                focus,
                [
                    Node(
                        layout=self._layout,
                        outer=self._outer,
                        groups=self._groups,
                        aim=aim,
                        terms=terms,
                        work=work,
                        group_work=group_work,
                    )
                    for terms, work, group_work in self._work
                ],
            )
        return self._aimed[1]

    def start(self, deadline: float) -> None:
        """The kernel climbs by itself, also to meet the rows."""
        if not self.ranges.empty:
            problem, ranges = self.problem, self.local_ranges
            point = starting_points(problem, ranges, deadline, len(problem.size) >= _GREEDY_FROM)[0]
            self.take(problem.value(point), point)

    def climb(self, point: Point, deadline: float) -> None:
        """The kernel climbs from any node that finds its first point, so give it a small box."""
        problem, out = self.problem, Expansion.blank(self.root())
        own = np.s_[:, : problem.levels]
        bases = 1 + problem.at(point).forms[: problem.levels].clip(out.lower[own], out.upper[own])
        out.lower[own], out.upper[own] = np.clip(
            np.array([[0.5], [2.0]]) * bases - 1, out.lower[own], out.upper[own]
        )
        before = self.incumbent.value
        if not self._handing_over:
            workers = [
                node._replace(aim=node.aim._replace(threshold=-np.inf)) for node in self._nodes()
            ]
            workers[0].work.state[:] = 0
            self._run(workers, out, np.zeros(1, dtype=int), Goal(-np.inf, -np.inf, self._gap))
        if self._handing_over or self.incumbent.value == before == -np.inf:
            super().climb(point, deadline)

    def _run(self, workers: list[Node], out: Expansion, nodes: Array, goal: Goal) -> None:
        problem = self.problem
        threads = max(min(self.resources.threads, len(nodes) // 4), 1)
        unit = self._sizes[1]
        gap = self._gap = (
            goal.gap
            if self.incumbent.point and goal.gap
            else _WITHOUT_INCUMBENT * workers[0].aim.scale / unit
        )
        tasks = [
            kernel.Task(
                nodes=nodes[thread::threads].copy(),
                value=float(goal.value),
                gap=float(gap),
                unit=unit,
                iterations=self._iterations,
                factors=np.zeros(
                    (len(problem.size), problem.vectors.shape[2], problem.rank), dtype=complex
                ),
                scalars=np.zeros(len(problem.kind) - problem.links),
            )
            for thread in range(threads)
        ]

        def share(thread: int) -> float:
            return kernel.expand(workers[thread], out, tasks[thread])

        values = self.resources.map(share, range(threads)) if threads > 1 else [share(0)]
        for value, task in zip(values, tasks, strict=True):
            if value > self.incumbent.value:
                self.offer(Point(task.factors, task.scalars))

    def bound_nodes(self, out: Expansion, batch: Batch, nodes: Array, goal: Goal) -> None:
        started = time.perf_counter()
        if len(nodes):
            self._run(self._nodes(), out, nodes, goal)
        # Small batches first: the order of nodes matters while the incumbent still moves.
        largest = _BATCH_SECONDS * len(nodes) / (time.perf_counter() - started + 1e-9)
        wanted = max(_FIRST_BATCH * self.resources.threads, goal.serial // 4)
        self.batch_size = wanted if largest >= wanted or not len(nodes) else max(int(largest), 1)
        stuck = out.failed.copy()
        if self.incumbent.value <= goal.value:
            stuck = stuck | (out.axis == CLOSED) & (out.bound > self._focus.threshold)
        if stuck.any():
            self.resources.counts["nodes handed from native to SCS"] += int(stuck.sum())
            proved = out.bound.copy(), out.multipliers.copy()
            out.bound[stuck], out.failed[:] = np.inf, False
            self._handing_over = True
            super().bound_nodes(out, batch, np.flatnonzero(stuck), goal)
            self._handing_over = False
            unreduced = (out.lower == batch.lower).all(1) & (out.upper == batch.upper).all(1)
            better = (proved[0] < out.bound) & unreduced & (out.split[:, 0] == out.split[:, 1])
            out.bound[better], out.multipliers[better] = proved[0][better], proved[1][better]
