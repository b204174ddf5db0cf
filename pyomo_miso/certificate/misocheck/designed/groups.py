"""Lemma 35: the paths of a group of connected elements span few directions on either side.

So only a small block X of the group's unitary matrix matters, and that is a contraction. For any
prices a, b >= 0, the sum of (a_i + b_j) |X_ij|^2 is at most that of all the prices.
"""

from typing import NamedTuple

import numpy as np

from ..rounding import EPS, Array, sum_error
from ..verdict import need
from .costs import largest_singular_value
from .panels import Panel
from .search import Groups


class Core(NamedTuple):
    """A panel adds the sum of X times `paths` to the channel, and a rest."""

    paths: Array  # [group * p * q, site, receiver, antenna] scaled so that X is a contraction
    rest: Array  # [site, receiver] a bound on the norm of what they leave out


def core_of(panel: Panel, paths: Array, groups: Groups) -> Core:
    """Return the core of a panel's `paths` [coefficient, site, receiver, antenna]."""
    need(panel.kind == "symmetric" or not groups.is_symmetrised, "a surface is not symmetric")
    shape, size = paths.shape[1:], panel.width
    given = paths.reshape(panel.count, size, size, -1)
    whole = (given + given.swapaxes(1, 2)) / 2 if groups.is_symmetrised else given
    left, right = groups.left, groups.right
    core = turned(whole, left.conj().swapaxes(1, 2), right.conj().swapaxes(1, 2))
    stretch = largest_singular_value(left) * largest_singular_value(right)

    def norms(parts: Array) -> Array:
        return np.asarray(np.sqrt((abs(parts) ** 2).sum((1, 2)).reshape(-1, *shape).sum(3)))

    ranks = left.shape[2] + right.shape[2]
    uncancelled = np.linalg.norm(left, axis=(1, 2)) * np.linalg.norm(right, axis=(1, 2))
    rounding = (ranks + 8) * EPS * (norms(given) + uncancelled[:, None, None] * norms(core))
    rest = np.sqrt(size) * (norms(whole - turned(core, left, right)) + rounding).sum(0)
    scaled = stretch[:, None, None, None] * core
    return Core(scaled.reshape(-1, *shape), rest * (1 + sum_error(paths.size)))


def turned(blocks: Array, left: Array, right: Array) -> Array:
    """Return the sums of left[i, a] right[j, b] blocks[a, b, :] as [..., i, j, :]."""
    *leading, height, width, depth = blocks.shape
    half = left @ blocks.reshape(*leading, height, width * depth)
    return np.asarray(right[..., None, :, :] @ half.reshape(*half.shape[:-1], width, depth))


def in_own_directions(rows: Array, groups: Groups, proof: Array) -> tuple[Array, Array, Array]:
    """Turn a core's `rows` [leaf, path, number] to the eigenvectors of the stored prices.

    Returns them as [leaf, group, p, q, number], and the eigenvalues a and b [leaf, group, p or q].
    """
    a, left = np.linalg.eigh(groups.left_prices[proof])
    b, right = np.linalg.eigh(groups.right_prices[proof])
    blocks = rows.reshape(*a.shape, b.shape[2], rows.shape[2])
    return turned(blocks, left.conj().swapaxes(2, 3), right.conj().swapaxes(2, 3)), a, b
