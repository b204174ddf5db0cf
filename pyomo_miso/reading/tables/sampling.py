"""Bound a function from above by a piecewise-linear one.

On a cell of width h, a function lies within h^2 / 8 max |f''| of its chord, and also within its own
range there. Interval arithmetic gives both. Cells are divided until the lesser is small, and then
all points are lifted by it. So the bound is true even where the accuracy is not reached.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import check_time
from pyomo_miso.reading.tables.intervals import Enclosure, Interval

_MOST_PIECES = 16
"""A cell is divided into at most this many in one round."""
_ROUNDS = 24
_MOST_WORK = 600_000
"""No further round begins once the rounds would have had this many knots in all."""
_OCTAVES = 200
"""The first knots reach this many octaves under a finite range, or either way in an endless one."""


class Accuracy(NamedTuple):
    """A cell may be off by relative * (its values + least * the function's whole rise)."""

    relative: float
    least: float


class Samples(NamedTuple):
    """Points whose interpolation is at least the function, also beyond the last of them."""

    knots: Array  # [point]
    heights: Array  # [point]
    tolerance: float  # the least error that was aimed at, or else the rounding of the heights


def sample(
    function: Callable[[Enclosure], Enclosure],
    lower: float,
    upper: float,
    accuracy: Accuracy,
    running_maximum: bool,
) -> Samples | None:
    """Return the samples of a function, or None if it is not finite on its whole range.

    Args:
        function: It maps the enclosure of the variable to its own.
        lower: The finite lower end of the variable's range.
        upper: The upper end, which may be infinite.
        accuracy: What to aim at.
        running_maximum: Whether to sample the largest value up to each point instead.
    """
    knots = _first_knots(lower, upper)
    work = 0
    for turn in range(_ROUNDS + 1):
        check_time()
        points = function(Enclosure(Interval(knots, knots))).value
        heights = points.upper
        if not np.isfinite([points.lower, heights]).all():
            return None
        cells = function(Enclosure.of_variable(knots[:-1], knots[1:]))
        by_curvature = np.diff(knots) ** 2 / 8 * cells.curvature.size
        error = np.fmin(by_curvature, cells.value.upper - cells.value.lower)
        if running_maximum:
            heights = np.maximum.accumulate(heights)
            catches_up = points.upper[:-1] < heights[:-1]  # the maximum has a kink in such a cell
            error = np.maximum(error, np.diff(heights) * catches_up)
            error[cells.value.upper <= heights[:-1]] = 0.0

        # Lifting by a part of the values keeps their shape only if they all have one sign.
        sign = 1.0 if heights.min() >= 0 else -1.0 if heights.max() <= 0 else 0.0
        covered = accuracy.relative * abs(sign) * np.minimum(abs(heights[:-1]), abs(heights[1:]))
        rounding = 2 * float((points.upper - points.lower).min())
        least = accuracy.relative * np.ptp(heights) * (accuracy.least if sign else 0.3)
        least = max(least, rounding, 1e-100)
        pieces = np.ceil(np.sqrt(error / (covered + least))).clip(1, _MOST_PIECES).astype(int)
        work += pieces.sum()
        if turn == _ROUNDS or pieces.max(initial=1) == 1 or work > _MOST_WORK:
            break
        knots = _divided(knots, pieces)

    lift = (error - covered).max(initial=0.0)
    heights = heights * (1 + sign * accuracy.relative) + lift
    if upper == math.inf:
        beyond = function(Enclosure.of_variable(knots[-1:], np.array([upper]))).value.upper
        heights[-1] = max(heights[-1], beyond[0])
    tolerance = max(least, float((points.upper - points.lower).max()))
    return Samples(knots, heights, tolerance) if np.isfinite(heights).all() else None


def _first_knots(lower: float, upper: float) -> Array:
    """They are even in the logarithm, as the function may have its features at any scale."""
    octaves = 2.0 ** np.arange(-_OCTAVES, _OCTAVES if upper == math.inf else 0)
    if upper == math.inf:
        return np.unique(np.append(lower, lower + octaves))
    parts = np.append(octaves, np.arange(32) / 32)
    return np.unique(np.append(lower + (upper - lower) * parts, upper))


def _divided(knots: Array, pieces: Array) -> Array:
    cell = np.repeat(np.arange(len(pieces)), pieces)
    place = np.arange(len(cell)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.unique(np.append(knots[cell] + np.diff(knots)[cell] * (place / pieces[cell]), knots))
