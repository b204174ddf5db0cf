"""Measure the objective at a point, to tell a small value from one that is zero."""

import math

from pyomo_miso.arrays import EPS
from pyomo_miso.reading.judge import TOLERANCE, Values
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import Eigenvalue, Scalar, Symbol
from pyomo_miso.search.gaps import Magnitude

_BLURRED = 1e-8
"""A computed point meets a row only to about this part of the row's terms."""


def objective_size(program: Program, solution: Solution) -> Magnitude:
    """Return the size of the objective's terms, and the value that may be nothing but rounding."""
    values = Values(program, solution, [affine for affine, _ in program.expressions()])
    objective = program.objective
    terms = values.of(objective)[1]
    # A smallest eigenvalue is sized by its matrix, but can be exact far under that size.
    blurred = values.of(objective, without=program.all_of(Eigenvalue))[1]
    for symbol, coefficient in objective.terms.items():
        if isinstance(symbol, Scalar):
            blurred += abs(coefficient) * _size_of_what_holds(program, values, symbol)
    rounding = _BLURRED * blurred + 8 * EPS * terms
    return Magnitude(terms, rounding=rounding) if math.isfinite(rounding) else Magnitude()


def _size_of_what_holds(program: Program, values: Values, scalar: Symbol) -> float:
    """Return the size, in a scalar's unit, of the least row that keeps it from a better value.

    In `t <= a - b`, the scalar t is only as exact as the terms a and b are.
    """
    sizes = []
    for row in program.rows:
        coefficient = row.body.terms.get(scalar, 0.0)
        limit = row.upper if coefficient * program.objective.terms[scalar] > 0 else row.lower
        if coefficient and math.isfinite(limit):
            margin, size = values.of(row.body, limit=limit)
            if abs(margin) <= TOLERANCE * size:
                sizes.append(size / abs(coefficient))
    return min(sizes, default=0.0)
