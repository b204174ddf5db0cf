"""Lemma 16: under a diagonal Z, the supply of a selection is linear in its switches."""

import numpy as np

from ..rounding import MARGIN, TINY, Array, add_up, sum_error, sum_up
from .costs import UNDERFLOW, Costs
from .problem import Problem


def selected_supplies(
    problem: Problem, weights: Array, costs: Costs, prices: Array, lower: Array, upper: Array
) -> Array:
    """Return the supplies [leaf] of some boxes [leaf, switch], less what their switches cost.

    A supply is -inf if its box holds no choice, and inf unless each diagonal is positive. Any
    `prices` [leaf, row] >= 0 relax the rows on the switches.
    """
    lower, upper, is_empty = _forced(problem, np.ceil(lower), np.floor(upper))
    by_antenna, is_definite = _by_antenna(problem, weights, costs)
    switch = problem.switch[problem.site].ravel()
    sums = np.zeros((problem.switches + 1, len(weights)))
    np.add.at(sums, switch, by_antenna.reshape(len(weights), -1).T)
    sums *= 1 + sum_error(len(switch))
    received, always = sums[:-1].T, sums[-1]

    prices, rows = np.maximum(prices, 0.0), problem.switch_rows
    error = sum_error(len(rows)) * (prices @ abs(rows) + received + abs(costs.on_switches))
    profits = received - prices @ rows - costs.on_switches + error
    gains = np.maximum(profits * lower, profits * upper)
    supplies = sum_up(np.column_stack([always, prices * problem.tolerated, gains])) + UNDERFLOW**2
    is_empty |= add_up([supplies, sum_up(np.maximum(costs.on_switches, 0.0))]) < 0
    return np.select([is_empty, is_definite], [-np.inf, supplies], np.inf)


def _by_antenna(problem: Problem, weights: Array, costs: Costs) -> tuple[Array, Array]:
    """Return the supply [leaf, stream, antenna] of each antenna, and whether [leaf] it holds."""
    sizes = abs(problem.rows.probes) + TINY
    spread = np.maximum(-costs.on_probes, 0.0) @ (sizes * sizes.sum(1, keepdims=True))
    diagonal = costs.on_antennas - spread * (1 + sum_error(sum(sizes.shape)))
    channels = problem.paths[0, problem.site]
    columns = weights.conj().swapaxes(1, 2)[:, :, None]
    blur = sum_error(weights.shape[1]) * (abs(columns) @ abs(channels))
    squares = (abs(columns @ channels) + blur)[:, :, 0] ** 2 * (1 + MARGIN)
    return squares / np.where(diagonal > TINY, diagonal, 1.0), (diagonal > TINY).all((1, 2))


def _forced(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Fix each switch whose other value would break some row, whatever the rest are.

    Returns the smaller boxes, and whether [leaf] no choice is left in them.
    """
    rows = problem.switch_rows
    row, switch = rows.nonzero()
    entries = rows[row, switch]
    sizes = abs(rows).sum(1) + abs(problem.switch_limits)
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
