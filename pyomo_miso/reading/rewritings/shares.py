"""Shares of time, of bandwidth or of received power, which multiply a signal and its noise."""

import math
from dataclasses import replace
from typing import NamedTuple

from pyomo_miso.reading.affine import Affine, close, factor_between, multiple_of, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Bounds, Program, Solution
from pyomo_miso.reading.pushes import UP, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.auxiliary import add_numerator
from pyomo_miso.reading.rewritings.division import divided, first_factors, is_scalar_factor
from pyomo_miso.reading.sinr import SharedRate
from pyomo_miso.reading.symbols import (
    Log,
    Power,
    Product,
    Quotient,
    RateOf,
    Scalar,
    Symbol,
    expanded,
    factor_pairs,
    is_linear,
)

_LEAST = 1e-9
"""A share that can be zero is raised by this part of its largest value."""
_OFF_ZERO = 1e-12
"""A point gets at least this part, because the model's own expression has no value at zero."""


class _Shares:
    """Makes one new scalar in (0, 1] for each share, which may lie under the scaled share."""

    def __init__(self, program: Program, editor: Editor) -> None:
        self._program = program
        self._editor = editor
        self.known: list[tuple[Affine, Affine, float]] = []  # the share, the scalar, and its unit

    def of(self, share: Affine, name: str) -> tuple[Affine, float]:
        """Return the scalar for a share, and the unit by which that is to be multiplied."""
        for known, scalar, unit in self.known:
            factor = multiple_of(known, share)
            if factor and factor > 0 and close(known.constant * factor, share.constant):
                return scalar, unit * factor
        lower, upper = extent_of(self._program).of(share)
        padding = _LEAST * upper if lower < _LEAST * upper else 0.0
        unit = upper + padding
        scaled = (share + padding) / unit
        bounds = Bounds(min((lower + padding) / unit * (1 - 1e-12), 1.0), 1.0)
        label = "the share from " + " and ".join(own.name for own in share.terms)
        scalar = self._editor.add_scalar(Scalar(label), bounds, value=scaled)
        self._editor.add_row(scaled - scalar, name)
        self.known.append((share, scalar, unit))
        return scalar, unit


def is_share(program: Program, factor: Affine) -> bool:
    """Return whether an expression is a nonnegative and bounded sum of continuous scalars."""
    return is_scalar_factor(program, factor) and 0 < extent_of(program).of(factor).upper < math.inf


def _model_divides_by(program: Program, share: Affine) -> bool:
    """Whether the model itself may have no value at a share of zero. `Energies` leaves it one."""
    arguments = [s.args[-1] for s in program.written if s.args and not isinstance(s, Product)]
    return any(not share.terms.keys().isdisjoint(expanded(own).terms) for own in arguments)


def _off_zero(program: Program, solution: Solution, share: Affine, largest: float) -> Solution:
    """Return the solution with a share moved just off zero. `largest` is the top of its range."""
    (value,) = evaluate(program, solution, [share])
    missing = _OFF_ZERO * largest - value
    if not missing > 0:
        return solution
    scalars = dict(solution.scalars)
    for own, coefficient in share.terms.items():
        assert isinstance(own, Scalar)
        scalars[own] = program.bounds[own].clip(scalars[own] + missing / coefficient)
    return Solution(solution.factors, scalars)


class _Perspective(NamedTuple):
    """A logarithm that is constant + log(1 + signal / (share + interference))."""

    constant: float
    signal: Affine
    interference: Affine


_Found = dict[Product, tuple[Affine, Affine, dict[Symbol, _Perspective]]]


