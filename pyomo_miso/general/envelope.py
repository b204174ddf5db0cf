"""The concave envelope of a function of s/d that is concave in s and convex in d.

Source: f(s / d) on [0, cap] x [low, high]. Target: a mixture of the two ends,
d = t low + (1 - t) high and s = s1 + s2 with s1 <= t cap and s2 <= (1 - t) cap, worth
t f(s1 / (t low)) + (1 - t) f(s2 / ((1 - t) high)). With low = high it is f itself.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_miso.arrays import Linear
from pyomo_miso.backends.builder import UNIT, Builder, combine

Perspective = Callable[[Builder, Linear, Linear, float], Linear]
"""(builder, t, x, ratio): an expression held under t f(ratio x / t), for 0 <= x <= t."""


class Envelope(NamedTuple):
    value: Linear
    signal: Linear  # s / cap
    mix: Linear  # t


def rate(builder: Builder, weight: Linear, signal: Linear, ratio: float) -> Linear:
    """f(x) = log(1 + x), with the logarithm's argument divided by its expected size."""
    expected, value = 1 + ratio / 2, builder.variable()
    builder.exponential(value, weight, combine((1 / expected, weight), (ratio / expected, signal)))
    return combine((1.0, value), (math.log(expected), weight))


def faint_rate(builder: Builder, weight: Linear, signal: Linear, ratio: float) -> Linear:
    """log(1 + x) by its series x - x^2/2, where an exponential cone would lose it in rounding.

    This is no relaxation, and need not be: it only suggests multipliers.
    """
    square = builder.variable()
    builder.product_at_least_square(square, weight, signal)
    return combine((ratio, signal), (-(ratio**2) / 2, square))


def no_rate(builder: Builder, weight: Linear, signal: Linear, ratio: float) -> Linear:
    """f(x) = 0, for when only the SINR targets matter."""
    return {}


def negative_mse(builder: Builder, weight: Linear, signal: Linear, ratio: float) -> Linear:
    """f(x) = -1 / (1 + x)."""
    expected, error = math.sqrt(1 + ratio), builder.variable()
    received = combine((1 / expected, weight), (ratio / expected, signal))
    builder.product_at_least_square(error, received, weight)
    return combine((-1 / expected, error))


def envelope(
    builder: Builder,
    function: Perspective,
    low: float,
    high: float,
    cap: float,
    target: float = 0.0,
) -> Envelope:
    """State the mixture; each end also reaches s/d >= target."""
    mix = builder.variable()
    values, signals = [], []
    for weight, base in ((mix, low), (combine((1.0, UNIT), (-1.0, mix)), high)):
        signal, least = builder.variable(), target * base / cap
        builder.nonnegative(combine((1.0, signal), (-min(least, 2.0), weight)))
        builder.nonnegative(combine((min(max(least, 1.0), 2.0), weight), (-1.0, signal)))
        values.append((1.0, function(builder, weight, signal, cap / base)))
        signals.append((1.0, signal))
    return Envelope(combine(*values), combine(*signals), mix)
