"""The prices that the root starts from: about the Lagrange multipliers of a local optimum."""

from contextlib import suppress

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE
from pyomo_miso.forms.links.engine.uplink.points import Points
from pyomo_miso.forms.links.engine.uplink.problem import Prices
from pyomo_miso.forms.links.engine.uplink.shifts import first_shift

_LEAST_PRICE = 0.3
"""Newton's method raises a tiny price slowly. So each is worth this part of one user, at least."""
_OUTWEIGHING = 1e6
"""Under a max-min objective, the cutoff is a floor on each SINR. The multipliers of the optimum
prove those floors out of reach, if they are exact and outweigh the objective by this factor."""


def write_first_prices(points: Points, x: Array, is_max_min: bool, prices: Prices) -> None:
    """Write the prices that best fit the point x [item], but for those of the objective."""
    uplink = points.uplink
    users = len(uplink.boost)
    g, of_g, slopes = points.state(x)
    # The objective's size is what a relative change of each item adds to it.
    size = (uplink.values[OBJECTIVE] * slopes * g + abs(uplink.arguments[OBJECTIVE] * x)).sum() or 1
    least = (1 / _OUTWEIGHING if is_max_min else _LEAST_PRICE) / users
    of_rows, of_floors = _multipliers(points, x, points.rows(x, g)[DENOMINATOR], size, least)
    of_sinrs = (uplink.values[OBJECTIVE] + of_rows @ uplink.values[FIRST_CONSTRAINT:]) * slopes
    of_sinrs[np.flatnonzero(uplink.floor[:users] > 0)] += of_floors

    prices.touching[:] = x[:users]
    prices.shift[:] = first_shift(uplink.gram)
    prices.gain_price[:] = np.maximum(of_sinrs * x, least * size / of_g.diagonal())[:users]
    prices.row[FIRST_CONSTRAINT:] = of_rows
    if is_max_min:
        prices.gain_price[:] *= _OUTWEIGHING
        prices.row[~uplink.values.any(1)] *= _OUTWEIGHING


def _multipliers(
    points: Points, x: Array, denominator: float, size: float, least: float
) -> tuple[Array, Array]:
    """Return those of the constraints and of the floors, each worth at least `least` of `size`.

    They are fitted to the conditions of Karush, Kuhn and Tucker: the gradients are to cancel, and
    an inequality with some slack is to have none. The inequalities are the rows, the floors, the
    equations once more in reverse, and the two ends of each item's range.
    """
    from scipy.optimize import nnls

    values, jacobian = points.smooth(x)
    rows, equations = len(points.uplink.constant) - FIRST_CONSTRAINT, points.uplink.equal.sum()
    identity = np.eye(len(x))
    gradients = np.vstack([jacobian[1:], -jacobian[1 : 1 + equations], identity, -identity])
    gradients *= abs(x)  # [inequality, item] for a relative change
    slacks = np.concatenate([values[1:], np.zeros(equations), x - points.lower, points.upper - x])
    scales = abs(gradients).sum(1) + abs(slacks)
    scales[~(scales > 0)] = 1.0
    system = np.vstack([gradients.T, np.diag(slacks.clip(0))]) / scales
    wanted = np.append(-denominator * jacobian[0] * abs(x) / size, np.zeros(len(slacks)))
    fitted = np.zeros(len(slacks))
    with suppress(ValueError, RuntimeError):  # these prices are only a start
        fitted = nnls(system, wanted)[0]
    found = size * np.maximum(fitted, least) / scales
    of_rows, of_floors, of_reversed = np.split(found, [rows, len(values) - 1])
    of_rows[:equations] -= of_reversed[:equations]
    return of_rows, of_floors
