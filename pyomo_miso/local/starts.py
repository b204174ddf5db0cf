"""First points for a rate problem: regularised zero forcing on well-chosen sets of streams."""

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.problem.rates import ScaledRates

_LARGEST_GREEDY = 2e6
"""The most matrix entries that one round of the greedy search may build."""


def served(problem: ScaledRates, chosen: Array) -> Array:
    """Feasible beams [set, stream, antenna] for sets of streams [set, stream], equal in power."""
    enters = problem.strength[:, problem.streams :] > 0
    sharing = np.maximum(chosen @ enters.astype(float), 1.0)
    cost = problem.weighted(np.concatenate([chosen, sharing], axis=1))
    trace = np.einsum("sjnn->sj", cost).real
    cost += (1e-13 * trace + 1e-100)[..., None, None] * np.eye(cost.shape[-1])
    beams = np.linalg.solve(cost, problem.direct.conj()[None, ..., None])[..., 0]
    load = (problem.usage(beams) * sharing[..., None]).max(1, initial=1e-200)
    return problem.fit(beams * (chosen / np.sqrt(load))[..., None])


def starting_beams(problem: ScaledRates) -> Array:
    """[start, stream, antenna] all streams on, and the ends of two greedy searches; best first.

    One search starts from no stream and one from all; a round switches the best stream over.
    """
    count = problem.streams
    chosen = np.array([[1.0] * count, [0.0] * count])
    beams = served(problem, chosen)
    values, everyone = problem.value(beams), beams[:1].copy()
    if problem.alpha < 1 and 2 * (count * problem.channel.shape[2]) ** 2 <= _LARGEST_GREEDY:
        moving = np.arange(2)
        while len(moving):
            sets = abs(chosen[moving, None] - np.eye(count)).reshape(-1, count)
            trials = served(problem, sets)
            found = problem.value(trials)
            best = found.reshape(-1, count).argmax(1) + count * np.arange(len(moving))
            better = found[best] > values[moving]
            moving, best = moving[better], best[better]
            chosen[moving], beams[moving], values[moving] = sets[best], trials[best], found[best]
    order = np.argsort(-values)
    distinct = [k for k in order[: 1 + (chosen[0] != chosen[1]).any()] if not chosen[k].all()]
    starts = np.concatenate([everyone, beams[distinct]])
    return starts[np.argsort(-problem.value(starts), kind="stable")]
