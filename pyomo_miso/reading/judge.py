"""Judge a point on the whole of a program. The solvers, scores and sweeps all use this."""

import math
from collections.abc import Container, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, Factored, adjoint, entries_of
from pyomo_miso.base.rank import ONE_BEAM, strongest
from pyomo_miso.base.tolerances import NULL_DEPTH, TOLERANCE
from pyomo_miso.modeling.nodes import gain_of, phased_channel
from pyomo_miso.reading.affine import Affine, folded
from pyomo_miso.reading.linear import LinearTerms
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import (
    Abs,
    Eigenvalue,
    FreePart,
    Gain,
    Log,
    Mark,
    Matrix,
    MatrixRate,
    RateOf,
    Scalar,
    SurfaceGain,
    Symbol,
    symbols_under,
)

_LOG_SIZE = 1e-8
"""log(1 + x) rounds by an ulp of 1, however small x is, so it counts as at least this."""
_ROUNDED_UNDER_ZERO = 1e-9
"""An argument that is negative by less than this part of its terms is taken as zero."""
_ROUNDED_COEFFICIENT = 1e-13
"""The nearest setting of some hardware is computed to within this."""


class Judgement(NamedTuple):
    """What a point achieves in a program."""

    value: float  # of the objective, as it is maximised; NaN where it has none
    violations: dict[str, float]  # by how much each broken constraint or bound is broken
    size: float  # of the objective's terms


class Values:
    """The values of some expressions at one point, and of all symbols in them."""

    def __init__(
        self,
        program: Program,
        solution: Solution,
        affines: Sequence[Affine],
        tolerance: float | None = None,
    ) -> None:
        """Evaluate the expressions.

        With a `tolerance`, a smallest eigenvalue is that of its matrix with each diagonal entry
        raised by this part of its own terms. So each row of a matrix inequality is judged in its
        own unit, and a large one cannot hide that a small one is broken.
        """
        self._tolerance = tolerance
        symbols = symbols_under(affines)
        affines = [*affines, *(arg for symbol in symbols for arg in symbol.args)]
        sums, sizes = _linear_parts(program, solution, affines)
        self._linear = dict(
            zip(affines, zip(sums.tolist(), sizes.tolist(), strict=True), strict=True)
        )
        self.symbols: dict[Symbol, float] = {
            s: solution.scalars.get(s, 0.0) for s in program.bounds
        }
        self._sizes = {symbol: abs(value) for symbol, value in self.symbols.items()}
        self._exact = {s for s, (low, high) in program.bounds.items() if s.binary or low == high}
        for symbol in symbols:
            if not isinstance(symbol, Scalar):
                self._evaluate(symbol)

    def _evaluate(self, symbol: Symbol) -> None:
        pairs = [self.of(arg) for arg in symbol.args]
        arguments = [0.0 if -_ROUNDED_UNDER_ZERO * size < x < 0 else x for x, size in pairs]
        if isinstance(symbol, MatrixRate):  # its entries have either sign
            arguments = [x for x, _ in pairs]
        is_raised = False
        if isinstance(symbol, Eigenvalue) and self._tolerance is not None:
            is_raised = True
            room = self._tolerance * np.where(symbol.on_diagonal, [size for _, size in pairs], 0.0)
            arguments = (arguments + room).tolist()
        value = symbol.value(*arguments)
        size = abs(value)
        if isinstance(symbol, Mark | Eigenvalue) and not is_raised:
            size = max(size for _, size in pairs)
        elif isinstance(symbol, Log | RateOf | MatrixRate):
            size += _LOG_SIZE
        elif isinstance(symbol, Abs):  # its helper is no variable of the model, so it is set here
            value = size = abs(pairs[1][0])
            helper = next(iter(symbol.args[0].terms))
            self.symbols[helper] = value
            self._sizes[helper] = value
        self.symbols[symbol] = value
        self._sizes[symbol] = size

    def of(
        self, affine: Affine, without: Container[Symbol] = (), limit: float = 0.0
    ) -> tuple[float, float]:
        """Return an expression's value less a limit, and the summed sizes of its terms.

        Binary and fixed scalars are folded into the constant before that is sized. Otherwise a
        switched-on row with M - M b in it could be missed by a part of M.

        Args:
            affine: One of those that the values were made for, or an argument in them.
            without: Symbols whose terms are left out.
            limit: It is folded into the constant too.
        """
        value, size = self._linear[affine]
        constants = list(affine.constants())
        mass = affine.rounding.mass
        for symbol, coefficient in affine.terms.items():
            if symbol in without:
                continue
            if symbol in self._exact:
                switched = [c * self.symbols[symbol] for c in affine.coefficients(symbol)]
                mass -= sum(abs(c) for c in switched if -c in affine.rounding.inexact)
                constants += switched
            else:
                value += coefficient * self.symbols[symbol]
                size += abs(coefficient) * self._sizes[symbol]
        constant = folded(constants)
        less_limit = folded([*constants, -limit]) if limit else constant
        return value + less_limit, size + max(mass, min(abs(constant), abs(less_limit)))


def evaluate(program: Program, solution: Solution, affines: Sequence[Affine]) -> list[float]:
    """Return the values of some expressions in a program's unknowns."""
    values = Values(program, solution, affines)
    return [values.of(affine)[0] for affine in affines]


