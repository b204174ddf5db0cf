"""What a function of the SINR has to provide."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from pyomo_miso.backends.builder import ConeWriter, Expression
from pyomo_miso.base.arrays import Array

Number = Any
"""A float, or an array of them."""

Parameter = Any
"""A float, except for a `Table`."""


class Scaled(NamedTuple):
    """shift + factor f(gain g), for a function f with its parameter and an SINR g."""

    function: type["Function"]
    parameter: Parameter = 0.0
    factor: float = 1.0
    shift: float = 0.0
    gain: float = 1.0


class Function(ABC):
    """A function f(g) of an SINR that never falls, with one parameter `a`.

    The static methods on numbers are also compiled for the native backend, so they may use
    only arithmetic and NumPy's functions. `value` and `slopes` must take arrays too.
    """

    name: ClassVar[str]
    """In reports and certificates; the checker has a line of its own under this name."""

    @staticmethod
    @abstractmethod
    def value(g: Number, a: Parameter) -> Number:
        """Return f(g)."""

    @staticmethod
    @abstractmethod
    def slopes(g: Number, a: Parameter) -> tuple[Number, Number]:
        """Return the first and the second derivative at g."""

    @staticmethod
    @abstractmethod
    def best(price: float, a: Parameter) -> float:
        """Return the g that maximises f(g) - price g, for a positive price.

        The caller clips it to a range, so it may be negative or infinite.
        """

    @staticmethod
    @abstractmethod
    def inverse(value: float, a: Parameter) -> float:
        """Return the least g that is worth this value, which is one that f takes."""

    @staticmethod
    def concave(a: Parameter) -> bool:
        """Return whether f is concave.

        If not, it has to be convex up to some g and concave from there, where `best` has to look.
        """
        return True

    @staticmethod
    def convex_in_interference(a: Parameter) -> bool:
        """Return whether f(s / d) is convex in d, that is, whether g^2 f'(g) rises.

        A bracket can then use the largest signal s at each d, which makes it tighter.
        """
        return False

    @staticmethod
    def log_concave(a: Parameter) -> bool:
        """Return whether f(exp(x)) is concave, that is, whether g f'(g) falls.

        Single-antenna links are then a convex problem in the logarithms of their powers.
        """
        return False

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: Parameter
    ) -> Expression | None:
        """Return an expression that new cones hold under the perspective t f(ratio x / t).

        It only suggests multipliers, so a close approximation will do. If this returns None, the
        conic backends use tangents.

        Args:
            builder: It states the cones for many arguments at once.
            t: The weight, between 0 and 1.
            x: The scaled argument, which is about t / 2.
            ratio: The scale, as one number or one for each argument.
            a: The function's parameter.
        """
        return None

    @classmethod
    def recognise(cls, outer: str, exponent: float, inner: Scaled) -> Scaled | None:
        """Return a term of this function that equals outer(inner), or None if there is none.

        Args:
            outer: Either "log" or "power".
            exponent: That of a power.
            inner: A function of an SINR.
        """
        return None
