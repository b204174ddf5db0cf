"""Write a conic program row by row."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from pyomo_miso.arrays import ONE, Array, Linear
from pyomo_miso.backends.protocol import Cones, ConicProgram

UNIT: Linear = {ONE: 1.0}
_ZERO, _NONNEGATIVE, _SECOND_ORDER, _HERMITIAN, _EXPONENTIAL, _POWER = range(6)


def combine(*parts: tuple[float, Linear]) -> Linear:
    total: Linear = {}
    for factor, linear in parts:
        for column, coefficient in linear.items():
            total[column] = total.get(column, 0.0) + factor * coefficient
    return total


class Row(NamedTuple):
    cone: int
    position: int


class Builder:
    """Each method states that some linear expressions lie in a cone."""

    def __init__(self) -> None:
        self.columns = 0
        self._rows: list[list[Linear]] = [[] for _ in range(6)]
        self._second_order: list[int] = []
        self._hermitian: list[int] = []
        self._power: list[float] = []
        self._dense: list[tuple[list[Row], int, Array]] = []

    def variable(self) -> Linear:
        self.columns += 1
        return {self.columns - 1: 1.0}

    def matrix(self, size: int) -> slice:
        """The columns of a new PSD matrix, packed as in arrays.pack."""
        first = self.columns
        entries = [self.variable() for _ in range(size * size)]
        self._rows[_HERMITIAN if size > 1 else _NONNEGATIVE] += entries
        self._hermitian += [size] * (size > 1)
        return slice(first, self.columns)

    def zero(self, linear: Linear) -> Row:
        self._rows[_ZERO].append(linear)
        return Row(_ZERO, len(self._rows[_ZERO]) - 1)

    def nonnegative(self, linear: Linear) -> Row:
        self._rows[_NONNEGATIVE].append(linear)
        return Row(_NONNEGATIVE, len(self._rows[_NONNEGATIVE]) - 1)

    def product_at_least_square(self, x: Linear, y: Linear, z: Linear) -> None:
        """x y >= z^2 with x, y >= 0."""
        self._rows[_SECOND_ORDER] += [combine((0.5, x), (0.5, y)), combine((0.5, x), (-0.5, y)), z]
        self._second_order.append(3)

    def exponential(self, x: Linear, y: Linear, z: Linear) -> None:
        """x <= y log(z / y)."""
        self._rows[_EXPONENTIAL] += [x, y, z]

    def mean_at_least(self, exponent: float, x: Linear, y: Linear, z: Linear) -> None:
        """x^exponent y^(1 - exponent) >= |z|."""
        if exponent == 0.5:
            self.product_at_least_square(x, y, z)
        else:
            self._rows[_POWER] += [x, y, z]
            self._power.append(exponent)

    def power(self, exponent: float, base: Linear, value: Linear) -> None:
        """value <= base^exponent where that is concave, value >= base^exponent where convex."""
        if exponent < 0:
            self.mean_at_least(1 / (1 - exponent), value, base, UNIT)
        elif exponent < 1:
            self.mean_at_least(exponent, base, UNIT, value)
        else:
            self.mean_at_least(1 / exponent, value, UNIT, base)

    def add_dense(self, rows: list[Row], columns: slice, coefficients: Array) -> None:
        """Add [row, column] coefficients to rows that were stated before."""
        self._dense.append((rows, columns.start, coefficients))

    def index(self, rows: list[Row]) -> Array:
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
        matrix = csc_matrix((-value[keep], (row[keep], column[keep])), (len(b), self.columns))
        cones = Cones(
            len(self._rows[_ZERO]),
            len(self._rows[_NONNEGATIVE]),
            tuple(self._second_order),
            tuple(self._hermitian),
            len(self._rows[_EXPONENTIAL]) // 3,
            tuple(self._power),
        )
        return ConicProgram(-gain, matrix, b, cones, scaled=scaled)