def _linear_parts(
    program: Program, solution: Solution, affines: Sequence[Affine]
) -> tuple[Array, Array]:
    """Return for each expression its part in the covariances, and the size of that part."""
    terms = LinearTerms.of(affines, program.matrices)
    if not len(terms.symbol):
        return np.zeros(len(affines)), np.zeros(len(affines))
    factors = [solution.factors[matrix] for matrix in program.matrices]
    values, strengths = _symbol_values(terms, factors, solution.scalars)
    pairs, pair = np.unique(terms.affine * len(factors) + terms.matrix, return_inverse=True)
    affine, matrix = np.divmod(pairs, len(factors))
    power = np.array([np.vdot(factor, factor).real for factor in factors])
    sums = np.bincount(pair, terms.coefficient * values)
    unnulled = np.sqrt(np.bincount(pair, (terms.coefficient * strengths) ** 2)) * power[matrix]
    sizes = abs(sums) + NULL_DEPTH * unnulled
    return np.bincount(affine, sums, len(affines)), np.bincount(affine, sizes, len(affines))


def _symbol_values(
    terms: LinearTerms, factors: list[Array], scalars: dict[Scalar, float]
) -> tuple[Array, Array]:
    """Return the value of each term's entry or gain, and the most that a unit of power gives it."""
    values = np.zeros(len(terms.symbol))
    strengths = np.ones(len(terms.symbol))
    is_entry = terms.entry >= 0
    used, place = np.unique(terms.matrix[is_entry], return_inverse=True)
    if len(used):
        entries = [entries_of(factors[j] @ adjoint(factors[j])) for j in used]
        first = np.cumsum([0, *map(len, entries)])
        values[is_entry] = np.concatenate(entries)[first[place] + terms.entry[is_entry]]
    known: dict[Gain, tuple[float, float]] = {}
    covariances = cache(lambda j: Factored.from_columns(factors[j]))
    setting = cache(lambda surface: [part.coefficients(scalars) for part in surface.parts])
    for k in np.flatnonzero(~is_entry).tolist():
        gain = terms.symbol[k]
        if gain not in known:
            matrix = gain.factored
            if isinstance(gain, SurfaceGain):
                matrix = phased_channel(gain.paths, setting(gain.surface), gain.conjugated)
            strength = float(np.vdot(matrix.rows, matrix.rows).real) if matrix else 1.0
            known[gain] = gain_of(matrix, covariances(int(terms.matrix[k]))), strength
        values[k], strengths[k] = known[gain]
    return values, strengths


def over_their_streams(solution: Solution, least: float) -> list[Matrix]:
    """Return the matrices that have too many directions with `least` times the first's power."""
    return [
        matrix
        for matrix, factor in solution.factors.items()
        if matrix.streams
        and factor.shape[1] > matrix.streams
        and strongest(factor, least).shape[1] > matrix.streams
    ]


def several_beams(solution: Solution) -> list[str]:
    """Return the beamformers that have a second direction."""
    return [matrix.name for matrix in over_their_streams(solution, 0.0) if matrix.is_beamformer]


def principal_beams(solution: Solution) -> Solution:
    """Return the solution with only as many directions of each matrix as it has streams."""
    kept = {
        matrix: strongest(factor)[:, : matrix.streams]
        for matrix, factor in solution.factors.items()
        if matrix.streams and factor.shape[1] > matrix.streams
    }
    return Solution(solution.factors | kept, solution.scalars)


def _off_panel(part: FreePart, scalars: Mapping[Any, float]) -> float:
    """Return how far some coefficients are from values that they can take."""
    coefficients = part.coefficients(scalars)
    if not np.isfinite(coefficients).all():
        return math.inf
    missed = float(abs(coefficients - part.panel.nearest(coefficients)).max())
    return missed if missed > _ROUNDED_COEFFICIENT else 0.0


def judge(
    program: Program, solution: Solution, tolerance: float = TOLERANCE, any_rank: bool = False
) -> Judgement:
    """Return what a point achieves.

    Args:
        program: The objective and the constraints.
        solution: The point.
        tolerance: By how much a row may be missed, relative to its terms.
        any_rank: Whether to overlook that a matrix has more beams than streams. Otherwise only the
            strongest count, because a direction of little power can still be received strongly.
    """
    counted = solution if any_rank else principal_beams(solution)
    values = Values(program, counted, [affine for affine, _ in program.expressions()], tolerance)
    misses = []  # a name, by how much it is missed, and the size of its terms
    for row in program.rows:
        for sign, limit in ((-1, row.lower), (1, row.upper)):
            if math.isfinite(limit):
                over, size = values.of(row.body, limit=limit)
                misses.append((row.name, sign * over, size))
    for scalar, (lower, upper) in program.bounds.items():
        number = values.symbols[scalar]
        misses.append((scalar.name, max(lower - number, number - upper), abs(number)))
        if scalar.binary and 0 < number < 1:
            misses.append((scalar.name, min(number, 1 - number), 1.0))
    for part in program.surface.parts if program.surface else ():
        misses.append((part.block._violation_name(), _off_panel(part, values.symbols), 1.0))
    several = [] if any_rank else over_their_streams(solution, max(tolerance, ONE_BEAM))
    violations = {f"the rank of {matrix.name}": 1.0 for matrix in several}
    violations |= {
        name: math.inf if math.isnan(missed) else missed
        for name, missed, size in misses
        if not (missed <= 0 or missed <= tolerance * size < math.inf)
    }
    if program.all_of(Eigenvalue):  # the objective gets no tolerance
        values = Values(program, counted, [program.objective, program.denominator or Affine()])
    value, size = values.of(program.objective)
    if program.denominator is not None:
        denominator = values.of(program.denominator)[0] or math.nan
        value = program.offset + value / denominator
        size = abs(program.offset) + size / denominator
    return Judgement(value, violations, size)
