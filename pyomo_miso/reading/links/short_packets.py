"""Where a short-packet rate may be read as max(0, .), which is all that the link form has.

The rate ln(1 + g) - a sqrt(V(g)) is zero at g = 0, dips under zero, and then rises for good.
Clipping it at zero relaxes a model that gains from each higher rate, so the bound stays true.
Nothing is lost if the beam can be switched off, or if a floor keeps the SINR beyond the dip. In any
other case, the judgement of the point on the model itself tells whether the dip matters.
"""

import math

import numpy as np

from pyomo_miso.links.functions import ShortPacket


def true_rate(g: float, a: float) -> float:
    """Return the rate without the clipping."""
    return math.log1p(g) - a * math.sqrt(-math.expm1(-2 * math.log1p(g)))


def _bottom_of_dip(a: float) -> float:
    """The slope is zero where u^2 (u^2 - 1) = a^2, for u = 1 + g."""
    return math.expm1(math.log1p(2 * a * a / (1 + math.sqrt(1 + 4 * a * a))) / 2)


def least_rate(floor: float, a: float) -> float:
    """Return the least true rate at an SINR of at least the floor."""
    return true_rate(max(floor, _bottom_of_dip(a)), a)


def least_sinr(rate: float, floor: float, a: float) -> float:
    """Return the least SINR from the floor on whose true rate is at least `rate`, which is <= 0."""
    if true_rate(floor, a) >= rate:
        return floor
    low = max(floor, _bottom_of_dip(a))
    high = 2 * float(ShortPacket.inverse(np.float64(1.0), a))
    for _ in range(100):
        middle = (low + high) / 2
        if true_rate(middle, a) < rate:
            low = middle
        else:
            high = middle
    return low
