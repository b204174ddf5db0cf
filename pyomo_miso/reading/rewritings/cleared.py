"""Clear a denominator that can be zero. Without a noise, its quotient is no SINR."""

import math
from typing import NamedTuple

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Log, Quotient

_LARGEST_EXPONENT = 200
"""Beyond this, an exponential is too large or too small for a coefficient."""


class _Ceiling(NamedTuple):
    """The row numerator / denominator <= most."""

    numerator: Affine
    denominator: Affine
    most: Affine


class ClearedDenominators(Rewriting[dict[int, _Ceiling]]):
    """N / D <= R becomes N <= R D and R >= 0, where N and D are nonnegative and can be zero.

    Examples are a delay `bits / rate`, and a fronthaul's log(1 + p / q) <= C. The new rows also
    hold at 0 / 0, where the old one has no value, so this is a relaxation.
    """

    name = "row multiplied by its denominator"
    exact = False

    def find(self, program: Program) -> dict[int, _Ceiling]:
        found = {r: _ceiling(row.body) for r, row in enumerate(program.rows) if not row.equal}
        return {r: own for r, own in found.items() if own and _both_can_be_zero(program, own)}

    def apply(self, program: Program, found: dict[int, _Ceiling]) -> Step:
        editor = Editor(program)
        for r, (numerator, denominator, most) in found.items():
            name = program.rows[r].name
            editor.set_body(r, editor.at(name).multiply(most, denominator) - numerator)
            if most.count or most.constant < 0:
                editor.add_row(most, name)
        return editor.step()


def _both_can_be_zero(program: Program, ceiling: _Ceiling) -> bool:
    """With a positive numerator, the quotient is better read as the reciprocal of an SINR."""
    extent = extent_of(program)
    return extent.of(ceiling.numerator).lower == 0 and extent.of(ceiling.denominator).lower == 0


def _ceiling(body: Affine) -> _Ceiling | None:
    """Return the row body >= 0 as a ceiling on its only quotient, if it is one.

    A row log(1 + y) <= c is first read as 1 + y <= exp(c).
    """
    term = body.single()
    if term and isinstance(term[0], Log) and term[1] < 0 < term[0].args[0].constant:
        log, coefficient = term
        most_log = -body.constant / coefficient
        if abs(most_log) < _LARGEST_EXPONENT:
            body = math.exp(most_log) - log.args[0]
    quotients = [symbol for symbol in body.terms if isinstance(symbol, Quotient)]
    if len(quotients) != 1 or body.terms[quotients[0]] > 0:
        return None
    numerator, denominator = quotients[0].args
    return _Ceiling(numerator, denominator, body.without(quotients) / -body.terms[quotients[0]])
