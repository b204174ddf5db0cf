"""The weighted sum capacity of the dual uplink, for users with several antennas.

User k has the channel H_k [receive, antenna] and the covariance X_k = B_k B_k^H, with a square
matrix B_k as its *root*. The heavier users are decoded later. The weighted sum of the rates is then
concave in the covariances. Lemma 31 of docs/proof-mimo-broadcast.md says why it is a bound.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.descent import descend

_MOST_STEPS = 2000
EXACT = 1e-20
"""The tolerance for a tangent plane, whose error is about the square root of that of the value."""


class Decoded(NamedTuple):
    """What some roots achieve."""

    roots: Array  # [user, receive, receive]
    rates: Array  # [user]
    slopes: Array  # [user, receive, receive] those of the weighted sum, by each X_k
    beams: Array  # [antenna, stream] V V^H is the sum of the broadcast's covariances

    @property
    def power(self) -> float:
        return float(np.linalg.norm(self.roots) ** 2)

    @property
    def price(self) -> float:
        """What a unit of the power earns on average."""
        return float(np.vdot(self.roots, self.slopes @ self.roots).real) / self.power


def narrowed(channels: Array) -> tuple[Array, Array]:
    """Return the channels in a basis of their span, and that basis [antenna, direction]."""
    span, narrow = np.linalg.qr(adjoint(np.vstack(list(channels))))
    return adjoint(narrow).reshape(*channels.shape[:2], -1), span


def decoded(channels: Array, weights: Array, roots: Array) -> Decoded:
    """Return the rates and their slopes, without a difference that could cancel at any SNR.

    Let the streams arrive as the rows of Y, the heaviest first. In the unitary factor of [I; Y^H],
    let u_i be the lower part of column i. Then (I + Y^H Y)^-1 for the first m streams is the sum
    of u_i u_i^H over all i after m.
    """
    users, receive, antennas = channels.shape
    streams, order = users * receive, np.argsort(-weights, kind="stable")
    arriving = (adjoint(roots) @ channels)[order].reshape(streams, antennas)
    unitary, triangle = np.linalg.qr(np.vstack([np.eye(streams), adjoint(arriving)]), "complete")
    squares = abs(unitary[:, :streams]) ** 2
    np.fill_diagonal(squares, 0.0)
    rates = np.empty(users)
    rates[order] = (
        np.log1p(squares.sum(0) * abs(triangle.diagonal()) ** 2).reshape(users, -1).sum(1)
    )
    filters = unitary[streams:]
    of_columns = np.append(weights[order].repeat(receive), np.zeros(antennas))
    heard = (channels.reshape(streams, antennas) @ filters).reshape(users, receive, -1)
    lead = np.maximum(weights[:, None, None] - of_columns, 0.0)
    beams = (filters * np.sqrt(of_columns))[:, :streams]
    return Decoded(roots, rates, (heard * lead) @ adjoint(heard), beams)


def best_under_limit(channels: Array, weights: Array, power: float) -> Decoded:
    """Return the covariances with the highest weighted sum, whose traces add up to `power`."""

    def at(roots: Array) -> Decoded:
        return decoded(channels, weights, roots * (np.sqrt(power) / np.linalg.norm(roots)))

    def loss(roots: Array) -> tuple[float, Array]:
        found = at(roots)
        gradient = found.price * found.roots - found.slopes @ found.roots
        return -float(weights @ found.rates), 2 * np.sqrt(power) / np.linalg.norm(roots) * gradient

    start = np.sqrt(weights)[:, None, None] * np.eye(channels.shape[1], dtype=complex)
    return at(descend(loss, start, _MOST_STEPS, EXACT))


def best_at_price(channels: Array, weights: Array, start: Array, tolerance: float) -> Decoded:
    """Return the covariances with the highest weighted sum less their traces.

    A direction that is zero in the roots `start` stays so.
    """

    def loss(roots: Array) -> tuple[float, Array]:
        found = decoded(channels, weights, roots)
        return found.power - weights @ found.rates, 2 * (roots - found.slopes @ roots)

    return decoded(channels, weights, descend(loss, start, _MOST_STEPS, tolerance))


def sum_capacity(channels: Array, weights: Array) -> float:
    """Return the highest weighted sum at a power of 1. It errs upward, as a tangent plane does."""
    found = best_under_limit(narrowed(channels)[0], weights, 1.0)
    return float(weights @ found.rates + np.linalg.eigvalsh(found.slopes).max() - found.price)
