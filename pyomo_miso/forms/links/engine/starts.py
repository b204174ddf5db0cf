"""First points for a link problem: regularised zero forcing on well-chosen sets of covariances."""

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.scalars import settled

_LARGEST_GREEDY = 2e6
"""The most matrix entries that one round of the greedy search may build."""
_POWER_PARTS = 10 ** -np.arange(0.0, 7.0, 0.5)
"""These parts of the full power are tried where power has a price."""


def starting_points(problem: Reduced, ranges: Ranges, greedy: bool = True) -> list[Point]:
    """Return the point with all covariances on, and the ends of two greedy searches.

    The best point comes first. They all meet the power limits, but may miss other rows.

    Args:
        problem: The problem.
        ranges: Finite ranges of it.
        greedy: Whether to run them. They run only where nothing but power limits constrain.
    """
    count = len(problem.size)
    scalars = ranges.floor[problem.links :]
    all_on = (~problem.idle).astype(float)
    other_rows = problem.enforced & ~problem.limits
    only_limits = not (len(scalars) or problem.floor.any() or other_rows.any())
    part = 1.0
    if only_limits and problem.has_covariances[[OBJECTIVE, DENOMINATOR]].any():
        sets = np.tile(all_on, (len(_POWER_PARTS), 1))
        part = _POWER_PARTS[_values(problem, _served(problem, ranges, sets, _POWER_PARTS)).argmax()]
    starts = _served(problem, ranges, all_on[None], part)
    small = 2 * count**2 * problem.vectors[0].size <= _LARGEST_GREEDY
    if greedy and only_limits and small:
        if np.isfinite(problem.function_values(problem.floor)).all():  # a link may be left off
            starts = np.concatenate([starts, _greedy(problem, ranges, starts[0], part)])
            starts = starts[np.argsort(-_values(problem, starts), kind="stable")]
    if problem.rank > 1:
        starts = np.pad(starts, ((0, 0), (0, 0), (0, 0), (0, problem.rank - 1)))
    return [settled(problem, Point(factors, scalars)) for factors in starts]


def _greedy(problem: Reduced, ranges: Ranges, all_on: Array, part: float) -> Array:
    """Return the factors at which two searches end, unless they have all covariances on.

    One search starts from all covariances and one from none. A round switches the best one over.
    """
    count = len(problem.size)
    chosen = np.array([~problem.idle, np.zeros(count)], dtype=float)  # [search, covariance]
    factors = np.array([all_on, 0 * all_on])
    values = _values(problem, factors)
    running = np.arange(2)
    while len(running) and not clock.is_over():
        sets = abs(chosen[running, None] - np.eye(count)).reshape(-1, count)
        trials = _served(problem, ranges, sets, part)
        found = _values(problem, trials)
        best = found.reshape(-1, count).argmax(1) + count * np.arange(len(running))
        improved = found[best] > values[running]
        running = running[improved]
        best = best[improved]
        chosen[running] = sets[best]
        factors[running] = trials[best]
        values[running] = found[best]
    distinct = 1 + (chosen[0] != chosen[1]).any()
    order = np.argsort(-values)[:distinct]
    return factors[[search for search in order if (chosen[search] < ~problem.idle).any()]]


def _served(problem: Reduced, ranges: Ranges, chosen: Array, part: Array | float) -> Array:
    """Return factors [set, covariance, antenna, 1] of equal power for the sets [set, covariance].

    Each set uses its `part` [set] of the full power.
    """
    part = np.reshape(part, (-1, 1))
    first_of_quantity = np.diff(problem.quantity, axis=1, prepend=-1) != 0
    senders = problem.by_quantity(chosen[..., None] * ((problem.weight != 0) & first_of_quantity))
    limit_weights = problem.budget_weights * np.maximum(senders, 1.0) / part  # [set, quantity]
    weights = limit_weights.copy()
    if problem.links:  # a level costs if one of its links is served
        served = senders[:, problem.signals] > 0
        weights[:, : problem.levels] = np.logical_or.reduceat(served, problem.first_link[:-1], 1)

    power = np.clip(ranges.power, 1e-100, 1e100) * part
    unlimited = ~(problem.budget_weights[problem.quantity] * problem.weight > 0).any(1)
    cost = problem.weighted(weights)
    ridge = 1e-13 * np.einsum("sjaa->sj", cost).real + 1 / power * unlimited
    cost += (ridge + 1e-9 / power)[..., None, None] * np.eye(cost.shape[-1])
    beams = np.linalg.solve(cost, _wanted_channels(problem)[None, ..., None])

    usage = (problem.amounts(beams) * limit_weights[:, problem.quantity]).sum(2)
    load = np.maximum(usage, (abs(beams) ** 2).sum((2, 3)) / power)
    return problem.fit(beams * (chosen / np.sqrt(load + 1e-300))[..., None, None])


def _wanted_channels(problem: Reduced) -> Array:
    """Return [covariance, antenna] its own channel, or a blend of all that want its power."""
    channels = problem.direct.conj()
    for j in problem.matrices:
        wanted = problem.weight[j] * problem.sign[problem.quantity[j]] < 0
        phases = np.exp(1j * np.arange(len(wanted)) ** 2)
        channels[j] = (phases * wanted) @ problem.vectors[j].conj()
        if not channels[j].any():
            channels[j, : problem.size[j]] = 1.0
    return channels


def _values(problem: Reduced, factors: Array) -> Array:
    """Return the objective [set] of a problem without scalars, whether or not its rows hold."""
    quantities = problem.by_quantity(problem.amounts(factors))
    rows = problem.state(quantities, quantities[:, :0]).rows
    return np.nan_to_num(problem.objective(rows), nan=-np.inf)
