"""The derivatives of log det S, for a matrix S that some unknowns change.

They are trace(M A) and -trace(M A M B), for M = S^-1 and the matrices A and B by which two unknowns
enter S. All those matrices are made of a few row vectors, so the *products* f M g^H of those
vectors suffice.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import product


class Family(NamedTuple):
    """Row vectors f [block, p, q], and the unknowns that enter S through them.

    A Hermitian matrix A [p, p] for one block stands for the sum of A_ac f_as^H f_cs over a, c and
    s. The entries of its `real_form` are the block's *directions*.

    For example, the price d of a STAR element enters S as d times the sum of e_s^H e_s, over the
    unit vectors of its sides s. So each element is a block with p = 1, whose q runs over the sides.
    """

    vectors: Array | slice  # [node, vector, path]; or the paths whose unit vectors they are
    shape: tuple[int, ...]  # the vectors as an array with three axes
    axes: tuple[int, ...]  # which of those is the block, which p and which q
    unknowns: slice
    changes: Array | None = None  # [..., direction, unknown]; with None, each direction is one

    def moved(self, offset: int) -> "Family":
        """Return it with its unknowns further on."""
        return self._replace(
            unknowns=slice(self.unknowns.start + offset, self.unknowns.stop + offset)
        )

    def times(self, matrix: Array) -> Array:
        """Return its vectors times matrices [node, path, path]."""
        return matrix[:, self.vectors] if isinstance(self.vectors, slice) else self.vectors @ matrix

    def against(self, rows: Array) -> Array:
        """Return some rows [node, row, path] times the adjoints of its vectors."""
        vectors = self.vectors
        return rows[..., vectors] if isinstance(vectors, slice) else rows @ adjoint(vectors)


def real_form(matrices: Array) -> Array:
    """Return Hermitian matrices as real ones, whose entries are orthonormal coordinates."""
    return np.asarray(matrices.real + matrices.imag)


def hermitian_form(matrices: Array) -> Array:
    """The inverse of `real_form`."""
    transposed = matrices.swapaxes(-1, -2)
    return np.asarray((matrices + transposed) / 2 + 0.5j * (matrices - transposed))


def traces(family: Family, products: Array) -> Array:
    """Return trace(M A) [node, unknown], from a family's products with itself."""
    found = real_form(np.einsum("nbasbcs->nbac", _arranged(family, family, products)))
    found = found.reshape(len(products), 1, -1)
    return np.asarray(found if family.changes is None else found @ family.changes)[:, 0]


def curvature(first: Family, second: Family, products: Array, conjugated: Array | None) -> Array:
    """Return trace(M A M B) [node, unknown, unknown], from the products of two families.

    If M is real, only the real parts of A and B count. Unless one family is real too, that needs
    the products with the second's `conjugated` vectors.
    """
    clock.check_time()
    block = _of_directions(_arranged(first, second, products))
    clock.check_time()
    if conjugated is not None:
        block = (block + _of_directions(_arranged(first, second, conjugated)).swapaxes(5, 6)) / 2
    block = block.reshape(len(block), math.prod(block.shape[1:4]), -1)
    if first.changes is not None:
        block = first.changes.swapaxes(-1, -2) @ block
    return block if second.changes is None else block @ second.changes


def _arranged(first: Family, second: Family, products: Array) -> Array:
    """Return products as [node, block, p, q, block, p, q]."""
    axes = 0, *(1 + axis for axis in first.axes), *(4 + axis for axis in second.axes)
    return products.reshape(-1, *first.shape, *second.shape).transpose(axes)


def _of_directions(products: Array) -> Array:
    """Return trace(M A M B) [node, block, p, p, block, p, p], from some `_arranged` products."""
    _, blocks, p, q, other_blocks, other_p, other_q = products.shape
    if p == other_p == 1:
        squares = (products * products.conj()).real
        return squares.sum((3, 6), keepdims=True) if q * other_q > 1 else squares
    pairs = products.transpose(0, 1, 4, 2, 5, 3, 6).reshape(-1, p * other_p, q * other_q)
    sums = product(pairs, adjoint(pairs)).reshape(-1, blocks, other_blocks, p, other_p, p, other_p)
    sums = sums.transpose(0, 1, 5, 3, 2, 4, 6)
    return np.asarray(sums.real.swapaxes(5, 6) - sums.imag)
