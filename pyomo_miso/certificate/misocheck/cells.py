"""Lemma 22: a ceiling on the bracket of a user in an uplink.

The bracket is the most of

    weight f(g) - gain_price c + earning x + share_price / (x + shift),

over the ranges of x, c and g, with g <= x c. The range of x is halved into cells until each cell's
ceiling is close to the highest value that is known.
"""

from typing import NamedTuple

import numpy as np

from .functions import Functions, peak
from .rounding import MARGIN, TINY, Array, add_up, times

_MOST_HALVINGS = 200
_MOST_CELLS = 500_000
_NEWTON_STEPS = 8
_HIGHEST_RATE = 230.0  # that of an SINR of 1e100


class Brackets(NamedTuple):
    """Some brackets that have one function f. Each array is [bracket]."""

    lower: Array  # of x
    upper: Array
    least_gain: Array
    most_gain: Array
    floor: Array  # of g
    top: Array
    weight: Array
    gain_price: Array
    earning: Array
    share_price: Array
    shift: Array

    def only(self, brackets: Array) -> "Brackets":
        return Brackets(*(column[brackets] for column in self))


X, INTERCEPT, REST = range(3)
"""The rows of some *knots*. At its x, a bracket is at most intercept + rest."""


def ceilings(function: Functions, brackets: Brackets, accuracy: float) -> Array:
    """Return an upper bound on each bracket, to a relative accuracy. `function` holds only f."""
    owner = np.arange(len(brackets.lower))
    left, right = (_knots(function, brackets, x) for x in (brackets.lower, brackets.upper))
    known = np.where(left[X] > 0, left[INTERCEPT] + left[REST], -np.inf)
    np.maximum(known, right[INTERCEPT] + right[REST], out=known)
    found = np.full(len(owner), -np.inf)
    for halvings in range(_MOST_HALVINGS + 1):
        ceiling = _ceilings_of_cells(
            brackets.share_price[owner], brackets.shift[owner], left, right
        )
        size = abs(known) + brackets.gain_price * brackets.least_gain
        is_rough = ceiling > (known + accuracy * size)[owner]
        is_rough &= halvings < _MOST_HALVINGS and len(owner) < _MOST_CELLS
        np.maximum.at(found, owner[~is_rough], ceiling[~is_rough])
        owner, left, right = owner[is_rough], left[:, is_rough], right[:, is_rough]
        if not len(owner):
            break
        own = brackets.only(owner)
        middle = _knots(function, own, _halfway(left[X], right[X], own.most_gain))
        np.maximum.at(known, owner, middle[INTERCEPT] + middle[REST])
        owner, left, right = (
            np.tile(owner, 2),
            np.hstack([left, middle]),
            np.hstack([middle, right]),
        )
    return found


def _halfway(left: Array, right: Array, gain: Array) -> Array:
    """Return the x that halves log(1 + gain x). Any x between the two would do."""
    product = (1 + gain * left) * (1 + gain * right)
    return np.clip((left + right + gain * left * right) / (1 + np.sqrt(product)), left, right)


def _knots(function: Functions, brackets: Brackets, x: Array) -> Array:
    """Return the knots at x. Any line over weight f would do, and this one loses nothing."""
    least, most, price = brackets.least_gain, brackets.most_gain, brackets.gain_price

    def slope_at(g: Array) -> Array:
        slope = times(brackets.weight, function.slope(g[:, None])[:, 0])
        return np.where(g < brackets.top, slope, 0.0)

    slope = np.divide(price, x, out=np.zeros(len(x)), where=x > 0)
    slope = np.maximum(slope, slope_at(np.maximum(x * most, brackets.floor)))
    slope = np.minimum(slope, np.where(x * least > brackets.floor, slope_at(x * least), np.inf))
    intercept, slope = _line(function, brackets, np.where(x > 0, slope, 0.0))
    net_price = slope * x * (1 + MARGIN) - price
    parts = [
        net_price * np.where(net_price > 0, most, least),
        brackets.earning * x,
        brackets.share_price / (x + brackets.shift),
    ]
    return np.array([x, intercept, add_up(parts)])


def _line(function: Functions, brackets: Brackets, slope: Array) -> tuple[Array, Array]:
    """Return the intercept and the slope of a line over weight f, of about the given slope.

    Lemma 1 finds one for any function. A tangent is far quicker, if one knows where to put it.
    """
    weight, floor, top = brackets.weight, brackets.floor, brackets.top
    touching = _TOUCHING.get(function.name[0])
    if touching is None:
        columns = (column[:, None] for column in (weight, slope, floor, top))
        return peak(function, *columns)[:, 0], slope
    rate = touching(np.log(slope + TINY) - np.log(weight + TINY), function.parameter[0])
    g = np.clip(np.expm1(np.clip(rate, TINY, _HIGHEST_RATE)), floor, top)
    tangent = times(weight, function.slope(g[:, None])[:, 0])
    slope = np.where(g < top, np.maximum(slope, tangent), slope)
    slope = np.where(g > floor, np.minimum(slope, tangent), slope)
    return add_up([weight * function.value_up(g[:, None])[:, 0], -slope * g]), slope


def _fair_rate_at(log_slope: Array, a: float) -> Array:
    """Solve r + a log r = -log_slope by Newton's method, in log r."""
    logarithm = np.minimum(-log_slope / a, np.log(np.maximum(-log_slope, 1.0)))
    for _ in range(_NEWTON_STEPS):
        rate = np.exp(logarithm)
        logarithm -= (rate + a * logarithm + log_slope) / (rate + a)
    return np.exp(logarithm)


_TOUCHING = {"rate": lambda log_slope, a: -log_slope, "fair rate": _fair_rate_at}
"""For two concave functions, about the log(1 + g) at which their slope has a given logarithm."""


def _ceilings_of_cells(share_price: Array, shift: Array, left: Array, right: Array) -> Array:
    """A cell that starts at zero takes the line of its right end for both ends."""
    intercept = np.where(left[X] > 0, left[INTERCEPT], right[INTERCEPT])
    squared_roots = (np.sqrt(left[X]) + np.sqrt(right[X])) ** 2
    bulge = np.divide(right[X] - left[X], squared_roots, out=0 * left[X], where=left[X] > 0)
    sag = share_price * (right[X] - left[X]) / ((left[X] + shift) * (right[X] + shift))
    sag *= np.minimum(left[X] / (left[X] + shift), 1.0)
    error = np.maximum(add_up([right[INTERCEPT], -intercept, -sag]), 0.0) * bulge
    at_left = add_up([intercept, left[REST], error])
    return np.maximum(at_left, add_up([right[INTERCEPT], right[REST], error]))
