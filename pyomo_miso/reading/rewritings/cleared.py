"""Multiply a row by a denominator that can be zero, which no SINR can have."""

import math
from typing import NamedTuple

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Log, Quotient

_LARGEST_EXPONENT = 200


class _Ceiling(NamedTuple):
    """The row above / below <= most."""

    above: Affine
    below: Affine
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
        extent = extent_of(program) if any(found.values()) else None
        return {
            r: ceiling
            for r, ceiling in found.items()
            if extent and ceiling
            if extent.of(ceiling.above).lower == 0 == extent.of(ceiling.below).lower
        }

    def apply(self, program: Program, found: dict[int, _Ceiling]) -> Step:
        editor = Editor(program)
        for r, (above, below, most) in found.items():
            name = program.rows[r].name
            editor.set_body(r, editor.at(name).multiply(most, below) - above)
            if most.count or most.constant < 0:
                editor.add_row(most, name)
        return editor.step()


def _ceiling(body: Affine) -> _Ceiling | None:
    """Return the row body >= 0 as a ceiling on its only quotient, if it is one."""
    term = body.single()
    if term and isinstance(term[0], Log) and term[1] < 0:
        most = -body.constant / term[1]
        if abs(most) < _LARGEST_EXPONENT:
            body = math.exp(most) - term[0].args[0]
    quotients = [symbol for symbol in body.terms if isinstance(symbol, Quotient)]
    if len(quotients) != 1 or body.terms[quotients[0]] > 0:
        return None
    above, below = quotients[0].args
    return _Ceiling(above, below, body.without(quotients) / -body.terms[quotients[0]])
