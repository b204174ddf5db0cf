"""Write a conic program row by row."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.backends.protocol import Cones, ConicProgram
from pyomo_miso.base.arrays import ONE, Array

Expression = dict[int, Any]
"""Coefficients by variable, with the constant under ONE: numbers, or arrays for many at once."""
UNIT: Expression = {ONE: 1.0}
ZERO, NONNEGATIVE, SECOND_ORDER, HERMITIAN, EXPONENTIAL, POWER = range(6)


def combine(*parts: tuple[float | Array, Expression]) -> Expression:
    total: Expression = {}
    for factor, linear in parts:
        for column, coefficient in linear.items():
            term = factor * coefficient
            total[column] = total[column] + term if column in total else term
    return total


class ConeWriter(ABC):
    """Each method states that some linear expressions lie in a cone."""

    @abstractmethod
    def variable(self) -> Expression: ...

    @abstractmethod
    def _triple(self, cone: int, parts: tuple[Expression, ...], exponent: float = 0.0) -> None: ...

    def product_at_least_square(self, x: Expression, y: Expression, z: Expression) -> None:
        """x y >= z^2 with x, y >= 0."""
        self._triple(SECOND_ORDER, (combine((0.5, x), (0.5, y)), combine((0.5, x), (-0.5, y)), z))

    def exponential(self, x: Expression, y: Expression, z: Expression) -> None:
        """x <= y log(z / y)."""
        self._triple(EXPONENTIAL, (x, y, z))

    def mean_at_least(self, exponent: float, x: Expression, y: Expression, z: Expression) -> None:
        """x^exponent y^(1 - exponent) >= |z|."""
        if exponent == 0.5:
            self.product_at_least_square(x, y, z)
        else:
            self._triple(POWER, (x, y, z), exponent)

    def power(
        self, exponent: float, base: Expression, value: Expression, t: Expression = UNIT
    ) -> None:
        """value <= t (base / t)^exponent where that is concave, and >= where it is convex."""
        if exponent < 0:
            self.mean_at_least(1 / (1 - exponent), value, base, t)
        elif exponent < 1:
            self.mean_at_least(exponent, base, t, value)
        else:
            self.mean_at_least(1 / exponent, value, t, base)


class ConeRow(NamedTuple):
    cone: int
    position: int


class Builder(ConeWriter):
    def __init__(self) -> None:
        self.columns = 0
        self._rows: list[list[Expression]] = [[] for _ in range(6)]
        self._hermitian: list[int] = []
        self._power: list[float] = []
        self._dense: list[tuple[list[ConeRow], int, Array]] = []

    def variable(self) -> Expression:
        self.columns += 1
        return {self.columns - 1: 1.0}

    def _triple(self, cone: int, parts: tuple[Expression, ...], exponent: float = 0.0) -> None:
        self._rows[cone] += parts
        self._power += [exponent] * (cone == POWER)

    def matrix(self, size: int) -> slice:
        """The columns of a new PSD matrix, packed as in arrays.pack."""
        first = self.columns
        entries = [self.variable() for _ in range(size * size)]
        self._rows[HERMITIAN if size > 1 else NONNEGATIVE] += entries
        self._hermitian += [size] * (size > 1)
        return slice(first, self.columns)

    def zero(self, linear: Expression) -> ConeRow:
        self._rows[ZERO].append(linear)
        return ConeRow(ZERO, len(self._rows[ZERO]) - 1)

    def nonnegative(self, linear: Expression) -> ConeRow:
        self._rows[NONNEGATIVE].append(linear)
        return ConeRow(NONNEGATIVE, len(self._rows[NONNEGATIVE]) - 1)

    def add_dense(self, rows: list[ConeRow], columns: slice, coefficients: Array) -> None:
        """Add [row, column] coefficients to rows that were stated before."""
        self._dense.append((rows, columns.start, coefficients))

    def index(self, rows: list[ConeRow]) -> Array:
        """Where these rows stand in the finished program."""
        offsets = np.cumsum([0, *map(len, self._rows)]).tolist()
        return np.array([offsets[row.cone] + row.position for row in rows], dtype=int)

    def program(self, gain: Array, scaled: bool) -> ConicProgram:
        """The program that maximises gain . x."""
        stated = [linear for cone in self._rows for linear in cone]
        rows = [np.repeat(np.arange(len(stated)), [len(linear) for linear in stated])]
        columns = [np.array([column for linear in stated for column in linear], dtype=int)]
        values = [np.array([value for linear in stated for value in linear.values()])]
        for handles, first, block in self._dense:
            row, column = np.nonzero(block)
            rows.append(self.index(handles)[row])
            columns.append(first + column)
            values.append(block[row, column])
        row, column, value = (np.concatenate(part) for part in (rows, columns, values))
        constant = column == ONE
        b = np.zeros(len(stated))
        b[row[constant]] = value[constant]
        keep = ~constant & (value != 0)
        from scipy.sparse import csc_matrix

        matrix = csc_matrix((-value[keep], (row[keep], column[keep])), (len(b), self.columns))
        counts = list(map(len, self._rows))
        cones = Cones(
            zero=counts[ZERO],
            nonnegative=counts[NONNEGATIVE],
            second_order=(3,) * (counts[SECOND_ORDER] // 3),
            hermitian=tuple(self._hermitian),
            exponential=counts[EXPONENTIAL] // 3,
            power=tuple(self._power),
        )
        return ConicProgram(-gain, matrix, b, cones, scaled=scaled)
