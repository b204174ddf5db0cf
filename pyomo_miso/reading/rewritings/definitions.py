"""Eliminate the scalars that one row defines, such as variables for rates and SINRs."""

import math
from typing import NamedTuple

from pyomo_miso.functions import Scaled
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.linear import is_semidefinite
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import BOTH, DOWN, UP, Pushes, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import link_for, single_link
from pyomo_miso.reading.symbols import Scalar, Symbol, is_switch, symbols_under


class _Definition(NamedTuple):
    """A scalar is best at `value`: its only ceiling (UP), its only floor (DOWN), or an equation."""

    value: Affine
    push: int  # BOTH for an equation
    row: int


class DefinedScalars(Rewriting[dict[Scalar, _Definition]]):
    """A scalar that an equation gives, or that only one row holds back, is replaced by that value.

    Its bound on the other side becomes a row. If it has a bound on the same side too, the value has
    to be one link, whose SINR then counts only up to where it reaches the bound.
    """

    name = "variable replaced by its definition"

    def find(self, program: Program) -> dict[Scalar, _Definition]:
        candidates = [s for s in program.bounds if s.variable is not None and not s.binary]
        if not candidates:
            return {}
        pushes = pushes_of(program)
        rows_of = _rows_by_scalar(program)
        found: dict[Scalar, _Definition] = {}
        needed: set[Symbol] = set()  # by the values that have been chosen
        for scalar in candidates:
            taken = {definition.row for definition in found.values()}
            options = _definitions(program, scalar, rows_of.get(scalar, []), pushes)
            options = [option for option in options if option.row not in taken]
            if not options or scalar in needed:
                continue
            # The copy of a binary variable goes first, so that a big M on it is exact.
            best = min(options, key=lambda option: not is_switch(option.value))
            inside = set(symbols_under([best.value]))
            if inside.isdisjoint([scalar, *found]) and _can_cap(program, scalar, best):
                found[scalar] = best
                needed |= inside
        return found

    def apply(self, program: Program, found: dict[Scalar, _Definition]) -> Step:
        editor = Editor(program)
        editor.remove_rows([definition.row for definition in found.values()])
        images: dict[Symbol, Affine] = {}
        for scalar, definition in found.items():
            algebra = editor.at(scalar.name)
            algebra.where = program.rows[definition.row].name
            value = _capped(algebra, definition, _bound_ahead(program, scalar, definition))
            images[scalar] = value
            editor.remove_scalar(scalar, value)
            lower, upper = program.bounds[scalar]
            if definition.push != DOWN and lower > -math.inf:
                editor.add_row(value - lower, scalar.name, of_bound=True)
            if definition.push != UP and upper < math.inf:
                editor.add_row(upper - value, scalar.name, of_bound=True)
        editor.substitute(images)
        return editor.step()


def _rows_by_scalar(program: Program) -> dict[Symbol, list[int]]:
    found: dict[Symbol, list[int]] = {}
    for r, row in enumerate(program.rows):
        for symbol in row.body.terms:
            found.setdefault(symbol, []).append(r)
    return found


def _definitions(
    program: Program, scalar: Scalar, rows: list[int], pushes: Pushes
) -> list[_Definition]:
    """Return the ways in which one of a scalar's rows may define it."""
    equations = [r for r in rows if program.rows[r].equal]
    if equations:
        places = [(BOTH, equations[0])]  # any one equation will do
    else:
        elsewhere = set(pushes.nested(scalar))
        for affine, push in ((program.objective, UP), (program.denominator or Affine(), DOWN)):
            if scalar in affine.terms:
                elsewhere.add(push if affine.terms[scalar] > 0 else -push)
        places = []
        for push in (UP, DOWN):
            against = [r for r in rows if push * program.rows[r].body.terms[scalar] < 0]
            if len(against) == 1 and -push not in elsewhere:
                places.append((push, against[0]))
    found = []
    for push, r in places:
        body = program.rows[r].body
        value = body.without({scalar}) * (-1 / body.terms[scalar])
        others = [c for s, c in value.terms.items() if isinstance(s, Scalar) and not s.binary]
        if not others or (push == UP and min(others) > 0):
            found.append(_Definition(value, push, r))
    return found


def _bound_ahead(program: Program, scalar: Scalar, definition: _Definition) -> float:
    """Return the scalar's bound on the side of its row, times the push; inf if that cannot bind."""
    if definition.push == BOTH:
        return math.inf
    value = definition.value * definition.push
    limit = definition.push * program.bounds[scalar][definition.push == UP]
    if is_switch(value) and value.constant + sum(max(c, 0) for c in value.terms.values()) <= limit:
        return math.inf
    if program.surface and not value.terms and value.constant <= limit and is_semidefinite(-value):
        return math.inf  # the other forms can keep such a scalar
    return limit


def _can_cap(program: Program, scalar: Scalar, definition: _Definition) -> bool:
    limit = _bound_ahead(program, scalar, definition)
    if limit == math.inf:
        return True
    value = definition.value * definition.push
    term = single_link(value)
    return bool(term and term[1] > 0 and term[0].least_sinr((limit - value.constant) / term[1]))


def _capped(algebra: Algebra, definition: _Definition, limit: float) -> Affine:
    """Return the value, stopped at the limit that `_bound_ahead` gives."""
    if limit == math.inf:
        return definition.value
    value = definition.value * definition.push
    term = single_link(value)
    assert term
    link, factor = term
    top = link.gain * link.least_sinr((limit - value.constant) / factor)
    scaled = Scaled(link.f, link.parameter, factor, value.constant)
    return link_for(algebra, link.args[0], scaled, min(top, link.top)) * definition.push
