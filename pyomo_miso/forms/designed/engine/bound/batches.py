"""Data and linear algebra for a batch of nodes."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array

_PRODUCTS_AT_ONCE = 5e8


@dataclass(frozen=True)
class ByNode:
    """Some data of a batch of nodes. Each array among its fields has the nodes as axis 0."""

    def take(self, nodes: Array) -> Self:
        """Return the data of some of the nodes."""

        def taken(part: Any) -> Any:
            if isinstance(part, list):
                return [taken(inner) for inner in part]
            if isinstance(part, np.ndarray):
                return part[nodes]
            return part.take(nodes) if isinstance(part, ByNode) else part

        return replace(self, **{own.name: taken(getattr(self, own.name)) for own in fields(self)})


def shared_among(smoothing: Array, barriers: Array | int) -> Array:
    """Return the weight [node, 1] of each of a number [node] of barriers.

    Each barrier costs the bound up to its weight, so together they get only a few smoothings.
    """
    return np.asarray(3 * smoothing / (3 + barriers))[:, None]


def diagonals(matrices: Array) -> Array:
    """Return a view of the diagonals of some matrices."""
    return np.asarray(np.einsum("...ii->...i", matrices))


def product(first: Array, second: Array) -> Array:
    """Return first @ second for matrices [node, m, n]. A long product looks at the clock."""
    rows = max(int(_PRODUCTS_AT_ONCE / max(second.size, 1)), 1)
    parts = []
    for start in range(0, max(first.shape[1], 1), rows):
        clock.check_time()
        parts.append(first[:, start : start + rows] @ second)
    return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))


def log_dets(matrices: Array) -> Array:
    """Return those of Hermitian matrices [node, n, n], or NaN unless one is positive definite."""
    return np.asarray(2 * np.log(diagonals(_factors(matrices)).real).sum(1))


def inverse_factors(matrices: Array) -> Array:
    """Return V [node, n, n] such that V^H V is the inverse of each positive definite matrix."""
    factors, invert = _factors(matrices), _lapack("trtri", matrices)
    clock.check_time()
    for factor in factors:
        invert(factor.T, overwrite_c=True)
    return factors


def _factors(matrices: Array) -> Array:
    """Return the lower factors of Cholesky. NumPy's own would give up the whole batch for one."""
    clock.check_time()
    factors, factorise = matrices.copy(), _lapack("potrf", matrices)
    for factor in factors:
        if factorise(factor.T, overwrite_a=True)[1]:
            factor[:] = np.nan
    return factors


def _lapack(name: str, matrices: Array) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, dtype=matrices.dtype)


def spectra(matrices: Array) -> tuple[Array, Array]:
    """As numpy.linalg.eigh, but a matrix that holds no proper numbers has the eigenvalues NaN."""
    is_proper = np.isfinite(matrices.sum((-2, -1)))[..., None]
    values, vectors = np.linalg.eigh(np.where(is_proper[..., None], matrices, 0.0))
    return np.where(is_proper, values, np.nan), vectors


def solve_definite(matrices: Array, columns: Array, frozen: Array) -> Array:
    """Solve positive definite systems [node, n, n], with zero for the `frozen` [node, n] unknowns.

    The `matrices` are overwritten. A system that holds no proper numbers gives zeros.
    """
    diagonal = diagonals(matrices)
    unit = np.where(frozen | (diagonal <= 0), 0.0, diagonal**-0.5)
    matrices *= unit[:, :, None]
    matrices *= unit[:, None, :]
    diagonal[:] = 1 + 1e-12
    found = unit * columns
    by_cholesky, by_pivots = _lapack("posv", matrices), _lapack("gesv", matrices)
    for matrix, column in zip(matrices, found, strict=True):
        _, solved, failure = by_cholesky(matrix.T, column, lower=True)
        column[:] = by_pivots(matrix.T, column)[2] if failure else solved
    found *= unit
    return np.where(np.isfinite(found).all(1, keepdims=True), found, 0.0)
