"""Prove that no power whatever meets the beams' SINR floors.

Price only the levels, and let m(lam) be the beams' best signal prices. If m_t floor_t, summed over
each level's links, exceeds lam there, the signals would have to earn more than the interference
that they cause, and the noise on top. The map from lam to that sum is increasing and homogeneous,
so a power iteration finds such prices where they exist.
"""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.dual import RIDGE_CHARGE, beam_prices
from pyomo_miso.forms.links.engine.reduction import Reduced

_ROUNDS = 300
_FADED = 1e-9
"""A level whose price falls under this part of the largest is no part of the conflict."""


def floors_unreachable(problem: Reduced) -> Array | None:
    """Return multipliers [quantity] that prove the floors out of reach, or None."""
    if problem.has_shares or len(problem.matrices) or not len(problem.beams):
        return None
    links = problem.beam_link[problem.beams]
    floors = problem.floor[links]
    if not floors.any():
        return None
    y = np.zeros(problem.quantities)
    level_prices = y[: problem.levels]
    level_prices[problem.level[links[floors > 0]]] = 1.0
    for _ in range(_ROUNDS):
        error = RIDGE_CHARGE * problem.rounding * (y[problem.quantity] * abs(problem.norm)).sum(1)
        try:  # with no limit on the trace to charge rounding to, each Z must be definite beyond it
            prices = beam_prices(problem, problem.weighted(y), -error)
        except np.linalg.LinAlgError:
            return None
        earned = np.bincount(problem.level[links], prices * floors, problem.levels)
        if (earned >= level_prices * (1 + 1e-9)).all():
            y[problem.levels + links] = prices
            return y
        level_prices[:] = np.sqrt(level_prices * earned)
        level_prices /= level_prices.max()
        level_prices[level_prices < _FADED] = 0.0
    return None
