"""The SINR itself."""

import numpy as np

from pyomo_miso.backends.builder import ConeWriter, Expression, combine
from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number


class Sinr(Function):
    """f(g) = g."""

    name = "sinr"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return g

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        return 1.0, 0.0

    @staticmethod
    def best(price: float, a: float) -> float:
        return np.inf if price < 1 else -np.inf

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return value

    @staticmethod
    def convex_in_interference(a: float) -> bool:
        return True

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression:
        return combine((ratio, x))
