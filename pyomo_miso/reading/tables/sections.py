"""Write a piecewise-linear function as a sum of tables that the link form can hold.

Each table starts at the origin, rises, and is first convex and then concave. Whatever is lost by
cleaning up rounding noise is measured, and is added to a constant.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array

MOST_SECTIONS = 8


class Section(NamedTuple):
    """The function height_unit * T(x / knot_unit), for the table T of these points."""

    knots: Array  # [point]
    heights: Array  # [point]
    knot_unit: float  # about where it has risen halfway; a power of two, like the other
    height_unit: float


def rises_and_falls(heights: Array) -> tuple[Array, Array, float]:
    """Return the summed rises and the summed falls up to each point, and their rounding error."""
    steps = np.diff(heights, prepend=heights[0])
    rises = np.cumsum(np.maximum(steps, 0.0))
    falls = np.cumsum(np.maximum(-steps, 0.0))
    error = abs(heights[0] + rises - falls - heights).max()
    return rises, falls, float(error + 4 * EPS * (abs(heights[0]) + rises[-1] + falls[-1]))


def sections_of(knots: Array, heights: Array, tolerance: float) -> tuple[list[Section], float]:
    """Return sections and a constant whose sum is at least the function through these points.

    Args:
        knots: [point] at least zero, and never falling.
        heights: [point] from zero, and never falling.
        tolerance: A change of the heights by less than this does not matter.
    """
    if heights[-1] <= tolerance:
        return [], float(heights[-1])
    knots, heights = _from_origin(knots, heights)
    x, y = _thinned(knots, heights, tolerance / 4)
    chords = y[:-2] + (y[2:] - y[:-2]) * ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
    bulge = np.pad(y[1:-1] - chords, 1)  # it is positive at a concave knot
    clear = np.flatnonzero(abs(bulge) > tolerance / 16)
    convex = bulge[clear] < 0
    starts = [0, *clear[1:][convex[1:] & ~convex[:-1]]]
    sections = []
    total = np.zeros(len(knots))
    for start, end in zip(starts, [*starts[1:], len(x) - 1], strict=True):
        turning = x[clear[convex & (clear >= start) & (clear < end)]].max(initial=0.0)
        own = _from_origin(x[start : end + 1], y[start : end + 1] - y[start])
        own = _in_shape(*own, turning)
        if own[1][-1] > 0:
            total += np.interp(knots, *own)
            sections.append(_scaled(*own))
    return sections, float(max((heights - total).max(), 0.0) + 16 * EPS * heights[-1])


def _from_origin(knots: Array, heights: Array) -> tuple[Array, Array]:
    """Put the origin first. Of points at the same knot, the highest stays."""
    last = (np.diff(knots, append=math.inf) > 0) & (knots > 0)
    return np.append(0.0, knots[last]), np.append(0.0, heights[last])


def _thinned(knots: Array, heights: Array, quantum: float) -> tuple[Array, Array]:
    """Leave out points that hardly rise, since their slopes would be rounding noise."""
    steps = np.floor(heights / quantum)
    kept = (np.diff(steps, prepend=-1) > 0) | (np.diff(steps, append=steps[-1]) > 2)
    return knots[kept], heights[kept]


def _in_shape(knots: Array, heights: Array, turning: float) -> tuple[Array, Array]:
    """Leave out points until the slopes rise up to the knot `turning`, and fall from there."""
    while True:
        changes = np.diff(np.diff(heights) / np.diff(knots))
        wrong = np.where(knots[1:-1] <= turning, changes < 0, changes > 0)
        if not wrong.any():
            return knots, heights
        kept = np.pad(~wrong, 1, constant_values=True)
        knots, heights = knots[kept], heights[kept]


def _scaled(knots: Array, heights: Array) -> Section:
    halfway = knots[np.searchsorted(heights, heights[-1] / 2)]
    knot_unit, height_unit = (2.0 ** math.floor(math.log2(x)) for x in (halfway, heights[-1]))
    return Section(knots / knot_unit, heights / height_unit, knot_unit, height_unit)
