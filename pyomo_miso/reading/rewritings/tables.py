"""Bound any function of one variable by tables: a logistic harvester, a squared shortfall, ...

The rising part of the function is a table of the variable x. The falling part is a table of
end - x, where the end lies just above the range of x, and so it rises too.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS
from pyomo_miso.functions import FUNCTIONS, Scaled, Sinr, Table
from pyomo_miso.functions.table import make_table
from pyomo_miso.reading.affine import Affine, multiple_of, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.floors import is_absorbed
from pyomo_miso.reading.judge import Values
from pyomo_miso.reading.program import MARGIN, Bounds, Program, Solution
from pyomo_miso.reading.pushes import UP, push_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.auxiliary import sinr_with_nonnegative_signal
from pyomo_miso.reading.rewritings.utilities import as_utility
from pyomo_miso.reading.sinr import Knots, Level, Link, Receiver, SharedRate, link_for
from pyomo_miso.reading.symbols import Log, Mark, Scalar, Symbol, symbols_under
from pyomo_miso.reading.tables.sampling import Accuracy, Samples, sample
from pyomo_miso.reading.tables.sections import MOST_SECTIONS, Section, rises_and_falls, sections_of
from pyomo_miso.reading.tables.variable import NoEnclosure, enclose, variable_of

_USUAL = Accuracy(relative=3e-8, least=1e-2)
_CAREFUL = Accuracy(relative=3e-9, least=1e-4)
_NOTICEABLE = 3e-7
"""A table that overrates its function by this part of its terms is called loose at that point."""
_NEED_NO_TABLE = Scalar, Mark, Level, Receiver, Link, Log, SharedRate
_OBJECTIVE = -1
"""The objective's place among the rows."""


class _Tabulated(NamedTuple):
    """Some terms of one row, and the sum that bounds them."""

    row: int
    terms: Affine
    variable: Affine
    constant: float
    origin: float  # the rising sections are functions of variable - origin
    rising: list[Section]
    end: float  # the falling sections are functions of end - variable
    falling: list[Section]


class Tables(Rewriting[list[_Tabulated]]):
    """Terms of one variable that the link form lacks are replaced by tables that lie just above.

    A function of SINRs that both rises and falls is at first replaced by its running maximum,
    which is exact if the SINR can be lowered at no cost. With `careful`, its falls count too, and
    the tables are finer.
    """

    name = "function bounded by a table"
    exact = False
    refinable = True
    last_resort = True

    def __init__(self, careful: bool = False) -> None:
        self._careful = careful
        self._failed: set[object] = set()  # sampling is slow, so it is not tried twice in vain

    def find(self, program: Program) -> list[_Tabulated]:
        bodies = {_OBJECTIVE: program.objective}
        for r, row in enumerate(program.rows):
            if row.body.terms and push_of(row) == UP and not is_absorbed(row):
                bodies[r] = row.body
        found = []
        for r, body in bodies.items():
            for terms, variable in _groups(program, body):
                key = *terms.terms.items(), extent_of(program).of(variable)
                if key in self._failed:
                    continue
                tabulated = _tabulated(program, r, terms, variable, self._careful)
                if tabulated:
                    found.append(tabulated)
                else:
                    self._failed.add(key)
        return found

    def apply(self, program: Program, found: list[_Tabulated]) -> Step:
        editor = Editor(program)
        objective = program.objective
        known: dict[bytes, Knots] = {}
        images = []
        for own in found:
            name = program.objective_name if own.row == _OBJECTIVE else program.rows[own.row].name
            image = _image(editor, own, name, known)
            images.append(image)
            if own.row == _OBJECTIVE:
                objective = objective.without(own.terms.terms) + image
            else:
                rest = editor.rows[own.row].body.without(own.terms.terms)
                editor.set_body(own.row, rest + image)
        editor.set_objective(objective, program.denominator)
        step = editor.step()

        def looseness(solution: Solution) -> str:
            affines = [*images, *(own.terms for own in found)]
            values = Values(step.program, step.forward(solution), affines)
            for own, image, name in zip(found, images, step.components, strict=True):
                true_value, size = values.of(own.terms)
                if not values.of(image)[0] - true_value <= _NOTICEABLE * size:
                    return f"the table for a function in '{name}' overrates the best point found"
            return ""

        return replace(step, looseness=looseness)


