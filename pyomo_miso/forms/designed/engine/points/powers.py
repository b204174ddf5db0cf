"""Turn any beams into a feasible point, by keeping their directions and choosing their powers."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.design import TINY
from pyomo_miso.forms.designed.engine.problem import Problem

_WIDEST_FACTOR = 1e4
"""The targets are raised or lowered by at most this factor, and otherwise given up."""
_FARTHEST_AHEAD = 1e3
_POLICY_ROUNDS = 3


def feasible_factors(problem: Problem, amplitudes: Array, costs: Array, halvings: int) -> Array:
    """Return factors [point, stream] on some beams, which meet the floors and keep the proportions
    of the targets. Where the floors cannot be met, they are NaN or break the budget.

    Args:
        problem: The problem.
        amplitudes: [point, user, stream] Those that the beams give.
        costs: [point, stream] The beams' powers.
        halvings: How often the range of the targets' common factor is halved.
    """
    if problem.rewards:
        full = np.sqrt(problem.budget / costs.sum(1, keepdims=True).clip(TINY))
        if len(problem.rewards) == problem.users and not problem.floor.any():
            return np.asarray(full * np.ones(problem.streams))
        sinr = problem.sinr(amplitudes * full[..., None])
    else:
        sinr = problem.sinr(amplitudes)
    gains = abs(amplitudes) ** 2
    # A user who is only a little behind the others must not hold its whole reward down.
    each = np.expm1(np.log1p(problem.scale * sinr) / problem.exponent)
    each = np.minimum(each, _FARTHEST_AHEAD * (1 + problem.targets(sinr) @ problem.members))
    targets = each @ problem.members.T / problem.members.sum(1)

    def powers_for(factor: Array) -> Array:
        scaled = np.minimum(factor[:, None] * targets, [reward.top for reward in problem.rewards])
        return _least_powers(problem, gains, np.maximum(problem.needed(scaled), problem.floor))

    best = powers_for(np.zeros(len(costs)))
    exponent = np.zeros(len(costs))
    for halving in range(1, 1 + halvings * bool(problem.rewards)):
        powers = powers_for(_WIDEST_FACTOR**exponent)
        fits = (powers * costs).sum(1) <= problem.budget
        best[fits] = powers[fits]
        exponent += np.where(fits, 1, -1) * 0.5**halving
    if problem.rewards:  # what is left of the budget raises every SINR
        best *= np.maximum(problem.budget / (best * costs).sum(1, keepdims=True).clip(TINY), 1.0)
    return np.asarray(np.sqrt(best))


def _least_powers(problem: Problem, gains: Array, sinr: Array) -> Array:
    """Return the least factors [point, stream] on the `gains` [point, user, stream] that give the
    users the `sinr` [point, user], or NaN. In each stream, the neediest user decides.
    """
    need = np.where(sinr > 0, sinr / (gains * problem.wants).sum(2), 0.0)
    coupling = need[..., None] * gains * ~problem.wants
    points = np.arange(len(gains))[:, None]
    powers = np.zeros((len(gains), problem.streams))
    neediest_may_change = 1 < problem.streams < problem.users
    for _ in range(_POLICY_ROUNDS if neediest_may_change else 1):
        asked = need + (coupling @ powers[..., None])[..., 0]
        neediest = np.where(problem.wants, asked[..., None], -1.0).argmax(1)
        system = np.eye(problem.streams) - coupling[points, neediest]
        is_solvable = abs(np.linalg.slogdet(system)[1]) < 500
        system[~is_solvable] = np.eye(problem.streams)
        powers = np.linalg.solve(system, need[points, neediest, None])[..., 0]
        powers[need[points, neediest] == 0] = 0.0
        powers[~(is_solvable & (powers >= 0).all(1))] = np.nan
    return powers
