"""The Lagrangian bound of a rate problem, once each signal has its price.

These are plain loops over floats, so that the conic backends run them in Python and the
native backend compiles the very same code. docs/method.md derives them.
"""

import math
from typing import NamedTuple

from pyomo_miso.arrays import Array

SUM_ROUNDING = 1e-12
"""Allowance for rounding in a sum, relative to the size of its terms."""


class Terms(NamedTuple):
    """[stream] the data of each bracket w log(1 + s/(1+i)) - mu s + lam i."""

    weight: Array  # w
    signal_price: Array  # mu
    level_price: Array  # lam
    target: Array  # least SINR
    cap: Array  # largest signal


def best_signal(weight: float, price: float, base: float, target: float, cap: float) -> float:
    """The s in [target base, cap] that maximises weight log(1 + s/base) - price s."""
    free = weight / price - base if price * (base + cap) > weight else cap
    return max(target * base, free)


def bracket(terms: Terms, t: int, level: float) -> float:
    """Stream t's bracket at its best signal. It is convex in the interference level."""
    weight, price = terms.weight[t], terms.signal_price[t]
    signal = best_signal(weight, price, 1 + level, terms.target[t], terms.cap[t])
    return weight * math.log1p(signal / (1 + level)) - price * signal + terms.level_price[t] * level


def rate_bound(terms: Terms, lower: Array, upper: Array, constant: float) -> float:
    """A bound on the weighted sum rate in a box; `constant` is the budgets' price."""
    total, magnitude = constant, constant
    for t in range(len(lower)):
        total += max(bracket(terms, t, lower[t]), bracket(terms, t, upper[t]))
        magnitude += terms.weight[t] * math.log1p(terms.cap[t])
        magnitude += min(terms.weight[t], terms.signal_price[t] * terms.cap[t])
        magnitude += abs(terms.level_price[t]) * upper[t]
        magnitude += terms.signal_price[t] * terms.target[t] * (1 + upper[t])
    return total + SUM_ROUNDING * magnitude


def conjugate(alpha: float, weight: float, floor: float, omega: float) -> tuple[float, float]:
    """The maximum over r >= floor of weight U(r) - omega r, and the r that attains it."""
    if alpha == 0 or weight == 0:
        return ((weight - omega) * floor, floor) if omega >= weight else (math.inf, math.inf)
    if omega <= 0:
        return math.inf, math.inf
    logarithm = max(math.log(weight / omega) / alpha, math.log(floor) if floor > 0 else -math.inf)
    if max(logarithm, (1 - alpha) * logarithm) > 600:
        return math.inf, math.inf
    rate = math.exp(logarithm)
    utility = logarithm if alpha == 1 else math.exp((1 - alpha) * logarithm) / (1 - alpha)
    return weight * utility - omega * rate, rate


def utility_bound(
    rates: float,
    omega: Array,
    alpha: float,
    weights: Array,
    floors: Array,
    offset: float,
    cutoff: float,
) -> tuple[float, float]:
    """From a bound on omega . r to one on the objective.

    Also returns by how much the first must fall for no point to beat the cutoff. For max-min
    the brackets assume that every rate reaches the cutoff, so nothing lower is proved.
    """
    owed, total, intercept, magnitude = 0.0, 0.0, offset, abs(offset)
    for k in range(len(omega)):
        owed += omega[k] * floors[k] * (1 - SUM_ROUNDING)
        total += omega[k]
        if alpha < math.inf:
            value, rate = conjugate(alpha, weights[k], floors[k], omega[k])
            intercept += value
            magnitude += abs(value) + (omega[k] * rate if value < math.inf else 0.0)
    intercept += SUM_ROUNDING * magnitude
    least = cutoff if alpha == math.inf else -math.inf
    if rates < owed:
        return least, 0.0
    unit = total if alpha == math.inf else 1.0
    if unit <= 0 or not intercept + rates < math.inf:
        return math.inf, math.inf
    bound = rates / unit + intercept
    return max(bound, least), min((bound - cutoff) * unit, rates - owed)


def sinr_target(floor: float, sole_share: float, alpha: float, least: float) -> float:
    """The SINR that a user's only stream needs; `least` is the rate max-min has to beat."""
    rate = max(floor, least) if alpha == math.inf else floor
    return math.expm1(min(rate / sole_share, 200.0)) * (1 - SUM_ROUNDING)
