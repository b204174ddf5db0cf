"""The Lagrangian bound of a link problem, once each signal has its price.

These are plain loops over floats, so that the conic backends run them in Python and the native
backend compiles the very same code. docs/method.md derives them.
"""

import math
from typing import NamedTuple

from pyomo_miso.arrays import Array
from pyomo_miso.links.functions import best, value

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


def set_box(terms: Terms, floor: Array, top: Array, lower: Array) -> None:
    """Give the variables their ranges for a box with these lower ends."""
    for v in range(len(floor)):
        terms.floor[v], terms.top[v] = floor[v], top[v]
    for k in range(len(lower)):
        for t in range(terms.first_link[k], terms.first_link[k + 1]):
            terms.top[t] = min(top[t], terms.cap[t] / (1 + lower[k]))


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
        total, size = total + part, size + own
    return total, size


def bracket(terms: Terms, k: int, level: float) -> float:
    """Level k's bracket, raised by its rounding error."""
    total, size = sized_bracket(terms, k, level)
    return total + SUM_ROUNDING * size


def bracket_sum(terms: Terms, lower: Array, upper: Array) -> float:
    """The most that all brackets reach on a box; inf if that is no number."""
    total = 0.0
    for k in range(len(lower)):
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
