"""Lemma 29: the Lagrangian of a leaf whose levels of interference are matrices."""

from dataclasses import dataclass

import numpy as np

from ..rounding import TINY, Array, sum_error, sum_up
from ..tree import Leaves
from ..verdict import need
from .brackets import Prices, by_cell, by_pairing, norms
from .problem import Problem, adjoint


@dataclass(frozen=True)
class Proofs:
    """What the leaves cite. Any numbers with these properties give true bounds."""

    multipliers: Array  # [proof, row] the first is 1, and those of constraints are not negative
    level_prices: Array  # [proof, user, receive, receive] Hermitian
    signal_prices: Array  # [proof, user, receive, receive] Hermitian
    slopes: Array  # [proof, user, corner] not negative
    poles: Array  # [user, 2] the direction from which the angles of a box are measured


def numbers_per_leaf(problem: Problem) -> int:
    """Return the size of the largest array that one leaf takes."""
    sites, rows, terms = problem.weights.shape
    widest = max(problem.antennas, problem.receive, terms)
    return max(max(problem.users, sites) * problem.antennas * widest, problem.channels.size, rows)


def lagrangians(problem: Problem, most_power: Array, proofs: Proofs, leaves: Leaves) -> Array:
    """Return for each leaf a bound on its weighted rows in its box, or -inf if that is empty."""
    low, high = _in_order(problem, leaves)
    has_points = (low <= high).all((1, 2))
    cited = leaves.proof[has_points]
    need((cited >= 0) & (cited < len(proofs.multipliers)), "a leaf has no multipliers")
    bounds = np.full(len(low), -np.inf)
    if has_points.any():
        boxes = low[has_points], high[has_points]
        bounds[has_points] = _lagrangians(problem, most_power, proofs, cited, *boxes)
    return bounds


def _in_order(problem: Problem, leaves: Leaves) -> tuple[Array, Array]:
    """Return the boxes as [leaf, user, axis], tightened by the order of the eigenvalues."""
    shape = len(leaves.proof), problem.users, -1
    low, high = leaves.lower.reshape(shape).copy(), leaves.upper.reshape(shape).copy()
    falling, rising = np.s_[..., : problem.receive], np.s_[..., problem.receive - 1 :: -1]
    high[falling] = np.minimum.accumulate(high[falling], axis=2)
    low[rising] = np.maximum.accumulate(low[rising], axis=2)
    return low, high


def _lagrangians(
    problem: Problem, most_power: Array, proofs: Proofs, cited: Array, low: Array, high: Array
) -> Array:
    used, place = np.unique(cited, return_inverse=True)
    multipliers = proofs.multipliers[used]
    weight = multipliers @ problem.rates * (1 + sum_error(len(problem.rates))) + TINY
    of_proofs = Prices.of(weight, proofs.level_prices[used], proofs.signal_prices[used])
    charges = most_power * _deficits(problem, multipliers, of_proofs)

    prices = Prices(*(part[place] for part in of_proofs))
    ranges = low[..., : problem.receive], high[..., : problem.receive]
    brackets = by_pairing(prices, problem.streams, *ranges)
    if problem.receive == 2:
        in_cell = by_cell(prices, problem.streams, low, high, proofs.poles, proofs.slopes[cited])
        brackets = np.minimum(brackets, in_cell)
    return sum_up(np.hstack([multipliers[place] * problem.constant, charges[place], brackets]))


def _deficits(problem: Problem, multipliers: Array, prices: Prices) -> Array:
    """Return [proof, site] the most that a unit of power earns at these prices, or else 0."""
    channels, users = problem.channels, np.arange(problem.users)
    stacked = channels.reshape(len(channels), -1, problem.antennas)
    priced = (prices.level[:, None] @ channels).reshape(-1, *stacked.shape)
    shared = problem.cost_matrices(multipliers) + adjoint(stacked) @ priced
    own = channels[problem.site, users]
    matrices = shared[:, problem.site]
    matrices -= adjoint(own) @ ((prices.level + prices.signal) @ own)

    gains = norms(channels) ** 2  # [site, user]
    sizes = problem.cost_sizes(multipliers) + (2 * norms(prices.level)) @ gains.T
    sizes = sizes[:, problem.site] + norms(prices.signal) * gains[problem.site, users]
    deficits = _negative_parts(matrices, sizes, problem.matrix_error)
    deficits += prices.distance * gains[problem.site, users]
    of_sites = np.zeros((len(channels), len(multipliers)))
    np.maximum.at(of_sites, problem.site, deficits.T)
    return of_sites.T


def _negative_parts(matrices: Array, sizes: Array, relative_error: float) -> Array:
    """Return upper bounds on max(0, -least eigenvalue). This overwrites the matrices."""
    diagonals = np.einsum("...ii->...i", matrices)
    error = relative_error * (sizes + abs(diagonals).sum(-1)) + TINY
    diagonals += error[..., None]
    try:
        np.linalg.cholesky(matrices)  # it is many times quicker, and usually settles all
    except np.linalg.LinAlgError:
        return np.asarray(np.maximum(3 * error - np.linalg.eigvalsh(matrices)[..., 0], 0.0))
    return np.asarray(3 * error)
