"""Lemma 34: what the rows charge for a beam, at some multipliers y.

The summed usage sum_r y_r usage_r charges v^H Z v for a beam v, with one matrix Z for each stream.
It also has a price on what each listener hears of each stream, and one on each switch.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..rounding import EPS, TINY, Array, drop_tiny, sum_error
from .problem import Rows

UNDERFLOW = 1e-90
"""It is added to the root of each supply, for the squares that have been rounded to zero."""


class Costs(NamedTuple):
    """Lower bounds on the weights of the summed usage."""

    on_antennas: Array  # [leaf, stream, antenna]
    on_probes: Array  # [leaf, stream, probe]
    on_listeners: Array  # [leaf, stream, listener]
    on_switches: Array  # [leaf, switch]


class Whitening(NamedTuple):
    """A matrix S for each Z, with Z^-1 <= S S^H. It means nothing unless Z is definite."""

    factor: Array  # [..., antenna, antenna], or only its diagonal [..., antenna]
    stretch: Array  # [...] an upper bound on its largest singular value
    is_definite: Array  # [...]
    error: float = 0.0  # by this part of its norm, `of` may move a row beyond one rounding

    def of(self, rows: Array) -> Array:
        """Return rows [..., row, antenna] times S."""
        if self.factor.ndim == rows.ndim:
            return np.asarray(rows @ self.factor)
        return np.asarray(rows * self.factor[..., None, :])

    def most(self, weights: Array, norms: Array) -> Array:
        """Return a bound [leaf] on the norm of all w^H H S, for the columns w of `weights`
        [leaf, receiver, stream], if the rows of H have these `norms` [..., stream, receiver].
        """
        by_stream = (abs(weights).swapaxes(1, 2) * norms).sum(2) * self.stretch
        return np.linalg.norm(by_stream, axis=1) * (1 + sum_error(weights[0].size)) + UNDERFLOW


def signed(rows: Rows, multipliers: Array) -> Array:
    """Return multipliers [..., row] that are negative only on equations."""
    return drop_tiny(np.where(rows.is_equation, multipliers, np.maximum(multipliers, 0.0)))


def least_sum(multipliers: Array, weights: Array) -> Array:
    """Return a lower bound on the sums of `multipliers` [leaf, row] times `weights` [row, ...]."""
    sizes = np.tensordot(abs(multipliers), abs(weights), 1)
    return np.asarray(np.tensordot(multipliers, weights, 1) - (len(weights) + 2) * EPS * sizes)


def costs_of(rows: Rows, multipliers: Array) -> Costs:
    """Return the costs at some `multipliers` [leaf, row]."""
    parts = rows.on_antennas, rows.on_probes, rows.on_listeners, rows.on_switches
    return Costs(*(least_sum(multipliers, weights) for weights in parts))


def of_listeners(weights: Array, costs: Costs) -> Array:
    """Return a bound [leaf] on the sum of |W|^2 / price, for their `weights` W."""
    squares, prices = abs(weights).swapaxes(1, 2) ** 2, costs.on_listeners
    unpriced = np.where(squares > 0, np.inf, 0.0)
    terms = np.divide(squares, prices, out=unpriced, where=prices > 0)
    return np.asarray(terms.sum((1, 2)) * (1 + sum_error(prices[0].size)))


def whitening(diagonal: Array, vectors: Array, weights: Array) -> Whitening:
    """Return that of Z = diag(diagonal) + the sum of weight vector^H vector.

    Args:
        diagonal: [..., antenna]
        vectors: [..., vector, antenna]
        weights: [..., vector]
    """
    count, antennas = vectors.shape[-2:]
    if not weights.any():
        factor = (1 + 4 * EPS) / np.sqrt(np.where(diagonal > TINY, diagonal, 1.0))
        return Whitening(factor, factor.max(-1), np.asarray((diagonal > TINY).all(-1)))
    # Each antenna gets a unit of its own, so that a cheap one is not lost in the rounding.
    roots = np.sqrt(abs(weights))[..., None] * vectors
    units = np.sqrt(np.maximum(abs(diagonal) + (abs(roots) ** 2).sum(-2), TINY))
    roots = roots / units[..., None, :]
    matrix = (roots.conj() * np.sign(weights)[..., None]).swapaxes(-1, -2) @ roots
    matrix += (diagonal / units**2)[..., None] * np.eye(antennas)
    values, directions = np.linalg.eigh(matrix)
    values -= (count + antennas + 8) * EPS * (1 + (abs(roots) ** 2).sum((-2, -1)))[..., None]
    is_definite = values[..., 0] > EPS**2
    values = np.where(is_definite[..., None], values, 1.0)
    factor = directions / np.sqrt(values)[..., None, :] / units[..., None]
    error = (antennas + 4) * antennas**0.5 * EPS
    return Whitening(factor, largest_singular_value(factor), is_definite, error)


def largest_singular_value(matrices: Array, hoped: Array | float = 0.0) -> Array:
    """Return an upper bound [...] on that of each matrix [..., row, column].

    That is `hoped`, if a Cholesky factor proves it, which is quicker than the eigenvalues.
    """
    if matrices.shape[-2] > matrices.shape[-1]:
        matrices = matrices.swapaxes(-1, -2)
    gram, size = _gram(matrices), matrices.shape[-2]
    error = sum_error(sum(matrices.shape[-2:])) * np.trace(gram, axis1=-2, axis2=-1).real
    if np.all(hoped > TINY):
        room = hoped**2 * (1 - size * sum_error(size)) - error
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(room[..., None, None] * np.eye(size) - gram)
            return np.asarray(hoped)
    return np.asarray(np.sqrt(np.linalg.eigvalsh(gram).max(-1, initial=0.0) + error) + TINY)


def _gram(matrices: Array) -> Array:
    """Return each M M^H. Real products take half the time, as they can use its symmetry."""
    real, imaginary = (np.ascontiguousarray(part) for part in (matrices.real, matrices.imag))
    gram = real @ real.swapaxes(-1, -2)
    if not imaginary.any():
        return np.asarray(gram)
    mixed = imaginary @ real.swapaxes(-1, -2)
    gram += imaginary @ imaginary.swapaxes(-1, -2)
    return np.asarray(gram + 1j * (mixed - mixed.swapaxes(-1, -2)))
