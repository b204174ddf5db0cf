"""Lemma 5: the leaves of a tree cover its root box.

A certificate stores splits, never boxes, so it cannot leave a part of the root box out.
"""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .rounding import Array
from .sizes import need_room
from .verdict import Rejected

LAGRANGIAN = -1
CARRIERS = -2
TANGENTS = -3
LOG_POWERS = -4
SCHEDULES = -5
DESIGNED = -6
UPLINK = -7
CAPACITY = -8
MATRIX_LEVELS = -9
MIMO_CAPACITY = -10
MIMO_UPLINK = -11
"""The kinds of leaf. A new kind takes the next negative number, and a line in its bound.py."""

_BATCH_SIZE = 20_000
_NUMBERS_AT_ONCE = 2_000_000
"""Leaves are bounded together, in batches of at most so many box coordinates and other numbers."""
_NUMBERS_PER_BOX = 32
"""A box takes the memory of so many numbers, beside its ends."""


class TreeEntry(NamedTuple):
    """One node of a tree. The entries stand in preorder, the lower side of a split first."""

    axis: int  # the axis to split, or the negative kind of a leaf
    point: float  # where to split it
    proof: int  # for a leaf, which of the stored proofs of its kind bounds it


@dataclass(frozen=True)
class Entries:
    """The entries of some trees. They stay in arrays, which take far less memory than tuples."""

    axis: Array  # [entry]
    point: Array
    proof: Array

    def __iter__(self) -> Iterator[TreeEntry]:
        return map(TreeEntry, map(int, self.axis), map(float, self.point), map(int, self.proof))


class Leaf(NamedTuple):
    proof: int
    lower: Array  # [axis]
    upper: Array


@dataclass(frozen=True)
class Leaves:
    """Some leaves of one kind."""

    proof: Array  # [leaf]
    lower: Array  # [leaf, axis]
    upper: Array


LeafBounds = Callable[[Leaves], Array]
"""Gives for each leaf a bound on the points of the region in its box, and -inf if it has none."""


def walk(entries: Iterator[TreeEntry], lower: Array, upper: Array) -> Iterator[tuple[int, Leaf]]:
    """Take one tree from the entries, and yield the kind and the box of each of its leaves."""
    boxes = [(lower, upper)]
    deepest = 0
    while boxes:
        lower, upper = boxes.pop()
        entry = next(entries, None)
        if entry is None:
            raise Rejected("the leaves do not cover the root box")
        if entry.axis < 0:
            yield entry.axis, Leaf(entry.proof, lower, upper)
            continue
        if not (entry.axis < len(lower) and lower[entry.axis] <= entry.point <= upper[entry.axis]):
            raise Rejected("a split lies outside its box")
        if len(boxes) > deepest:
            deepest = len(boxes)
            need_room(deepest * (2 * len(lower) + _NUMBERS_PER_BOX), "the depth of its tree")
        top_of_lower_side = upper.copy()
        top_of_lower_side[entry.axis] = entry.point
        bottom_of_upper_side = lower.copy()
        bottom_of_upper_side[entry.axis] = entry.point
        boxes.append((bottom_of_upper_side, upper))
        boxes.append((lower, top_of_lower_side))


def tree_bound(
    entries: Iterator[TreeEntry],
    lower: Array,
    upper: Array,
    kinds: Mapping[int, LeafBounds],
    width: int = 1,
) -> float:
    """Return the highest bound among the leaves of the next tree, which is a bound on its box.

    The bound of one leaf takes arrays of up to `width` numbers.
    """
    highest = -np.inf
    count = min(_BATCH_SIZE / (1 + len(lower)), _NUMBERS_AT_ONCE / width)
    for kind, leaves in _batches(walk(entries, lower, upper), kinds, count):
        highest = np.maximum(highest, kinds[kind](leaves).max())
    return float(highest)


def _batches(
    leaves: Iterator[tuple[int, Leaf]], kinds: Container[int], count: float
) -> Iterator[tuple[int, Leaves]]:
    waiting: dict[int, list[Leaf]] = {}
    for kind, leaf in leaves:
        if kind not in kinds:
            raise Rejected(f"a leaf of kind {kind} is not known in this place")
        waiting.setdefault(kind, []).append(leaf)
        if len(waiting[kind]) >= count:
            yield kind, _stacked(waiting.pop(kind))
    for kind, rest in waiting.items():
        yield kind, _stacked(rest)


def _stacked(leaves: list[Leaf]) -> Leaves:
    return Leaves(
        proof=np.array([leaf.proof for leaf in leaves]),
        lower=np.array([leaf.lower for leaf in leaves]),
        upper=np.array([leaf.upper for leaf in leaves]),
    )
