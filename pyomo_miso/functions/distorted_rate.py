"""The rate of a link whose own signal also disturbs it."""

import numpy as np

from pyomo_miso.backends.builder import ConeWriter, Expression, combine
from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number
from pyomo_miso.functions.rate import Rate


class DistortedRate(Function):
    """f(g) = log(1 + g / (1 + a g)): the part `a` of the signal counts as noise."""

    name = "distorted rate"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.log1p(g / (1 + a * g))

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        by_noise = 1 / (1 + a * g)
        by_all = 1 / (1 + (1 + a) * g)
        slope = by_noise * by_all
        return slope, -slope * (a * by_noise + (1 + a) * by_all)

    @staticmethod
    def best(price: float, a: float) -> float:
        excess = max(1 / price - 1, 0.0)  # a (1 + a) g^2 + (1 + 2 a) g = excess
        return 2 * excess / (1 + 2 * a + np.sqrt((1 + 2 * a) ** 2 + 4 * a * (1 + a) * excess))

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return 1 / max(1 / np.expm1(value) - a, 0.0)

    @staticmethod
    def convex_in_interference(a: float) -> bool:
        return True

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression:
        # With b = a ratio, y <= (1 + b) x t / (t + b x) is the true SINR over ratio / (1 + b).
        # That is (x - y') (t - b y') >= b y'^2 for y' = y / (1 + b).
        y = builder.variable()
        b = a * ratio
        builder.product_at_least_square(
            combine((1.0, x), (-1 / (1 + b), y)),
            combine((1.0, t), (-b / (1 + b), y)),
            combine((np.sqrt(b) / (1 + b), y)),
        )
        return Rate.cone(builder, t, y, ratio / (1 + b), 0.0)
