"""Square the constraints that compare amplitudes, such as abs(h @ w) == 0 or norm(w) <= c."""

import math

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.pushes import UP, push_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Power, Symbol, expanded


class SquaredRows(Rewriting[dict[int, Row]]):
    """A row that compares the root of a power with a constant, or with another root, is squared.

    A least value for one root stays as it is, since that is already a floor on an SINR.
    """

    name = "constraint on amplitudes squared"

    def find(self, program: Program) -> dict[int, Row]:
        """Return each such row in its new spelling."""
        found = {}
        for r, row in enumerate(program.rows):
            body = row.body
            if body.linear or len(body.terms) not in (1, 2):
                continue
            if all(_is_root_of_a_power(program, symbol) for symbol in body.terms):
                squared = _with_one_root(row) if len(body.terms) == 1 else _with_two_roots(row)
                if squared:
                    found[r] = squared
        return found

    def apply(self, program: Program, found: dict[int, Row]) -> Step:
        editor = Editor(program)
        for r, row in found.items():
            editor.at(row.name)
            editor.rows[r] = row
        return editor.step()


def _is_root_of_a_power(program: Program, symbol: Symbol) -> bool:
    """Whether it is the root of a noise and some gains, which are never negative."""
    if not (isinstance(symbol, Power) and symbol.exponent == 0.5):
        return False
    inside = expanded(symbol.args[0])
    if inside.terms or inside.constant < 0:
        return False
    return bool((factored_terms([inside], program.matrices).weight >= 0).all())


def _signed_square(number: float) -> float:
    """It rises with the number, so it keeps every comparison."""
    return number * abs(number)


def _signed_squares(body: Affine) -> Affine:
    """Return the sum of the signed squares of an expression's terms, which are all roots."""
    return total(root.args[0] * _signed_square(c) for root, c in body.terms.items())


def _with_one_root(row: Row) -> Row | None:
    (coefficient,) = row.body.terms.values()
    if push_of(row) * math.copysign(1, coefficient) == UP:
        return None
    lower, upper = (_signed_square(limit - row.body.constant) for limit in (row.lower, row.upper))
    return row._replace(body=_signed_squares(row.body), lower=lower, upper=upper)


def _with_two_roots(row: Row) -> Row | None:
    first, second = row.body.terms.values()
    lower, upper = (limit - row.body.constant for limit in (row.lower, row.upper))
    if first * second > 0 or lower not in (0, -math.inf) or upper not in (0, math.inf):
        return None
    return row._replace(body=_signed_squares(row.body), lower=lower, upper=upper)
