"""Hermitian cones for solvers that have only real ones.

Source: rows s = pack(H) of an n x n Hermitian matrix. Target: rows E s, the scaled triangle of
[[Re H, -Im H], [Im H, Re H]]. The dual comes back as E^T y, which keeps y . s and so cannot
halve it. For n = 1, H = [h] becomes diag(h, h), E = (1, 0, 1)^T, and the dual is y_11 + y_22.
"""

from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from pyomo_miso.backends.protocol import Cones
from pyomo_miso.base.arrays import unpack


@cache
def _one_cone(size: int, upper: bool) -> sparse.csc_matrix:
    basis = unpack(np.eye(size * size))
    real = np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])
    first, second = np.tril_indices(2 * size) if upper else np.triu_indices(2 * size)
    return sparse.csc_matrix((real[:, first, second] * np.where(first == second, 1, 2**0.5)).T)


@lru_cache(maxsize=32)
def embedding(cones: Cones, upper: bool, reverse_exponential: bool = False) -> sparse.csc_matrix:
    """The matrix E for all rows; triangles go column by column, the upper or the lower one."""
    triple = np.eye(3)[::-1] if reverse_exponential else np.eye(3)
    blocks = [
        sparse.identity(cones.zero + cones.nonnegative + sum(cones.second_order)),
        *(_one_cone(size, upper) for size in cones.hermitian),
        *[sparse.csc_matrix(triple)] * cones.exponential,
        sparse.identity(3 * len(cones.power)),
    ]
    return sparse.csc_matrix(sparse.block_diag(blocks))
