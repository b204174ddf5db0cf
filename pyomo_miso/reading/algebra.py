"""Make the symbols of functions, so that every spelling of a rate or an MSE ends as one symbol."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from pyomo_miso.base.arrays import FEASIBILITY
from pyomo_miso.reading.affine import (
    CLOSE,
    Affine,
    close,
    factor_between,
    multiple_of,
    same,
    total,
)
from pyomo_miso.reading.symbols import (
    Exp,
    Gain,
    Log,
    Mark,
    MatrixRate,
    MseOf,
    Power,
    Product,
    Quotient,
    RateOf,
    Scalar,
    Symbol,
    expanded,
    has_only_marks,
    reciprocal_of,
)


class Positive(NamedTuple):
    """A denominator that was multiplied out, and so has to be proved positive."""

    denominator: Affine
    name: str  # of the component that it stands in
    may_be_zero: bool = False  # whether the new spelling too has no value there


class _Split(NamedTuple):
    """A received power as base + signal, where the base is `factor` times a marked one."""

    signal: Affine
    base: Affine
    factor: float


class Algebra:
    """The operations on expressions. It remembers its symbols, and all that it has assumed."""

    def __init__(self, known: Iterable[Symbol] = ()) -> None:
        """The `known` symbols are used again where the same function of them is asked for."""
        self.where = ""
        """The component being read, which gives new symbols their name."""
        self.positive: list[Positive] = []
        self.made: list[Symbol] = []
        self._known = list(known)
        self._tables: dict[type[Symbol], dict[object, list[Symbol]]] = {}

    def alike(
        self, kind: type[Symbol], args: tuple[Affine, ...], *parameters: object
    ) -> list[Symbol]:
        """Return the symbols of this kind that differ from the given one at most in coefficients.

        A caller that makes a new symbol appends it to that list.
        """
        if kind not in self._tables:
            self._tables[kind] = {}
            for symbol in self._known:
                if type(symbol) is kind:
                    self.alike(kind, symbol.args, *symbol.parameters).append(symbol)
        key = *parameters, *(arg.key() for arg in args)
        return self._tables[kind].setdefault(key, [])

    def atom(self, kind: type[Symbol], args: tuple[Affine, ...], *parameters: object) -> Affine:
        """Return one symbol as an expression. The symbol is new only if no equal one is known.

        Args:
            kind: Its class.
            args: Its arguments.
            parameters: The further fields of that class, in order.
        """
        args = tuple(map(self.with_rates, args))
        alike = self.alike(kind, args, *parameters)
        for symbol in alike:
            if all(map(same, args, symbol.args)):
                return Affine.of(symbol)
        alike.append(kind(self.where, args, *parameters))
        self.made.append(alike[-1])
        return Affine.of(alike[-1])

    def mark(self, body: Affine, name: str) -> Affine:
        """Return an affine expression with its terms marked as one interference level."""
        # A big M on a switch stays beside the level, like the constant that it was split from.
        switches: dict[Symbol, float]
        switches = {s: c for s, c in body.terms.items() if isinstance(s, Scalar) and s.stretch}
        inside = body.without(switches).without_constant()
        if not inside.count:
            return body
        level = Mark(name, (inside,))
        self.made.append(level)
        return Affine(body.constant, {level: 1.0, **switches}, rounding=body.rounding)

    def multiply(self, a: Affine, b: Affine) -> Affine:
        """Return a b."""
        for one, other in ((a, b), (b, a)):
            if not other.count:
                return _scaled(one, other.constant, other)
        for one, other in ((a, b), (b, a)):
            denominator = reciprocal_of(other)
            if denominator is not None:
                return self.divide(one * next(iter(other.terms.values())), denominator)
        factor = multiple_of(a, b)
        if factor is not None:  # a (k a + c) is k a^2 + c a
            return self.power(a, 2) * factor + a * (b.constant - factor * a.constant)
        return self.atom(Product, (a, b) if has_only_marks(b) else (b, a))

    def divide(self, above: Affine, below: Affine) -> Affine:
        """Return above / below, with the denominator's constant scaled to 1 if it is positive."""
        if not below.count:
            return _scaled(above, 1 / below.constant, below)
        inner = None if above.count else self.fraction(below)
        if inner:
            return self.divide(inner[1] * above.constant, inner[0])
        if below.constant > 0:
            above = above / below.constant
            below = below / below.constant
        whole = 0.0
        signal = _unmarked_part(below)
        if signal.count == _unmarked_part(above).count:  # s / (d + s) is 1 - d / (d + s)
            whole = factor_between(signal, above) or 0.0
            above = above - below * whole if whole else above
        if not above.count:
            return self.atom(Power, (below,), -1.0) * above.constant + whole
        split = _signal_over(below, above) if signal.count and has_only_marks(above) else None
        if split:
            return self.atom(MseOf, (split.signal, split.base)) / split.factor + whole
        return self.atom(Quotient, (above, below)) + whole

    def power(self, base: Affine, exponent: float) -> Affine:
        """Return the base to a constant exponent."""
        if not base.count:
            return _function_of(base, math.pow(base.constant, exponent))
        if exponent in (0, 1):
            return base if exponent else Affine(1.0)
        if exponent == -1:
            return self.divide(Affine(1.0), base)
        power = _power_under_root(base)
        if power:  # as in abs(h @ w)**2
            return self.power(power, exponent / 2)
        return self.atom(Power, (base,), float(exponent))

    def exp(self, a: Affine) -> Affine:
        """Return exp(a)."""
        return self.atom(Exp, (a,)) if a.count else _function_of(a, math.exp(a.constant))

    def log(self, a: Affine) -> Affine:
        """Return log(a), with the argument's constant scaled to 1 if it is positive."""
        if not a.count:
            logarithm = math.log(a.constant)  # log(1 + x) is off by an ulp of 1, however small x is
            return Affine.inexact(logarithm, abs(logarithm) + CLOSE / FEASIBILITY)
        fraction = self.fraction(a, in_log=True)
        if fraction:
            return self.with_rates(self.log(fraction[0]) - self.log(fraction[1]))
        unit = a.constant if a.constant > 0 else 1.0
        return self.atom(Log, (a / unit,)) + math.log(unit)

    def fraction(self, a: Affine, in_log: bool = False) -> tuple[Affine, Affine] | None:
        """Return N and D with a = N / D, and assume that D is positive; or return None.

        D is a marked noise plus interference, the received power under an MSE, or all that a
        multiple of 1 / D has. `in_log` says that the caller takes the logarithms of both.
        """
        term = a.single()
        if not term:
            return None
        symbol, coefficient = term
        reciprocal = reciprocal_of(Affine.of(symbol))
        if isinstance(symbol, MseOf):
            above = symbol.args[1]
            below = total(symbol.args)
        elif isinstance(symbol, Quotient) and has_only_marks(symbol.args[1]):
            above, below = symbol.args
        elif reciprocal is not None and (symbol.only_of_marks or not a.constant):
            above = Affine(1.0)
            below = reciprocal
        else:
            return None
        self.positive.append(Positive(below, self.where, may_be_zero=in_log))
        return below * a.constant + above * coefficient, below

    def with_rates(self, a: Affine) -> Affine:
        """Return it with each pair c log(d + s) - c log(d), for a marked d, joined into a rate.

        The same goes for pairs of log-dets, which need no marks.
        """
        a = self._with_matrix_rates(a)
        logs = [symbol for symbol in a.terms if type(symbol) is Log]
        if len(logs) < 2:
            return a
        bases = sorted((s for s in logs if s.only_of_marks), key=lambda s: -s.args[0].count)
        for received in (symbol for symbol in logs if not symbol.only_of_marks):
            weight = a.terms[received]
            for base in bases:
                if -a.terms.get(base, 0.0) / weight < 1 - CLOSE:
                    continue
                split = _signal_over(received.args[0], base.args[0])
                if split and split.factor > 0:
                    gone = Affine(
                        weight * math.log(split.factor), {received: -weight, base: weight}
                    )
                    a = total([a, gone, self.atom(RateOf, (split.signal, split.base)) * weight])
                    break
        return a

    def paired(self, summands: list[Affine]) -> list[Affine]:
        """Join neighbouring log-dets into rates, before those of different rates can cancel."""
        found: list[Affine] = []
        for summand in summands:
            if found and _is_log_det(summand) and _is_log_det(found[-1]):
                joined = self._with_matrix_rates(found[-1] + summand)
                if joined.count < 2:
                    found[-1] = joined
                    continue
            found.append(summand)
        return found

    def _with_matrix_rates(self, a: Affine) -> Affine:
        """A log-det is a rate over the noise alone, until it has met that of the interference."""
        rates = [symbol for symbol in a.terms if type(symbol) is MatrixRate]
        held = {s: frozenset().union(*(entry.key() for entry in s.signal)) for s in rates}
        rates.sort(key=lambda symbol: -len(held[symbol]))
        for whole, part in itertools.combinations(rates, 2):
            gained, lost = a.terms.get(whole, 0.0), -a.terms.get(part, 0.0)
            if gained * lost > 0 and held[part] < held[whole] and _is_part_of(part, whole):
                signal = (x - y for x, y in zip(whole.signal, part.signal, strict=True))
                base = (x + y for x, y in zip(part.base, part.signal, strict=True))
                joined = self.atom(MatrixRate, (*signal, *base)) + Affine(0, {whole: -1, part: 1})
                a = a + joined * min(gained, lost, key=abs)
        return a


