"""A link problem in which each link has one antenna and one power, as plain tables."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.functions import FUNCTIONS, Rate


class Gains(NamedTuple):
    """What a unit of each power does. A power is numbered like the link whose signal it sends."""

    own: Array  # [link] its signal
    leak: Array  # [link, power] the interference at that link
    rows: Array  # [row, power] what it adds to each row
    sender: Array  # [link] the covariance that is its power
    covariances: int  # any covariance that is no sender only does harm, and stays zero

    def sinr(self, powers: Array) -> Array:
        """Return the SINRs [..., link] at some `powers` [..., link]."""
        return self.own * powers / (1 + powers @ self.leak.T)

    def point(self, powers: Array, scalars: Array | None = None) -> Point:
        """Return the problem's point for some `powers` [link]."""
        factors = np.zeros((self.covariances, 1, 1), dtype=complex)
        factors[self.sender, 0, 0] = np.sqrt(powers)
        return Point(factors, np.zeros(0) if scalars is None else scalars)


def gains_of(problem: Reduced) -> Gains | None:
    """Return the tables, or None unless each signal is the multiple of a power of its own."""
    if problem.vectors.shape[2] > 1 or problem.basis.size or not problem.links:
        return None
    if problem.ratio or problem.has_shares or problem.constant_signal.any():
        return None
    if (problem.top[: problem.links] < np.inf).any():
        return None
    count = len(problem.size)
    covariance, term = np.nonzero(problem.weight)
    quantity = problem.quantity[covariance, term]
    table = np.zeros((problem.quantities, count))
    table[quantity, covariance] = problem.norm[covariance, term]
    signals = table[problem.signals]
    one_term_each = np.count_nonzero(table) == len(quantity)
    if not one_term_each or (np.count_nonzero(signals, axis=1) != 1).any():
        return None
    if (np.count_nonzero(signals, axis=0) != ~problem.idle).any():
        return None
    sender = signals.argmax(1)
    table = np.ascontiguousarray(table[:, sender])  # as compiled code expects it
    return Gains(signals.max(1), table[problem.level], table[problem.rows], sender, count)


def has_only_rates(problem: Reduced) -> bool:
    """Return whether no row holds a function other than the rate of a link."""
    is_rate = problem.kind == FUNCTIONS.index(Rate)
    is_rate[problem.links :] = False
    return not problem.values[:, ~is_rate].any()
