"""The Lagrangian bound of a link problem, once each signal has its price.

These are plain loops over floats, so that the conic backends run them in Python and the native
backend compiles the very same code. docs/method.md derives them.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.links.functions import best, slopes, value

SUM_ROUNDING = 1e-12
"""Allowance for rounding in a sum, relative to the size of its terms."""


class Terms(NamedTuple):
    """The data of the brackets on one box.

    A level's bracket is lam i plus, for each of its links, the most of w f(g) - m g (1 + i). A
    scalar's is the most of w f(x) - m x.
    """

    first_link: Array  # [level + 1]
    kind: Array  # [variable]
    parameter: Array  # [variable]
    weight: Array  # [variable] w
    price: Array  # [variable] m
    floor: Array  # [variable]
    top: Array  # [variable]
    cap: Array  # [link] the largest signal
    follows: Array  # [link] whether g <= cap / (1 + i) keeps the bracket convex in i
    level_price: Array  # [level] lam
    axes: Array  # the variables whose ranges follow the levels' in a box
    binary: Array  # [variable]
    bent: Array  # [variable] whether its function is not concave
    knee: Array  # [variable] up to here, a chord from its floor is its concave envelope
    chord: Array  # [variable] the slope of that


def set_box(terms: Terms, floor: Array, top: Array, lower: Array, upper: Array) -> None:
    """Give the variables their ranges within a box."""
    levels = len(terms.level_price)
    for v in range(len(floor)):
        terms.floor[v], terms.top[v] = floor[v], top[v]
    for k in range(levels):
        for t in range(terms.first_link[k], terms.first_link[k + 1]):
            terms.top[t] = min(top[t], terms.cap[t] / (1 + lower[k]))
    for axis in range(levels, len(lower)):
        v = terms.axes[axis - levels]
        low, high = max(terms.floor[v], lower[axis]), min(terms.top[v], upper[axis])
        if terms.binary[v]:
            low, high = np.ceil(low), np.floor(high)
        terms.floor[v], terms.top[v] = low, max(high, low)
    set_knees(terms)


def set_knees(terms: Terms) -> None:
    """Find where the chord from the floor touches each function that is not concave."""
    for v in terms.axes:
        if terms.bent[v]:
            kind, a, floor = terms.kind[v], terms.parameter[v], terms.floor[v]
            low, high, start = floor, max(terms.top[v], floor), value(kind, floor, a)
            for _ in range(30):
                g = math.sqrt((1 + low) * (1 + high)) - 1
                slope, bend = slopes(kind, g, a)
                if bend >= 0 or slope * (g - floor) > value(kind, g, a) - start:
                    low = g
                else:
                    high = g
            terms.knee[v] = high * (1 + 1e-12) if low > floor else -math.inf
            terms.chord[v] = (value(kind, high, a) - start) / (high - floor + 1e-300)


def envelope(terms: Terms, v: int, g: float) -> float:
    """The concave envelope of variable v's function over its range."""
    if g < terms.knee[v]:
        start = value(terms.kind[v], terms.floor[v], terms.parameter[v])
        return start + terms.chord[v] * (g - terms.floor[v])
    return value(terms.kind[v], g, terms.parameter[v])


def highest(terms: Terms, t: int, base: float) -> float:
    """The top of link t's SINR range where noise and interference are `base`."""
    return max(terms.cap[t] / base if terms.follows[t] else terms.top[t], terms.floor[t])


def best_within(kind: int, a: float, weight: float, price: float, low: float, high: float) -> float:
    """The g in [low, high] that maximises weight f(g) - price g."""
    if price <= 0:
        return high
    return min(max(best(kind, price / weight, a), low), high) if weight > 0 else low


def peak(
    kind: int, a: float, weight: float, price: float, low: float, high: float
) -> tuple[float, float]:
    """That maximum, and the size of its terms."""
    g = best_within(kind, a, weight, price, low, high)
    worth = weight * value(kind, g, a) if weight > 0 else 0.0
    return worth - price * g, abs(worth) + abs(price * g)


def sized_bracket(terms: Terms, k: int, level: float) -> tuple[float, float]:
    """Level k's bracket, which is convex in the level, and the size of its terms."""
    total = size = terms.level_price[k] * level
    for t in range(terms.first_link[k], terms.first_link[k + 1]):
        part, own = peak(
            terms.kind[t],
            terms.parameter[t],
            terms.weight[t],
            terms.price[t] * (1 + level),
            terms.floor[t],
            highest(terms, t, 1 + level),
        )
        if terms.bent[t]:  # the floor is a second local maximum
            at_floor = terms.weight[t] * value(terms.kind[t], terms.floor[t], terms.parameter[t])
            part = max(part, at_floor - terms.price[t] * (1 + level) * terms.floor[t])
        total, size = total + part, size + own
    return total, size


def bracket(terms: Terms, k: int, level: float) -> float:
    """Level k's bracket, raised by its rounding error."""
    total, size = sized_bracket(terms, k, level)
    return total + SUM_ROUNDING * size


def bracket_sum(terms: Terms, lower: Array, upper: Array) -> float:
    """The most that all brackets reach on a box; inf if that is no number."""
    total = 0.0
    for k in range(len(terms.level_price)):
        at_lower, at_upper = bracket(terms, k, lower[k]), bracket(terms, k, upper[k])
        if not (at_lower < math.inf and at_upper < math.inf):
            return math.inf
        total += max(at_lower, at_upper)
    for v in range(len(terms.cap), len(terms.kind)):
        part, size = peak(
            terms.kind[v],
            terms.parameter[v],
            terms.weight[v],
            terms.price[v],
            terms.floor[v],
            terms.top[v],
        )
        total += part + SUM_ROUNDING * size
    return total if total < math.inf else math.inf
