"""What the tree and the node solvers exchange."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.search.gaps import Magnitude

CLOSED = -1
"""In place of an axis: the node has no children."""
AGAIN = -2
"""In place of an axis: the same box is bounded once more."""
NARROWEST = 1e-9
"""The width in log(noise + interference) below which a range is not cut."""

P = TypeVar("P")


class Batch(NamedTuple):
    """Open nodes, one a row."""

    bound: Array  # inherited from the ancestors
    origin: Array  # 2 * (the parent's serial number) + side; -1 at the root
    lower: Array  # [node, axis]
    upper: Array
    multipliers: Array  # [node, multiplier] the parent's, as a start


class Expansion(NamedTuple):
    """What became of each node of a batch."""

    bound: Array  # proved by the node's own multipliers; inf if they prove nothing
    lower: Array  # [node, axis] the reduced box; the rest cannot beat the cutoff
    upper: Array
    axis: Array  # the one to split, or CLOSED or AGAIN
    split: Array  # [node, 2] top of the lower child and bottom of the upper one
    multipliers: Array
    failed: Array  # the relaxation was not solved well enough to make progress

    @classmethod
    def blank(cls, batch: Batch) -> "Expansion":
        """Return the expansion that proves nothing and splits nothing, to be filled in."""
        count = len(batch.bound)
        return cls(
            bound=np.full(count, np.inf),
            lower=batch.lower.copy(),
            upper=batch.upper.copy(),
            axis=np.full(count, CLOSED),
            split=np.zeros((count, 2)),
            multipliers=batch.multipliers.copy(),
            failed=np.zeros(count, dtype=bool),
        )


class Goal(NamedTuple):
    """What a batch is measured against."""

    value: float  # the incumbent's
    cutoff: float  # a bound at or under this closes a node
    gap: float  # the accuracy that is asked for
    serial: int = 0  # of the batch's first node
    nodes_left: float = np.inf
    memory: float = np.inf  # the bytes that inner searches may hold


@dataclass
class Incumbent(Generic[P]):
    """The best feasible point so far."""

    best: tuple[float, P | None] = (-np.inf, None)  # one attribute, so Ctrl-C cannot part the two

    @property
    def value(self) -> float:
        return self.best[0]

    @property
    def point(self) -> P | None:
        return self.best[1]

    def offer(self, value: float, point: P) -> bool:
        """Take a feasible point if it is better, and return whether it was."""
        if not self.value < value < np.inf:
            return False
        self.best = float(value), point
        return True


class NodeSolver(ABC, Generic[P]):
    """Bounds, reduces and splits nodes, and offers the points it meets to its incumbent."""

    incumbent: Incumbent[P]  # a subclass makes it
    batch_size = 1  # how many nodes it would like to expand next
    inner_nodes = 0  # bounded in searches of its own
    inner_bytes = 0  # that those searches hold
    uses_backend = True  # whether the choice of the backend bears on its speed
    ceiling = np.inf  # a bound on the whole problem that it has from outside the tree
    unbounded = False  # it has met a direction in which the objective grows without end

    @abstractmethod
    def root(self) -> Batch:
        """Return the one node whose box holds every point."""

    @abstractmethod
    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        """Bound the batch's nodes, and reduce and split those that the goal leaves open."""

    def start(self) -> None:
        """Look for a first incumbent. By default, that is left to `expand`."""

    def magnitude(self) -> Magnitude:
        """Return the objective's scale, which the default gap follows."""
        return Magnitude()


def root_batch(lower: Array, upper: Array, multipliers: int, bound: float = np.inf) -> Batch:
    """Return the batch of one box, whose nodes carry so many multipliers."""
    return Batch(
        bound=np.array([bound]),
        origin=np.array([-1.0]),
        lower=lower[None].copy(),
        upper=upper[None].copy(),
        multipliers=np.zeros((1, multipliers)),
    )
