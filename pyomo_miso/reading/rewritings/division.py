"""Divide a row by a positive factor, so that a product in it becomes a quotient."""

from typing import NamedTuple

from pyomo_miso.reading.affine import Affine, factor_between, multiple_of, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Level, Log, Product, RateOf, Symbol, is_linear


class _Multiplied(NamedTuple):
    """The row signal - factor * base >= 0."""

    signal: Affine
    factor: Affine
    base: Affine


class MultipliedOutRatios(Rewriting[dict[int, _Multiplied]]):
    """s - x d >= 0 becomes s / d - x >= 0, for a noise plus interference or a consumed power d."""

    name = "multiplied-out ratio"

    def find(self, program: Program) -> dict[int, _Multiplied]:
        found = {r: _multiplied(row.body) for r, row in enumerate(program.rows) if not row.equal}
        return {r: parts for r, parts in found.items() if parts}

    def apply(self, program: Program, found: dict[int, _Multiplied]) -> Step:
        editor = Editor(program)
        for r, (signal, factor, base) in found.items():
            algebra = editor.at(program.rows[r].name)
            editor.set_body(r, algebra.divide(signal, base) - factor)
        return editor.step()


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
    if signal.constant or not signal.count or factor.key() & signal.key():
        return None
    return _Multiplied(signal, factor, base)


def _products_with_bases(body: Affine) -> dict[Symbol, tuple[Affine, Affine]]:
    """Return the products that have a likely denominator, each as its other factor and that."""
    has_rates = any(isinstance(symbol, RateOf | Log) for symbol in body.terms)
    found: dict[Symbol, tuple[Affine, Affine]] = {}
    for symbol in body.terms:
        for factor, base in (symbol.args, symbol.args[::-1]) if isinstance(symbol, Product) else ():
            marked = not base.linear and all(isinstance(s, Level) for s in base.terms)
            consumed = has_rates and base.constant > 0 == factor.constant and is_linear(base)
            if marked or consumed:
                found.setdefault(symbol, (factor, base))
    return found
