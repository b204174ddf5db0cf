"""A rate problem's bound from any multipliers, in NumPy.

The multipliers are [lam (streams), nu (limits), xi (users)], and omega = base + xi weighs the
users' rates. With B_j = sum_k lam_k g_jk^H g_jk + sum_d nu_d A_dj positive definite,
Cauchy-Schwarz gives m_j s_j <= trace(B_j Q_j) for m_j = 1 / (h_j B_j^-1 h_j^H). So m_j is a
valid signal price, and the best one.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.bounding.brackets import Terms, rate_bound, sinr_target, utility_bound
from pyomo_miso.problem.rates import ScaledRates

TINY = 1e-100
RIDGE_CHARGE = 3.0
"""B_j is factored with a ridge as large as its rounding error; this many ridges are paid for."""


class Proof(NamedTuple):
    bound: float
    excess: float  # see brackets.utility_bound
    terms: Terms
    multipliers: Array


def sinr_targets(problem: ScaledRates, cutoff: float) -> Array:
    pairs = zip(problem.floors[problem.user].tolist(), problem.sole_share.tolist(), strict=True)
    return np.array([sinr_target(*pair, problem.alpha, cutoff - problem.offset) for pair in pairs])


def prove(
    problem: ScaledRates,
    multipliers: Array,
    lower: Array,
    upper: Array,
    targets: Array,
    cutoff: float,
) -> Proof | None:
    """The bound on a box, or None if these multipliers prove nothing."""
    streams, rows = problem.strength.shape
    omega = problem.base + multipliers[rows:]
    signs = np.concatenate([multipliers[streams:rows], omega])
    if not (abs(multipliers) < 1e100).all() or (signs < 0).any():
        return None
    weights = multipliers[:rows].copy()
    weights[streams:] += problem.prices
    ridge = problem.rounding * problem.strength @ abs(weights) + TINY
    identity = np.eye(problem.channel.shape[2])
    try:
        factor = np.linalg.cholesky(problem.weighted(weights) + ridge[:, None, None] * identity)
        solved = _forward(factor, problem.direct.conj())
    except np.linalg.LinAlgError:
        return None
    prices = 1 / ((abs(solved) ** 2).sum(1) + TINY)
    terms = Terms(
        omega[problem.user] * problem.share, prices, multipliers[:streams], targets, problem.caps
    )
    constant = multipliers[streams:rows].sum() + RIDGE_CHARGE * ridge.sum()
    bound, excess = utility_bound(
        rate_bound(terms, lower, upper, constant),
        omega,
        problem.alpha,
        problem.weights,
        problem.floors,
        problem.offset,
        cutoff,
    )
    return Proof(bound, excess, terms, multipliers) if bound < np.inf else None


def _forward(factor: Array, right: Array) -> Array:
    """Forward substitution for all streams; a general solver would pivot, and round worse."""
    solved = np.zeros_like(right)
    for a in range(right.shape[1]):
        solved[:, a] = (right[:, a] - (factor[:, a] * solved).sum(1)) / factor[:, a, a]
    return solved


def repairs(
    problem: ScaledRates, multipliers: Array, signal_prices: Array, upper: Array, whitening: Array
) -> list[Array]:
    """Two corrections of a conic solver's inexact multipliers; either may prove more.

    Adding delta times the weights of the whitening raises every whitened B_j by delta I. The
    first delta only makes B_j definite; the second also supports the solver's signal prices.
    """
    streams, rows = problem.strength.shape
    direction = np.zeros(len(multipliers))
    direction[:streams], direction[streams:rows] = 1 / (1 + upper), 1.0
    direction[:rows] *= problem.strength.any(0)
    weights = multipliers[:rows] + np.concatenate([np.zeros(streams), problem.prices])
    cost = whitening @ problem.weighted(weights) @ whitening
    own = problem.direct[:, None] @ whitening
    earned = signal_prices[:, None, None] * (own.conj().swapaxes(1, 2) @ own)
    lowest = np.linalg.eigvalsh(np.stack([cost, cost - earned])).min((1, 2))
    least = 1e-11 * abs(cost).max()
    return [multipliers + (max(-1.001 * value, 0.0) + least) * direction for value in lowest]
