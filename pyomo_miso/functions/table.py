"""A piecewise-linear function, which the reader makes of any other function of one variable."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number

KNOT, HEIGHT, SLOPE, SMOOTH_SLOPE, CURVATURE, HEAD = range(6)
"""The rows of a table. The three of slopes are those of the segment that starts at the knot."""
LAST, STEEPEST = range(2)
"""What the row HEAD holds: the places of the last knot, and of the first steepest segment."""
_JUST_CONCAVE = -1e-300


class Table(Function):
    """f interpolates between knots, from f(0) = 0, and is constant beyond the last one.

    Its slopes first rise and then fall. Its parameter `a` is no number, but an array [row, knot].
    The bounds use f itself. `slopes` describes a smooth curve near f, and only guides the search.
    """

    name = "table"

    @staticmethod
    def concave(a: Array) -> bool:
        return bool(a[HEAD, STEEPEST] == 0)

    @staticmethod
    def value(g: Number, a: Array) -> Number:
        within = np.minimum(np.maximum(g, 0.0), a[KNOT, int(a[HEAD, LAST])])
        k = np.searchsorted(a[KNOT], within, side="right") - 1
        return a[HEIGHT][k] + a[SLOPE][k] * (within - a[KNOT][k])

    @staticmethod
    def slopes(g: Number, a: Array) -> tuple[Number, Number]:
        end = a[KNOT, int(a[HEAD, LAST])]
        within = np.minimum(np.maximum(g, 0.0), end)
        k = np.searchsorted(a[KNOT], within, side="right") - 1
        slope = a[SMOOTH_SLOPE][k] + a[CURVATURE][k] * (within - a[KNOT][k])
        return slope * (g <= end), a[CURVATURE][k]

    @staticmethod
    def best(price: float, a: Array) -> float:
        low = int(a[HEAD, STEEPEST])  # becomes the first segment from there on that is no steeper
        high = int(a[HEAD, LAST])
        while low < high:
            middle = (low + high) // 2
            if a[SLOPE, middle] > price:
                low = middle + 1
            else:
                high = middle
        return float(a[KNOT, low])

    @staticmethod
    def inverse(value: float, a: Array) -> float:
        k = int(np.searchsorted(a[HEIGHT, : int(a[HEAD, LAST])], value)) - 1
        return 0.0 if k < 0 else float(a[KNOT, k] + (value - a[HEIGHT, k]) / a[SLOPE, k])


def make_table(knots: Array, heights: Array) -> Array:
    """Return the parameter [row, knot] of the function through these points, at least two."""
    count = len(knots)
    widths = np.diff(knots)
    slopes = np.diff(heights) / widths
    steepest = int(slopes.argmax())
    across_knots = (heights[2:] - heights[:-2]) / (knots[2:] - knots[:-2])
    smooth = np.concatenate([slopes[:1], across_knots, slopes[-1:]])
    curvature = np.append(np.diff(smooth) / widths, 0.0)
    # The sign of the curvature is how the search tells the concave part from the convex one.
    curvature[:steepest] = np.maximum(curvature[:steepest], 0.0)
    curvature[steepest:] = np.minimum(curvature[steepest:], _JUST_CONCAVE)
    table = np.array([knots, heights, np.append(slopes, 0.0), smooth, curvature, np.zeros(count)])
    table[HEAD, [LAST, STEEPEST]] = count - 1, steepest
    return table


def stacked(tables: list[Array]) -> Array:
    """Return tables as one array [table, row, knot]. The shorter ones get knots at infinity."""
    width = max((table.shape[1] for table in tables), default=2)
    found = np.zeros((len(tables), HEAD + 1, width))
    found[:, KNOT] = np.inf
    for padded, table in zip(found, tables, strict=True):
        padded[:, : table.shape[1]] = table
    return found


def points_of(table: Array) -> tuple[Array, Array]:
    """Return the knots and the heights of a table [row, knot], without any padding."""
    count = int(table[HEAD, LAST]) + 1
    return table[KNOT, :count], table[HEIGHT, :count]
