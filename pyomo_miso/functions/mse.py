"""The mean squared error of a linear receiver."""

import numpy as np

from pyomo_miso.backends.builder import ConeWriter, Expression, combine
from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number, Scaled
from pyomo_miso.functions.sinr import Sinr


class NegativeMse(Function):
    """f(g) = -1 / (1 + g)."""

    name = "mse"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return -1 / (1 + g)

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        error = 1 / (1 + g)
        return error * error, -2 * error * error * error

    @staticmethod
    def best(price: float, a: float) -> float:
        return 1 / np.sqrt(price) - 1

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return -(1 + value) / value

    @staticmethod
    def convex_in_interference(a: float) -> bool:
        return True

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression:
        expected = np.sqrt(1 + ratio)
        error = builder.variable()
        builder.product_at_least_square(error, combine((1 / expected, t), (ratio / expected, x)), t)
        return combine((-1 / expected, error))

    @classmethod
    def recognise(cls, outer: str, exponent: float, inner: Scaled) -> Scaled | None:
        is_reciprocal = outer == "power" and exponent == -1
        if is_reciprocal and inner.function is Sinr and min(inner.factor, inner.shift) > 0:
            return Scaled(
                cls, factor=-1 / inner.shift, gain=inner.gain * inner.factor / inner.shift
            )
        return None
