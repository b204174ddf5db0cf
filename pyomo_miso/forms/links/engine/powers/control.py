"""Power control: the weighted sum rate of single-antenna links, under limits and SINR floors."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.powers.gains import Gains, gains_of, has_only_rates
from pyomo_miso.forms.links.engine.problem import OBJECTIVE
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced


class PowerControl(NamedTuple):
    """Maximise constant + weight . log(1 + SINR) - price . p over the powers p [link]."""

    gains: Gains
    constant: float
    weight: Array  # [link]
    price: Array  # [link] never negative
    floor: Array  # [link] its least SINR
    least: Array  # [link] its least power
    most: Array  # [link] its largest power
    budgets: Array  # [budget, link] the limits that hold several powers, as budgets @ p <= 1
    budget_rows: Array  # [budget] its row in the link problem

    def values(self, powers: Array) -> Array:
        """Return the objective [...] at some `powers` [..., link], whether or not they fit."""
        return self.constant + np.log1p(self.gains.sinr(powers)) @ self.weight - powers @ self.price

    def load(self, powers: Array) -> Array:
        """Return [..., 1] the largest part of any limit that some `powers` [..., link] use."""
        shares = np.concatenate([powers / self.most, powers @ self.budgets.T], axis=-1)
        return np.maximum(shares.max(-1, keepdims=True), 1e-300)

    def within_limits(self, powers: Array) -> Array:
        """Scale `powers` [..., link] to the limits. Without a price, more raises each SINR."""
        load = self.load(powers)
        scaled = powers / (np.maximum(load, 1.0) if self.price.any() else load)
        return np.maximum(scaled, self.least)


def power_control(problem: Reduced, ranges: Ranges) -> PowerControl | None:
    """Return the problem in this form, or None if it has any other function or constraint."""
    gains = gains_of(problem)
    if gains is None or len(problem.kind) > problem.links or problem.equal.any() or ranges.empty:
        return None
    if problem.values[problem.enforced].any() or not has_only_rates(problem):
        return None
    if (gains.rows[OBJECTIVE] > 0).any():
        return None
    most = ranges.power[gains.sender]
    terms = problem.by_quantity(problem.weight != 0)[problem.rows]
    is_least_power = problem.enforced & ~problem.limits
    if (terms[is_least_power] != 1).any() or not (0 < most.min() <= most.max() < np.inf):
        return None
    least = np.zeros(problem.links)
    for r, t in np.argwhere(gains.rows * is_least_power[:, None]):
        least[t] = max(least[t], -problem.constant[r] / gains.rows[r, t])
    shared = np.flatnonzero(problem.limits & (np.count_nonzero(gains.rows, axis=1) > 1))
    return PowerControl(
        gains=gains,
        constant=float(problem.constant[OBJECTIVE]),
        weight=problem.values[OBJECTIVE].copy(),
        price=-gains.rows[OBJECTIVE],
        floor=problem.floor.copy(),
        least=least,
        most=most,
        budgets=-gains.rows[shared] / problem.constant[shared, None],
        budget_rows=shared,
    )
