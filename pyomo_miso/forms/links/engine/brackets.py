"""The Lagrangian bound of a link problem, once each signal has its price.

A level's *bracket* is lam i plus, for each of its links, the most of w f(g) - m (1 + i) g. A
scalar's bracket is the most of w f(x) - m x. A level with the time share x adds x times
its bracket, so that bracket lowers the price of x. docs/method.md derives all this.

These are plain loops over floats, so that the conic backends run them in Python and the native
backend compiles the very same code. Throughout, k is a level, t a link and v any variable.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.functions import best, slopes, value

SUM_ROUNDING = 1e-12
"""The allowance for rounding in a sum, relative to the size of its terms."""
_KNEE_BISECTIONS = 30


class Brackets(NamedTuple):
    """The data of all brackets on one box. It is a workspace, whose arrays are overwritten."""

    # These are the problem's own.
    first_link: Array  # [level + 1]
    kind: Array  # [variable]
    parameter: Array  # [variable]
    tables: Array  # [table, row, knot]
    share: Array  # [level]
    binary: Array  # [variable]
    nonconcave: Array  # [variable]
    axes: Array  # the variables whose ranges follow those of the levels in a box
    # These come from the multipliers.
    level_price: Array  # [level] lam
    weight: Array  # [variable] w
    price: Array  # [variable] m
    earned: Array  # [variable] for a time share, the sum of its levels' brackets
    # These come from the ranges and the box.
    cap: Array  # [link] its largest signal
    moving_cap: Array  # [link] whether its top is cap / (1 + i), in place of `top`
    floor: Array  # [variable]
    top: Array  # [variable]
    knee: Array  # [variable] up to here, its concave envelope is a chord from its floor
    chord: Array  # [variable] the slope of that chord


def set_box(brackets: Brackets, floor: Array, top: Array, lower: Array, upper: Array) -> None:
    """Give the variables their ranges within a box.

    Args:
        brackets: The workspace to write to.
        floor: [variable] the least values in any box.
        top: [variable] the largest values in any box.
        lower: [axis] the box's lower corner.
        upper: [axis] its upper corner.
    """
    levels = len(brackets.level_price)
    for v in range(len(floor)):
        brackets.floor[v] = floor[v]
        brackets.top[v] = top[v]
    for k in range(levels):
        for t in range(brackets.first_link[k], brackets.first_link[k + 1]):
            brackets.top[t] = min(top[t], brackets.cap[t] / (1 + lower[k]))
    for axis in range(levels, len(lower)):
        v = brackets.axes[axis - levels]
        low = max(brackets.floor[v], lower[axis])
        high = min(brackets.top[v], upper[axis])
        if brackets.binary[v]:
            low = np.ceil(low)
            high = np.floor(high)
        brackets.floor[v] = low
        brackets.top[v] = max(high, low)
    set_knees(brackets)


def set_knees(brackets: Brackets) -> None:
    """Find where the chord from its floor touches each nonconcave function, and write that."""
    for v in brackets.axes:
        if not brackets.nonconcave[v]:
            continue
        floor = brackets.floor[v]
        at_floor = value(brackets, v, floor)
        low = floor
        high = max(brackets.top[v], floor)
        for _ in range(_KNEE_BISECTIONS):
            g = math.sqrt((1 + low) * (1 + high)) - 1
            slope, curvature = slopes(brackets, v, g)
            if curvature >= 0 or slope * (g - floor) > value(brackets, v, g) - at_floor:
                low = g
            else:
                high = g
        brackets.knee[v] = high * (1 + 1e-12) if low > floor else -math.inf
        brackets.chord[v] = (value(brackets, v, high) - at_floor) / (high - floor + 1e-300)


def envelope(brackets: Brackets, v: int, g: float) -> float:
    """Return the concave envelope of variable v's function over its range, at g."""
    if g < brackets.knee[v]:
        floor = brackets.floor[v]
        return value(brackets, v, floor) + brackets.chord[v] * (g - floor)
    return value(brackets, v, g)


def highest(brackets: Brackets, t: int, noise: float) -> float:
    """Return the top of link t's SINR range, where noise and interference sum to `noise`."""
    top = brackets.cap[t] / noise if brackets.moving_cap[t] else brackets.top[t]
    return max(top, brackets.floor[t])


def maximiser(brackets: Brackets, v: int, price: float, high: float) -> float:
    """Return the g from variable v's floor to `high` that maximises w f(g) - price g.

    For a nonconcave function, this is the maximiser on the concave part.
    """
    low = brackets.floor[v]
    weight = brackets.weight[v]
    if price <= 0:
        return high
    return min(max(best(brackets, v, price / weight), low), high) if weight > 0 else low


def peak(brackets: Brackets, v: int, price: float, high: float) -> tuple[float, float]:
    """Return the most of w f(g) - price g from variable v's floor to `high`, and its size."""
    weight = brackets.weight[v]
    g = maximiser(brackets, v, price, high)
    worth = weight * value(brackets, v, g) if weight > 0 else 0.0
    most = worth - price * g
    if brackets.nonconcave[v]:  # the floor is a second local maximum
        floor = brackets.floor[v]
        most = max(most, weight * value(brackets, v, floor) - price * floor)
    return most, abs(worth) + abs(price * g)


def bracket(brackets: Brackets, k: int, level: float) -> float:
    """Return the bracket of level k at this interference, raised by its rounding error.

    It is convex in the interference.
    """
    total = brackets.level_price[k] * level
    size = total
    noise = 1 + level
    for t in range(brackets.first_link[k], brackets.first_link[k + 1]):
        part, part_size = peak(brackets, t, brackets.price[t] * noise, highest(brackets, t, noise))
        total += part
        size += part_size
    return total + SUM_ROUNDING * size


def bracket_sum(brackets: Brackets, lower: Array, upper: Array) -> float:
    """Return the most that all brackets reach between `lower` and `upper` [level].

    The result is inf where it would be no number.
    """
    total = 0.0
    for v in range(len(brackets.cap), len(brackets.kind)):
        brackets.earned[v] = 0.0
    for k in range(len(brackets.level_price)):
        at_lower = bracket(brackets, k, lower[k])
        at_upper = bracket(brackets, k, upper[k])
        if not (at_lower < math.inf and at_upper < math.inf):
            return math.inf
        if brackets.share[k] < 0:
            total += max(at_lower, at_upper)
        else:
            brackets.earned[brackets.share[k]] += max(at_lower, at_upper)
    for v in range(len(brackets.cap), len(brackets.kind)):
        part, size = peak(brackets, v, brackets.price[v] - brackets.earned[v], brackets.top[v])
        total += part + SUM_ROUNDING * size
    return total if total < math.inf else math.inf
