"""A semidefinite problem as a conic program, scaled so that its unknowns and rows are of order 1.

A backend's answer is inexact, so it may break a row or prove nothing. So the program has a *margin*
on both sides. Each inequality has to hold with that much to spare, which makes the point feasible.
Each unit of an unknown earns that much, which makes the multipliers prove a bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm as sparse_norm

from pyomo_miso.backends.protocol import Cones, ConicProgram, ConicSolution
from pyomo_miso.base.arrays import EPS, Array, adjoint, entries_of, pack, unpack
from pyomo_miso.forms.semidefinite.engine.dual import Multipliers
from pyomo_miso.forms.semidefinite.engine.problem import MatrixMap, Point, Problem
from pyomo_miso.forms.semidefinite.engine.units import Units


class _Block(NamedTuple):
    """It says that constant + matrix @ columns - margin * room lies in a cone."""

    matrix: sparse.csr_matrix
    constant: Array
    room: Array


class SemidefiniteProgram:
    """Its columns are the scaled x, and then for each inverse a W with [[M, I], [I, W]] PSD."""

    def __init__(self, problem: Problem, units: Units) -> None:
        self._problem = problem
        self._units = np.append(np.full(problem.scalars.start, units.power), units.scalars)
        inverses = problem.inverses
        # These are [row of the matrix], and divide its diagonal.
        self._inverse_scales = [_positive(own.diagonal_sizes(units.typical)) for own in inverses]
        self._cone_scales = [_positive(self._diagonal_norms(own)) for own in problem.inequalities]
        width = len(self._units) + sum(own.size**2 for own in inverses)
        self._columns = sparse.identity(width, format="csr")

        linear = [self._state_rows(), *self._range_blocks()]
        covariances = [_without_room(self._columns[place]) for place in problem.places]
        functions = [*self._inverse_blocks(), *self._cone_blocks()]
        matrices, constants, rooms = zip(*linear, *covariances, *functions, strict=True)
        self._matrix = sparse.csc_matrix(-sparse.vstack(matrices))
        self._constant = np.concatenate(constants)
        self._room = np.concatenate(rooms)
        self._first_function = sum(len(block.constant) for block in (*linear, *covariances))
        equations = int(problem.equal.sum())
        self._cones = Cones(
            zero=equations,
            nonnegative=sum(len(block.constant) for block in linear) - equations,
            hermitian=problem.cone_sizes,
        )
        toward_no_end = 1.0 * np.isinf(problem.upper) - np.isinf(problem.lower)
        earning = np.concatenate([*(pack(np.eye(n)) for n in problem.sizes), toward_no_end])
        self._earning = np.pad(earning, (0, width - len(earning)))

    @property
    def row_units(self) -> Array:
        """[row] The likely size of its multiplier."""
        return self._row_scales[0] / self._row_scales

    def with_margin(self, margin: float) -> ConicProgram:
        """Return the conic program."""
        gain = self._gain + margin * self._earning
        return ConicProgram(-gain, self._matrix, self._constant - margin * self._room, self._cones)

    def point(self, solution: ConicSolution, least: float) -> Point:
        """Return a solution's point, without the directions under `least` of the unit of power."""
        problem = self._problem
        x = solution.x[: len(self._units)] * self._units
        factors = []
        for place in problem.places:
            values, vectors = np.linalg.eigh(unpack(x[place]))
            kept = values > least * self._units[0]
            factors.append(vectors[:, kept] * np.sqrt(values[kept]))
        return Point(factors, x[problem.scalars].clip(problem.lower, problem.upper))

    def multipliers(self, solution: ConicSolution) -> Multipliers:
        """Return a solution's multipliers, moved into their cones."""
        problem = self._problem
        unit = self._row_scales[0]
        rows = np.zeros(len(problem.constant))
        rows[self._order] = solution.y[: len(self._order)]
        rows = np.where(problem.equal, rows, rows.clip(0)) * self.row_units
        rows[0] = solution.status != "infeasible"  # a ray owes nothing to the objective
        matrices = []
        start = self._first_function
        for k, scale in enumerate([*self._inverse_scales, *self._cone_scales]):
            size = len(scale) * (2 if k < len(problem.inverses) else 1)
            dual = unpack(solution.y[start : start + size**2])[: len(scale), : len(scale)]
            matrices.append(unit * _surely_semidefinite(dual) / np.sqrt(np.outer(scale, scale)))
            start += size**2
        count = len(problem.inverses)
        return Multipliers(rows, matrices[:count], matrices[count:])

    def _state_rows(self) -> _Block:
        """Scale the rows, keep the objective's, and return the others with the equations first."""
        problem = self._problem
        of_inverses = [
            sparse.csr_matrix(-np.outer(weights, pack(np.diag(1 / scale))))
            for weights, scale in zip(problem.weights.T, self._inverse_scales, strict=True)
        ]
        rows = sparse.hstack([self._scaled(problem.linear), *of_inverses]).tocsr()
        norms = sparse_norm(rows, axis=1)
        self._row_scales = np.where(norms > 0, norms, _positive(abs(problem.constant)))
        rows = sparse.diags(1 / self._row_scales) @ rows
        self._gain = rows[0].toarray()[0]
        order = np.append(np.flatnonzero(problem.equal), np.flatnonzero(~problem.equal)[1:])
        self._order = order
        room = 1.0 * (~problem.equal & (norms > 0))
        return _Block(rows[order], (problem.constant / self._row_scales)[order], room[order])

    def _range_blocks(self) -> Iterator[_Block]:
        problem = self._problem
        for sign, ends in ((1.0, problem.lower), (-1.0, problem.upper)):
            columns = problem.scalars.start + np.flatnonzero(np.isfinite(ends))
            scaled = ends[np.isfinite(ends)] / self._units[columns]
            factors = sign / np.maximum(abs(scaled), 1.0)
            yield _without_room(sparse.diags(factors) @ self._columns[columns], -factors * scaled)

    def _inverse_blocks(self) -> Iterator[_Block]:
        first_column = len(self._units)
        for own, scale in zip(self._problem.inverses, self._inverse_scales, strict=True):
            # These two put the entries of a matrix into the first and the last diagonal block.
            ones = np.full((own.size, own.size), 1 + 1j)
            entries = sparse.identity(4 * own.size**2, format="csc")
            first, last = (
                entries[:, np.flatnonzero(entries_of(np.kron(np.diag(corner), ones)))]
                for corner in np.eye(2)
            )
            matrix, constant = self._balanced(own, scale)
            matrix = first @ matrix + last @ self._columns[first_column:][: own.size**2]
            border = pack(np.kron([[0, 1], [1, 0]], np.eye(own.size)))
            yield _without_room(matrix, first @ constant + border)
            first_column += own.size**2

    def _cone_blocks(self) -> Iterator[_Block]:
        for own, scale in zip(self._problem.inequalities, self._cone_scales, strict=True):
            yield _Block(*self._balanced(own, scale), room=pack(np.eye(own.size)))

    def _scaled(self, linear: sparse.csr_matrix) -> sparse.csr_matrix:
        return linear @ sparse.diags(self._units)

    def _diagonal_norms(self, own: MatrixMap) -> Array:
        norms = sparse_norm(self._scaled(own.linear[own.diagonal]), axis=1)
        return np.asarray(norms + abs(own.constant[own.diagonal]))

    def _balanced(self, own: MatrixMap, scale: Array) -> tuple[sparse.csr_matrix, Array]:
        """Return the matrix and the constant of D M D, where D^2 is diagonal with 1 / scale."""
        factors = entries_of((1 + 1j) / np.sqrt(np.outer(scale, scale)))
        matrix = sparse.diags(factors) @ self._scaled(own.linear)
        return matrix @ self._columns[: len(self._units)], factors * own.constant


def _without_room(matrix: sparse.csr_matrix, constant: Array | float = 0.0) -> _Block:
    zeros = np.zeros(matrix.shape[0])
    return _Block(matrix, constant + zeros, zeros)


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)


def _surely_semidefinite(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    values = values.clip(0) + 8 * len(matrix) * EPS * abs(values).max()
    return (vectors * values) @ adjoint(vectors)
