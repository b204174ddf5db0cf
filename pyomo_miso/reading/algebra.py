"""Affine combinations of symbols, and the rewriting that brings every spelling to one form.

A negative symbol is an entry or a gain of a covariance; any other indexes `Algebra.symbols`.
A symbol is *parametric* if it depends on the variables only through marked interference levels.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from pyomo_miso.arrays import EPS, FEASIBILITY

_CLOSE = 16 * EPS


def close(a: float, b: float) -> bool:
    """Equal but for the rounding of a few operations."""
    return abs(a - b) <= _CLOSE * max(abs(a), abs(b))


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
        if abs(running) <= _CLOSE * abs(left[0]):
            left, running = [], 0.0
    return left


@dataclass(slots=True)
class Affine:
    """Never changed once it has been handed on."""

    constant: float = 0.0
    terms: dict[int, float] = field(default_factory=dict)
    mass: float = 0.0
    """The size of the inexact numbers in the constant, such as fixed values from a solve."""
    summands: tuple[float, ...] = ()
    """The numbers that the constant is the rounded sum of, if there are several."""
    coefficient_summands: dict[int, tuple[float, ...]] | None = None
    """The same for the coefficients of scalars, as in M * on + noise * on."""
    inexact: tuple[float, ...] = ()
    """Those summands of the constant that are inexact fixed variables, or multiples of them."""

    def constants(self) -> tuple[float, ...]:
        """Return numbers whose exact sum is the constant."""
        return self.summands or (self.constant,)

    def coefficients(self, symbol: int) -> tuple[float, ...]:
        """Return numbers whose exact sum is the coefficient of a symbol in the terms."""
        return (self.coefficient_summands or {}).get(symbol) or (self.terms[symbol],)

    def with_terms(self, terms: dict[int, float]) -> "Affine":
        """Return the same constant beside other terms."""
        kept = self.coefficient_summands and {
            s: own for s, own in self.coefficient_summands.items() if terms.get(s) == self.terms[s]
        }
        return Affine(self.constant, terms, self.mass, self.summands, kept, self.inexact)

    def times(self, factor: float) -> "Affine":
        if factor == 1:
            return self
        if not factor:
            return Affine(self.constant * factor)
        terms = {s: c * factor for s, c in self.terms.items()}
        summands = self.summands and tuple(summand * factor for summand in self.summands)
        of_coefficients = self.coefficient_summands and {
            s: tuple(summand * factor for summand in own)
            for s, own in self.coefficient_summands.items()
        }
        mass = self.mass * abs(factor)
        inexact = self.inexact and tuple(summand * factor for summand in self.inexact)
        return Affine(self.constant * factor, terms, mass, summands, of_coefficients, inexact)

    def single(self) -> tuple[int, float] | None:
        """The only symbol and its coefficient."""
        return next(iter(self.terms.items())) if len(self.terms) == 1 else None


def function_of(argument: Affine, value: float) -> Affine:
    """Return the value of a function at a constant argument. It is inexact if that is."""
    return Affine(value, mass=abs(value) if argument.mass else 0.0)


def total(parts: Iterable[Affine]) -> Affine:
    """A sum in which coefficients that cancel to rounding cancel exactly."""
    constants: list[float] = []
    terms: dict[int, float] = {}
    summed: dict[int, tuple[float, ...]] = {}  # the summands of the scalars' coefficients
    mass = 0.0
    inexact: list[float] = []
    for part in parts:
        mass += part.mass
        inexact += part.inexact
        if part.constant:
            constants += part.constants()
        if terms.keys().isdisjoint(part.terms):
            terms.update(part.terms)
            summed.update(part.coefficient_summands or {})
        else:
            _add_terms(terms, summed, part)
    if len(constants) > 1:
        constants = _uncancelled(constants)
    if len(inexact) > 1:
        inexact, paired = _unpaired(inexact)
        mass = max(mass - paired, 0.0)
    summands = tuple(constants) if len(constants) > 1 else ()
    return Affine(math.fsum(constants), terms, mass, summands, summed or None, tuple(inexact))


def _unpaired(inexact: list[float]) -> tuple[list[float], float]:
    """M - M is exact, whatever M is. Return the other summands, and the size of such pairs."""
    counts = Counter(inexact)
    pairs = counts & Counter(-summand for summand in inexact)
    return list((counts - pairs).elements()), math.fsum(map(abs, pairs.elements()))


def _add_terms(terms: dict[int, float], summed: dict[int, tuple[float, ...]], part: Affine) -> None:
    for symbol, coefficient in part.terms.items():
        old = terms.get(symbol, 0.0)
        if symbol < 0:  # an entry or a gain of a covariance
            new = 0.0 if close(old, -coefficient) else old + coefficient
        else:
            summands = _uncancelled([*summed.pop(symbol, (old,)), *part.coefficients(symbol)])
            new = math.fsum(summands)
            if new and len(summands) > 1:
                summed[symbol] = tuple(summands)
        if new:
            terms[symbol] = new
        else:
            terms.pop(symbol, None)


def factor_between(part: dict[int, float], whole: dict[int, float]) -> float | None:
    """The k for which `whole` holds k times each term of `part`."""
    if not part or not part.keys() <= whole.keys():
        return None
    first = next(iter(part))
    factor = whole[first] / part[first]
    return factor if all(close(c * factor, whole[s]) for s, c in part.items()) else None


@dataclass(slots=True)
class Symbol:
    kind: str  # "scalar", "level", or a key of problem.atoms.FUNCTIONS
    args: tuple[Affine, ...]
    name: str  # of the variable or the level, or of the component it was first met in
    parametric: bool
    exponent: float = 0.0


class Algebra:
    def __init__(self) -> None:
        self.symbols: list[Symbol] = []
        self.where = ""  # the component being read
        self.positive: list[tuple[Affine, str]] = []  # what the rewriting has assumed
        self._known: dict[object, list[int]] = {}

    def new(self, symbol: Symbol) -> Affine:
        self.symbols.append(symbol)
        return Affine(0.0, {len(self.symbols) - 1: 1.0})

    def kind(self, symbol: int) -> str:
        return "entry" if symbol < 0 else self.symbols[symbol].kind

    def parametric(self, a: Affine) -> bool:
        return all(s >= 0 and self.symbols[s].parametric for s in a.terms)

    def under(self, affines: list[Affine]) -> set[int]:
        """The symbols in these expressions at any depth, except for those of covariances."""
        found, pending = set[int](), list(affines)
        while pending:
            for s in pending.pop().terms:
                if s >= 0 and s not in found:
                    found.add(s)
                    pending += self.symbols[s].args
        return found

    def expanded(self, a: Affine) -> Affine:
        """With each level replaced by its definition."""
        known = range(len(self.symbols))  # a translation may have added symbols of its own
        levels = {
            s: c
            for s, c in a.terms.items()
            if s >= 0 and s in known and self.symbols[s].kind == "level"
        }
        if not levels:
            return a
        rest = a.with_terms({s: c for s, c in a.terms.items() if s not in levels})
        return total([rest, *(self.symbols[s].args[0].times(c) for s, c in levels.items())])

    def atom(self, kind: str, *args: Affine, exponent: float = 0.0) -> Affine:
        """The symbol for a function of some arguments; the same one for the same function."""
        args = tuple(self.with_rates(a) for a in args)
        known = self._known.setdefault((kind, exponent, *(frozenset(a.terms) for a in args)), [])
        for symbol in known:
            if all(map(_same, args, self.symbols[symbol].args)):
                return Affine(0.0, {symbol: 1.0})
        known.append(len(self.symbols))
        return self.new(Symbol(kind, args, self.where, all(map(self.parametric, args)), exponent))

    def denominator(self, a: Affine) -> Affine | None:
        """D, if `a` is a multiple of 1 / D."""
        if not a.constant and (term := a.single()) and self.kind(term[0]) == "power":
            symbol = self.symbols[term[0]]
            return symbol.args[0] if symbol.exponent == -1 else None
        return None

    def fraction(self, a: Affine) -> tuple[Affine, Affine] | None:
        """(N, D) with a = N / D, where D is an interference plus noise, or the D of an MSE."""
        if not (term := a.single()) or term[0] < 0:
            return None
        symbol, below = self.symbols[term[0]], None
        if symbol.kind == "mse":
            above, below = symbol.args[1], total(symbol.args)
        elif symbol.kind == "product" and self.parametric(symbol.args[1]):
            above = symbol.args[0].times(next(iter(symbol.args[1].terms.values())))
            below = self.denominator(symbol.args[1])
        elif symbol.parametric or not a.constant:
            above, below = Affine(1.0), self.denominator(Affine(0.0, {term[0]: 1.0}))
        if below is None:
            return None
        self.positive.append((below, self.where))
        return total([below.times(a.constant), above.times(term[1])]), below

    def multiply(self, a: Affine, b: Affine) -> Affine:
        for one, other in ((a, b), (b, a)):
            if not other.terms:
                return _scaled(one, other.constant, other)
        for one, other in ((a, b), (b, a)):
            if below := self.denominator(other):
                return self.divide(one.times(next(iter(other.terms.values()))), below)
        factor = factor_between(a.terms, b.terms) if len(a.terms) == len(b.terms) else None
        if factor is not None:  # a (k a + c)
            rest = a.times(b.constant - factor * a.constant)
            return total([self.power(a, 2).times(factor), rest])
        return self.atom("product", *((a, b) if self.parametric(b) else (b, a)))

    def divide(self, above: Affine, below: Affine) -> Affine:
        if not below.terms:
            return _scaled(above, 1 / below.constant, below)
        if not above.terms and (pair := self.fraction(below)):
            return self.divide(pair[1].times(above.constant), pair[0])
        if below.constant > 0:
            above, below = above.times(1 / below.constant), below.times(1 / below.constant)
        whole, signal = Affine(), self._dependent(below)
        if signal and len(self._dependent(above)) == len(signal):
            if factor := factor_between(signal, above.terms):  # s / (d + s) is 1 - d / (d + s)
                whole, above = Affine(factor), total([above, below.times(-factor)])
        if not above.terms:
            return total([whole, self.atom("power", below, exponent=-1).times(above.constant)])
        if signal and self.parametric(above) and (parts := self._signal_over(below, above)):
            return total([whole, self.atom("mse", *parts[:2]).times(1 / parts[2])])
        return total([whole, self.atom("product", above, self.atom("power", below, exponent=-1))])

    def power(self, base: Affine, exponent: float) -> Affine:
        if not base.terms:
            return function_of(base, math.pow(base.constant, exponent))
        if exponent in (0, 1):
            return base if exponent else Affine(1.0)
        if exponent == -1:
            return self.divide(Affine(1.0), base)
        return self.atom("power", base, exponent=exponent)

    def log(self, a: Affine) -> Affine:
        if not a.terms:
            logarithm = math.log(a.constant)  # log(1 + x) is off by an ulp of 1, however small x is
            return Affine(logarithm, mass=abs(logarithm) + _CLOSE / FEASIBILITY)
        if pair := self.fraction(a):
            return self.with_rates(total([self.log(pair[0]), self.log(pair[1]).times(-1)]))
        unit = a.constant if a.constant > 0 else 1.0
        return total([Affine(math.log(unit)), self.atom("log", a.times(1 / unit))])

    def with_rates(self, a: Affine) -> Affine:
        """Join each pair c log(d + s) - c log(d), d parametric, into the rate c log(1 + s/d)."""
        logs = [s for s in a.terms if s >= 0 and self.symbols[s].kind == "log"]
        bases = [s for s in logs if self.symbols[s].parametric]
        bases.sort(key=lambda s: -len(self.symbols[s].args[0].terms))
        for top in (s for s in logs if s not in bases):
            for base in bases:
                weight, against = a.terms[top], a.terms.get(base, 0.0)
                if -against / weight < 1 - _CLOSE:
                    continue
                if pair := self._signal_over(self.symbols[top].args[0], self.symbols[base].args[0]):
                    if pair[2] > 0:
                        gone = Affine(weight * math.log(pair[2]), {top: -weight, base: weight})
                        a = total([a, gone, self.atom("rate", *pair[:2]).times(weight)])
                        break
        return a

    def _dependent(self, a: Affine) -> dict[int, float]:
        return {s: c for s, c in a.terms.items() if s < 0 or not self.symbols[s].parametric}

    def _signal_over(self, whole: Affine, base: Affine) -> tuple[Affine, Affine, float] | None:
        """(s, d, k) with whole = d + s and d = k base, the levels marked or written out."""
        for part in (base, self.expanded(base)):
            if factor := factor_between(part.terms, whole.terms):
                signal = total([whole, part.times(-factor)])
                if signal.terms and signal.constant >= 0:
                    return signal, base.times(factor), factor
        return None


def _scaled(a: Affine, factor: float, source: Affine) -> Affine:
    """Return a times a factor, which is inexact if the constant `source` of it is."""
    product = a.times(factor)
    if source.mass:
        inexact = product.inexact if a.mass else (product.constant,)
        return replace(product, mass=max(product.mass, abs(product.constant)), inexact=inexact)
    return product


def _same(a: Affine, b: Affine) -> bool:
    return close(a.constant, b.constant) and all(close(c, b.terms[s]) for s, c in a.terms.items())
