"""What a function of the SINR has to provide."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from pyomo_miso.arrays import Array
from pyomo_miso.backends.builder import ConeWriter, Expression

Number = Any
"""A float, or an array of them."""


class Term(NamedTuple):
    """shift + factor f(gain g), for a function f with its parameter and an SINR g."""

    function: type["Function"]
    parameter: float = 0.0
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
    concave: ClassVar[bool] = True
    """If not, it is convex up to some SINR and concave from there, where `best` has to look."""

    @staticmethod
    @abstractmethod
    def value(g: Number, a: float) -> Number: ...

    @staticmethod
    @abstractmethod
    def slopes(g: Number, a: float) -> tuple[Number, Number]:
        """The first and the second derivative."""

    @staticmethod
    @abstractmethod
    def best(price: float, a: float) -> float:
        """The g that maximises f(g) - price g, for a positive price. It is clipped afterwards."""

    @staticmethod
    @abstractmethod
    def inverse(value: float, a: float) -> float:
        """The g that is worth this value; it is only asked for values that f takes."""

    @staticmethod
    def follows_cap(a: float) -> bool:
        """Whether g^2 f'(g) rises. Then f(cap / d) is convex in d, and brackets are tighter."""
        return False

    @staticmethod
    def log_concave(a: float) -> bool:
        """Whether g f'(g) falls. Then single-antenna links are a convex problem in log(power)."""
        return False

    @staticmethod
    def cone(
        builder: ConeWriter, t: Expression, x: Expression, ratio: float | Array, a: float
    ) -> Expression | None:
        """An expression that is held under t f(ratio x / t); x is about t / 2.

        It only suggests multipliers, so a close approximation will do. Without one, the conic
        backends use tangents.
        """
        return None

    @classmethod
    def recognise(cls, outer: str, exponent: float, inner: Term) -> Term | None:
        """This function, if it is the `outer` one ("log" or "power") of the inner term."""
        return None
