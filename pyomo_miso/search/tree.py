"""The branch-and-bound loop. It maximises, and knows nothing of the problem's form."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.search.branching import AGAIN, CLOSED
from pyomo_miso.search.nodes import Batch, Expansion, Goal, NodeSolver, OpenNodes

PATIENCE = 400
"""The search gives up when failed relaxations outnumber good ones by this many."""


Steps = list[tuple[Batch, Expansion]]
"""Every batch of a search with what became of it, in order."""


class Stop(Enum):
    """Why a search ended."""

    OPTIMAL = "optimal within the gap"
    INFEASIBLE = "proved infeasible"
    UNBOUNDED = "the objective is unbounded"
    TIME = "time limit reached"
    NODES = "node limit reached"
    MEMORY = "memory limit reached"
    INTERRUPTED = "interrupted"
    STALLED = "the relaxations cannot be solved accurately enough to close the gap"


@dataclass(frozen=True)
class Limits:
    abs_gap: float = 1e-3
    rel_gap: float = 0.0
    deadline: float = math.inf  # on the clock of time.perf_counter
    nodes: float = math.inf
    memory: float = math.inf  # bytes for the open nodes and the recorded steps

    def gap(self, value: float) -> float:
        return max(self.abs_gap, self.rel_gap * abs(value) if value > -math.inf else 0.0)

    def cutoff(self, value: float) -> float:
        """A little inside the gap, so that it still holds after the last rounding."""
        return value + 0.99 * self.gap(value)


@dataclass
class Tree:
    """One search. `bound` is true at every moment, also after an interrupt."""

    solver: NodeSolver
    limits: Limits
    watch: Callable[["Tree"], None] | None = None
    steps: Steps | None = None  # filled if given, for a certificate
    open: OpenNodes = field(init=False)
    _closed: float = -math.inf  # the highest bound of all that was discarded
    _in_hand: float = -math.inf  # the highest bound of the batch being expanded
    _serial: int = 0
    _failures: int = 0

    def __post_init__(self) -> None:
        self.open = OpenNodes(self.solver.root())

    @property
    def nodes(self) -> int:
        return self._serial + self.solver.inner_nodes

    @property
    def value(self) -> float:
        return self.solver.incumbent.value

    @property
    def bound(self) -> float:
        return max(self._closed, self._in_hand, self.open.highest(), self.value)

    def run(self, start: bool = True) -> Stop:
        try:
            if start:
                self.solver.start(self.limits.deadline)
            while (stop := self._reason_to_stop()) is None:
                self._step()
                if self.watch:
                    self.watch(self)
        except KeyboardInterrupt:
            return Stop.INTERRUPTED
        except MemoryError:
            return Stop.MEMORY
        return stop

    def _reason_to_stop(self) -> Stop | None:
        if self.solver.unbounded:
            return Stop.UNBOUNDED
        highest = self.open.highest()
        if highest <= self.limits.cutoff(self.value):
            if self.bound == -math.inf:
                return Stop.INFEASIBLE
            closed = self.bound - self.value <= self.limits.gap(self.value)
            return Stop.OPTIMAL if closed else Stop.STALLED
        if self._serial and time.perf_counter() >= self.limits.deadline:  # the root gives a bound
            return Stop.TIME
        if self.nodes >= self.limits.nodes:
            return Stop.NODES
        kept = self.nodes * self.open.row_bytes * (0 if self.steps is None else 8)
        if self.open.bytes_needed + kept > self.limits.memory:
            return Stop.MEMORY
        return Stop.STALLED if self._failures >= PATIENCE else None

    def _step(self) -> None:
        cutoff = self.limits.cutoff(self.value)
        self._in_hand = self.open.highest()
        left = self.limits.nodes - self.nodes
        batch = self.open.take(int(min(self.solver.batch_size, left)))
        beaten = batch.bound <= cutoff
        if beaten.any():
            self._closed = max(self._closed, batch.bound[beaten].max())
            batch = Batch(*(column[~beaten] for column in batch))
        gap = self.limits.gap(self.value)
        goal = Goal(self.value, cutoff, gap, self._serial, self.limits.deadline, left)
        result = self.solver.expand(batch, goal)
        bound = np.fmin(batch.bound, result.bound)
        closed = result.axis == CLOSED
        self._closed = max(self._closed, bound[closed].max(initial=-np.inf))
        if not closed.all():
            hole = result.split[:, 0] < result.split[:, 1]
            if (
                hole.any()
                or (result.lower != batch.lower).any()
                or (result.upper != batch.upper).any()
            ):
                self._closed = max(self._closed, cutoff)  # what the reductions removed
            self.open.add(_children(bound, result, self._serial))
        self._failures = max(0, self._failures + 2 * int(result.failed.sum()) - len(bound))
        if self.steps is not None:
            self.steps.append((batch, result))
        self._serial += len(bound)
        self._in_hand = -math.inf


def _children(bound: Array, result: Expansion, serial: int) -> Array:
    """The rows of OpenNodes for a batch's children."""
    origin = 2.0 * np.arange(serial, serial + len(bound))
    rows = np.column_stack([bound, origin, result.lower, result.upper, result.multipliers])
    halved = result.axis >= 0
    below, above, axis = rows[halved], rows[halved], result.axis[halved]
    each = np.arange(len(axis))
    below[each, 2 + result.lower.shape[1] + axis] = result.split[halved, 0]
    above[each, 2 + axis] = result.split[halved, 1]
    above[:, 1] += 1
    return np.concatenate([below, above, rows[result.axis == AGAIN]])
