"""The normal approximation of the rate at a finite blocklength."""

import numpy as np

from pyomo_miso.functions.base import Function, Number


class ShortPacket(Function):
    """f(g) = max(0, log(1 + g) - a sqrt(1 - (1 + g)^-2)).

    A beam whose rate would be negative is switched off. The function is zero, then convex, then
    concave, so its SINR range is split too.
    """

    name = "short packet"

    @staticmethod
    def concave(a: float) -> bool:
        return False

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.maximum(np.log1p(g) - a * np.sqrt(g * (2 + g)) / (1 + g), 0.0)

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        u = 1 + g
        root = np.sqrt(g * (2 + g)) + 1e-100
        positive = np.log1p(g) > a * root / u
        slope = (1 - a / (u * root)) / u
        curvature = (a * (3 * u * u - 2) / (u * root**3) - 1) / (u * u)
        return positive * slope, positive * curvature

    @staticmethod
    def best(price: float, a: float) -> float:
        low = 1.0  # the bisection is on u = 1 + g
        high = max(1 / price, 1.0)
        for _ in range(36):
            u = np.sqrt(low * high)
            root = np.sqrt(u * u - 1)
            convex = u * root**3 < a * (3 * u * u - 2)
            if convex or 1 - a / (u * root) > price * u:
                low = u
            else:
                high = u
        return high - 1

    @staticmethod
    def inverse(value: float, a: float) -> float:
        low = np.expm1(value)
        high = np.expm1(value + a)
        for _ in range(64):
            middle = (low + high) / 2
            if ShortPacket.value(middle, a) < value:
                low = middle
            else:
                high = middle
        return low
