"""Operations on small matrices. NumPy is quick with them as they stand here.

numba is quick, and compiles quickly, only with loops. So `compiled.py` has a twin of each.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pyomo_miso.base.arrays import Array


def dagger(matrix: Array) -> Array:
    """Return the conjugate transpose, as a new array."""
    return np.ascontiguousarray(matrix.conj().T)


def inverse_of(matrix: Array) -> tuple[Array, float]:
    """Return a Hermitian matrix's inverse and ln det, or -inf unless it is positive definite."""
    factor, failure = lapack.zpotrf(matrix, lower=True)
    if failure or not np.isfinite(factor).all():
        return matrix, -math.inf
    whitener = lapack.ztrtri(factor, lower=True)[0]
    return dagger(whitener) @ whitener, 2 * float(np.log(factor.diagonal().real).sum())


def rows_times(factors: Array, matrix: Array) -> Array:
    """Return the matrix with each row times its factor."""
    return factors[:, None] * matrix


def row_products(left: Array, right: Array) -> Array:
    """Return [row, p q] conj(left[row, p]) right[row, q]."""
    return (left.conj()[:, :, None] * right[:, None]).reshape(len(left), -1)


def real_part(matrix: Array) -> Array:
    """Return the real part, as a new array."""
    return np.ascontiguousarray(matrix.real)


def add_outer(matrix: Array, factor: float, left: Array, right: Array) -> None:
    """Add a multiple of the outer product of two vectors to a matrix."""
    matrix += factor * np.outer(left, right)


def matrix_of(basis: Array, coordinates: Array) -> Array:
    """Return the Hermitian matrix that has these coordinates in the data's basis."""
    return np.tensordot(coordinates, basis, 1)


def coordinates_of(basis: Array, matrix: Array) -> Array:
    """Return the coordinates of a Hermitian matrix."""
    return np.tensordot(basis.conj(), matrix, 2).real / 2


def times(matrices: Array, vector: Array) -> Array:
    """Return each of some complex matrices times a real vector."""
    return matrices @ vector


def copy(matrix: Array, into: Array) -> None:
    """Write a matrix into another."""
    into[:] = matrix


def add(vector: Array, into: Array) -> None:
    """Add a vector to another."""
    into += vector


def add_crossed(matrix: Array, factor: float, first: Array, second: Array) -> None:
    """Add factor * first[i, j] * second[j, i] to each entry."""
    matrix += factor * first * second.T
