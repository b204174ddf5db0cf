"""Branch-reduce-and-bound in rate space, after Bjornson and Jorswieck, for a broadcast channel.

A box of rates is halved along its longest edge, reduced against the incumbent and its bound, and
bounded by bisection along its diagonal. Each test is a second-order cone program on Clarabel.
"""

import heapq
import itertools
import time

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array

BISECTIONS = 1
"""Of 1, 2, 3 and 5 steps a box, 1 left the smallest gap in a given time."""


class Region:
    """Whether rates are achievable: the least norm of beams that reach them is within budget."""

    def __init__(self, H: Array, power: float) -> None:
        users, antennas = H.shape
        count, self._reach = 2 * users * antennas, power**0.5
        blocks = []  # the last unknown is the norm
        for k, h in enumerate(H):
            parts = np.kron(np.eye(users), [h.conj().view(float), (1j * h.conj()).view(float)])
            others = np.delete(parts, [2 * k, 2 * k + 1], axis=0)
            blocks.append(np.pad(np.vstack([parts[2 * k], others]), ((0, 1), (0, 1))))
        self._blocks, self._norm = blocks, np.roll(np.eye(count + 1), 1, axis=0)
        self._cost, self._zero = np.eye(count + 1)[-1], csc_matrix((count + 1, count + 1))
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False

    def holds(self, rates: Array) -> bool:
        rows, right = [self._norm], [np.zeros(len(self._norm))]
        for block, rate in zip(self._blocks, rates, strict=True):
            if rate > 1e-12:
                rows.append(np.vstack([block[0], block[1:] * np.sqrt(2**rate - 1)]))
                right.append(np.eye(len(block))[-1] * np.sqrt(2**rate - 1))
        cones = [clarabel.SecondOrderConeT(len(block)) for block in rows]
        answer = clarabel.DefaultSolver(
            self._zero,
            self._cost,
            csc_matrix(-np.vstack(rows)),
            np.concatenate(right),
            cones,
            self._settings,
        ).solve()
        return "Solved" in str(answer.status) and answer.obj_val <= self._reach


def solve(H: Array, power: float, gap: float, limit: float) -> tuple[float, float]:
    """The best sum rate and the bound, in bits. WMMSE gives the first incumbent."""
    deadline, region, serial = time.perf_counter() + limit, Region(H, power), itertools.count()
    best, alone = miso.wmmse(H, power).value, np.log2(1 + power * (abs(H) ** 2).sum(1))
    boxes = [(-alone.sum(), next(serial), np.zeros(len(H)), alone)]
    while boxes and -boxes[0][0] > best + gap and time.perf_counter() < deadline:
        key, _, bottom, top = heapq.heappop(boxes)
        half = np.eye(len(H))[np.argmax(top - bottom)] * (top - bottom) / 2
        for low, high in ((bottom, top - half), (bottom + half, top)):
            if high.sum() <= best + gap:
                continue
            low = np.maximum(low, high - (high.sum() - best - gap))
            high = np.minimum(high, low + (-key - low.sum()))
            if (low > high).any() or not region.holds(low):
                continue
            inside, outside = low, high
            for _ in range(BISECTIONS):
                trial = (inside + outside) / 2
                inside, outside = (trial, outside) if region.holds(trial) else (inside, trial)
            best = max(best, inside.sum())
            heapq.heappush(
                boxes, (max(key, (high - outside).min() - high.sum()), next(serial), low, high)
            )
    return best, max(best + gap, -boxes[0][0] if boxes else 0.0)
