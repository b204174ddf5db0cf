"""Mixed-monotonic branch-and-bound for single-antenna links, compiled.

Best first over boxes of powers, halving the longest edge. A box is bounded with each rate's own
power at the top and the others' at the bottom; its bottom corner is tried as an incumbent.
"""

import math
import time

import numba
import numpy as np

from pyomo_miso.base.arrays import Array


@numba.njit(fastmath=True, _nrt=False)
def _push(keys: Array, slots: Array, size: int, key: float, slot: int) -> None:
    while size and keys[(size - 1) // 2] < key:
        keys[size], slots[size] = keys[(size - 1) // 2], slots[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], slots[size] = key, slot


@numba.njit(fastmath=True, _nrt=False)
def _pop(keys: Array, slots: Array, size: int) -> None:
    key, slot, at = keys[size], slots[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= key:
            break
        keys[at], slots[at], at = keys[child], slots[child], child
    keys[at], slots[at] = key, slot


@numba.njit(fastmath=True)
def _advance(
    own: Array, cross: Array, gap: float, heap: tuple, counts: Array, best: float, steps: int
) -> float:
    """Rates are compared as products of 1 + SINR, which saves the logarithms."""
    keys, slots, corners, depths, spare = heap
    links, margin = len(own), 2.0**gap
    low, base = np.empty(links), np.empty(links)
    size, used, spares, done = counts
    for _ in range(steps):
        if not size or keys[0] <= best * margin:
            break
        slot, size, done = slots[0], size - 1, done + 1
        _pop(keys, slots, size)
        spare[spares], spares = slot, spares + 1
        depth, axis = depths[slot] + 1, depths[slot] % links
        width = 0.5 ** (depths[slot] // links + 1)
        base[:] = 1.0
        for j in range(links):
            low[j] = corners[slot, j]
            if low[j]:
                for k in range(links):
                    base[k] += cross[j, k] * low[j]
        for side in range(2):
            low[axis] += side * width
            bound, value = 1.0, 1.0
            for k in range(links):
                base[k] += side * width * cross[axis, k]
                slope = own[k] / base[k]
                bound *= 1 + slope * (low[k] + (width if k <= axis else 2 * width))
                value *= 1 + slope * low[k]
            best = max(best, value)
            if bound > best * margin:
                if spares:
                    slot, spares = spare[spares - 1], spares - 1
                else:
                    slot, used = used, used + 1
                for k in range(links):
                    corners[slot, k] = low[k]
                depths[slot] = depth
                _push(keys, slots, size, bound, slot)
                size += 1
    counts[0], counts[1], counts[2], counts[3] = size, used, spares, done
    return best


def solve(gains: Array, gap: float, limit: float) -> tuple[float, float, int]:
    """The sum rate and its bound in bits, and the iterations.

    `gains` [transmitter, receiver] are at full power, over the noise.
    """
    deadline, links, room, steps = time.perf_counter() + limit, len(gains), 60_000_000, 200_000
    keys, slots, depths, spare = np.empty(room), *np.zeros((3, room), dtype=np.int32)
    heap = keys, slots, np.zeros((room, links), dtype=np.float32), depths, spare
    own, cross = gains.diagonal().copy(), np.ascontiguousarray(gains * (1 - np.eye(links)))
    counts, best, keys[0] = np.array([1, 1, 0, 0]), 1.0, np.prod(1 + own)
    while time.perf_counter() < deadline and counts[1] + steps < room:
        best = _advance(own, cross, gap, heap, counts, best, steps)
        if not counts[0] or keys[0] <= best * 2**gap:
            return math.log2(best), math.log2(best) + gap, int(counts[3])
    return math.log2(best), math.log2(keys[0]), int(counts[3])
