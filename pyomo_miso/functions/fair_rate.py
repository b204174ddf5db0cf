"""A fair utility of one rate. Its envelope is tighter than the utility of the rate's envelope."""

import numpy as np

from pyomo_miso.backends.builder import ConeWriter, Expression, combine
from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number, Scaled
from pyomo_miso.functions.rate import Rate
from pyomo_miso.functions.utility import Utility, fair_term


class FairRate(Function):
    """f(g) = r^(1 - a) / (1 - a) for the rate r = log(1 + g), and log r at a = 1."""

    name = "fair rate"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        rate = np.log1p(g)
        return np.log(rate) if a == 1 else np.power(rate, 1 - a) / (1 - a)

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        rate = np.log1p(g)
        slope = (1 / rate if a == 1 else np.power(rate, -a)) / (1 + g)
        return slope, -slope * (1 + a / rate) / (1 + g)

    @staticmethod
    def best(price: float, a: float) -> float:
        # r + a log r = -log(price) is convex in log r, so Newton's method falls to its root.
        goal = -np.log(price)
        logarithm = min(goal / a, np.log(max(goal, 1.0)))
        for _ in range(60):
            rate = np.exp(logarithm)
            step = (rate + a * logarithm - goal) / (rate + a)
            logarithm -= step
            if not abs(step) > 1e-6:  # the next error is its square, and the value's is less again
                break
        return np.expm1(np.exp(logarithm))

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return np.expm1(Utility.inverse(value, a))

    @staticmethod
    def convex_in_interference(a: float) -> bool:
        return a <= 2  # g^2 f'(g) rises if (2 + g) r >= a g, and (2 + g) r >= 2 g

    @staticmethod
    def log_concave(a: float) -> bool:
        return a >= 1

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression:
        expected = np.log1p(ratio / 2)
        rate = combine((1 / expected, Rate.cone(builder, t, x, ratio, 0.0)))
        return Utility.cone(builder, t, rate, expected, a)

    @classmethod
    def recognise(cls, outer: str, exponent: float, inner: Scaled) -> Scaled | None:
        return fair_term(cls, outer, exponent, inner) if inner.function is Rate else None
