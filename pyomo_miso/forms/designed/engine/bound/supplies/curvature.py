"""The second derivatives of -log det S, for a matrix S that some unknowns change.

They are trace(M A M B), for M = S^-1 and the matrices A and B by which two unknowns enter S. All
those matrices are made of a few row vectors, so the products f M g^H of those vectors suffice.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint


class Family(NamedTuple):
    """Row vectors f [block, p, q], and the unknowns that enter S through them.

    A Hermitian matrix A [p, p] for one block stands for the sum of A_ac f_as^H f_cs over a, c and
    s. The entries of its `real_form` are the block's *directions*.
    """

    shape: tuple[int, ...]  # block, p, q
    vectors: Array  # [node, vector, path]; or, for unit vectors, the path [vector] of each
    unknowns: slice
    changes: Array | None = None  # [..., direction, unknown]; with None, each direction is one

    def times(self, matrix: Array) -> Array:
        """Return its vectors times matrices [node, path, path]."""
        return matrix[:, self.vectors] if self.vectors.ndim == 1 else self.vectors @ matrix

    def against(self, rows: Array) -> Array:
        """Return some rows [node, row, path] times the adjoints of its vectors."""
        return rows[..., self.vectors] if self.vectors.ndim == 1 else rows @ adjoint(self.vectors)


def real_form(matrices: Array) -> Array:
    """Return Hermitian matrices as real ones, whose entries are orthonormal coordinates."""
    return np.asarray(matrices.real + matrices.imag)


def hermitian_form(matrices: Array) -> Array:
    """The inverse of `real_form`."""
    transposed = matrices.swapaxes(-1, -2)
    return np.asarray((matrices + transposed) / 2 + 0.5j * (matrices - transposed))


def traces(family: Family, moments: Array) -> Array:
    """Return trace(M A) [node, unknown] for the matrix A of each of a family's unknowns."""
    products = family.against(family.times(moments)).reshape(-1, *family.shape * 2)
    found = real_form(np.einsum("nbasbcs->nbac", products)).reshape(len(moments), 1, -1)
    return np.asarray(found if family.changes is None else found @ family.changes)[:, 0]


def add_curvature(
    hessian: Array, factor: Array, families: list[Family], times: list[Array], is_real: bool
) -> None:
    """Add factor [node] x trace(M A M B) for all pairs of unknowns.

    `times` has each family's vectors times M. If M `is_real`, only the real parts of A and B count.
    """
    for number, first in enumerate(families):
        for second in families[number:]:
            clock.check_time()
            block = _of_directions(first, second, second.against(times[number]))
            if is_real and np.iscomplexobj(first.vectors) and np.iscomplexobj(second.vectors):
                conjugated = times[number] @ second.vectors.swapaxes(1, 2)
                block = (block + _of_directions(first, second, conjugated).swapaxes(-1, -2)) / 2
            block = block.reshape(len(block), first.shape[0] * first.shape[1] ** 2, -1)
            if first.changes is not None:
                block = first.changes.swapaxes(-1, -2) @ block
            if second.changes is not None:
                block = block @ second.changes
            block *= factor[:, None, None]
            hessian[:, first.unknowns, second.unknowns] += block
            if second is not first:
                hessian[:, second.unknowns, first.unknowns] += block.swapaxes(1, 2)


def _of_directions(first: Family, second: Family, products: Array) -> Array:
    """Return trace(M A M B) [node, block, p, p, block, p, p], from the vectors' `products`."""
    (blocks, p, q), (other_blocks, other_p, other_q) = first.shape, second.shape
    products = products.reshape(-1, *first.shape, *second.shape)
    if p == other_p == 1:
        squares = (products * products.conj()).real
        return np.asarray(squares.sum((3, 6)) if q * other_q > 1 else squares).reshape(
            -1, blocks, 1, 1, other_blocks, 1, 1
        )
    pairs = products.transpose(0, 1, 4, 2, 5, 3, 6).reshape(-1, p * other_p, q * other_q)
    sums = (pairs @ adjoint(pairs)).reshape(-1, blocks, other_blocks, p, other_p, p, other_p)
    sums = sums.transpose(0, 1, 5, 3, 2, 4, 6)
    return np.asarray(sums.real.swapaxes(-1, -2) - sums.imag)
