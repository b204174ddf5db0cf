"""Lemma 25: caps on the sites' powers, and a root box that holds every feasible point.

A box has, user after user, the eigenvalues of the interference R_k from the largest down. With two
receive antennas, the polar angle and the azimuth of the first eigenvector follow them.
"""

from typing import NamedTuple

import numpy as np

from ..problem import FIRST_CONSTRAINT
from ..rounding import MARGIN, TINY, Array, sum_error, sum_up
from ..verdict import need
from .problem import Problem

_ANGLES = np.pi, 2 * np.pi


class Region(NamedTuple):
    most_power: Array  # [site] a cap on the summed traces of its covariances
    root: Array  # [axis] the top of the root box, whose bottom is zero


def find_region(problem: Problem, budget: Array, upper: Array) -> Region:
    """Return the caps that the multipliers `budget` prove, and a root box no lower than `upper`."""
    is_limit = (np.arange(len(budget)) >= FIRST_CONSTRAINT) & ~problem.rates.any(1)
    budget = np.maximum(budget, 0.0) * is_limit
    least = -_largest_eigenvalues(problem, -budget)
    need(least > 0, "its constraints are not shown to limit the power")
    most_power = max(sum_up(budget * problem.constant), 0.0) / least * (1 + MARGIN) + TINY

    is_at = np.arange(len(least))[:, None] == problem.site  # [site, user]
    has_others = is_at.sum(1, keepdims=True) > is_at
    gains = np.linalg.norm(problem.channels, 2, axis=(2, 3)) ** 2 + TINY
    error = sum_error(8 * (problem.antennas + problem.receive))
    traces = (most_power[:, None] * gains * has_others).max(0) * (1 + error)
    needed = traces[:, None] / np.arange(1, problem.receive + 1)
    angles = np.tile(_ANGLES if problem.receive == 2 else [], (problem.users, 1))
    need(len(upper) == needed.size + angles.size, "the root box is misshapen")
    stored = upper.reshape(problem.users, -1)[:, : problem.receive]
    return Region(most_power, np.hstack([np.maximum(stored, needed), angles]).ravel())


def least_without_rates(problem: Problem, most_power: Array, multipliers: Array) -> Array:
    """Return [...] the least that the weighted rows can be under the caps, if the rates are 0."""
    costs = np.maximum(_largest_eigenvalues(problem, multipliers), 0.0) * most_power
    return -sum_up(np.concatenate([costs, -multipliers * problem.constant], axis=-1))


def _largest_eigenvalues(problem: Problem, multipliers: Array) -> Array:
    """Return [..., site] upper bounds on the eigenvalues of the weighted rows' cost matrices."""
    sizes = problem.cost_sizes(multipliers)
    if not sizes.any():
        return sizes
    largest = np.linalg.eigvalsh(problem.cost_matrices(multipliers))[..., -1]
    return np.asarray(largest + problem.matrix_error * sizes + TINY)
