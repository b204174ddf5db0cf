"""Measure the objective at a point, to tell a small value from one that is zero."""

import itertools
import math

from pyomo_miso.base.arrays import EPS
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import Values, judge
from pyomo_miso.reading.linear import matrices_in
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import (
    Abs,
    Eigenvalue,
    Log,
    MmseOf,
    OfMatrix,
    Scalar,
    Symbol,
    symbols_under,
)
from pyomo_miso.search.gaps import Magnitude

_BLUR = 1e-4
"""A value is zero if a change of each variable and received power by this part can cancel it."""


def objective_size(program: Program, solution: Solution) -> Magnitude:
    """Return the size of the objective's terms, and whether its value is as good as zero.

    It is so if it is lost in its own blur. So is a tiny cost that the point need not pay.
    """
    value, terms, blur = _measured(program, solution)
    if not math.isfinite(terms):
        return Magnitude()
    is_zero = abs(value) <= blur or (value < 0 and _can_drop_its_cost(program, solution))
    # The reader spells s / (d + s) as 1 - d / (d + s), so a term counts only as far as it moves.
    terms = min(terms, blur / _BLUR)
    may_gain = not (is_zero and extent_of(program).of(program.objective).upper <= 0)
    return Magnitude(terms, is_zero=is_zero, may_gain=may_gain)


def _measured(program: Program, solution: Solution) -> tuple[float, float, float]:
    """Return the objective's value, the size of its terms, and how far it may be off."""
    values = Values(program, solution, [affine for affine, _ in program.expressions()])
    objective = program.objective
    blurs: dict[Symbol, float] = {}
    for symbol in symbols_under([objective]):
        blurs[symbol] = _blur_of_symbol(symbol, values, blurs)
        if isinstance(symbol, Scalar) and not symbol.binary:
            blurs[symbol] += _BLUR * _size_of_what_holds(program, values, symbol)
    value, terms = values.of(objective)
    return value, terms, _blur(objective, values, blurs)


def _blur(affine: Affine, values: Values, blurs: dict[Symbol, float]) -> float:
    """Return how far an expression moves with the `blurs` of its symbols. Constants are exact."""
    of_covariances = values.of(affine, without=affine.terms)[1] - abs(affine.constant)
    of_symbols = sum(abs(c) * blurs[symbol] for symbol, c in affine.terms.items())
    return _BLUR * max(of_covariances, 0.0) + of_symbols


def _blur_of_symbol(symbol: Symbol, values: Values, blurs: dict[Symbol, float]) -> float:
    value = values.symbols[symbol]
    if isinstance(symbol, Abs):
        return _blur(symbol.args[1], values, blurs)
    if isinstance(symbol, Scalar | OfMatrix):  # an eigenvalue can be exact far under the entries
        entries = max((values.of(arg)[1] for arg in symbol.args), default=0.0)
        return _BLUR * abs(value) + 8 * EPS * entries * isinstance(symbol, Eigenvalue)
    centres = [values.of(arg)[0] for arg in symbol.args]
    if isinstance(symbol, MmseOf):  # linear in its own power; the others move it by no more a part
        uplink, user = symbol.uplink, symbol.user
        slope = uplink.strength(user) / (1 + uplink.residual(user, centres))
        return slope * _blur(symbol.args[user], values, blurs) + _BLUR * value
    widths = [_blur(arg, values, blurs) for arg in symbol.args]
    ends = [(centre - width, centre + width) for centre, width in zip(centres, widths, strict=True)]
    moves = (abs(symbol.value(*corner) - value) for corner in itertools.product(*ends))
    rounding = 8 * EPS * (abs(value) + isinstance(symbol, Log))  # a logarithm has that of 1 + x
    return max(filter(math.isfinite, moves), default=0.0) + rounding


def _size_of_what_holds(program: Program, values: Values, scalar: Symbol) -> float:
    """Return the size, in a scalar's unit, of the least row that keeps it from a better value.

    In `t <= a - b`, the scalar t is only as exact as the terms a and b are.
    """
    better = program.objective.terms.get(scalar, -values.symbols[scalar])  # else a cost, toward 0
    sizes = []
    for row in program.rows:
        coefficient = row.body.terms.get(scalar, 0.0)
        limit = row.upper if coefficient * better > 0 else row.lower
        if coefficient and math.isfinite(limit):
            margin, size = values.of(row.body, limit=limit)
            if abs(margin) <= TOLERANCE * size:
                sizes.append(size / abs(coefficient))
    return min(sizes, default=0.0)


def _can_drop_its_cost(program: Program, solution: Solution) -> bool:
    """Whether a feasible value of zero results if the objective's scalars, or all it has, are 0."""
    symbols = symbols_under([program.objective])
    scalars = solution.scalars | {s: 0.0 for s in symbols if isinstance(s, Scalar)}
    held = matrices_in([program.objective, *(arg for symbol in symbols for arg in symbol.args)])
    silent = solution.factors | {matrix: 0 * solution.factors[matrix] for matrix in held}
    for point in (Solution(solution.factors, scalars), Solution(silent, scalars)):
        value, _, blur = _measured(program, point)
        if abs(value) <= blur and not judge(program, point, any_rank=True).violations:
            return True
    return False
