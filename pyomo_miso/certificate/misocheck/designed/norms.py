"""Lemmas 15 and 16: upper bounds on the norm |W^H H|, over all the channels H that a box allows.

Both functions take `weights` W [leaf, user, stream], and the ends [leaf, part] of the boxes. They
return the bounds [leaf], and -inf for a box that holds no choice.
"""

import numpy as np

from ..rounding import EPS, MARGIN, Array, sum_error, sum_up
from .overlaps import farthest
from .problem import Problem

_UNDERFLOW = 1e-90
"""It is added to each norm, for the squares that have been rounded to zero."""
_LEAST_SHARE = 1e-30


def of_surface(
    problem: Problem, weights: Array, lower: Array, upper: Array, shares: Array, centres: Array
) -> Array:
    """Lemma 15. Each phase is a centre plus at most a radius, and Cauchy-Schwarz does the rest.

    Any positive `shares` [leaf, path] and any `centres` [leaf, element] give a true bound.
    """
    if problem.phase_levels:
        lower, upper = np.ceil(lower), np.minimum(np.floor(upper), problem.phase_levels - 1)
    is_empty = (lower > upper).any(1)
    is_real = problem.phase_levels == 2  # the phases are then 1 or -1
    centres = centres.real if is_real else centres
    radii = farthest(
        centres, lower / (problem.phase_levels or 1), upper / (problem.phase_levels or 1)
    )

    rows = np.einsum("lks,mkn->lmsn", weights.conj(), problem.paths, optimize=True)
    rows = np.ascontiguousarray(rows).reshape(*shares.shape, -1)
    rows = rows.view(float) if is_real else rows
    direct = rows[:, :1] + centres[:, None] @ rows[:, 1:]
    shares = np.maximum(shares / np.maximum(shares.max(1, keepdims=True), _UNDERFLOW), _LEAST_SHARE)
    scaled = (
        np.concatenate([direct, radii[..., None] * rows[:, 1:]], 1) / np.sqrt(shares)[..., None]
    )
    norm = np.sqrt(sum_up(shares)) * np.linalg.svd(scaled, compute_uv=False)[:, 0]

    # The rounding errors in the rows move the sum by at most their own summed norms.
    factors = np.column_stack([np.ones(len(radii)), abs(centres) + radii])
    blur = (factors * _blur(problem, weights, np.linalg.norm(problem.paths, axis=2))).sum(1)
    bound = norm * (1 + sum_error(scaled[0].size)) + blur + _UNDERFLOW
    return np.where(is_empty, -np.inf, bound)


def of_selection(
    problem: Problem, weights: Array, lower: Array, upper: Array, prices: Array
) -> Array:
    """Lemma 16. The squared norm is linear in the switches. Any `prices` >= 0 relax the rows."""
    lower, upper, is_empty = _forced(problem, np.ceil(lower), np.minimum(np.floor(upper), 1.0))
    channel = problem.paths[0]
    amplitudes = np.linalg.norm(weights.conj().swapaxes(1, 2) @ channel, axis=1)
    by_antenna = (amplitudes * (1 + MARGIN) + _blur(problem, weights, abs(channel).T)) ** 2
    by_antenna *= 1 + sum_error(channel.size)
    received = by_antenna @ (problem.switch[:, None] == np.arange(problem.switches))
    always = by_antenna @ (problem.switch < 0)

    prices = np.maximum(prices, 0.0)
    error = sum_error(len(problem.limits)) * (prices @ abs(problem.rows) + received)
    profits = received - prices @ problem.rows + error
    gains = np.maximum(profits * lower, profits * upper)
    square = sum_up(np.column_stack([always, prices * problem.tolerated, gains])) + _UNDERFLOW**2
    return np.where(is_empty | (square < 0), -np.inf, np.sqrt(abs(square)) * (1 + MARGIN))


def _blur(problem: Problem, weights: Array, sizes: Array) -> Array:
    """Return the most rounding [leaf, part] in W^H times parts of these `sizes` [part, user]."""
    paths, users, _ = problem.paths.shape
    return np.asarray((paths + users + 8) * EPS * (np.linalg.norm(weights, axis=2) @ sizes.T))


def _forced(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Fix each switch whose other value would break some row, whatever the rest are.

    Returns the smaller boxes, and whether [leaf] no choice is left in them.
    """
    rows = problem.rows
    row, switch = rows.nonzero()
    entries = rows[row, switch]
    sizes = abs(rows).sum(1) + abs(problem.limits)
    limits = problem.tolerated + sum_error(problem.switches) * sizes
    lower, upper = lower.copy(), upper.copy()
    while True:
        slack = limits - lower @ np.maximum(rows, 0.0).T - upper @ np.minimum(rows, 0.0).T
        is_empty = (slack < 0).any(1) | (lower > upper).any(1)
        is_open = (lower < upper)[:, switch] & ~is_empty[:, None]
        leaf, place = (is_open & (abs(entries) > slack[:, row])).nonzero()
        if len(leaf) == 0:
            return lower, upper, is_empty
        goes_off = entries[place] > 0
        upper[leaf[goes_off], switch[place[goes_off]]] = 0.0
        lower[leaf[~goes_off], switch[place[~goes_off]]] = 1.0
