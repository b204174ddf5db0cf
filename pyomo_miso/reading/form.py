"""A model after reading: numbers and symbols, with the variables they stand for."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, entries_of, from_coefficients, from_entries
from pyomo_miso.reading.algebra import Affine, Algebra


class Row(NamedTuple):
    """lower <= body <= upper."""

    body: Affine
    lower: float
    upper: float
    name: str


class Matrix(NamedTuple):
    """A covariance; its entry k is the symbol -1 - (first + k)."""

    name: str
    size: int
    first: int
    entries: list[Any]


class Scalar(NamedTuple):
    variable: Any  # None for the helper variable of an abs
    lower: float
    upper: float


class Solution(NamedTuple):
    matrices: list[Array]
    scalars: dict[int, float]


@dataclass
class Form:
    """Maximise `objective`, which is the model's times `sense`."""

    algebra: Algebra = field(default_factory=Algebra)
    matrices: list[Matrix] = field(default_factory=list)
    scalars: dict[int, Scalar] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    objective: Affine = field(default_factory=Affine)
    objective_name: str = "the objective"
    sense: int = 1

    @property
    def entry_count(self) -> int:
        return self.matrices[-1].first + self.matrices[-1].size ** 2 if self.matrices else 0

    def coefficients(self, affines: list[Affine]) -> list[tuple[Array, Array]]:
        """For each covariance: which affines hold it, and their matrices F in trace(F Q)."""
        table = np.zeros((len(affines), self.entry_count))
        for row, affine in zip(table, affines, strict=True):
            symbols = np.fromiter(affine.terms, int, len(affine.terms))
            values = np.fromiter(affine.terms.values(), float, len(symbols))
            row[-1 - symbols[symbols < 0]] = values[symbols < 0]
        found = []
        for matrix in self.matrices:
            part = table[:, matrix.first : matrix.first + matrix.size**2]
            holders = np.flatnonzero(part.any(1))
            found.append((holders, from_coefficients(part[holders])))
        return found

    def present(self) -> Solution:
        """The variables' values; zero where there is none."""

        def number(variable: Any) -> float:
            return 0.0 if variable is None else float(np.nan_to_num(variable.value or 0.0))

        return Solution(
            [from_entries(np.array([number(e) for e in m.entries])) for m in self.matrices],
            {symbol: number(scalar.variable) for symbol, scalar in self.scalars.items()},
        )

    def assignments(self, solution: Solution) -> list[tuple[Any, float]]:
        """(variable, value) for each free variable of the model."""
        pairs = [(self.scalars[s].variable, float(v)) for s, v in solution.scalars.items()]
        for matrix, found in zip(self.matrices, solution.matrices, strict=True):
            pairs += zip(matrix.entries, entries_of(found).tolist(), strict=True)
        return [(v, number) for v, number in pairs if v is not None and not v.fixed]