def _tabulated(
    program: Program, row: int, terms: Affine, variable: Affine, careful: bool
) -> _Tabulated | None:
    """Return None if the function is not finite on the variable's range, or is too wavy."""
    lower, upper = extent_of(program).of(variable)
    if lower == -math.inf or (upper <= 0 and not _receiver_of(variable)):
        variable = -variable
        lower, upper = -upper, -lower
    if not -math.inf < lower <= upper or (_receiver_of(variable) and lower < 0):
        return None
    if (receiver := _receiver_of(variable)) and receiver.residual:
        lower = 0.0  # a table that starts at a floor is not concave, as an uplink's has to be
    widened = Bounds(lower, upper).widened()
    samples = _samples(terms, variable, widened, careful)
    if not samples:
        return None

    knots, heights, tolerance = samples
    rises, falls, rounding = rises_and_falls(heights)
    origin = min(widened.lower, 0.0)
    end = knots[-1] + MARGIN * (knots[-1] - knots[0])
    # A knot that is rounded down makes its rise come earlier, which keeps the bound true.
    shifted = knots - origin - 2 * EPS * (abs(origin) + abs(knots)) if origin else knots
    mirrored = end - knots[::-1] - 4 * EPS * max(abs(end), abs(knots[0]))
    rising, lost_rise = sections_of(shifted.clip(0), rises, tolerance)
    falling, lost_fall = sections_of(mirrored.clip(0), falls[-1] - falls[::-1], tolerance)
    if len(rising) + len(falling) > MOST_SECTIONS:
        return None
    constant = float(heights[0] - falls[-1] + rounding + lost_rise + lost_fall)
    return _Tabulated(row, terms, variable, constant, origin, rising, float(end), falling)


def _samples(terms: Affine, variable: Affine, bounds: Bounds, careful: bool) -> Samples | None:
    """Sample the function, or only its running maximum where that may be enough.

    That is all that can be had on an endless range. It says nothing if the function only falls.
    """
    function = partial(enclose, terms, variable)
    accuracy = _CAREFUL if careful else _USUAL
    endless = bounds.upper == math.inf
    of_sinrs = any(isinstance(s, Receiver) for s in symbols_under([variable]))
    try:
        if endless or (of_sinrs and not careful):
            highest = sample(function, *bounds, accuracy, running_maximum=True)
            if highest and np.ptp(highest.heights) > 4 * highest.tolerance:
                return highest
        return None if endless else sample(function, *bounds, accuracy, running_maximum=False)
    except NoEnclosure:
        return None


def _groups(program: Program, body: Affine) -> list[tuple[Affine, Affine]]:
    """Return the terms that need a table, with all others of the same variable, and that."""
    groups: list[tuple[dict[Symbol, float], Affine]] = []
    for symbol, coefficient in body.terms.items():
        variable = variable_of(symbol) if _needs_table(program, symbol, coefficient) else None
        if variable and not any(multiple_of(known, variable) for _, known in groups):
            groups.append(({}, variable))
    if not groups:
        return []
    for symbol, coefficient in body.terms.items():
        variable = variable_of(symbol)
        is_table = isinstance(symbol, Link) and symbol.f is Table
        for terms, known in groups:
            if variable and not is_table and multiple_of(known, variable):
                terms[symbol] = coefficient
    return [(Affine(0.0, terms), variable) for terms, variable in groups]


def _needs_table(program: Program, symbol: Symbol, coefficient: float) -> bool:
    if isinstance(symbol, Link):
        return coefficient < 0 or symbol.f not in FUNCTIONS
    utility = as_utility(program, symbol)
    if utility and utility.factor * coefficient > 0:
        # The utility of a new scalar is exact, and copes with a pole. It is better, unless its
        # argument would need a table anyway.
        if all(isinstance(inner, _NEED_NO_TABLE) for inner in symbols_under(symbol.args)):
            return False
        return extent_of(program).of(Affine.of(symbol) * coefficient).lower > -math.inf
    return True


def _receiver_of(variable: Affine) -> Receiver | None:
    term = variable.single()
    return term[0] if term and isinstance(term[0], Receiver) else None


def _image(editor: Editor, own: _Tabulated, name: str, known: dict[bytes, Knots]) -> Affine:
    """Return the sum of links that stands for some tabulated terms."""
    algebra = editor.at(name)
    receiver = _receiver_of(own.variable)
    parts = [Affine(own.constant)]
    for sections, falls in ((own.rising, False), (own.falling, True)):
        if not sections:
            continue
        if receiver and falls:
            signal = (receiver.interference + 1) * own.end - receiver.signal
            sinr = sinr_with_nonnegative_signal(editor, signal, receiver.interference, name)
        elif receiver:
            sinr = own.variable
        else:
            signal = own.end - own.variable if falls else own.variable - own.origin
            sinr = sinr_with_nonnegative_signal(editor, signal, Affine(), name)
        for knots, heights, knot_unit, height_unit in sections:
            if len(knots) == 2:
                term = Scaled(Sinr, factor=height_unit * heights[1] / knots[1], gain=1 / knot_unit)
            else:
                key = knots.tobytes() + heights.tobytes()
                table = known.setdefault(key, Knots(make_table(knots, heights)))
                term = Scaled(Table, table, height_unit, gain=1 / knot_unit)
            parts.append(link_for(algebra, sinr, term, top=float(knots[-1])))
    return total(parts)
