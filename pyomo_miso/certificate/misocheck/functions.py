"""The functions that a variable can have, and Lemma 1: the peak of w f(g) - p g."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .rounding import HUGE, MARGIN, Array, add_up, times
from .tables import Table

_UNDERFLOW = 1e-300
_NARROW = 16
"""A bisection ends once its two ends are this many floating-point numbers apart."""


@dataclass(frozen=True)
class Function:
    """A function f(g) of g >= 0 with a parameter a >= 0. It never falls.

    It is concave, or convex up to some g and concave from there. On such a convex part, `slope`
    gives infinity in place of the derivative. Both callables take g = 0, and `value` takes g = inf.
    """

    text: str
    value: Callable[[Array, float], Array]
    slope: Callable[[Array, float], Array]
    convex_in_interference_up_to: float
    """The largest a for which g^2 f'(g) rises with g, as Lemma 7 needs it."""
    concave_in_log_from: float = np.inf
    """The least a for which f(exp(x)) is concave in x, as Lemma 10 needs it."""


def _utility(g: Array, a: float) -> Array:
    return np.log(g) if a == 1 else g ** (1 - a) / (1 - a)


def _dispersion(g: Array) -> Array:
    """Return 1 - (1 + g)^-2, without cancellation."""
    return -np.expm1(-2 * np.log1p(g))


def _short_packet(g: Array, a: float) -> Array:
    return np.maximum(np.log1p(g) - a * np.sqrt(_dispersion(g)), 0.0)


def _short_packet_slope(g: Array, a: float) -> Array:
    root = np.sqrt(_dispersion(g))
    shrink = (1 + g) ** -2.0
    concave = (_short_packet(g, a) > 0) & (root**3 >= a * shrink * (3 - 2 * shrink))
    slope = np.full(g.shape, np.inf)
    slope[concave] = (1 - a * shrink[concave] / root[concave]) / (1 + g[concave])
    return slope


TABLE = "table"
"""The name of a function that the file gives by points. Its parameter is the table's number."""

FUNCTIONS = {
    "sinr": Function(  # the identity, which a scalar can have too
        text="{g}",
        value=lambda g, a: g,
        slope=lambda g, a: np.ones_like(g),
        convex_in_interference_up_to=np.inf,
    ),
    "rate": Function(
        text="ln(1 + {g})",
        value=lambda g, a: np.log1p(g),
        slope=lambda g, a: 1 / (1 + g),
        convex_in_interference_up_to=np.inf,
    ),
    "mse": Function(
        text="(-1 / (1 + {g}))",
        value=lambda g, a: -1 / (1 + g),
        slope=lambda g, a: (1 + g) ** -2.0,
        convex_in_interference_up_to=np.inf,
    ),
    "distorted rate": Function(
        text="ln(1 + {g} / (1 + {a} {g}))",
        value=lambda g, a: np.log1p(1 / (1 / g + a)),
        slope=lambda g, a: 1 / (1 + a * g) / (1 + (1 + a) * g),
        convex_in_interference_up_to=np.inf,
    ),
    "utility": Function(
        text="U_{a}({g})",
        value=_utility,
        slope=lambda g, a: g**-a,
        convex_in_interference_up_to=2,
        concave_in_log_from=1,
    ),
    "fair rate": Function(
        text="U_{a}(ln(1 + {g}))",
        value=lambda g, a: _utility(np.log1p(g), a),
        slope=lambda g, a: np.log1p(g) ** -a / (1 + g),
        convex_in_interference_up_to=2,
        concave_in_log_from=1,
    ),
    "short packet": Function(
        text="max(0, ln(1 + {g}) - {a} sqrt(1 - (1 + {g})^-2))",
        value=_short_packet,
        slope=_short_packet_slope,
        convex_in_interference_up_to=-np.inf,
    ),
}


