"""Affine combinations of symbols, with sums in which large terms cancel exactly."""

import math
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_miso.base.arrays import EPS

if TYPE_CHECKING:
    from pyomo_miso.reading.symbols import Gain, MatrixEntry, Symbol

CLOSE = 16 * EPS
"""Numbers that differ by this part of their size are read as equal."""


class Rounding(NamedTuple):
    """Where a constant has come from, which decides how exact it is."""

    summands: tuple[float, ...] = ()  # the numbers that it is the rounded sum of, if several
    inexact: tuple[float, ...] = ()  # those that are multiples of values from an earlier solve
    mass: float = 0.0  # the size of all such inexact parts, also of those inside functions

    def times(self, factor: float) -> "Rounding":
        """Return the rounding of a multiple of the constant."""
        if self is _EXACT:
            return self
        summands = tuple(summand * factor for summand in self.summands)
        inexact = tuple(summand * factor for summand in self.inexact)
        return Rounding(summands, inexact, self.mass * abs(factor))


_EXACT = Rounding()


@dataclass(slots=True, eq=False)
class Affine:
    """A constant, plus multiples of symbols, plus a part that is linear in the covariances.

    It is never changed once it has been made. The operators +, - and * with a number make new ones.
    """

    constant: float = 0.0
    terms: dict["Symbol", float] = field(default_factory=dict)
    linear: dict["MatrixEntry | Gain", float] = field(default_factory=dict)
    rounding: Rounding = _EXACT
    coefficient_summands: dict["Symbol", tuple[float, ...]] | None = None
    """The numbers that a coefficient in `terms` is the sum of, as in M * on + noise * on."""

    @classmethod
    def of(cls, symbol: "Symbol") -> "Affine":
        """Return the symbol by itself."""
        return cls(0.0, {symbol: 1.0})

    @classmethod
    def inexact(cls, number: float, mass: float) -> "Affine":
        """Return a constant that rests on inexact numbers of this total size."""
        return cls(number, rounding=Rounding(mass=mass))

    @property
    def count(self) -> int:
        """The number of its terms, without the constant."""
        return len(self.terms) + len(self.linear)

    def single(self) -> "tuple[Symbol, float] | None":
        """Return its only term, as a symbol and a coefficient, or None. It may have a constant."""
        return next(iter(self.terms.items())) if len(self.terms) == 1 and not self.linear else None

    def constants(self) -> tuple[float, ...]:
        """Return numbers whose exact sum is the constant."""
        return self.rounding.summands or (self.constant,)

    def coefficients(self, symbol: "Symbol") -> tuple[float, ...]:
        """Return numbers whose exact sum is the coefficient of a symbol in the terms."""
        return (self.coefficient_summands or {}).get(symbol) or (self.terms[symbol],)

    def without(self, symbols: "Container[Symbol]") -> "Affine":
        """Return it without the terms in these symbols."""
        terms = {s: c for s, c in self.terms.items() if s not in symbols}
        summands = self.coefficient_summands and {
            s: own for s, own in self.coefficient_summands.items() if s in terms
        }
        return Affine(self.constant, terms, self.linear, self.rounding, summands)

    def at_one(self, symbols: "Sequence[Symbol]") -> "Affine":
        """Return it with these symbols set to 1, and their coefficients added up exactly."""
        summands = [Affine(summand) for s in symbols for summand in self.coefficients(s)]
        return total([self.without(symbols), *summands])

    def without_constant(self) -> "Affine":
        """Return its terms alone."""
        return Affine(0.0, self.terms, self.linear, _EXACT, self.coefficient_summands)

    def key(self) -> frozenset[object]:
        """Return the symbols that it holds directly, as a key that ignores the coefficients."""
        return frozenset([*self.terms, *self.linear])

    def __mul__(self, factor: float) -> "Affine":
        if factor == 1:
            return self
        if not factor:
            return Affine(self.constant * factor)
        summands = self.coefficient_summands and {
            s: tuple(summand * factor for summand in own)
            for s, own in self.coefficient_summands.items()
        }
        return Affine(
            constant=self.constant * factor,
            terms={s: c * factor for s, c in self.terms.items()},
            linear={s: c * factor for s, c in self.linear.items()},
            rounding=self.rounding.times(factor),
            coefficient_summands=summands,
        )

    def __truediv__(self, divisor: float) -> "Affine":
        return self * (1 / divisor)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __add__(self, other: "Affine | float") -> "Affine":
        if isinstance(other, Affine):
            return total([self, other])
        return total([self, Affine(float(other))]) if other else self

    def __sub__(self, other: "Affine | float") -> "Affine":
        return self + -other

    def __rsub__(self, other: float) -> "Affine":
        return -self + other

    __rmul__ = __mul__
    __radd__ = __add__
    __array_ufunc__ = None  # so that a NumPy number on the left uses these operators


