"""Functions that a file gives as tables of points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .rounding import HUGE, TINY, Array
from .verdict import need


@dataclass(frozen=True)
class Table:
    """The function that is linear between these points, and constant beyond the last one."""

    knots: Array  # [point] rising from zero
    heights: Array  # [point] from zero, and never falling

    @cached_property
    def slopes(self) -> Array:
        """[point] That of the segment which starts there."""
        return np.append(np.diff(self.heights) / np.diff(self.knots), 0.0)

    def check(self) -> None:
        """Reject the table unless it rises from the origin, first convex and then concave."""
        points = np.array([self.knots, self.heights])
        need(len(self.knots) >= 2 and not points[:, 0].any(), "a table does not start at zero")
        need((points == 0) | (points >= TINY) & (points <= HUGE), "a table has an extreme number")
        need(np.diff(self.knots) > 0, "the knots of a table are out of order")
        need(self.slopes >= 0, "a table falls")
        changes = np.diff(self.slopes)
        steepest = self.slopes.argmax()
        in_shape = (changes[:steepest] >= 0).all() and (changes[steepest:] <= 0).all()
        need(in_shape, "a table is not convex and then concave")

    def value(self, g: Array, _: float = 0.0) -> Array:
        """Return f(g)."""
        return np.interp(g, self.knots, self.heights)

    def slope(self, g: Array, _: float = 0.0) -> Array:
        """Return the slope just right of g, or infinity on the convex part."""
        segment = np.searchsorted(self.knots, g, side="right") - 1
        return np.where(segment < self._steepest, np.inf, self.slopes[segment])

    @cached_property
    def _steepest(self) -> int:
        return int(self.slopes.argmax())
