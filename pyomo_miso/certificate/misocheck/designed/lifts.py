"""Lemma 17: a supply for a fixed channel that also prices each user's quadratic SINR row.

Let each user's SINR be at least n, and let m <= n. With a price v > 0 of the power and *lifts*
l >= 0, stream s has the matrix
M_s = v I - (l h^H h summed over its own users) + (l m h^H h summed over the others).
If each M_s is positive definite, then at every point

    v * power >= the sum of (2 overlap(n) + l n) over the users - the sum of u_s^H M_s^-1 u_s,

for the columns u_s of H^H W. The last sum is the *lifted supply*.
"""

import numpy as np

from ..rounding import HUGE, TINY, Array, sum_error
from .problem import Problem


def lifted_supplies(
    problem: Problem, weights: Array, price: Array, lifts: Array, least: Array
) -> Array:
    """Return an upper bound [leaf] on the supply, which is inf unless the lemma holds.

    Args:
        problem: The problem.
        weights: [leaf, user, stream] W.
        price: [leaf] v.
        lifts: [leaf, user] l.
        least: [leaf, user] m.
    """
    users, antennas = problem.paths[0].shape
    channel = np.linalg.qr(problem.paths[0].conj().T)[1].conj().T  # the same, in fewer columns
    norms = np.linalg.norm(channel, axis=1) + TINY
    error = 4 * sum_error(users * antennas)

    factors = np.where(problem.wants.T, -1.0, least[:, None]) * lifts[:, None]
    values, vectors = np.linalg.eigh((channel.conj().T * factors[:, :, None]) @ channel)
    values += (price[:, None] - error * (price[:, None] + abs(factors) @ norms**2))[..., None]
    columns = (channel.conj().T @ weights).swapaxes(1, 2)
    along = (
        abs((vectors.conj() * columns[..., None]).sum(2))
        + (error * norms @ abs(weights))[..., None]
    )
    is_definite = values.min((1, 2)) > TINY
    supplies = (along**2 / np.maximum(values, TINY)).sum((1, 2)) * (1 + error) + 1 / HUGE
    return np.where(is_definite & (price > TINY), supplies, np.inf)
