"""A model after reading: numbers and symbols, with the variables they stand for."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_miso.arrays import Array, Factored, adjoint, entries_of, from_coefficients, from_entries
from pyomo_miso.modeling.components import CovarianceData
from pyomo_miso.reading.algebra import Affine, Algebra, total

GAINS = -(2**40)
"""Gain k is the symbol GAINS - k. The negative symbols above it are entries."""


class Row(NamedTuple):
    """lower <= body <= upper."""

    body: Affine
    lower: float
    upper: float
    name: str
    assumes: range = range(0)  # the positions in Algebra.positive that its rewriting rests on


class Matrix(NamedTuple):
    """A covariance; its entry k is the symbol -1 - (first + k). A large one may have none."""

    name: str
    size: int
    first: int
    entries: list[VarData]
    block: CovarianceData  # it and the entries are None in a slack matrix of the lifted form


class Gain(NamedTuple):
    """trace(A Q) of a large covariance."""

    matrix: int
    factored: Factored | None  # A; None for the identity


class Scalar(NamedTuple):
    variable: VarData | None  # None for a helper that the reading has added
    lower: float
    upper: float
    binary: bool = False
    stretch: float = 0.0
    """If it is positive, the scalar and its bounds are those of stretch * (1 - variable)."""

    def from_variable(self, number: float) -> float:
        return self.stretch * (1 - number) if self.stretch else number

    def to_variable(self, number: float) -> float:
        """Near 1, the variable is rounded down, because a big M would magnify a shortfall."""
        if not self.stretch:
            return number
        value = 1 - number / self.stretch
        return value if self.from_variable(value) >= number else math.nextafter(value, -math.inf)


class Solution(NamedTuple):
    factors: list[Array]  # [matrix][antenna, rank] V, with Q = V V^H
    scalars: dict[int, float]  # by symbol


class Terms(NamedTuple):
    """[term] the terms of some affines that hold a covariance."""

    affine: Array
    matrix: Array
    symbol: Array
    coefficient: Array

    def where(self, chosen: Array) -> "Terms":
        return Terms._make(column[chosen] for column in self)


class Pieces(NamedTuple):
    """[piece] the matrix F in trace(F Q), for pairs of an affine and a covariance of one size."""

    affine: Array
    matrix: Array
    table: Array  # [piece, antenna, antenna]


@dataclass
class Form:
    """Maximise `objective`, which is the model's times `sense`."""

    algebra: Algebra = field(default_factory=Algebra)
    matrices: list[Matrix] = field(default_factory=list)
    gains: list[Gain] = field(default_factory=list)
    scalars: dict[int, Scalar] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    constraints: list[ConstraintData] = field(default_factory=list)  # those behind the rows
    objective: Affine = field(default_factory=Affine)
    objective_name: str = "the objective"
    objective_assumes: range = range(0)
    has_objective: bool = False
    sense: int = 1
    notes: list[str] = field(default_factory=list)

    @property
    def entry_count(self) -> int:
        return self.matrices[-1].first + len(self.matrices[-1].entries) if self.matrices else 0

    def fraction(self) -> tuple[Affine, Affine | None]:
        """The objective without its constant, as N / D if all of it stands over one unmarked D."""
        algebra, terms = self.algebra, self.objective.terms
        products = [algebra.symbols[s] for s in terms if algebra.kind(s) == "product"]
        if products and len(products) == len(terms):
            inverse = products[0].args[1]
            below = algebra.denominator(inverse)
            if below and not algebra.parametric(below):
                if all(
                    p.args[1].terms == inverse.terms and not p.args[1].constant for p in products
                ):
                    factor = next(iter(inverse.terms.values()))
                    parts = zip(products, terms.values(), strict=True)
                    return algebra.with_rates(
                        total(p.args[0].times(c * factor) for p, c in parts)
                    ), below
        return Affine(0.0, terms), None

    def rows_holding(self, scalars: list[int]) -> set[str]:
        """Return the names of the rows that depend on one of these scalars."""
        under = self.algebra.under
        return {row.name for row in self.rows if not under([row.body]).isdisjoint(scalars)}

    def owner(self, symbol: int) -> tuple[int, float]:
        """The covariance of a negative symbol, and the trace of the symbol's matrix."""
        if symbol <= GAINS:
            matrix, factored = self.gains[GAINS - symbol]
            return matrix, float(
                factored.signs @ (abs(factored.rows) ** 2).sum(1)
            ) if factored else 1.0
        index = bisect_right(self.matrices, -1 - symbol, key=lambda matrix: matrix.first) - 1
        remaining = self.matrices[index].size ** 2 - (-1 - symbol - self.matrices[index].first)
        return index, float(
            math.isqrt(remaining) ** 2 == remaining
        )  # a diagonal entry starts a column

    def terms(self, affines: list[Affine]) -> Terms:
        symbol = np.fromiter(chain.from_iterable(a.terms for a in affines), np.int64)
        coefficient = np.fromiter(chain.from_iterable(a.terms.values() for a in affines), float)
        affine = np.repeat(np.arange(len(affines)), [len(a.terms) for a in affines])
        matrix = np.searchsorted([m.first for m in self.matrices], -1 - symbol, "right") - 1
        if self.gains:
            compact = symbol <= GAINS
            matrix[compact] = np.array([g.matrix for g in self.gains])[GAINS - symbol[compact]]
        return Terms(affine, matrix, symbol, coefficient).where(symbol < 0)

    def pieces(self, terms: Terms) -> list[Pieces]:
        """The terms as dense matrices, a table for each size of covariance."""
        sizes, firsts = np.array([(m.size, m.first) for m in self.matrices]).reshape(-1, 2).T
        found = []
        for size in set(sizes[terms.matrix].tolist()):
            own = terms.where(sizes[terms.matrix] == size)
            pairs, piece = np.unique(own.affine * len(sizes) + own.matrix, return_inverse=True)
            entry, flat = own.symbol > GAINS, np.zeros((len(pairs), size * size))
            flat[piece[entry], (-1 - own.symbol - firsts[own.matrix])[entry]] = own.coefficient[
                entry
            ]
            table = from_coefficients(flat)
            for k in np.flatnonzero(~entry):
                gain = self.gains[GAINS - own.symbol[k]].factored
                table[piece[k]] += own.coefficient[k] * (gain.matrix() if gain else np.eye(size))
            found.append(Pieces(pairs // len(sizes), pairs % len(sizes), table))
        return found

    def coefficients(self, affines: list[Affine]) -> list[tuple[Array, Array]]:
        """For each covariance: which affines hold it, and their matrices F in trace(F Q)."""
        found = [(np.zeros(0, dtype=int), np.zeros((0, m.size, m.size))) for m in self.matrices]
        for affine, matrix, table in self.pieces(self.terms(affines)):
            for index in np.unique(matrix):
                found[index] = affine[matrix == index], table[matrix == index]
        return found

    def own_part(self, solution: Solution) -> Solution:
        """Of a solution of the lifted form."""
        return Solution(
            solution.factors[: len(self.matrices)], {s: solution.scalars[s] for s in self.scalars}
        )

    def padded(self, solution: Solution) -> Solution:
        """With what the lifting has added at zero."""
        added = [np.zeros((m.size, 0)) for m in self.matrices[len(solution.factors) :]]
        return Solution(
            solution.factors + added, dict.fromkeys(self.scalars, 0.0) | solution.scalars
        )

    def present(self) -> Solution:
        """The variables' values, made PSD; zero where there is none."""

        def number(variable: VarData | None) -> float:
            return 0.0 if variable is None else float(np.nan_to_num(variable.value or 0.0))

        def factor(matrix: Matrix) -> Array:
            if not matrix.entries:
                return matrix.block._factored().columns()
            return Factored.of(
                from_entries(np.array([number(e) for e in matrix.entries]))
            ).columns()

        return Solution(
            [factor(matrix) for matrix in self.matrices],
            {
                s: scalar.from_variable(number(scalar.variable))
                for s, scalar in self.scalars.items()
            },
        )

    def assignments(self, solution: Solution) -> list[tuple[VarData, float]]:
        """(variable, value) for each free variable. A large covariance's may not exist yet."""
        pairs = [
            (self.scalars[s].variable, self.scalars[s].to_variable(float(number)))
            for s, number in solution.scalars.items()
        ]
        for matrix, factor in zip(self.matrices, solution.factors, strict=True):
            if matrix.block._has_entries():
                numbers = entries_of(factor @ adjoint(factor)).tolist()
                pairs += zip(matrix.block._entries, numbers, strict=True)
        return [(v, number) for v, number in pairs if v is not None and not v.fixed]

    def load(self, solution: Solution) -> None:
        """Give the model's variables these values."""
        for variable, number in self.assignments(solution):
            variable.set_value(number, skip_validation=True)
        for matrix, factor in zip(self.matrices, solution.factors, strict=True):
            if not matrix.block._has_entries():
                matrix.block._set_factored(Factored.from_columns(factor))
