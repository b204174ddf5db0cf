"""The branch-and-bound loop. It maximises, and knows nothing of the problem's form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import OutOfTime
from pyomo_miso.base.endings import Stop
from pyomo_miso.search.gaps import Gap, Magnitude, cutoff_at
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, Goal, NodeSolver
from pyomo_miso.search.queue import OpenNodes

PATIENCE = 400
"""The search gives up when failed relaxations outnumber good ones by this many."""
_SHORT_PATIENCE = 6
"""The same, once the gap is one that `Gap.tolerated` accepts."""
_CANCELLING = 2.0
"""The objective's terms cancel if their sizes sum to at least this multiple of the value."""
_FAINT = 1e-7
"""Only a value under this part of the objective's reach can be zero."""
_DOUBTING_NODES = 20
"""For this many nodes, a search looks for a small positive value before it settles for zero."""
_RECORDED_ROWS = 8
"""Recording and certifying a node takes the memory of about this many open nodes."""


Steps = list[tuple[Batch, Expansion]]
"""Every batch of a search with what became of it, in order."""
StopRule = Callable[["Tree"], Stop | None]
"""It is asked after each batch, and returns its reason to end the search, if it has one."""


@dataclass(frozen=True)
class Limits:
    """Those of one search. Its time is that of the running clock."""

    gap: Gap = Gap()
    nodes: float = math.inf
    memory: float = math.inf  # bytes for the open nodes and the recorded steps
    least_value: float = -math.inf  # points that are worth no more than this are not looked for
    measure: Callable[[Any], Magnitude] = lambda point: Magnitude()  # as in `run.Settings`