def close(a: float, b: float) -> bool:
    """Return whether two numbers are equal but for the rounding of a few operations."""
    return abs(a - b) <= CLOSE * max(abs(a), abs(b))


def folded(constants: Iterable[float]) -> float:
    """Return the sum of some constants, in which those that cancel to rounding cancel exactly."""
    return math.fsum(_uncancelled(constants))


def _uncancelled(constants: Iterable[float]) -> list[float]:
    """The largest go first, so that M - M cancels before it can swallow a small noise power."""
    left: list[float] = []
    running = 0.0
    for constant in sorted(constants, key=abs, reverse=True):
        left.append(constant)
        running += constant
        if not math.isfinite(running):
            return [running]
        if abs(running) <= CLOSE * abs(left[0]):
            left = []
            running = 0.0
    return left


def total(parts: Iterable[Affine]) -> Affine:
    """Return the sum of the parts, in which numbers that cancel to rounding cancel exactly."""
    constants: list[float] = []
    inexact: list[float] = []
    mass = 0.0
    terms: dict[Symbol, float] = {}
    summands: dict[Symbol, tuple[float, ...]] = {}
    linear: dict[MatrixEntry | Gain, float] = {}
    for part in parts:
        if part.constant:
            constants += part.constants()
        inexact += part.rounding.inexact
        mass += part.rounding.mass
        if part.terms:
            _add_terms(terms, summands, part)
        if part.linear:
            _add_linear(linear, part.linear)
    if len(constants) > 1:
        constants = _uncancelled(constants)
    if len(inexact) > 1:
        inexact, paired = _unpaired(inexact)
        mass = max(mass - paired, 0.0)
    rounding = _EXACT
    if len(constants) > 1 or inexact or mass:
        rounding = Rounding(tuple(constants) if len(constants) > 1 else (), tuple(inexact), mass)
    return Affine(math.fsum(constants), terms, linear, rounding, summands or None)


def _unpaired(inexact: list[float]) -> tuple[list[float], float]:
    """M - M is exact, whatever M is. Return the other summands, and the size of such pairs."""
    counts = Counter(inexact)
    pairs = counts & Counter(-summand for summand in inexact)
    return list((counts - pairs).elements()), math.fsum(map(abs, pairs.elements()))


def _add_terms(
    terms: dict["Symbol", float], summands: dict["Symbol", tuple[float, ...]], part: Affine
) -> None:
    if terms.keys().isdisjoint(part.terms):
        terms.update(part.terms)
        summands.update(part.coefficient_summands or {})
        return
    for symbol, coefficient in part.terms.items():
        if symbol not in terms and not part.coefficient_summands:
            terms[symbol] = coefficient
            continue
        old = summands.pop(symbol, (terms.get(symbol, 0.0),))
        left = _uncancelled([*old, *part.coefficients(symbol)])
        terms[symbol] = math.fsum(left)
        if not terms[symbol]:
            del terms[symbol]
        elif len(left) > 1:
            summands[symbol] = tuple(left)


def _add_linear(
    linear: dict["MatrixEntry | Gain", float], part: dict["MatrixEntry | Gain", float]
) -> None:
    if linear.keys().isdisjoint(part):
        linear.update(part)
        return
    for symbol, coefficient in part.items():
        old = linear.get(symbol, 0.0)
        if close(old, -coefficient):
            linear.pop(symbol, None)
        else:
            linear[symbol] = old + coefficient


def factor_between(part: Affine, whole: Affine) -> float | None:
    """Return the k for which `whole` holds k times each term of `part`, or None.

    Constants are ignored, and `whole` may have further terms.
    """
    factor = None
    pairs: list[tuple[dict[Any, float], dict[Any, float]]]
    pairs = [(part.terms, whole.terms), (part.linear, whole.linear)]
    for own, other in pairs:
        if not own.keys() <= other.keys():
            return None
        for symbol, coefficient in own.items():
            factor = factor or other[symbol] / coefficient
            if not close(coefficient * factor, other[symbol]):
                return None
    return factor


def multiple_of(part: Affine, whole: Affine) -> float | None:
    """Return the k for which `whole` is k times `part` plus a constant, or None."""
    return factor_between(part, whole) if part.count == whole.count else None


def same(a: Affine, b: Affine) -> bool:
    """Return whether two expressions with the same `key` are equal up to rounding."""
    return (
        close(a.constant, b.constant)
        and all(close(c, b.terms[s]) for s, c in a.terms.items())
        and all(close(c, b.linear[s]) for s, c in a.linear.items())
    )
