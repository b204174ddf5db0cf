"""The open nodes of a search that runs inside the kernel, as a binary heap."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.native.jit import inner

OPEN, EXPANDED, STUCK = range(3)


class Heap(NamedTuple):
    """The nodes are rows of an `Expansion`, which holds their boxes and their bounds."""

    rows: Array  # the OPEN ones come first, with the highest bound on top; the others are free
    counts: Array  # [3] the OPEN nodes, the EXPANDED ones, and those that the kernel got STUCK on
    discarded: Array  # [1] the highest bound of all that the search has discarded


def empty_heap(capacity: int) -> Heap:
    """Return a heap without nodes, which has room for this many."""
    return Heap(np.arange(capacity), np.zeros(3, dtype=int), np.full(1, -np.inf))


@inner
def free_row(heap: Heap) -> int:
    """Return the row that `push` opens next. After a `pop`, that is the row that was taken."""
    row: int = heap.rows[heap.counts[OPEN]]
    return row


@inner
def push(heap: Heap, bounds: Array) -> None:
    """Open the `free_row`. `bounds` [row] has its bound."""
    rows = heap.rows
    place = heap.counts[OPEN]
    heap.counts[OPEN] += 1
    while place:
        parent = (place - 1) // 2
        if bounds[rows[parent]] >= bounds[rows[place]]:
            break
        rows[parent], rows[place] = rows[place], rows[parent]
        place = parent


@inner
def pop(heap: Heap, bounds: Array) -> int:
    """Take the open row with the highest of the `bounds` [row] off the heap, and return it."""
    rows = heap.rows
    heap.counts[OPEN] -= 1
    count = heap.counts[OPEN]
    rows[0], rows[count] = rows[count], rows[0]
    place = 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count and bounds[rows[child + 1]] > bounds[rows[child]]:
            child += 1
        if bounds[rows[place]] >= bounds[rows[child]]:
            break
        rows[child], rows[place] = rows[place], rows[child]
        place = child
    return free_row(heap)
