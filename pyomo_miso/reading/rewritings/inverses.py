"""Solve a row for the argument of its one exponential or power, as in 2**r - 1 <= sinr."""

from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Link
from pyomo_miso.reading.symbols import Exp, Mark, Power, Scalar, Symbol


class InvertedRows(Rewriting[dict[int, Symbol]]):
    """exp(x) <= R becomes x <= log R, and x^p <= R becomes x <= R^(1/p) for x >= 0 and p > 1.

    The same goes for an equation.
    """

    name = "row solved for its exponent or its base"

    def find(self, program: Program) -> dict[int, Symbol]:
        found = {r: _invertible(program, row) for r, row in enumerate(program.rows)}
        return {r: symbol for r, symbol in found.items() if symbol}

    def apply(self, program: Program, found: dict[int, Symbol]) -> Step:
        editor = Editor(program)
        for r, symbol in found.items():
            row = program.rows[r]
            algebra = editor.at(row.name)
            rest = row.body.without({symbol}) / -row.body.terms[symbol]
            if isinstance(symbol, Power):
                inverse = algebra.power(rest, 1 / symbol.exponent)
            else:
                inverse = algebra.log(rest)
            editor.set_body(r, inverse - symbol.args[0])
        return editor.step()


def _invertible(program: Program, row: Row) -> Symbol | None:
    body = row.body
    others = [symbol for symbol in body.terms if not isinstance(symbol, Scalar | Mark | Link)]
    if len(others) != 1 or not (row.equal or body.terms[others[0]] < 0):
        return None
    (symbol,) = others
    if body.count == 1 and body.constant * body.terms[symbol] >= 0:
        return None  # the inverse would have no value
    if isinstance(symbol, Power) and symbol.exponent > 1:
        # Only bounds and other rows can show the base nonnegative, and those stay.
        return symbol if extent_of(program).of(symbol.args[0]).lower >= 0 else None
    return symbol if isinstance(symbol, Exp) else None
