"""Sparse linear expressions, and Hermitian matrices in real coordinates."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Linear = dict[int, float]
"""Coefficients by position in a vector; the constant stands under ONE."""
ONE = -1
EPS = float(np.finfo(float).eps)
FEASIBILITY = 1e-9
"""The largest violation of a row at a returned point, relative to the row's own terms."""


def evaluate(linear: Linear, x: Sequence[float] | Array) -> float:
    return float(sum(c * (1.0 if slot == ONE else x[slot]) for slot, c in linear.items()))


def dense(linear: Linear, length: int) -> Array:
    """The coefficients without the constant."""
    vector = np.zeros(length + 1)
    vector[list(linear)] = list(linear.values())
    return vector[:-1]


@cache
def _layout(size: int) -> tuple[Array, Array]:
    """Positions in a matrix viewed as floats, and the multiplicity, of each real entry."""
    entries = [
        (2 * (row * size + column) + part, 1.0 if row == column else 2.0)
        for column in range(size)
        for row in range(column, size)
        for part in ((0,) if row == column else (0, 1))
    ]
    return np.array([e[0] for e in entries], dtype=int), np.array([e[1] for e in entries])


def entries_of(matrices: Array) -> Array:
    """[..., n, n] Hermitian to [..., n*n] real: the lower triangle, column by column.

    An entry off the diagonal gives its real and then its imaginary part.
    """
    size = matrices.shape[-1]
    floats = np.ascontiguousarray(matrices, dtype=complex).view(float)
    return floats.reshape(*matrices.shape[:-2], 2 * size * size)[..., _layout(size)[0]]


def _multiplicity(vectors: Array) -> Array:
    return _layout(round(vectors.shape[-1] ** 0.5))[1]


def trace_coefficients(matrices: Array) -> Array:
    """The c with c @ entries_of(Q) = trace(A Q)."""
    entries = entries_of(matrices)
    return entries * _multiplicity(entries)


def from_coefficients(vectors: Array) -> Array:
    """The inverse of `trace_coefficients`."""
    size = round(vectors.shape[-1] ** 0.5)
    floats = np.zeros((*vectors.shape[:-1], 2 * size * size))
    floats[..., _layout(size)[0]] = vectors / 2
    half = floats.view(complex).reshape(*vectors.shape[:-1], size, size)
    return half + adjoint(half)


def from_entries(vectors: Array) -> Array:
    return from_coefficients(vectors * _multiplicity(vectors))


def pack(matrices: Array) -> Array:
    """The entries, scaled so that pack(A) @ pack(B) is trace(A B)."""
    entries = entries_of(matrices)
    return entries * np.sqrt(_multiplicity(entries))


def unpack(vectors: Array) -> Array:
    return from_coefficients(vectors * np.sqrt(_multiplicity(vectors)))


def semidefinite(matrices: Array) -> Array:
    """Which of some Hermitian matrices are PSD up to rounding."""
    spectrum = np.linalg.eigvalsh(matrices)
    return spectrum[..., 0] >= -(4 + matrices.shape[-1]) * EPS * spectrum[..., -1]


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def outer(vectors: Array) -> Array:
    """v v^H for each vector on the last axis."""
    return vectors[..., :, None] * vectors[..., None, :].conj()


def matrix_power(matrices: Array, exponent: float, floor: float = 0.0) -> Array:
    """A power of Hermitian matrices, after raising eigenvalues to `floor` times the largest."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, floor * values.max(-1, keepdims=True, initial=0.0))
    return from_spectrum(vectors, values**exponent)


def from_spectrum(vectors: Array, values: Array) -> Array:
    """The Hermitian matrices that have these eigenvectors, as columns, and these eigenvalues."""
    return (vectors * values[..., None, :]) @ adjoint(vectors)


class Factored(NamedTuple):
    """The Hermitian matrix sum_r signs_r rows_r^H rows_r."""

    rows: Array  # [rank, size]
    signs: Array  # [rank] 1 or -1

    @classmethod
    def of(cls, matrix: Array) -> "Factored":
        """Eigenvalues within rounding of zero are left out."""
        values, vectors = matrix.diagonal().real, np.eye(len(matrix), dtype=complex)
        kept = values != 0
        if np.count_nonzero(matrix) > kept.sum():
            values, vectors = np.linalg.eigh(matrix)
            kept = abs(values) > (4 + len(matrix)) * EPS * abs(values).max()
        return cls(adjoint(vectors[:, kept] * np.sqrt(abs(values[kept]))), np.sign(values[kept]))

    @classmethod
    def from_columns(cls, columns: Array) -> "Factored":
        """V V^H."""
        return cls(adjoint(columns), np.ones(columns.shape[1]))

    def columns(self) -> Array:
        """V such that V V^H is the nearest PSD matrix."""
        return adjoint(self.rows[self.signs > 0])

    def matrix(self) -> Array:
        return (adjoint(self.rows) * self.signs) @ self.rows


def row_span(rows: Array) -> Array:
    """Orthonormal columns V with rows @ V @ V^H = rows; weak rows count like strong ones."""
    norms = np.linalg.norm(rows, axis=1)
    rows = rows[norms > 0] / norms[norms > 0, None]
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    return adjoint(right[values > 4 * EPS * values.max(initial=0.0)])


def extended_dot(amounts: Array, weights: Array) -> Array:
    """Return amounts @ weights, in which a weight of zero times an infinite amount is zero."""
    infinite = np.isinf(amounts)
    if not infinite.any():
        return amounts @ weights
    total = np.where(infinite, 0.0, amounts) @ weights
    for sign in (1, -1):
        same_sign = amounts == sign * np.inf
        other_sign = amounts == -sign * np.inf
        reached = same_sign @ (weights > 0) | other_sign @ (weights < 0)
        total = total + np.where(reached, sign * np.inf, 0.0)
    return total
