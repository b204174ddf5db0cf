"""What the tree and the node solvers exchange, and the store of open nodes."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.search.branching import CLOSED


class Batch(NamedTuple):
    """Open nodes, one a row."""

    bound: Array  # inherited from the ancestors
    origin: Array  # 2 * (the parent's serial number) + side; -1 at the root
    lower: Array  # [node, level]
    upper: Array
    multipliers: Array  # [node, multiplier] the parent's, as a start


class Expansion(NamedTuple):
    """What became of each node of a batch."""

    bound: Array  # proved by the node's own multipliers; inf if they prove nothing
    lower: Array  # [node, level] the reduced box; the rest cannot beat the cutoff
    upper: Array
    axis: Array  # the level to split, or CLOSED
    split: Array  # [node, 2] top of the lower child and bottom of the upper one
    multipliers: Array
    failed: Array  # the relaxation was not solved well enough to make progress

    @classmethod
    def blank(cls, batch: Batch) -> "Expansion":
        count = len(batch.bound)
        return cls(
            np.full(count, np.inf),
            batch.lower.copy(),
            batch.upper.copy(),
            np.full(count, CLOSED),
            np.zeros((count, 2)),
            batch.multipliers.copy(),
            np.zeros(count, dtype=bool),
        )


class Goal(NamedTuple):
    """What a batch is measured against."""

    value: float  # the incumbent's
    cutoff: float  # a bound at or under this closes a node
    gap: float  # the accuracy that is asked for
    serial: int  # of the batch's first node
    deadline: float  # on the clock of time.perf_counter
    nodes_left: float


@dataclass
class Incumbent:
    """The best feasible point so far."""

    best: tuple[float, Any] = (-np.inf, None)  # one attribute, so Ctrl-C cannot part the two

    @property
    def value(self) -> float:
        return self.best[0]

    @property
    def point(self) -> Any:
        return self.best[1]

    def offer(self, value: float, point: Any) -> bool:
        if not self.value < value < np.inf:
            return False
        self.best = float(value), point
        return True


class NodeSolver(Protocol):
    """Bounds, reduces and splits nodes, and offers the points it meets to its incumbent."""

    incumbent: Incumbent
    batch_size: int
    inner_nodes: int  # bounded in searches of its own
    unbounded: bool  # it has met a direction in which the objective grows without end

    def root(self) -> Batch: ...

    def start(self, deadline: float) -> None:
        """Look for a first incumbent."""

    def expand(self, batch: Batch, goal: Goal) -> Expansion: ...


def root_batch(lower: Array, upper: Array, multipliers: int, bound: float = np.inf) -> Batch:
    return Batch(
        np.array([bound]),
        np.array([-1.0]),
        lower[None].copy(),
        upper[None].copy(),
        np.zeros((1, multipliers)),
    )


class OpenNodes:
    """A growing table of nodes that hands out those with the highest bounds."""

    def __init__(self, root: Batch) -> None:
        self._levels = root.lower.shape[1]
        self._rows = np.column_stack(root)
        self.count, self.row_bytes = len(self._rows), self._rows[0].nbytes

    @property
    def bytes_needed(self) -> int:
        """What the table takes while it grows next."""
        return 3 * self.count * self.row_bytes

    def highest(self) -> float:
        return float(self._rows[: self.count, 0].max(initial=-np.inf))

    def add(self, rows: Array) -> None:
        end = self.count + len(rows)
        if end > len(self._rows):
            grown = np.empty((2 * end, rows.shape[1]))
            grown[: self.count] = self._rows[: self.count]
            self._rows = grown
        self._rows[self.count : end] = rows
        self.count = end

    def take(self, most: int) -> Batch:
        left = max(self.count - most, 0)
        if left:
            chosen = np.argpartition(self._rows[: self.count, 0], left)[left:]
            rows = self._rows[chosen]
            stays = np.ones(most, dtype=bool)
            stays[chosen[chosen >= left] - left] = False
            self._rows[chosen[chosen < left]] = self._rows[left : self.count][stays]
        else:
            rows = self._rows[: self.count]
        self.count = left
        a, b = 2 + self._levels, 2 + 2 * self._levels
        columns = rows[:, 0], rows[:, 1], rows[:, 2:a], rows[:, a:b], rows[:, b:]
        return Batch(*(column.copy() for column in columns))
