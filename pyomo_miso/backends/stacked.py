"""Write a conic program many rows at a time, and reuse its sparsity pattern between nodes."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.backends.builder import (
    EXPONENTIAL,
    HERMITIAN,
    NONNEGATIVE,
    POWER,
    SECOND_ORDER,
    ZERO,
    ConeWriter,
    Expression,
)
from pyomo_miso.backends.protocol import Cones, ConicProgram
from pyomo_miso.base.arrays import ONE, Array


class ConeRows(NamedTuple):
    """Rows of one kind of cone."""

    cone: int
    positions: Array

    def at(self, index: object) -> "ConeRows":
        return ConeRows(self.cone, self.positions[index])  # type: ignore[call-overload]


class Pattern(NamedTuple):
    """Where each stated coefficient goes: first the entries of A, then those of b."""

    places: Array
    indices: Array
    pointers: Array
    cones: Cones


class StackedBuilder(ConeWriter):
    """An Expression here stands for `count` expressions; its keys name arrays of columns.

    `patterns` belongs to one problem, for which programs of equal shape have equal patterns.
    """

    def __init__(self, patterns: dict[tuple[int, ...], Pattern]) -> None:
        self.count = self.width = 0
        self._patterns = patterns
        self._views: list[Array] = []
        self._heights = [0] * 6
        self._lengths: list[list[float]] = [[] for _ in range(6)]  # of each cone, or its exponent
        self._entries: list[tuple[ConeRows, Array | int, Array | float]] = []

    def columns(self, *shape: int) -> Array:
        first, self.width = self.width, self.width + math.prod(shape)
        return np.arange(first, self.width).reshape(shape)

    def view(self, columns: Array) -> Expression:
        self._views.append(columns)
        return {len(self._views) - 1: 1.0}

    def variable(self) -> Expression:
        return self.view(self.columns(self.count))

    def rows(self, cone: int, count: int, length: int = 1, label: float = 0.0) -> ConeRows:
        """[count, length] empty rows of `count` cones. A label is a size or an exponent."""
        first = self._heights[cone]
        self._heights[cone] += count * length
        self._lengths[cone] += [label or length] * count
        positions = np.arange(first, self._heights[cone])
        return ConeRows(cone, positions.reshape(count, length) if length > 1 else positions)

    def add(self, rows: ConeRows, columns: Array | int, coefficients: Array | float) -> None:
        """The three arrays are broadcast against each other; the column ONE is the constant."""
        self._entries.append((rows, columns, coefficients))

    def add_expression(self, rows: ConeRows, expression: Expression) -> None:
        for columns, coefficients in self.terms(expression):
            self.add(rows, columns, coefficients)

    def terms(self, expression: Expression) -> list[tuple[Array | int, Array | float]]:
        """Its columns and coefficients."""
        return [(ONE if key == ONE else self._views[key], c) for key, c in expression.items()]

    def nonnegative(self, expression: Expression) -> ConeRows:
        self.add_expression(rows := self.rows(NONNEGATIVE, self.count), expression)
        return rows

    def _triple(self, cone: int, parts: tuple[Expression, ...], exponent: float = 0.0) -> None:
        rows = self.rows(cone, self.count, 3, exponent)
        for place, part in enumerate(parts):
            self.add_expression(ConeRows(cone, rows.positions[:, place]), part)

    def index(self, rows: ConeRows) -> Array:
        """Where these rows stand in the finished program."""
        return rows.positions + sum(self._heights[: rows.cone])

    def program(self, gain: Array) -> ConicProgram:
        """The program that maximises gain . x."""
        shapes = [np.broadcast(rows.positions, column) for rows, column, _ in self._entries]
        key = (self.width, *self._heights, *(shape.size for shape in shapes))
        if key not in self._patterns:
            self._patterns[key] = self._pattern()
        places, indices, pointers, cones = self._patterns[key]
        values, end = np.empty(len(places)), 0
        for shape, (_, _, coefficients) in zip(shapes, self._entries, strict=True):
            values[end : (end := end + shape.size)].reshape(shape.shape)[...] = coefficients
        height = sum(self._heights)
        summed = np.bincount(places, values, len(indices) + height)
        from scipy.sparse import csc_matrix

        matrix = csc_matrix((-summed[: len(indices)], indices, pointers), (height, self.width))
        matrix.has_canonical_format = True
        return ConicProgram(-gain, matrix, summed[len(indices) :], cones, scaled=True)

    def _pattern(self) -> Pattern:
        pairs = [np.broadcast_arrays(self.index(rows), column) for rows, column, _ in self._entries]
        row, column = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        height, constant = sum(self._heights), column == ONE
        keys, inverse = np.unique((column * height + row)[~constant], return_inverse=True)
        places = len(keys) + row
        places[~constant] = inverse
        lengths = self._lengths
        cones = Cones(
            zero=self._heights[ZERO],
            nonnegative=self._heights[NONNEGATIVE],
            second_order=tuple(map(int, lengths[SECOND_ORDER])),
            hermitian=tuple(map(int, lengths[HERMITIAN])),
            exponential=len(lengths[EXPONENTIAL]),
            power=tuple(lengths[POWER]),
        )
        pointers = np.searchsorted(keys, height * np.arange(self.width + 1))
        return Pattern(places, (keys % height).astype(np.int32), pointers.astype(np.int32), cones)
