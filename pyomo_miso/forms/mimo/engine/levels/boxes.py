"""A box gives each eigenvalue of each receiver's interference R a range, the largest first.

With two antennas, R is (a + b) / 2 I + (a - b) / 2 n.sigma for its eigenvalues a and b, the Pauli
matrices sigma and a unit vector n. The box then confines n too, to a *cell* in its polar angle and
its azimuth. A *pole* is the direction of polar angle zero.
"""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.problem import Problem

POLAR, AZIMUTH = 2, 3
"""A receiver's axes after its two eigenvalues."""
_ROOM = 1 + 1e-6
"""The root box is so much larger than it has to be, for any rounding."""


def box_axes(problem: Problem) -> int:
    """Return the dimension of a box."""
    return problem.users * (4 if problem.receive == 2 else problem.receive)


def root_top(problem: Problem) -> Array:
    """Return [user, axis] the upper ends of the box that holds all points. The lower ones are 0."""
    gains = np.linalg.norm(problem.channels, 2, axis=(2, 3)) ** 2  # [site, receiver]
    is_own = problem.site == np.arange(len(gains))[:, None]
    has_others = is_own.sum(1, keepdims=True) > is_own
    trace = _ROOM * (has_others * gains * problem.most_power[:, None]).max(0)
    top = trace[:, None] / np.arange(1, problem.receive + 1)
    if problem.receive != 2:
        return top
    return np.hstack([top, np.tile([np.pi, 2 * np.pi], (problem.users, 1))])


def in_order(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return a tree's boxes as [node, user, axis], without what has its eigenvalues unsorted."""
    receive, shape = problem.receive, (-1, problem.users, box_axes(problem) // problem.users)
    lower, upper = lower.reshape(shape).copy(), upper.reshape(shape).copy()
    rising = lower[..., receive - 1 :: -1]
    rising[:] = np.maximum.accumulate(rising, axis=-1)
    upper[..., :receive] = np.minimum.accumulate(upper[..., :receive], axis=-1)
    return lower, upper


def poles_at(problem: Problem, point: Array | None) -> Array:
    """Return [user, 2] the polar angle and the azimuth of the interference at a point.

    Around such a pole, one small cell holds all that lies near the point.
    """
    if point is None or problem.receive != 2:
        return np.zeros((problem.users, 2))
    R = problem.received(point)[1]
    height = (R[:, 0, 0] - R[:, 1, 1]).real / 2
    return np.stack([np.arctan2(abs(R[:, 1, 0]), height), np.angle(R[:, 1, 0])], axis=1)


def frames_of(poles: Array, receive: int) -> Array:
    """Return [user, receive, receive] the unitary U for which the boxes speak of U^H R U."""
    if receive != 2:
        return np.tile(np.eye(receive, dtype=complex), (len(poles), 1, 1))
    along = np.cos(poles[:, 0] / 2)
    across = np.sin(poles[:, 0] / 2) * np.exp(1j * poles[:, 1])
    return np.array([[along, -across.conj()], [across, along]]).transpose(2, 0, 1)
