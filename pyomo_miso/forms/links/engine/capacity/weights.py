"""Turn an objective in rate variables, as that of rate splitting, into a weighted sum of rates.

A scalar that the objective wants large has *ceilings*, the rows that hold it under rates or other
scalars. A multiplier on one of them passes the scalar's weight on to those.
"""

import numpy as np

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.links.engine.problem import LinkProblem

_DEEPEST = 6
"""A weight is passed on through at most so many rows."""


def multipliers_of_ceilings(problem: LinkProblem, channels: Array, top: Array) -> Array:
    """Return multipliers [row], with 1 on the objective, that leave the scalars no weight.

    A common stream has a ceiling for each receiver. The one with the heaviest rate gets its weight,
    as the capacity does not grow when that receiver has a second stream.

    Args:
        problem: The problem.
        channels: [link, antenna] those of the signals.
        top: [variable] the largest values.
    """
    y = problem.prices.copy()
    usable = problem.enforced & ~problem.implied & ~problem.has_covariances
    is_ceiling = (problem.arguments < 0) & usable[:, None] & (top > 0)  # [row, variable]
    choices = is_ceiling.sum(0)
    gain = y @ problem.arguments
    rounding = 8 * EPS * abs(gain).max()
    for _ in range(_DEEPEST):
        (wanted,) = np.nonzero((gain > rounding) & (choices > 0))
        if not len(wanted):
            break
        forced = wanted[choices[wanted] == 1]  # these go first, and show which rates are heavy
        heaviest = _heaviest_receivers(problem, channels, y, is_ceiling)
        for v in forced if len(forced) else wanted[np.argsort(-gain[wanted])]:
            if gain[v] > rounding:
                row = max(np.flatnonzero(is_ceiling[:, v]), key=heaviest.__getitem__)
                step = gain[v] / -problem.arguments[row, v]
                y[row] += step
                gain += step * problem.arguments[row]
    return y


def _heaviest_receivers(
    problem: LinkProblem, channels: Array, y: Array, is_ceiling: Array
) -> Array:
    """Return [row] the largest weight of a rate at the receivers that it leads to, or else -1."""
    # Links have one receiver if they get the same gain from an arbitrary beam.
    beam = np.exp(1j * np.arange(channels.shape[1]) ** 2) / np.arange(1, channels.shape[1] + 1)
    _, receiver = np.unique(abs(channels @ beam).astype(np.float32), return_inverse=True)
    of_receivers = np.zeros(problem.links)
    np.maximum.at(of_receivers, receiver, y @ problem.values[:, : problem.links])
    of_variables = np.append(of_receivers[receiver], np.full(len(problem.kind) - problem.links, -1))
    of_rows = np.full(len(y), -1.0)
    rows, raising = np.nonzero((problem.values > 0) | (problem.arguments > 0))
    ceilings, held = np.nonzero(is_ceiling)
    for _ in range(_DEEPEST):
        np.maximum.at(of_rows, rows, of_variables[raising])
        np.maximum.at(of_variables, held, of_rows[ceilings])
    return of_rows
