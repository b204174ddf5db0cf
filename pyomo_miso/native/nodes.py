"""Nodes of a rate problem on the compiled kernel; those it cannot finish go to SCS."""

import numpy as np
from numba.core import event

from pyomo_miso.local.polish import polish
from pyomo_miso.local.starts import starting_beams
from pyomo_miso.native import data, kernel
from pyomo_miso.problem.rates import ScaledRates
from pyomo_miso.search.branching import CLOSED
from pyomo_miso.search.conic_nodes import Tools
from pyomo_miso.search.nodes import Batch, Expansion, Goal
from pyomo_miso.search.rate_nodes import RateNodes


class _Announce(event.Listener):
    def __init__(self, tools: Tools) -> None:
        self._tools, self._said = tools, False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._tools.warn("Compiling the native backend: about a minute, on first use only.")

    def on_end(self, _: object) -> None:
        pass


class NativeNodes(RateNodes):
    def __init__(self, problem: ScaledRates, tools: Tools, iterations: int) -> None:
        super().__init__(problem, tools)
        self._iterations, self._wasted = iterations, 0
        self._network = data.network(problem)
        self._work = [data.workspace(self._network) for _ in range(tools.threads)]
        # About 50 ms of work a thread at most, so that limits and Ctrl-C are heard in time.
        streams, _, antennas = problem.channel.shape
        node_cost = 2e-5 + 4e-9 * streams**2 * antennas * (streams + antennas)
        self._largest_batch = tools.threads * int(np.clip(0.05 / node_cost, 1, 256))
        self.batch_size = min(8 * tools.threads, self._largest_batch)
        if not kernel.expand.signatures:  # type: ignore[attr-defined]
            nothing = Batch._make(column[:0] for column in self.root())
            with event.install_listener("numba:compile", _Announce(tools)):
                self.expand(nothing, Goal(0.0, 0.0, 0.0, 0, 0.0, 0))

    def start(self, deadline: float) -> None:
        """The kernel polishes its own points, so SLSQP is only needed to meet floors."""
        beams = starting_beams(self.problem)[0]
        if not self.offer(beams):
            self.offer(polish(self.problem, beams, deadline))

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        threads = max(min(self.tools.threads, len(batch.bound) // 4), 1)
        best = np.zeros((threads, *self.problem.direct.shape), dtype=complex)

        def share(thread: int) -> float:
            return kernel.expand(
                self._network,
                self._work[thread],
                out,
                thread,
                threads,
                float(goal.value),
                float(goal.cutoff),
                float(goal.gap),
                self._iterations,
                best[thread],
            )

        values = self.tools.map(share, range(threads)) if threads > 1 else [share(0)]
        if max(values) > goal.value:
            self.offer(self.problem.fit(best[values.index(max(values))]))
        if out.failed.any():
            self._hand_over(out, batch, goal)
        # Small batches first: the order of nodes matters while the incumbent still moves.
        self.batch_size = min(max(self.batch_size, goal.serial // 8), self._largest_batch)
        return out

    def _hand_over(self, out: Expansion, batch: Batch, goal: Goal) -> None:
        """Give SCS the nodes that are stuck, and doubtful ones for as long as that pays."""
        stuck, blank = out.failed & (out.axis == CLOSED), Expansion.blank(batch)
        doubtful = np.flatnonzero(out.failed & ~stuck)
        allowed = max(int(goal.serial // 64).bit_length() - self._wasted, 0)
        if 2 * len(doubtful) < max(int((out.axis >= 0).sum()), 6):  # a stray one is no sign
            allowed = 0
        doubtful = doubtful[np.argsort(-out.bound[doubtful])[:allowed]]
        nodes, before = [*np.flatnonzero(stuck).tolist(), *doubtful.tolist()], self.incumbent.value
        out.failed[:] = False
        if not nodes:
            return
        for column, fresh in zip(out, blank, strict=True):
            column[nodes] = fresh[nodes]
        self.tools.counts["nodes handed from native to SCS"] += len(nodes)
        self.fill(out, batch, nodes, goal)
        paid = int((out.axis[doubtful] == CLOSED).sum()) + (
            self.incumbent.value > before + goal.gap
        )
        self._wasted += len(doubtful) - 2 * paid
