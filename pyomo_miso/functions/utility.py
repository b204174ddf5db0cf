"""The alpha-fair utility, of an SINR or of a scalar variable."""

import numpy as np

from pyomo_miso.backends.builder import ConeWriter, Expression, combine
from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Number, Scaled
from pyomo_miso.functions.sinr import Sinr


class Utility(Function):
    """f(g) = g^(1 - a) / (1 - a) for a > 0, and log g at a = 1."""

    name = "utility"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.log(g) if a == 1 else np.power(g, 1 - a) / (1 - a)

    @staticmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        slope = np.divide(1.0, g) if a == 1 else np.power(g, -a)
        return slope, -a * slope / g

    @staticmethod
    def best(price: float, a: float) -> float:
        return np.power(price, -1 / a)

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return np.exp(value) if a == 1 else np.power((1 - a) * value, 1 / (1 - a))

    @staticmethod
    def convex_in_interference(a: float) -> bool:
        return a <= 2

    @staticmethod
    def log_concave(a: float) -> bool:
        return a >= 1

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression:
        value = builder.variable()
        if a == 1:
            builder.exponential(value, t, x)
            return combine((1.0, value), (np.log(ratio), t))
        builder.power(1 - a, x, value, t)
        return combine((ratio ** (1 - a) / (1 - a), value))

    @classmethod
    def recognise(cls, outer: str, exponent: float, inner: Scaled) -> Scaled | None:
        return fair_term(cls, outer, exponent, inner) if inner.function is Sinr else None


def fair_term(
    function: type[Function], outer: str, exponent: float, inner: Scaled
) -> Scaled | None:
    """Return a log or a power of a multiple of something as a term of the fair `function`.

    The other arguments are those of `Function.recognise`.
    """
    if inner.shift or inner.factor <= 0 or exponent >= 1:
        return None
    if outer == "log":
        return Scaled(function, 1.0, shift=np.log(inner.factor), gain=inner.gain)
    return Scaled(function, 1 - exponent, exponent * inner.factor**exponent, gain=inner.gain)
