"""The Shannon rate."""

import numpy as np

from pyomo_miso.backends.builder import ConeWriter, Expression, combine
from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number, Scaled
from pyomo_miso.functions.sinr import Sinr

FAINT = 0.02
"""The largest SINR at which an exponential cone would lose the rate in rounding."""


class Rate(Function):
    """f(g) = log(1 + g)."""

    name = "rate"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.log1p(g)

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        slope = 1 / (1 + g)
        return slope, -slope * slope

    @staticmethod
    def best(price: float, a: float) -> float:
        return 1 / price - 1

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return np.expm1(value)

    @staticmethod
    def convex_in_interference(a: float) -> bool:
        return True

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression:
        value = builder.variable()
        if np.max(ratio) <= FAINT:  # the series g - g^2 / 2
            builder.product_at_least_square(value, t, x)
            return combine((ratio, x), (-(ratio**2) / 2, value))
        expected = 1 + ratio / 2
        builder.exponential(value, t, combine((1 / expected, t), (ratio / expected, x)))
        return combine((1.0, value), (np.log(expected), t))

    @classmethod
    def recognise(cls, outer: str, exponent: float, inner: Scaled) -> Scaled | None:
        if outer == "log" and inner.function is Sinr and min(inner.factor, inner.shift) > 0:
            gain = inner.gain * inner.factor / inner.shift
            return Scaled(cls, shift=np.log(inner.shift), gain=gain)
        return None
