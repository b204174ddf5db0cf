"""Beams to climb from. Each start is made from *combiners*, the ways in which the users listen.

They are [user, stream, receive], and a stream whose combiner is zero is off.
"""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.mimo.engine.points.slopes import Place
from pyomo_miso.forms.mimo.engine.points.space import TINY, Space


def modes(space: Space) -> Array:
    """Return the combiners of each user's strongest modes."""
    width = space.is_column.shape[1]
    vectors = adjoint(np.linalg.svd(space.own)[0])
    combiners = np.pad(vectors, [(0, 0), (0, width), (0, 0)])[:, :width]
    return combiners * (space.is_column & space.problem.rates.any(0)[:, None])[..., None]


def zero_forcing(space: Space, combiners: Array, power: float) -> Array:
    """Return regularised zero forcing with equal powers, within the limits and this power.

    In cells, each station avoids the streams of all others too.
    """
    problem = space.problem
    sites, size = len(problem.channels), problem.antennas
    is_at = problem.site == np.arange(sites)[:, None]
    streams = (is_at @ combiners.any(2).sum(1)).clip(1)[:, None, None]
    limits = (problem.budget > 0) & ((problem.traces != 0) | problem.weights.any(2))
    cost = space.limits / limits.sum(1).clip(1)[:, None, None] + np.eye(size) / power
    heard = (combiners @ problem.channels).reshape(sites, -1, size)
    inverse = np.linalg.inv(streams * cost + adjoint(heard) @ heard)
    beams = ((combiners @ space.own) @ inverse[problem.site]).conj()
    costs = ((beams.conj() @ (streams * cost)[problem.site]) * beams).real.sum(2, keepdims=True)
    return beams / np.sqrt(costs.clip(TINY))


def usual_power(space: Space, combiners: Array) -> float:
    """Return the power of ten at which zero forcing is the most feasible, and then the best."""
    gain = (abs(space.own) ** 2).sum((1, 2)).max() or 1.0
    most = space.problem.most_power.max()
    top = 1e3 * most if most < np.inf else 1e9 / gain
    best, best_power = (-np.inf, -np.inf), top
    for power in top * 0.1 ** np.arange(24):
        place = Place(space, zero_forcing(space, combiners, power))
        is_limit = space.problem.budget[2:] > 0
        lack = np.maximum(-place.slack / place.sizes, 0.0)[~is_limit].sum()
        rank = -round(lack, 2), place.value
        if rank > best:
            best, best_power = rank, power
        elif power < top / 1e3:
            break
    return best_power
