"""The store of open nodes."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.search.nodes import Batch

_FRONT_BATCHES = 16
"""The front is refilled with at least this many batches, and with more as the tree grows."""


class OpenNodes:
    """Hands out the nodes with the highest bounds.

    Rows never move. A step looks only at the *front*, whose bounds are at least a threshold; the
    others wait under it until the front runs out.
    """

    def __init__(self, root: Batch) -> None:
        self._axes = root.lower.shape[1]
        self._rows = np.column_stack(root)
        self.count = 1
        self.row_bytes = self._rows[0].nbytes
        self._free = np.zeros(0, dtype=int)
        self._used = 1
        self._front = np.zeros(1, dtype=int)
        self._bounds = root.bound.copy()
        self._waiting: list[tuple[Array, Array]] = []  # rows and their bounds
        self._threshold = -np.inf
        self._highest_waiting = -np.inf
        self._highest: float | None = None  # known until the next change

    @property
    def bytes_needed(self) -> int:
        """What the table takes while it grows next."""
        return 3 * self.count * self.row_bytes

    def highest(self) -> float:
        if self._highest is None:
            self._highest = float(self._bounds.max(initial=self._highest_waiting))
        return self._highest

    def add(self, rows: Array) -> None:
        reused = self._free[: len(rows)]
        self._free = self._free[len(rows) :]
        end = self._used + len(rows) - len(reused)
        if end > len(self._rows):
            grown = np.empty((2 * end, rows.shape[1]))
            grown[: self._used] = self._rows[: self._used]
            self._rows = grown
        places = np.concatenate([reused, np.arange(self._used, end)])
        self._used = end
        self._rows[places] = rows
        self._sort_in(places, rows[:, 0])
        self.count += len(rows)
        self._highest = None

    def _sort_in(self, places: Array, bounds: Array) -> None:
        if self._threshold > -np.inf and (low := bounds < self._threshold).any():
            self._waiting.append((places[low], bounds[low]))
            self._highest_waiting = max(self._highest_waiting, bounds[low].max())
            places = places[~low]
            bounds = bounds[~low]
        self._front = np.concatenate([self._front, places])
        self._bounds = np.concatenate([self._bounds, bounds])

    def _refill(self, size: int) -> None:
        parts = [(self._front, self._bounds), *self._waiting]
        places, bounds = (np.concatenate(column) for column in zip(*parts, strict=True))
        rest = len(bounds) - size
        self._threshold = np.partition(bounds, rest)[rest] if rest > 0 else -np.inf
        self._front = places[:0]
        self._bounds = bounds[:0]
        self._waiting = []
        self._highest_waiting = -np.inf
        self._sort_in(places, bounds)

    def take(self, most: int) -> Batch:
        size = max(_FRONT_BATCHES * most, int(np.sqrt(_FRONT_BATCHES * most * self.count)))
        if (self._waiting and len(self._front) < most) or len(self._front) > 4 * size:
            self._refill(size)
        left = max(len(self._front) - most, 0)
        if left:
            order = np.argpartition(self._bounds, left)
            self._front, self._bounds = self._front[order], self._bounds[order]
        places = self._front[left:]
        self._front = self._front[:left]
        self._bounds = self._bounds[:left]
        self._free = np.concatenate([self._free, places])
        self.count -= len(places)
        self._highest = None
        rows = self._rows[places]
        a = 2 + self._axes
        b = 2 + 2 * self._axes
        return Batch(
            bound=rows[:, 0],
            origin=rows[:, 1],
            lower=rows[:, 2:a],
            upper=rows[:, a:b],
            multipliers=rows[:, b:],
        )