@dataclass(frozen=True)
class Functions:
    """The functions of some variables. The methods take and give arrays [..., variable]."""

    name: Array  # [variable] a key of FUNCTIONS, or TABLE
    parameter: Array  # [variable]
    tables: tuple[Table, ...] = ()

    def of(self, variables: Array | slice) -> "Functions":
        return Functions(self.name[variables], self.parameter[variables], self.tables)

    def function(self, name: str, parameter: float) -> Function:
        """Return the function of this name and parameter."""
        if name != TABLE:
            return FUNCTIONS[name]
        table = self.tables[int(parameter)]
        return Function("T_{a}({g})", table.value, table.slope, -np.inf)

    def value(self, g: Array) -> Array:
        """Return f(g), which is -inf where a utility has no value."""
        return self._apply(lambda function: function.value, g)

    def slope(self, g: Array) -> Array:
        """Return f'(g), which may be +inf."""
        return self._apply(lambda function: function.slope, g)

    def value_up(self, g: Array) -> Array:
        """Return an upper bound on f(g) that is never -inf.

        The argument is raised, because a steep function would magnify its rounding error.
        """
        return np.maximum(self.value(g + MARGIN * abs(g)), -HUGE)

    def convex_in_interference(self) -> Array:
        """Return for each variable whether g^2 f'(g) rises."""
        return self.parameter <= [f.convex_in_interference_up_to for f in self._each()]

    def concave_in_log(self) -> Array:
        """Return for each variable whether f(exp(x)) is concave."""
        return self.parameter >= [f.concave_in_log_from for f in self._each()]

    def _each(self) -> list[Function]:
        return list(map(self.function, self.name, self.parameter))

    @cached_property
    def groups(self) -> list[tuple[Function, float, Array]]:
        """Each distinct function with its parameter, and the variables that have it."""
        distinct = set(zip(self.name.tolist(), self.parameter.tolist(), strict=True))
        return [
            (self.function(name, a), a, np.flatnonzero((self.name == name) & (self.parameter == a)))
            for name, a in distinct
        ]

    def _apply(
        self, pick: Callable[[Function], Callable[[Array, float], Array]], g: Array
    ) -> Array:
        result = np.empty(g.shape)
        # Here an infinity is meant: it is the limit of a function or a slope at g = 0.
        with np.errstate(divide="ignore", over="ignore"):
            for function, a, variables in self.groups:
                result[..., variables] = pick(function)(g[..., variables], a)
        return result


def bisect(low: Array, high: Array, too_low: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Narrow nonnegative ranges to where `too_low` turns from true to false.

    Each left end that is returned is `low` or is too low. Each right end is `high` or is not.
    Nonnegative floats have the order of their bits, so this halves integers, at most 63 times.
    """
    left, right = (abs(end).view(np.int64) for end in np.broadcast_arrays(low, high))
    while (right - left > _NARROW).any():
        middle = left + (right - left) // 2
        under = too_low(middle.view(float))
        left = np.where(under, middle, left)
        right = np.where(under, right, middle)
    return left.view(float), right.view(float)


def peak(functions: Functions, weight: Array, price: Array, low: Array, high: Array) -> Array:
    """Lemma 1: return an upper bound on weight f(g) - price g over low <= g <= high.

    All arrays are [..., variable], and no weight is negative. The result is finite or +inf.
    """
    weight, price, low, high = np.broadcast_arrays(weight, price, low, high)
    straight = (functions.name == "sinr") | (weight == 0)
    curved = ~straight & (high < np.inf)
    on_line = _peak_of_line(weight, price, low, high)
    on_curve = _peak_of_curve(
        functions, weight, price, np.where(curved, low, 0.0), np.where(curved, high, 0.0)
    )
    return np.select([straight, curved], [on_line, on_curve], default=np.inf)


def _peak_of_line(weight: Array, price: Array, low: Array, high: Array) -> Array:
    """A line peaks at an end of its range. Its slope is known only up to rounding."""
    largest_slope = add_up([weight, -price])
    least_slope = -add_up([-weight, price])
    corners = [times(slope, end) for slope in (least_slope, largest_slope) for end in (low, high)]
    return np.max(corners, axis=0)


def _peak_of_curve(
    functions: Functions, weight: Array, price: Array, low: Array, high: Array
) -> Array:
    """The peak lies where the slope of weight f meets the price, or else at the lower end."""
    shaded_price = price * (1 - MARGIN / 4)  # so that rounding cannot end the climb too early

    def still_rises(g: Array) -> Array:
        with np.errstate(over="ignore"):  # an infinite slope compares rightly
            return times(weight, functions.slope(g)) > shaded_price

    left, right = bisect(low, high, still_rises)
    least_cost = np.minimum(price * left, price * right)
    unseen_rise = _UNDERFLOW * (1 + weight) * high  # from a slope that was rounded to zero
    between = add_up([weight * functions.value_up(right), -least_cost, unseen_rise])
    at_low = add_up([weight * functions.value_up(low), -price * low])
    return np.maximum(between, at_low)
