"""Bring the objective and the rows to the shapes that the other rewritings expect."""

import math
from dataclasses import replace

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.linear import traces
from pyomo_miso.reading.program import Bounds, Program, Row
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Scalar, symbols_under


class FractionalObjective(Rewriting[tuple[Affine, Affine] | None]):
    """An objective whose terms are all over one unmarked denominator becomes a single ratio.

    The search counts a negative ratio as zero. So a numerator that is never positive is left to the
    other rewritings, and with `careful` so is one that can be negative.
    """

    name = "objective as one ratio"

    def __init__(self, careful: bool = False) -> None:
        self._careful = careful

    def find(self, program: Program) -> tuple[Affine, Affine] | None:
        if program.denominator is not None:
            return None
        numerator, denominator = program.fraction()
        if denominator is None:
            return None
        signs = [numerator.constant, *numerator.terms.values(), *traces(numerator).values()]
        if max(signs) <= 0 or (self._careful and extent_of(program).of(numerator).lower < 0):
            return None
        return numerator, denominator

    def apply(self, program: Program, found: tuple[Affine, Affine] | None) -> Step:
        assert found
        offset = program.objective.constant
        ratio = replace(program, objective=found[0], denominator=found[1], offset=offset)
        return Step(ratio, components=[program.objective_name])


class OneSidedRows(Rewriting[bool]):
    """Each row becomes body >= 0 or body = 0. One with two limits becomes two rows."""

    name = "constraints written as e >= 0"

    def find(self, program: Program) -> bool:
        return not all(row.lower == 0 and row.upper in (0, math.inf) for row in program.rows)

    def apply(self, program: Program, found: bool) -> Step:
        rows = []
        for row in program.rows:
            if row.equal:
                rows.append(row._replace(body=row.upper - row.body, lower=0.0, upper=0.0))
                continue
            if row.lower > -math.inf:
                rows.append(row._replace(body=row.body - row.lower, lower=0.0, upper=math.inf))
            if row.upper < math.inf:
                rows.append(row._replace(body=row.upper - row.body, lower=0.0, upper=math.inf))
        return Step(replace(program, rows=tuple(rows)))


class ScalarBounds(Rewriting[list[int]]):
    """A row on one scalar becomes a bound of that scalar."""

    name = "rows on one scalar as its bounds"

    def find(self, program: Program) -> list[int]:
        return [r for r, row in enumerate(program.rows) if _is_bound(program, row)]

    def apply(self, program: Program, found: list[int]) -> Step:
        editor = Editor(program)
        bounds = dict(program.bounds)
        for r in found:
            row = program.rows[r]
            editor.at(row.name)
            ((scalar, coefficient),) = row.body.terms.items()
            assert isinstance(scalar, Scalar)
            limit = -row.body.constant / coefficient
            lower, upper = bounds[scalar]
            if row.equal or coefficient > 0:
                lower = max(lower, limit)
            if row.equal or coefficient < 0:
                upper = min(upper, limit)
            bounds[scalar] = Bounds(lower, upper)
            editor.set_bounds(scalar, bounds[scalar])
        editor.remove_rows(found)
        return editor.step()


def _is_bound(program: Program, row: Row) -> bool:
    """Bounds prove denominators positive, so a row cannot give the one that it needs itself."""
    term = row.body.single()
    if not (term and isinstance(term[0], Scalar)):
        return False
    assumed = symbols_under(program.positive[k].denominator for k in row.assumes)
    return all(program.bounds[s].lower >= 0 for s in assumed if isinstance(s, Scalar))