def _is_log_det(a: Affine) -> bool:
    term = a.single()
    return term is not None and type(term[0]) is MatrixRate


def _is_part_of(part: MatrixRate, whole: MatrixRate) -> bool:
    """Whether two rates have the same base, and one signal has all the terms of the other."""
    keys = [[entry.key() for entry in rate.base] for rate in (part, whole)]
    if keys[0] != keys[1] or not all(map(same, part.base, whole.base)):
        return False
    pairs = zip(part.signal, whole.signal, strict=True)
    return all(close(factor_between(x, y) or 0.0, 1.0) for x, y in pairs if x.count)


def _power_under_root(a: Affine) -> Affine | None:
    """Return a^2 if a is a positive multiple of the root of gains, which are never negative."""
    term = a.single()
    if not term or a.constant or term[1] < 0:
        return None
    root, factor = term
    if not (isinstance(root, Power) and root.exponent == 0.5):
        return None
    inside = root.args[0]
    gains = all(isinstance(s, Gain) and s.is_power and c > 0 for s, c in inside.linear.items())
    return inside * factor**2 if gains and not inside.terms and inside.constant >= 0 else None


def _unmarked_part(a: Affine) -> Affine:
    return Affine(0.0, {s: c for s, c in a.terms.items() if not s.only_of_marks}, a.linear)


def _signal_over(received: Affine, base: Affine) -> _Split | None:
    """Split off a multiple of the base, whose levels may be marked or written out in `received`."""
    for part in (base, expanded(base)):
        factor = factor_between(part, received)
        if factor:
            signal = received - part * factor
            if signal.count and signal.constant >= 0:
                return _Split(signal, base * factor, factor)
    return None


def _function_of(argument: Affine, value: float) -> Affine:
    """Return the value of a function at a constant argument. It is inexact if that is."""
    return Affine.inexact(value, abs(value)) if argument.rounding.mass else Affine(value)


def _scaled(a: Affine, factor: float, source: Affine) -> Affine:
    """Return a times a factor, which is inexact if the constant `source` of it is."""
    product = a * factor
    if not source.rounding.mass:
        return product
    rounding = product.rounding._replace(
        inexact=product.rounding.inexact if a.rounding.mass else (product.constant,),
        mass=max(product.rounding.mass, abs(product.constant)),
    )
    return replace(product, rounding=rounding)
