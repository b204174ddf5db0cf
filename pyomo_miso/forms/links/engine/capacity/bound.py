"""The bound of Lemma 24, which is true at any powers and prices.

Its allowances for rounding are a few times those of the certificate's checker.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint
from pyomo_miso.forms.links.engine.capacity.broadcast import Broadcast
from pyomo_miso.forms.links.engine.capacity.saddle import Saddle, saddle_of

_ROUNDING = 1e-12
"""The bound is raised by this part of the sizes of its terms."""


class Capacity(NamedTuple):
    bound: float
    proof: Array  # the numbers of its leaf in a certificate
    has_converged: bool  # if not, the bound may lie well above the capacity


def capacity_of(broadcast: Broadcast, links: int) -> Capacity | None:
    """Return the bound for a problem with so many links, or None if the numbers are too extreme."""
    try:
        saddle = saddle_of(broadcast)
        bound = bound_at(broadcast, saddle)
    except np.linalg.LinAlgError:
        return None
    by_link = np.zeros((3, links))
    by_link[0] = -1  # the carrier of a link that is bounded apart
    powers = saddle.powers[broadcast.carrier, broadcast.place]
    by_link[:, broadcast.links] = broadcast.carrier, broadcast.turn, powers
    by_row = broadcast.multipliers.copy()
    by_row[broadcast.limits] = saddle.prices
    proof = np.append(by_link, by_row)
    return Capacity(bound, proof, saddle.has_converged) if np.isfinite(bound) else None


def bound_at(broadcast: Broadcast, saddle: Saddle) -> float:
    """Return the most that the tangent at these powers reaches, within the priced budget."""
    antennas = broadcast.channels.shape[2]
    cost = np.sqrt(broadcast.usage @ saddle.prices)[..., None] * broadcast.directions
    sent = np.sqrt(saddle.powers)[..., None] * broadcast.channels

    # C = cost^H cost, and T^H C T is nearly the identity.
    whitener, logs = _whitener(cost)
    white = cost @ whitener
    error = np.linalg.norm(adjoint(white) @ white - np.eye(antennas), axis=(1, 2))
    error += 4 * np.linalg.norm(_errors(cost, whitener), axis=1) * np.sqrt(antennas)
    heaviest = broadcast.weights[:, :1]
    terms = [heaviest * logs, -heaviest * antennas * np.log1p(-error[:, None])]

    slopes = np.zeros(broadcast.weights.shape)
    for users, step in enumerate(broadcast.steps.T[..., None], 1):
        if step.any():
            whitener, logs = _whitener(np.hstack([cost, sent[:, :users]]))
            slopes[:, :users] += step * _gains(broadcast.channels[:, :users], whitener)
            terms += [step * _gains(cost, whitener), -step * antennas, -step * logs]
    terms.append(slopes.max() * saddle.prices * broadcast.budgets)
    return broadcast.rest + float(sum(own.sum() + _ROUNDING * abs(own).sum() for own in terms))


def _whitener(rows: Array) -> tuple[Array, Array]:
    """Return a triangular T that makes rows @ T nearly orthonormal, and each ln |T_nn|^2."""
    whitener = np.triu(np.linalg.inv(np.linalg.qr(rows, mode="r")))
    return whitener, 2 * np.log(abs(np.einsum("cnn->cn", whitener)))


def _errors(rows: Array, whitener: Array) -> Array:
    """Return [carrier, row] a bound on the rounding error of rows @ whitener."""
    return 4 * (sum(rows.shape[1:]) + 4) * EPS * np.linalg.norm(abs(rows) @ abs(whitener), axis=2)


def _gains(rows: Array, whitener: Array) -> Array:
    """Return [carrier, row] an upper bound on the squared norms of rows @ whitener."""
    return (np.linalg.norm(rows @ whitener, axis=2) + _errors(rows, whitener)) ** 2
