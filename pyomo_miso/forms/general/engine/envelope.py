"""The concave envelope of a function of s/d that is concave in s and convex in d.

Source: f(s / d) on [0, cap] x [low, high]. Target: a mixture of the two ends,
d = t low + (1 - t) high and s = s1 + s2 with s1 <= t cap and s2 <= (1 - t) cap, worth
t f(s1 / (t low)) + (1 - t) f(s2 / ((1 - t) high)). With low = high it is f itself.
"""

from typing import NamedTuple

from pyomo_miso.backends.builder import UNIT, Builder, combine
from pyomo_miso.base.arrays import Linear
from pyomo_miso.functions import NegativeMse, Rate


class Envelope(NamedTuple):
    value: Linear
    signal: Linear  # s / cap
    mix: Linear  # t


def envelope(
    builder: Builder, function: type[Rate | NegativeMse], low: float, high: float, cap: float
) -> Envelope:
    mix = builder.variable()
    values, signals = [], []
    for weight, base in ((mix, low), (combine((1.0, UNIT), (-1.0, mix)), high)):
        signal = builder.variable()
        builder.nonnegative(signal)
        builder.nonnegative(combine((1.0, weight), (-1.0, signal)))
        values.append((1.0, function.cone(builder, weight, signal, cap / base, 0.0)))
        signals.append((1.0, signal))
    return Envelope(combine(*values), combine(*signals), mix)
