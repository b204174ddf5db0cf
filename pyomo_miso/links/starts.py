"""First points for a link problem: regularised zero forcing on well-chosen sets of covariances."""

import time

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.links.problem import OBJECTIVE, Point
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.links.scalars import settled

_LARGEST_GREEDY = 2e6
"""The most matrix entries that one round of the greedy search may build."""
_DIMMINGS = 10 ** -np.arange(0.0, 7.0, 0.5)
"""Parts of the full power that are tried where power has a price."""


def served(problem: Reduced, ranges: Ranges, chosen: Array, dimming: Array | float = 1.0) -> Array:
    """Factors [set, covariance, antenna, 1] for sets [set, covariance], equal in power."""
    present, limits = problem.weight != 0, problem.budget_weights
    first = np.diff(problem.form, axis=1, prepend=-1) != 0  # a form's terms stand together
    active = problem.by_form(chosen[..., None] * (present & first))
    weights = limits * np.maximum(active, 1.0) / np.reshape(dimming, (-1, 1))
    heard = active[:, problem.signals] > 0
    weights[:, : problem.levels] = (
        np.logical_or.reduceat(heard, problem.first_link[:-1], axis=1) if problem.links else 0
    )
    power = np.clip(ranges.power, 1e-100, 1e100) * np.reshape(dimming, (-1, 1))
    cost = problem.weighted(weights)
    ridge = 1e-13 * np.einsum("sjaa->sj", cost).real + 1 / power * ~(
        limits[problem.form] * problem.weight > 0
    ).any(1)
    cost += (ridge + 1e-9 / power)[..., None, None] * np.eye(cost.shape[-1])
    beams = np.linalg.solve(cost, _aims(problem)[None, ..., None])
    weights[:, : problem.levels] = 0.0
    usage = problem.amounts(beams) * weights[:, problem.form]
    load = np.maximum(usage.sum(2), (abs(beams) ** 2).sum((2, 3)) / power)
    return problem.fit(beams * (chosen / np.sqrt(load + 1e-300))[..., None, None])


def _aims(problem: Reduced) -> Array:
    """[covariance, antenna] its own channel, or a blend of all in which its power is wanted."""
    aims = problem.direct.conj()
    for j in problem.matrices:
        wanted = problem.weight[j] * problem.sign[problem.form[j]] < 0
        phases = np.exp(1j * np.arange(len(wanted)) ** 2)
        aims[j] = (phases * wanted) @ problem.vectors[j].conj()
        if not aims[j].any():
            aims[j, : problem.size[j]] = 1.0
    return aims


def _values(problem: Reduced, factors: Array) -> Array:
    """[set] the objective without regard to the rows; only for a problem without scalars."""
    forms = problem.by_form(problem.amounts(factors))
    return np.nan_to_num(problem.objective(problem.state(forms, forms[:, :0]).rows), nan=-np.inf)


def starting_points(
    problem: Reduced, ranges: Ranges, deadline: float, greedy: bool = True
) -> list[Point]:
    """All covariances on, and the ends of two greedy searches; the best comes first.

    One search starts from none and one from all; a round switches the best covariance over. The
    points meet the limits, but may miss other rows.
    """
    count, scalars = len(problem.size), ranges.floor[problem.links :]
    chosen = np.array([~problem.idle, np.zeros(count)], dtype=float)
    unconstrained = not (
        len(scalars) or problem.floor.any() or (problem.enforced & ~problem.limits).any()
    )
    dimming = 1.0
    if unconstrained and problem.by_form(abs(problem.weight))[problem.rows][: OBJECTIVE + 2].any():
        trials = served(problem, ranges, np.tile(chosen[0], (len(_DIMMINGS), 1)), _DIMMINGS)
        dimming = _DIMMINGS[_values(problem, trials).argmax()]
    starts = served(problem, ranges, chosen[:1], dimming)
    small = 2 * count**2 * problem.vectors[0].size <= _LARGEST_GREEDY
    if greedy and unconstrained and small and np.isfinite(problem.worth(problem.floor)).all():
        beams = np.concatenate([starts, 0 * starts])
        values, moving = _values(problem, beams), np.arange(2)
        while len(moving) and time.perf_counter() < deadline:
            sets = abs(chosen[moving, None] - np.eye(count)).reshape(-1, count)
            trials = served(problem, ranges, sets, dimming)
            found = _values(problem, trials)
            best = found.reshape(-1, count).argmax(1) + count * np.arange(len(moving))
            better = found[best] > values[moving]
            moving, best = moving[better], best[better]
            chosen[moving], beams[moving], values[moving] = sets[best], trials[best], found[best]
        order = np.argsort(-values)[: 1 + (chosen[0] != chosen[1]).any()]
        starts = np.concatenate(
            [starts, beams[[k for k in order if (chosen[k] < ~problem.idle).any()]]]
        )
        starts = starts[np.argsort(-_values(problem, starts), kind="stable")]
    padded = (
        np.pad(starts, ((0, 0), (0, 0), (0, 0), (0, problem.rank - 1)))
        if problem.rank > 1
        else starts
    )
    return [settled(problem, Point(factors, scalars)) for factors in padded]