@dataclass
class Tree:
    """One search. `bound` is true at every moment, also after an interrupt."""

    solver: NodeSolver[Any]
    limits: Limits
    rules: Sequence[StopRule] = ()  # asked in order, until one gives a reason
    steps: Steps | None = None  # filled if given, for a certificate
    open: OpenNodes = field(init=False)
    _closed: float = -math.inf  # the highest bound of all that was discarded
    _in_hand: float = -math.inf  # the highest bound of the batch being expanded
    _serial: int = 0
    _failures: int = 0
    _measured: tuple[float, Magnitude] = math.nan, Magnitude()  # a value, and its point's measure

    def __post_init__(self) -> None:
        self.open = OpenNodes(self.solver.root())
        self._closed = self.limits.least_value

    @property
    def nodes(self) -> int:
        return self._serial + self.solver.inner_nodes

    @property
    def recorded_bytes(self) -> int:
        """What the steps take, with the certificate that is made of them."""
        return 0 if self.steps is None else _RECORDED_ROWS * self._serial * self.open.row_bytes

    @property
    def own_bytes(self) -> int:
        return self.open.bytes_needed + self.recorded_bytes

    @property
    def value(self) -> float:
        return self.solver.incumbent.value

    @property
    def own_bound(self) -> float:
        """The bound that the nodes prove."""
        return max(self._closed, self._in_hand, self.open.highest(), self.value)

    @property
    def bound(self) -> float:
        return min(self.own_bound, max(self.solver.ceiling, self.value))

    @property
    def gap(self) -> float:
        """The gap that the search aims at."""
        magnitude = self._magnitude()
        if magnitude.may_gain and self.nodes < _DOUBTING_NODES:
            magnitude = magnitude._replace(is_zero=False)
        return self.limits.gap.aim(self.value, magnitude)

    @property
    def tolerated_gap(self) -> float:
        """The gap that is still optimal once the search can get no closer."""
        return self.limits.gap.tolerated(self.value, self._magnitude())

    def _magnitude(self) -> Magnitude:
        """Return the objective's scale. The user's own model is asked only where that matters."""
        terms, reach, *_ = self.solver.magnitude()
        value, point = self.solver.incumbent.best
        is_faint = abs(value) <= _FAINT * reach
        if (
            point is None
            or self.limits.gap.given
            or not (is_faint or _CANCELLING * abs(value) <= terms)
        ):
            return Magnitude(reach=reach)
        if self._measured[0] != value:
            self._measured = value, self.limits.measure(point)
        own = self._measured[1]
        terms = min(own.terms, terms)
        cancelling = terms if _CANCELLING * abs(value) <= terms else 0.0
        return own._replace(terms=cancelling, reach=reach, is_zero=own.is_zero and is_faint)

    @property
    def cutoff(self) -> float:
        return max(cutoff_at(self.value, self.gap), self.limits.least_value)

    def run(self, start: bool = True) -> Stop:
        """Search until there is a reason to stop. The tree's own reasons go before a rule's."""
        try:
            if start:
                self.solver.start()
            while (stop := self._reason_to_stop()) is None:
                clock.check_time()
                self._step()
                for rule in self.rules:
                    if reason := rule(self):
                        return self._reason_to_stop() or reason
        except KeyboardInterrupt:
            return Stop.INTERRUPTED
        except OutOfTime:
            return Stop.TIME
        except MemoryError:
            return Stop.MEMORY
        return stop

    def _reason_to_stop(self) -> Stop | None:
        if self.solver.unbounded:
            return Stop.UNBOUNDED
        exhausted = min(self.open.highest(), self.solver.ceiling) <= self.cutoff
        if exhausted and self.bound == -math.inf:
            return Stop.INFEASIBLE
        if exhausted or self._failures >= _SHORT_PATIENCE:
            if self.bound - self.value <= self.tolerated_gap:
                return Stop.OPTIMAL
        if self._serial and clock.is_over():  # the root gives a bound
            return Stop.TIME
        if exhausted:
            return Stop.STALLED
        if self.nodes >= self.limits.nodes:
            return Stop.NODES
        if self._serial and self.own_bytes + self.solver.inner_bytes > self.limits.memory:
            return Stop.MEMORY
        return Stop.STALLED if self._failures >= PATIENCE else None

    def _step(self) -> None:
        cutoff = self.cutoff
        self._in_hand = self.open.highest()
        left = self.limits.nodes - self.nodes
        batch = self.open.take(int(min(self.solver.batch_size, left)))
        beaten = batch.bound <= cutoff
        if np.count_nonzero(beaten):
            self._closed = max(self._closed, batch.bound[beaten].max())
            batch = Batch(*(column[~beaten] for column in batch))
        goal = Goal(
            value=self.value,
            cutoff=cutoff,
            gap=self.gap,
            serial=self._serial,
            nodes_left=left,
            memory=self.limits.memory - self.own_bytes,
        )
        result = self.solver.expand(batch, goal)
        bound = np.fmin(batch.bound, result.bound)
        closed = result.axis == CLOSED
        count = np.count_nonzero(closed)
        if count:
            self._closed = max(self._closed, bound[closed].max())
        if count < len(bound):
            if self._closed < cutoff and _is_reduced(batch, result):
                self._closed = cutoff  # what the reductions removed
            self.open.add(_children(bound, result, self._serial))
        self._failures = max(
            0, self._failures + 2 * int(np.count_nonzero(result.failed)) - len(bound)
        )
        if self.steps is not None:
            self.steps.append((batch, result))
        self._serial += len(bound)
        self._in_hand = -math.inf


def _is_reduced(batch: Batch, result: Expansion) -> bool:
    """Whether a part of some box was cut off, or is left out between its children."""
    return bool(
        (result.split[:, 0] < result.split[:, 1]).any()
        or (result.lower != batch.lower).any()
        or (result.upper != batch.upper).any()
    )


def _children(bound: Array, result: Expansion, serial: int) -> Array:
    """The rows of OpenNodes for a batch's children."""
    origin = np.arange(2.0 * serial, 2.0 * (serial + len(bound)), 2.0)
    columns = bound[:, None], origin[:, None], result.lower, result.upper, result.multipliers
    rows = np.concatenate(columns, axis=1)
    (halved,) = (result.axis >= 0).nonzero()
    count = len(halved)
    children = rows[np.concatenate([halved, halved, (result.axis == AGAIN).nonzero()[0]])]
    below, above = children[:count], children[count : 2 * count]
    each = np.arange(count)
    axis = 2 + result.axis[halved]
    split = result.split[halved]
    below[each, result.lower.shape[1] + axis] = split[:, 0]
    above[each, axis] = split[:, 1]
    above[:, 1] += 1
    return children
