"""Divide a row by a positive factor, so that a product in it becomes a quotient."""

from typing import NamedTuple

from pyomo_miso.reading.affine import Affine, close, factor_between, multiple_of, total
from pyomo_miso.reading.algebra import Positive
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import (
    Mark,
    Product,
    Scalar,
    Symbol,
    factor_pairs,
    is_linear,
    is_switch,
)


class _Multiplied(NamedTuple):
    """The row signal - factor * base >= 0."""

    signal: Affine
    factor: Affine
    base: Affine


class MultipliedOutRatios(Rewriting[dict[int, _Multiplied]]):
    """s - x d >= 0 becomes s / d - x >= 0, for a noise plus interference or a consumed power d."""

    name = "multiplied-out ratio"

    def find(self, program: Program) -> dict[int, _Multiplied]:
        found = {
            r: _multiplied(row.body) or (_multiplied(-row.body) if row.equal else None)
            for r, row in enumerate(program.rows)
            if row.body.terms
        }
        return {r: parts for r, parts in found.items() if parts}

    def apply(self, program: Program, found: dict[int, _Multiplied]) -> Step:
        editor = Editor(program)
        for r, (signal, factor, base) in found.items():
            algebra = editor.at(program.rows[r].name)
            algebra.positive.append(Positive(base, algebra.where))
            editor.set_body(r, algebra.divide(signal, base) - factor)
        return editor.step()


class PositiveFactors(Rewriting[dict[int, Affine]]):
    """x E >= c becomes E - c / x >= 0, for scalars x >= 0 and a constant c > 0.

    An example is bits <= time * rate. No point has x = 0 before or after.
    """

    name = "row divided by a positive factor"

    def find(self, program: Program) -> dict[int, Affine]:
        found: dict[int, Affine] = {}
        for r, row in enumerate(program.rows):
            if row.equal:
                continue
            for factor in first_factors(row.body):
                _, rest = divided(row.body, factor)
                if not rest.count and rest.constant < 0 and is_scalar_factor(program, factor):
                    found.setdefault(r, factor)
        return found

    def apply(self, program: Program, found: dict[int, Affine]) -> Step:
        editor = Editor(program)
        for r, factor in found.items():
            algebra = editor.at(program.rows[r].name)
            quotient, rest = divided(program.rows[r].body, factor)
            editor.set_body(r, quotient + algebra.divide(rest, factor))
        return editor.step()


def is_scalar_factor(program: Program, factor: Affine) -> bool:
    """Return whether an expression holds only continuous scalars, and is never negative."""
    only_scalars = all(isinstance(s, Scalar) and not s.binary for s in factor.terms)
    return only_scalars and not factor.linear and extent_of(program).of(factor).lower >= 0


def first_factors(affine: Affine) -> tuple[Affine, ...]:
    """Return the factors of the first product in an expression. One may be common to all terms."""
    return next((symbol.args for symbol in affine.terms if isinstance(symbol, Product)), ())


def divided(affine: Affine, factor: Affine) -> tuple[Affine, Affine]:
    """Return a quotient and a rest, with affine = factor * quotient + rest."""
    parts: dict[Symbol, Affine] = {}
    for symbol, coefficient in affine.terms.items():
        for own, other in factor_pairs(symbol):
            multiple = multiple_of(factor, own)
            if multiple and close(own.constant, multiple * factor.constant):
                parts[symbol] = other * (multiple * coefficient)
    rest = affine.without(parts)
    multiple = factor_between(factor, rest) or 0.0
    return total(parts.values()) + multiple, rest - factor * multiple


def _multiplied(body: Affine) -> _Multiplied | None:
    products = _products_with_bases(body)
    if not products:
        return None
    factor = next(iter(products.values()))[0]
    bases = []
    for symbol, (own, base) in products.items():
        multiple = multiple_of(factor, own)
        if multiple is None or own.constant != multiple * factor.constant:
            return None
        bases.append(base * (-multiple * body.terms[symbol]))
    signal = body.without(products)
    noise = factor_between(factor, signal)
    if noise:  # x (1 + i) may have been written as x + x i
        bases.append(Affine(-noise))
        signal = signal - factor * noise
    base = total(bases)
    if base.constant <= 0 or any(c <= 0 for c in base.terms.values()):
        return None
    if signal.constant or not signal.count or factor.key() & signal.key() or is_switch(factor):
        return None
    return _Multiplied(signal, factor, base)


def _products_with_bases(body: Affine) -> dict[Symbol, tuple[Affine, Affine]]:
    """Return the products that have a likely denominator, each as its other factor and that."""
    found: dict[Symbol, tuple[Affine, Affine]] = {}
    for symbol in body.terms:
        for factor, base in factor_pairs(symbol):
            marked = not base.linear and all(isinstance(s, Mark) for s in base.terms)
            noisy = base.constant > 0 and is_linear(base)
            if marked or (noisy and not (factor.constant and is_linear(factor))):
                found.setdefault(symbol, (factor, base))
    return found
