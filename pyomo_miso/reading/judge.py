"""Judge a point on the whole of a model. The solvers, scores and sweeps all use this."""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, Factored, adjoint, entries_of
from pyomo_miso.general.atoms import FUNCTIONS
from pyomo_miso.modeling.nodes import OF_MATRIX, gain_of
from pyomo_miso.reading.algebra import Affine, Symbol, folded
from pyomo_miso.reading.form import GAINS, Form, Solution

TOLERANCE = 1e-6
"""By default a row may be broken by this much, relative to its own terms."""
_NULL_DEPTH = 4e-6
"""A gain in a null still counts as a term of this part of what it could be with the same power."""
_LOG_SIZE = 1e-8
"""log(1 + x) rounds by an ulp of 1, however small x is, so it counts as at least this."""


class Judgement(NamedTuple):
    value: float  # of the Form's objective; NaN where it has none
    violations: dict[str, float]  # by how much each broken constraint or bound is broken
    size: float  # of the objective's terms


def atom_value(symbol: Symbol, arguments: Sequence[float]) -> float:
    if symbol.kind in OF_MATRIX:
        return OF_MATRIX[symbol.kind](arguments) if math.isfinite(sum(arguments)) else math.nan
    return FUNCTIONS[symbol.kind](symbol.exponent).value(*arguments)


class Values:
    """The symbols of a form at one point, and any of the affines that it was made for."""

    def __init__(self, form: Form, solution: Solution, affines: list[Affine]) -> None:
        symbols = form.algebra.symbols
        affines = [*affines, *(arg for symbol in symbols for arg in symbol.args)]
        sums, sizes = _covariance_parts(form, solution, affines)
        self._parts = dict(
            zip(map(id, affines), zip(sums.tolist(), sizes.tolist(), strict=True), strict=True)
        )
        self._affines = affines  # their ids must stay theirs
        self.symbols = [solution.scalars.get(index, 0.0) for index in range(len(symbols))]
        self._sizes = list(map(abs, self.symbols))
        self._exact = {s for s, own in form.scalars.items() if own.binary or own.lower == own.upper}
        for index, symbol in enumerate(symbols):
            if symbol.kind == "scalar":
                continue
            arguments, sizes_of = zip(*map(self.of, symbol.args), strict=True)
            if symbol.kind == "abs":
                helper = next(iter(symbol.args[0].terms))
                value = self.symbols[helper] = self._sizes[helper] = abs(arguments[1])
            else:  # what rounding alone has made negative is zero
                arguments = tuple(
                    0.0 if -1e-9 * s < a < 0 else a
                    for a, s in zip(arguments, sizes_of, strict=True)
                )
                value = atom_value(symbol, arguments)
            self.symbols[index] = value
            self._sizes[index] = (
                max(sizes_of) if symbol.kind in ("level", "eigenvalue") else abs(value)
            )
            self._sizes[index] += _LOG_SIZE * (symbol.kind in ("log", "rate"))

    def of(
        self, affine: Affine, without: Container[int] = (), limit: float = 0.0
    ) -> tuple[float, float]:
        """Return its value less the limit, and the summed sizes of its terms.

        Binary and fixed scalars are folded into the constant before that is sized. Otherwise a
        switched-on row with M - M b in it could be missed by a part of M.
        """
        value, size = self._parts[id(affine)]
        constants, mass = list(affine.constants()), affine.mass
        if affine.terms and max(affine.terms) >= 0:
            for symbol, coefficient in affine.terms.items():
                if symbol < 0 or symbol in without:
                    continue
                if symbol in self._exact:
                    switched = [c * self.symbols[symbol] for c in affine.coefficients(symbol)]
                    mass -= sum(abs(c) for c in switched if -c in affine.inexact)  # as in M - M b
                    constants += switched
                else:
                    value += coefficient * self.symbols[symbol]
                    size += abs(coefficient) * self._sizes[symbol]
        constant = folded(constants)
        less_limit = folded([*constants, -limit]) if limit else constant
        return value + less_limit, size + max(mass, min(abs(constant), abs(less_limit)))


def _covariance_parts(form: Form, solution: Solution, affines: list[Affine]) -> tuple[Array, Array]:
    """[affine] the sum of its terms in covariances, and the sum of each covariance's size in it."""
    terms, factors = form.terms(affines), solution.factors
    if not len(terms.symbol):
        return np.zeros(len(affines)), np.zeros(len(affines))
    entries = [
        entries_of(v @ adjoint(v)) for m, v in zip(form.matrices, factors, strict=True) if m.entries
    ]
    gains = [gain_of(g.factored, Factored.from_columns(factors[g.matrix])) for g in form.gains]
    norms = [
        np.vdot(g.factored.rows, g.factored.rows).real if g.factored else 1.0 for g in form.gains
    ]
    place = np.where(terms.symbol <= GAINS, form.entry_count + GAINS, -1) - terms.symbol
    values = terms.coefficient * np.concatenate([*entries, gains])[place]
    strength = abs(terms.coefficient) * np.concatenate([np.ones(form.entry_count), norms])[place]
    pairs, piece = np.unique(terms.affine * len(factors) + terms.matrix, return_inverse=True)
    affine, matrix = np.divmod(pairs, len(factors))
    power = np.array([np.vdot(v, v).real for v in factors])
    sums, reach = (
        np.bincount(piece, values),
        np.sqrt(np.bincount(piece, strength**2)) * power[matrix],
    )
    sizes = abs(sums) + _NULL_DEPTH * reach
    return np.bincount(affine, sums, len(affines)), np.bincount(affine, sizes, len(affines))


def judge(form: Form, solution: Solution, tolerance: float = TOLERANCE) -> Judgement:
    values = Values(form, solution, [form.objective, *(row.body for row in form.rows)])
    misses = []  # a name, by how much it is missed, and the size of its terms
    for row in form.rows:
        for sign, limit in ((-1, row.lower), (1, row.upper)):
            if math.isfinite(limit):
                over, size = values.of(row.body, limit=limit)
                misses.append((row.name, sign * over, size))
    for symbol, scalar in form.scalars.items():
        number = values.symbols[symbol]
        missed = max(scalar.lower - number, number - scalar.upper)
        misses.append((form.algebra.symbols[symbol].name, missed, abs(number)))
    violations = {
        name: math.inf if math.isnan(missed) else missed
        for name, missed, size in misses
        if not (missed <= 0 or missed <= tolerance * size < math.inf)
    }
    value, size = values.of(form.objective)
    return Judgement(value, violations, size)