class TimeShares(Rewriting[_Found]):
    """x log(1 + s / (x + i)), if it is pushed up, becomes a rate with the time share x.

    It rises with x. So raising a share that can be zero by 1e-9 is a relaxation, if a faint one.
    """

    name = "rate in a share of time or bandwidth"
    exact = False

    def find(self, program: Program) -> _Found:
        """Return for each product its share, its other factor, and the rates in that."""
        found: _Found = {}
        for product in program.all_of(Product):
            for share, other in factor_pairs(product):
                logs = [s for s in other.terms if isinstance(s, Log | RateOf)]
                if logs and is_share(program, share):
                    rates = {s: _perspective(program, s, share) for s in logs}
                    found[product] = share, other, {s: r for s, r in rates.items() if r}
        return {
            product: (share, other, rates)
            for product, (share, other, rates) in found.items()
            if rates
            if all(
                push * other.terms[s] > 0 for push in pushes_of(program).on(product) for s in rates
            )
        }

    def apply(self, program: Program, found: _Found) -> Step:
        editor = Editor(program)
        shares = _Shares(program, editor)
        images: dict[Symbol, Affine] = {}
        for product, (share, other, rates) in found.items():
            algebra = editor.at(product.name)
            scalar, unit = shares.of(share, product.name)
            parts = []
            rest = other.without(rates)
            for symbol, (constant, signal, interference) in rates.items():
                if signal.constant or min(signal.terms.values(), default=1.0) < 0:
                    signal = add_numerator(editor, signal, product.name)
                rate = algebra.atom(SharedRate, (scalar, signal / unit, interference / unit))
                parts.append(rate * (unit * other.terms[symbol]))
                rest = rest + constant * other.terms[symbol]
            images[product] = total([*parts, algebra.multiply(share, rest)])
        editor.substitute(images)

        def backward(solution: Solution) -> Solution:
            for share, _, unit in shares.known:
                if _model_divides_by(program, share):
                    solution = _off_zero(program, solution, share, unit)
            return solution

        return replace(editor.step(), backward=backward)


def _perspective(program: Program, symbol: Symbol, share: Affine) -> _Perspective | None:
    """Return a logarithm as one whose noise is the share, or None if it is not of that kind."""
    fraction = _fraction(symbol)
    if not fraction or not all(map(is_linear, fraction)):
        return None
    above, below = map(expanded, fraction)
    noise = factor_between(share, below)
    if not noise or noise < 0:
        return None
    interference = below - share * noise
    if interference.constant:
        return None
    # The argument is k (1 + s / below). The constants or the share's terms tell k, or else it is 1.
    told = above.constant / below.constant if below.constant else factor_between(below, above)
    for k in [told, 1.0] if told and told > 0 else [1.0]:
        signal = above / k - below
        if (signal.count or signal.constant) and extent_of(program).of(signal).lower >= 0:
            return _Perspective(math.log(k), signal / noise, interference / noise)
    return None


def _fraction(symbol: Symbol) -> tuple[Affine, Affine] | None:
    """Return the numerator and the denominator of a logarithm's argument."""
    if isinstance(symbol, RateOf):
        return symbol.args[0] + symbol.args[1], symbol.args[1]
    term = symbol.args[0].single()
    if term and isinstance(term[0], Quotient):
        above, below = term[0].args
    elif term and isinstance(term[0], Power) and term[0].exponent == -1:
        above, below = Affine(1.0), term[0].args[0]
    else:
        return None
    return below * symbol.args[0].constant + above * term[1], below


class _Splitting(NamedTuple):
    """The ratio x signal / (x base + noise)."""

    share: Affine
    signal: Affine
    base: Affine
    noise: float


class PowerSplitting(Rewriting[dict[Quotient, _Splitting]]):
    """x s / (x d + n), if it is pushed up, becomes s / (d + n / x), whose denominator is convex.

    It rises with x. So raising a share that can be zero by 1e-9 is a relaxation, if a faint one.
    """

    name = "share of the received power cancelled"
    exact = False

    def find(self, program: Program) -> dict[Quotient, _Splitting]:
        candidates = {q: _splitting(program, q) for q in program.all_of(Quotient)}
        found = {quotient: parts for quotient, parts in candidates.items() if parts}
        return {q: parts for q, parts in found.items() if pushes_of(program).on(q) == {UP}}

    def apply(self, program: Program, found: dict[Quotient, _Splitting]) -> Step:
        editor = Editor(program)
        shares = _Shares(program, editor)
        images: dict[Symbol, Affine] = {}
        for quotient, (share, signal, base, noise) in found.items():
            algebra = editor.at(quotient.name)
            scalar, unit = shares.of(share, quotient.name)
            images[quotient] = algebra.divide(
                signal, base + algebra.power(scalar, -1) * (noise / unit)
            )
        editor.substitute(images)
        return editor.step()


def _splitting(program: Program, quotient: Quotient) -> _Splitting | None:
    above, below = quotient.args
    for share in first_factors(above):
        signal, left_over = divided(above, share)
        base, noise = divided(below, share)
        is_multiple = not (left_over.count or left_over.constant)
        has_constant_noise = not noise.count and noise.constant > 0
        has_base = base.count or base.constant
        if is_multiple and has_constant_noise and has_base and is_share(program, share):
            if min(extent_of(program).of(part).lower for part in (signal, base)) >= 0:
                return _Splitting(share, signal, base, noise.constant)
    return None
