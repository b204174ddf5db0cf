"""Lemma 21: tangents that lie over the gains of an uplink's receivers.

All arrays have a first axis for several proofs.
"""

from typing import NamedTuple

import numpy as np

from .duality import Uplink
from .rounding import EPS, MARGIN, TINY, Array, sum_error
from .verdict import need

_MIDDLE_WATER = 1e6
_BISECTIONS = 24
"""They reach the water levels from 1e-6 to 1e18, to about a millionth."""


class Tangents(NamedTuple):
    """Each gain is at most base + slope @ (1 / (x + shift)), wherever x + shift is positive."""

    base: Array  # [proof, user] never negative
    slope: Array  # [proof, user, other user] never negative
    shift: Array  # [proof, user]

    def at(self, snr: Array) -> Array:
        """Return their values [proof, user], to within the error of a sum."""
        return self.base + (self.slope @ (1 / (snr + self.shift))[..., None])[..., 0]


def least_under_budget(tangents: Tangents, load: Array, lower: Array, upper: Array) -> Array:
    """Return [proof, user] a lower bound on the tangents over the SNRs x with load @ x <= 1.

    Any price on that budget gives one. A bisection finds about the best, as 1 / water^2.
    """
    shift, lower, upper = (own[:, None] for own in (tangents.shift, lower, upper))
    root = np.sqrt(tangents.slope / np.maximum(load, TINY))
    water, factor = np.full((*tangents.base.shape, 1), _MIDDLE_WATER), _MIDDLE_WATER
    for _ in range(_BISECTIONS):
        is_over = np.clip(root * water - shift, lower, upper) @ load > 1
        water *= np.where(is_over, 1 / factor, factor)[..., None]
        factor **= 0.5
    x = np.clip(root * water - shift, lower, upper)
    price = 1 / water[..., 0] ** 2
    kept = tangents.base + (tangents.slope / (x + shift)).sum(2) + price * (x @ load)
    return kept * (1 - sum_error(2 * len(load))) - price * (1 + MARGIN)


def check_shifts(gram: Array, shift: Array) -> None:
    """Reject shifts unless they leave each user a semidefinite noise.

    This counts the negative eigenvalues of diag(1 / s) - G, after scaling its entries to at most 1.
    It then checks the signs on the diagonal of the inverse.
    """
    users = len(gram)
    error = 2 * (users + 4) ** 2 * EPS
    scale = np.sqrt(abs(shift) / (1 + abs(shift)))
    diagonal = np.where(shift < 0, -1.0, 1.0) / (1 + abs(shift)) - error
    matrix = diagonal[..., None] * np.eye(users) - scale[..., None] * gram * scale[:, None]
    values, vectors = np.linalg.eigh(matrix)
    reason = "a leaf borrows more noise than there is"
    need((values <= 0).sum(1) == (shift < 0).sum(1), reason)
    sizes = abs(vectors)
    parts = sizes**2 / values[:, None] + error * (sizes + error) / abs(values[:, None])
    need((parts.sum(2) < 0) | (shift >= 0), reason)


def tangents_at(uplink: Uplink, snr: Array, shift: Array) -> Tangents:
    """Return the tangents that touch at these SNRs, for shifts that have been checked.

    Any filters give true tangents, so the inverse needs no accuracy.
    """
    users = len(uplink.gram)
    own = np.eye(users, dtype=bool)
    inverse = np.linalg.inv(own + uplink.gram * snr[:, None])
    filters = np.where(own, 1.0, inverse / inverse[:, own][..., None])
    heard = filters @ uplink.gram
    length = abs(filters).sum(2, keepdims=True)
    error = 2 * (users + 4) * EPS * length  # of each amplitude that a filter hears
    borrowed = np.where(own, 0.0, shift[:, None])
    noise = (heard * filters.conj()).real + 2 * error * abs(filters)
    taken = borrowed * abs(heard) ** 2 - abs(borrowed) * (2 * abs(heard) + error) * error
    slope = np.where(own, 0.0, abs(filters - borrowed * heard) + (1 + abs(borrowed)) * error) ** 2
    boost = uplink.boost * (1 + sum_error(users))
    return Tangents(boost * (noise - taken).sum(2), boost[:, None] * slope, shift)
