"""The nonlinear functions of a general problem: values, derivatives, ranges and supports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

Range = tuple[float, float]
Derivatives = tuple[list[float], list[list[float]]]
_SMALL = 1e-100
_LARGEST_EXPONENT = math.log(np.finfo(float).max)
INF = math.inf


def times(a: float, b: float) -> float:
    """A product in which zero beats infinity."""
    return a * b if a and b else 0.0


class AtomFunction(ABC):
    curvature = 0  # +1 convex, -1 concave; for a ratio, in the signal

    def __init__(self, exponent: float = 0.0) -> None:
        self.exponent = exponent

    @abstractmethod
    def value(self, *args: float) -> float:
        """NaN outside the domain."""

    @abstractmethod
    def derivatives(self, *args: float) -> Derivatives: ...

    @abstractmethod
    def range(self, *ranges: Range) -> Range: ...

    @abstractmethod
    def support(self, weight: float, slopes: Sequence[float], *ranges: Range) -> float:
        """An upper limit of weight f(a) - slopes . a over the ranges, for any weight."""

    def admissible(self, weight: float, slopes: list[float], *ranges: Range) -> list[float]:
        """Nearby slopes at which the support is finite."""
        return slopes


class Univariate(AtomFunction):
    domain: Range = (-INF, INF)

    def direction(self, span: Range) -> int:
        """+1 if it rises on the whole range, -1 if it falls, else 0."""
        return 1

    @abstractmethod
    def stationary(self, slope: float) -> list[float]:
        """Where the derivative is `slope`."""

    @abstractmethod
    def end_slope(self, sign: int) -> float:
        """The derivative's limit at sign * inf."""

    @abstractmethod
    def preimage(self, values: Range, span: Range) -> Range:
        """A range of the argument, given one of the value and one that is known to hold it."""

    def clipped(self, span: Range) -> Range:
        return max(span[0], self.domain[0]), max(span[1], self.domain[0])

    def range(self, *ranges: Range) -> Range:
        low, high = self.clipped(ranges[0])
        values = [self.value(a) for a in (low, high, min(max(0.0, low), high))]
        return min(values), max(values)

    def support(self, weight: float, slopes: Sequence[float], *ranges: Range) -> float:
        (low, high), slope, best = self.clipped(ranges[0]), slopes[0], -INF
        inside = [a for a in self.stationary(slope / weight) if low < a < high] if weight else []
        for a in (low, high, *inside, min(max(0.0, low), high)):
            sign = 1 if a > 0 else -1
            if math.isinf(a) and (trend := times(weight, self.end_slope(sign)) - slope):
                best = max(best, trend * sign * INF)
            elif math.isfinite(a) or not slope:
                best = max(best, times(weight, self.value(a)) - times(slope, a))
        return best

    def admissible(self, weight: float, slopes: list[float], *ranges: Range) -> list[float]:
        (low, high), slope = self.clipped(ranges[0]), slopes[0]
        if high == INF and (least := times(weight, self.end_slope(1))) < INF:
            slope = max(slope, least)
        if low == -INF and (most := times(weight, self.end_slope(-1))) > -INF:
            slope = min(slope, most)
        return [slope]


class Identity(Univariate):
    """A marked interference level, or the helper variable of an abs."""

    def value(self, *args: float) -> float:
        return args[0]

    def derivatives(self, *args: float) -> Derivatives:
        return [1.0], [[0.0]]

    def stationary(self, slope: float) -> list[float]:
        return []

    def end_slope(self, sign: int) -> float:
        return 1.0

    def preimage(self, values: Range, span: Range) -> Range:
        return values


class Abs(Identity):
    curvature = 1


class Log(Univariate):
    curvature, domain = -1, (0.0, INF)

    def value(self, *args: float) -> float:
        return math.log(args[0]) if args[0] > 0 else -INF if args[0] == 0 else math.nan

    def derivatives(self, *args: float) -> Derivatives:
        a = max(args[0], _SMALL)
        return [1 / a], [[-1 / a / a]]

    def stationary(self, slope: float) -> list[float]:
        return [1 / slope] if slope > 0 else []

    def end_slope(self, sign: int) -> float:
        return 0.0

    def preimage(self, values: Range, span: Range) -> Range:
        return Exp().range(values)


class Exp(Univariate):
    curvature = 1

    def value(self, *args: float) -> float:
        return INF if args[0] > _LARGEST_EXPONENT else math.exp(args[0])

    def derivatives(self, *args: float) -> Derivatives:
        return [self.value(*args)], [[self.value(*args)]]

    def stationary(self, slope: float) -> list[float]:
        return [math.log(slope)] if slope > 0 else []

    def end_slope(self, sign: int) -> float:
        return INF if sign > 0 else 0.0

    def preimage(self, values: Range, span: Range) -> Range:
        return Log().range(values)


def _power(base: float, exponent: float) -> float:
    with np.errstate(all="ignore"):
        return float(np.float64(base + 0.0) ** exponent)


