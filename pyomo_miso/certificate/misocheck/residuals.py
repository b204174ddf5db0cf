"""Bound the residual interference of an uplink's links from above, at one point.

No receive filter w beats the MMSE one: u R^-1 u^H >= |u w|^2 / (w^H R w). So the filter that is
computed here is not trusted, and only the rounding of that quotient has to be allowed for.
"""

import numpy as np

from .problem import Problem
from .rounding import EPS, Array, sum_error
from .sizes import need_room


def residuals_up(problem: Problem, powers: Array) -> Array:
    """Return an upper bound [link] on each residual, at these `powers` [covariance]."""
    channels = problem.uplink
    users, antennas = channels.shape
    need_room(problem.links * users * min(users, antennas), "the filters of its uplink")
    basis = np.linalg.qr(channels.conj().T)[0]
    short = channels @ basis
    found = np.zeros(problem.links)
    for link, sender in enumerate(problem.senders):
        others = np.where(np.arange(users) == sender, 0.0, powers)
        w = basis @ _filter(short[sender], np.sqrt(others)[:, None] * short)
        amplitudes = abs(channels @ w)
        error = (antennas + 2) * EPS * (abs(channels) @ abs(w))
        signal = max(amplitudes[sender] - error[sender], 0.0) ** 2
        disturbance = (abs(w) ** 2).sum() + ((np.sqrt(others) * (amplitudes + error)) ** 2).sum()
        loss = (abs(channels[sender]) ** 2).sum() * disturbance / signal
        found[link] = loss * (1 + sum_error(users + 2 * antennas)) - 1
    return found


def _filter(channel: Array, interferers: Array) -> Array:
    """Return about R^-1 u^H, with a largest entry of 1. Forming R would square its condition."""
    _, values, directions = np.linalg.svd(interferers, full_matrices=False)
    w = directions.conj().T @ (directions @ channel.conj() / (1 + values**2))
    return np.asarray(w / abs(w).max())
