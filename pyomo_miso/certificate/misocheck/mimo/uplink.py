"""Lemmas 32 and 33: the uplink bound on a whole broadcast channel."""

from typing import NamedTuple

import numpy as np

from ..cells import Brackets, ceilings
from ..functions import Functions
from ..rounding import EPS, MARGIN, TINY, Array, add_up, sum_error, sum_up
from ..verdict import need
from .capacity import DualUplink, dual_uplink, matrices_of, squared_norms
from .problem import Problem, adjoint

_ACCURACY = 1e-9
_RATE = Functions(np.array(["rate"]), np.zeros(1))


class Tangents(NamedTuple):
    """Each gain is at most base + the sum over j of slope_j (X_j + shift)^-1 slope_j^H."""

    base: Array  # [user, receive, receive]
    slope: Array  # [user, other user, receive, receive]
    shift: float


def lagrangian_bound(
    problem: Problem, most_power: Array, multipliers: Array, numbers: Array
) -> float:
    """Return the bound of Lemma 33. It holds at any power, so `most_power` is not needed.

    The numbers are three matrices for each user: its whitener, a root of the covariance at which
    the tangents touch, and a root of the price of its gain.
    """
    uplink = dual_uplink(problem, multipliers)
    whiteners, roots, price_roots = matrices_of(numbers, 3, uplink)
    users, receive, _ = whiteners.shape
    gram = whitened_gram(uplink, whiteners)
    base, slope, shift = tangents_at(gram, roots @ adjoint(roots))

    error = sum_error(8 * users * receive)
    price_size = squared_norms(price_roots)
    priced = adjoint(price_roots)[:, None] @ slope
    share_price = np.linalg.eigvalsh((adjoint(priced) @ priced).sum(0))
    share_price += error * (price_size @ squared_norms(slope))[:, None]
    gain_price = np.maximum(_spectrum(price_roots @ adjoint(price_roots), -error * price_size), 0.0)
    cost = _spectrum(whiteners @ adjoint(whiteners), -error * squared_norms(whiteners))
    need(cost > TINY, "a leaf has a singular whitener")
    own = own_blocks(gram, users)
    most_gain = _spectrum(own, error * np.sqrt(squared_norms(own)))[:, ::-1]
    base_size = np.sqrt(squared_norms(base))
    least_gain = np.clip(_spectrum(base, -error * base_size)[:, ::-1], 0.0, most_gain)

    weight = uplink.weights[:, None]
    is_on = np.arange(receive) < problem.streams[:, None]
    upper = is_on * weight / cost * (1 + MARGIN)
    top = upper * most_gain * (1 + MARGIN)
    columns = 0, upper, least_gain, most_gain, 0, top, weight, gain_price, -cost, share_price, shift
    brackets = Brackets(*(column.ravel() + 0.0 for column in np.broadcast_arrays(*columns)))
    at_base = (price_roots.conj() * (base @ price_roots)).real.sum((1, 2))
    parts = [at_base, error * price_size * base_size, ceilings(_RATE, brackets, _ACCURACY)]
    return float(add_up([uplink.constant, sum_up(np.concatenate(parts))]))


def whitened_gram(uplink: DualUplink, whiteners: Array) -> Array:
    """Return a Hermitian matrix that is at least the Gram matrix of the whitened channels."""
    users, receive, directions = uplink.channels.shape
    rows = (whiteners @ uplink.channels).reshape(-1, directions)
    errors = uplink.errors + (receive + 4) * EPS * np.sqrt(squared_norms(uplink.channels))
    error, size = np.sqrt(squared_norms(whiteners) @ errors**2), np.sqrt(squared_norms(rows))
    raised = 2 * (2 * size + error) * error + 2 * (directions + 8) * EPS * size**2
    gram = rows @ adjoint(rows)
    return (gram + adjoint(gram)) / 2 + raised * np.eye(users * receive)


def tangents_at(gram: Array, covariances: Array) -> Tangents:
    """Return the tangents of Lemma 32 that touch at these covariances.

    Any filters give true tangents, so the inverses need no accuracy.
    """
    users, receive, _ = covariances.shape
    shift = 1 / max(np.linalg.eigvalsh(gram)[-1] * (1 + sum_error(4 * len(gram))), 0.5)
    is_own = np.eye(users, dtype=bool)[..., None, None]
    filters, _ = mmse_filters(gram, covariances)
    filters = joined(np.where(is_own, np.eye(receive), blocks(filters, users)))
    heard = filters @ gram
    filters, heard = blocks(filters, users), blocks(heard, users)
    base = (heard @ adjoint(filters - shift * ~is_own * heard)).sum(1)
    error = 16 * (len(gram) + 4) ** 1.5 * EPS * squared_norms(filters).sum(1)
    base = (base + adjoint(base)) / 2 + (error / shift)[:, None, None] * np.eye(receive)
    return Tangents(base, ~is_own * (filters - shift * heard), shift)


def mmse_filters(gram: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the filters, whose own blocks are about the identity, and (I + gram X)^-1."""
    inverse = np.linalg.inv(np.eye(len(gram)) + adjoint(block_product(covariances, gram)))
    return block_product(np.linalg.inv(own_blocks(inverse, len(covariances))), inverse), inverse


def block_product(diagonal: Array, matrix: Array) -> Array:
    """Return the product of a block diagonal matrix [user, receive, receive] and a full one."""
    return (diagonal @ matrix.reshape(*diagonal.shape[:2], -1)).reshape(matrix.shape)


def blocks(matrix: Array, users: int) -> Array:
    """Return a matrix over all receive antennas as [user, other user, receive, receive]."""
    return matrix.reshape(users, len(matrix) // users, users, -1).swapaxes(1, 2)


def joined(parts: Array) -> Array:
    """The inverse of `blocks`."""
    return parts.swapaxes(1, 2).reshape(parts.shape[0] * parts.shape[2], -1)


def own_blocks(matrix: Array, users: int) -> Array:
    return blocks(matrix, users)[range(users), range(users)]


def _spectrum(matrices: Array, offset: Array) -> Array:
    """Return [user, receive] the rising eigenvalues, plus each user's offset."""
    return np.linalg.eigvalsh(matrices) + offset[:, None]