class Power(Univariate):
    """A power. It is convex or concave on `domain`; a whole power also exists below that.

    Values, ranges and preimages hold wherever the power exists, so that the ranges from which
    the checks prove an argument nonnegative do not assume it.
    """

    def __init__(self, exponent: float = 0.0) -> None:
        super().__init__(exponent)
        self.whole = exponent % 1 == 0
        self.even = exponent > 0 and exponent % 2 == 0
        self.curvature = -1 if 0 < exponent < 1 else 1
        self.domain = (-INF if self.even else 0.0, INF)

    def value(self, *args: float) -> float:
        return _power(args[0], self.exponent) if self.whole or args[0] >= 0 else math.nan

    def range(self, *ranges: Range) -> Range:
        low, high = ranges[0]
        if not self.whole or low >= 0 or self.even:
            return super().range(*ranges)
        if self.exponent < 0 <= high:  # it has a pole in the range
            return (0.0 if self.exponent % 2 == 0 else -INF), INF
        ends = self.value(low), self.value(high)
        return min(ends), max(ends)

    def derivatives(self, *args: float) -> Derivatives:
        a, p = args[0] if self.even else max(args[0], _SMALL), self.exponent
        return [p * _power(a, p - 1)], [[p * (p - 1) * _power(a, p - 2)]]

    def direction(self, span: Range) -> int:
        if self.even and span[0] < 0:
            return -1 if span[1] <= 0 else 0
        return 1 if self.exponent > 0 else -1

    def stationary(self, slope: float) -> list[float]:
        root = _power(abs(slope / self.exponent), 1 / (self.exponent - 1))
        return [root, -root]

    def end_slope(self, sign: int) -> float:
        return sign * INF if self.exponent > 1 else 0.0

    def preimage(self, values: Range, span: Range) -> Range:
        low, high = sorted(_power(max(v, 0.0), 1 / self.exponent) for v in values)
        if not self.whole or span[0] >= 0:
            return low, high
        if self.exponent % 2 == 0:
            return -high, high
        if self.exponent > 0:
            low, high = (math.copysign(_power(abs(v), 1 / self.exponent), v) for v in values)
            return low, high
        return (low, high) if values[0] >= 0 else (-INF, INF)


class Product(AtomFunction):
    """a g, where g depends on the interference alone."""

    def value(self, *args: float) -> float:
        return args[0] * args[1]

    def derivatives(self, *args: float) -> Derivatives:
        return [args[1], args[0]], [[0.0, 1.0], [1.0, 0.0]]

    def range(self, *ranges: Range) -> Range:
        corners = [times(a, g) for a in ranges[0] for g in ranges[1]]
        return min(corners), max(corners)

    def support(self, weight: float, slopes: Sequence[float], *ranges: Range) -> float:
        return max(
            times(weight * g - slopes[0], a) - slopes[1] * g for a in ranges[0] for g in ranges[1]
        )

    def admissible(self, weight: float, slopes: list[float], *ranges: Range) -> list[float]:
        slope, factors = slopes[0], [weight * g for g in ranges[1]]
        slope = max(slope, *factors) if ranges[0][1] == INF else slope
        return [min(slope, *factors) if ranges[0][0] == -INF else slope, slopes[1]]


class OfRatio(AtomFunction):
    """A monotone function of s / d, with s >= 0 and d > 0 a noise plus interference."""

    @abstractmethod
    def _best(self, weight: float, price: float, base: float, cap: float) -> float:
        """The s <= cap that maximises weight f(s, base) - price s, where that is concave."""

    def range(self, *ranges: Range) -> Range:
        (s_low, s_high), (d_low, d_high) = ranges
        if d_low <= 0 or s_low < 0:
            return -INF, INF
        low, high = sorted((self.value(s_low, d_high), self.value(s_high, d_low)))
        return low, high

    def support(self, weight: float, slopes: Sequence[float], *ranges: Range) -> float:
        if weight * self.curvature > 0:  # the wrong sign, from an inexact solve
            linear = sum(max(-m * a for a in r) for m, r in zip(slopes, ranges, strict=True))
            return max(weight * v for v in self.range(*ranges)) + linear
        best = -INF
        for base in ranges[1]:  # the objective is convex in d
            signal = max(self._best(abs(weight), slopes[0], base, ranges[0][1]), ranges[0][0])
            worth = weight * self.value(signal, base) - slopes[0] * signal - slopes[1] * base
            best = max(best, worth)
        return best


class Rate(OfRatio):
    """log(1 + s / d)."""

    curvature = -1

    def value(self, *args: float) -> float:
        return math.log1p(args[0] / args[1]) if args[1] > 0 and sum(args) > 0 else math.nan

    def derivatives(self, *args: float) -> Derivatives:
        by_all, by_base = 1 / max(sum(args), _SMALL), 1 / max(args[1], _SMALL)
        bend = -by_all * by_all
        return [by_all, -args[0] * by_all * by_base], [[bend, bend], [bend, bend + by_base**2]]

    def _best(self, weight: float, price: float, base: float, cap: float) -> float:
        return max(weight / price - base, 0.0) if price * (base + cap) > weight else cap


class Mse(OfRatio):
    """d / (d + s)."""

    curvature = 1

    def value(self, *args: float) -> float:
        return args[1] / sum(args) if sum(args) > 0 else math.nan

    def derivatives(self, *args: float) -> Derivatives:
        (s, d), r = args, 1 / max(sum(args), _SMALL)
        mixed = (d - s) * r**3
        return [-d * r * r, s * r * r], [[2 * d * r**3, mixed], [mixed, -2 * s * r**3]]

    def _best(self, weight: float, price: float, base: float, cap: float) -> float:
        return min(math.sqrt(weight * base / price) - base, cap) if price > 0 else cap


FUNCTIONS: dict[str, type[AtomFunction]] = {
    "level": Identity,
    "abs": Abs,
    "log": Log,
    "exp": Exp,
    "power": Power,
    "product": Product,
    "rate": Rate,
    "mse": Mse,
}
