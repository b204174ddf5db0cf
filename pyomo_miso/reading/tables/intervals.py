"""Interval arithmetic with first and second derivatives, on many intervals at once.

Each operation rounds outward. NumPy's warnings have to be off, as infinite ends are meant.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import EPS, Array

_OUTWARD = 4 * EPS


@dataclass(frozen=True)
class Interval:
    """Ranges that hold some unknown numbers. Each end is an array [cell], or one number."""

    lower: Array
    upper: Array

    @classmethod
    def exactly(cls, number: float) -> "Interval":
        """Return the range that holds just this number."""
        return cls(np.array(number), np.array(number))

    @classmethod
    def around(cls, lower: Array, upper: Array) -> "Interval":
        """Return a range with these computed ends, widened by their rounding. NaN is unknown."""
        lower = lower * np.where(lower > 0, 1 - _OUTWARD, 1 + _OUTWARD)
        upper = upper * np.where(upper > 0, 1 + _OUTWARD, 1 - _OUTWARD)
        return cls(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))

    @property
    def size(self) -> Array:
        """The largest absolute value in each range."""
        return np.maximum(abs(self.lower), abs(self.upper))

    def __add__(self, other: "Interval") -> "Interval":
        if self is _ZERO or other is _ZERO:
            return other if self is _ZERO else self
        return Interval.around(self.lower + other.lower, self.upper + other.upper)

    def __mul__(self, other: "Interval | float") -> "Interval":
        if self is _ZERO or other is _ZERO:
            return _ZERO
        if other is _ONE:
            return self
        factors = (other.lower, other.upper) if isinstance(other, Interval) else (other,)
        corners = np.array([a * b for a in (self.lower, self.upper) for b in factors])
        corners[np.isnan(corners)] = 0.0  # zero times infinity
        return Interval.around(corners.min(0), corners.max(0))

    def power(self, exponent: float) -> "Interval":
        """Return the range of a power. That of a root covers only its domain."""
        if exponent == 0:
            return _ONE
        if exponent == 1 or (self is _ZERO and exponent > 0):
            return self
        least_base = 0.0 if exponent % 1 else -np.inf
        lower = np.maximum(self.lower, least_base) + 0.0  # never -0.0
        upper = np.maximum(self.upper, least_base) + 0.0
        ends = lower**exponent, upper**exponent
        least = np.minimum(*ends)
        most = np.maximum(*ends)
        passes_zero = (lower < 0) & (upper >= 0)
        if exponent < 0:
            least = np.where(passes_zero, -np.inf, least)
            most = np.where(passes_zero, np.inf, most)
        elif exponent % 2 == 0:
            least = np.where(passes_zero, 0.0, least)
        return Interval.around(least, most)


_ZERO = Interval.exactly(0.0)
_ONE = Interval.exactly(1.0)


@dataclass(frozen=True)
class Enclosure:
    """Ranges of a function and of its two derivatives, over each cell of its variable."""

    value: Interval
    slope: Interval = _ZERO
    curvature: Interval = _ZERO

    @classmethod
    def of_variable(cls, lower: Array, upper: Array) -> "Enclosure":
        """Return that of the variable itself, on the cells between these ends [cell]."""
        return cls(Interval(lower, upper), _ONE)

    def __add__(self, other: "Enclosure | float") -> "Enclosure":
        if not isinstance(other, Enclosure):
            return Enclosure(self.value + Interval.exactly(other), self.slope, self.curvature)
        slope = self.slope + other.slope
        return Enclosure(self.value + other.value, slope, self.curvature + other.curvature)

    def __mul__(self, other: "Enclosure | float") -> "Enclosure":
        if not isinstance(other, Enclosure):
            return Enclosure(self.value * other, self.slope * other, self.curvature * other)
        slope = self.slope * other.value + self.value * other.slope
        mixed = self.slope * other.slope * 2.0
        curvature = self.curvature * other.value + mixed + self.value * other.curvature
        return Enclosure(self.value * other.value, slope, curvature)

    def _composed(self, value: Interval, slope: Interval, curvature: Interval) -> "Enclosure":
        """The chain rule, for an outer function with these ranges over this one's values."""
        second = curvature * self.slope.power(2) + slope * self.curvature
        return Enclosure(value, slope * self.slope, second)

    def exp(self) -> "Enclosure":
        """Return that of its exponential."""
        value = Interval.around(np.exp(self.value.lower), np.exp(self.value.upper))
        return self._composed(value, value, value)

    def log(self, plus_one: bool = False) -> "Enclosure":
        """Return that of log(f), or of log(1 + f), within the domain."""
        function, edge = (np.log1p, -1.0) if plus_one else (np.log, 0.0)
        ends = (function(np.maximum(end, edge)) for end in (self.value.lower, self.value.upper))
        argument = self.value + _ONE if plus_one else self.value
        return self._composed(Interval.around(*ends), argument.power(-1), argument.power(-2) * -1.0)

    def power(self, exponent: float) -> "Enclosure":
        """Return that of a power of it."""
        slope = self.value.power(exponent - 1) * exponent
        curvature = self.value.power(exponent - 2) * (exponent * (exponent - 1))
        return self._composed(self.value.power(exponent), slope, curvature)

    def at_most(self, limit: float) -> "Enclosure":
        """Return that of min(f, limit). A cell that holds the kink has no known curvature."""
        lower, upper = self.value.lower, self.value.upper
        slope = Interval(1.0 * (upper <= limit), 1.0 * (lower < limit))
        kink = np.where((lower < limit) & (upper > limit), np.inf, 0.0)
        value = Interval(np.minimum(lower, limit), np.minimum(upper, limit))
        return self._composed(value, slope, Interval(-kink, kink))
