"""The normal approximation of the rate at a finite blocklength."""

import numpy as np

from pyomo_miso.links.functions.base import Function, Number


class ShortPacket(Function):
    """f(g) = max(0, log(1 + g) - a sqrt(1 - (1 + g)^-2)).

    A beam whose rate would be negative is switched off. The function is zero, then convex, then
    concave, so its SINR range is split too.
    """

    name = "short packet"
    concave = False

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.maximum(np.log1p(g) - a * np.sqrt(g * (2 + g)) / (1 + g), 0.0)

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        u, root = 1 + g, np.sqrt(g * (2 + g)) + 1e-100
        on = np.log1p(g) > a * root / u
        return on * (1 - a / (u * root)) / u, on * (a * (3 * u * u - 2) / (u * root**3) - 1) / (
            u * u
        )

    @staticmethod
    def best(price: float, a: float) -> float:
        low, high = 1.0, max(1 / price, 1.0)  # 1 + g, on the concave part
        for _ in range(36):
            u = np.sqrt(low * high)
            root = np.sqrt(u * u - 1)
            if u * root**3 < a * (3 * u * u - 2) or 1 - a / (u * root) > price * u:
                low = u
            else:
                high = u
        return high - 1

    @staticmethod
    def inverse(value: float, a: float) -> float:
        low, high = np.expm1(value), np.expm1(value + a)
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if ShortPacket.value(middle, a) < value else (low, middle)
        return low
