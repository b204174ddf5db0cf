"""Keep the directions of some beams, and choose their powers."""

from collections.abc import Callable

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.rows import CONSUMED, LIMITS

_WIDEST_FACTOR = 1e4
"""The targets are raised or lowered by at most this factor, and otherwise given up."""
_HALVINGS = 14
_FARTHEST_AHEAD = 1e3
_POLICY_ROUNDS = 3


def rescaled(problem: Problem, points: Point, amplitudes: Array) -> tuple[Array, Array]:
    """Return beams that meet the floors and the ceilings, and keep the targets' proportions.

    Also return about what each is worth [point]. That is -inf where no such powers exist, and it
    overlooks the rows that ask for power.

    Args:
        problem: The problem.
        points: Their beams [point, antenna, stream] are those that are sent.
        amplitudes: [point, receiver, stream] Those that the beams give.
    """
    rows = problem.rows
    parts = rows.by_stream(points.beams, amplitudes[:, problem.users :])
    room = rows.room(problem.design.switches(points.choice))
    per_room = np.where(room > 0, 1 / room, 0.0)[:, None, LIMITS]
    loads = parts[..., LIMITS] * per_room
    # Power that is paid for is not raised beyond what was given.
    is_paid = (parts[..., : CONSUMED + 1].sum(1) > 0).any(1)
    loads = np.dstack([loads, np.ones(loads.shape[:2]) * is_paid[:, None] / problem.streams])
    loads[..., -1] *= bool(problem.rewards)

    def load(factors: Array) -> Array:
        return np.asarray((factors[:, None] @ loads).max(2))

    gains = abs(amplitudes[:, : problem.users]) ** 2
    factors = np.ones(loads.shape[:2])
    factors /= np.where(load(factors) > 0, load(factors), 1.0)
    if problem.floor.any() or len(problem.rewards) < problem.users:
        factors = _balanced(problem, gains, factors, load)
        is_free = (bool(problem.rewards) | ~is_paid[:, None]) & (load(factors) > 0)
        factors /= np.where(is_free, np.minimum(load(factors), 1.0), 1.0)
    usage = (factors[:, None] @ parts)[:, 0] + rows.limit - room
    sinr = problem.sinr(np.sqrt(gains * factors[:, None]))
    values = problem.objective(problem.targets(sinr), usage)
    fits = (factors[:, None] @ loads[..., :-1] <= 1 + FEASIBILITY).all((1, 2)) & ~np.isnan(values)
    factors = np.where(fits[:, None], factors, 1.0)
    return points.beams * np.sqrt(factors)[:, None], np.where(fits, values, -np.inf)


def _balanced(problem: Problem, gains: Array, full: Array, load: Callable[[Array], Array]) -> Array:
    """Return the least factors [point, stream] on the powers for the highest targets that fit.

    Those targets keep the proportions that the factors `full` give, as a radar's streams keep them.
    """
    gains = gains * full[:, None]
    sinr = problem.sinr(np.sqrt(gains))
    # A user who is only a little behind the others must not hold its whole reward down.
    highest = _FARTHEST_AHEAD * (1 + problem.targets(sinr) @ problem.members)
    each = np.minimum(problem.reached(sinr), highest)
    targets = each @ problem.members.T / problem.members.sum(1)
    tops = np.array([reward.top for reward in problem.rewards])

    def factors_for(exponent: Array) -> Array:
        needed = problem.needed(np.minimum(_WIDEST_FACTOR ** exponent[:, None] * targets, tops))
        return np.asarray(full * _least_powers(problem, gains, np.maximum(needed, problem.floor)))

    best = factors_for(np.full(len(gains), -np.inf))
    exponent = np.zeros(len(gains))
    for halving in range(1, 1 + _HALVINGS * bool(problem.rewards)):
        factors = factors_for(exponent)
        fits = load(factors)[:, 0] <= 1
        best[fits] = factors[fits]
        exponent += np.where(fits, 1, -1) * 0.5**halving
    return best


def _least_powers(problem: Problem, gains: Array, sinr: Array) -> Array:
    """Return the least factors [point, stream] on the `gains` [point, user, stream] that give the
    users the `sinr` [point, user], or NaN. In each stream, the neediest user decides.
    """
    need = np.where(sinr > 0, sinr / (gains * problem.wants).sum(2), 0.0)
    coupling = need[..., None] * gains * ~problem.wants
    points, is_wanted = (
        np.arange(len(gains))[:, None],
        np.isin(range(problem.streams), problem.stream),
    )
    powers = np.zeros((len(gains), problem.streams))
    neediest_may_change = problem.streams > 1 and len(problem.followers)
    for _ in range(_POLICY_ROUNDS if neediest_may_change else 1):
        asked = need + (coupling @ powers[..., None])[..., 0]
        neediest = np.where(problem.wants, asked[..., None], -1.0).argmax(1)
        system = np.eye(problem.streams) - coupling[points, neediest] * is_wanted[:, None]
        is_solvable = abs(np.linalg.slogdet(system)[1]) < 500
        system[~is_solvable] = np.eye(problem.streams)
        least = np.where(is_wanted, need[points, neediest], 1.0)
        powers = np.linalg.solve(system, least[..., None])[..., 0]
        powers[least == 0] = 0.0
        powers[~(is_solvable & (powers >= 0).all(1))] = np.nan
    return powers
