"""Rough sizes of a problem's rows, for Newton's method and its starts. No bound rests on them."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.limits import is_signed
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.engine.rows import CONSUMED

_ROOM = 1e-7
"""Newton's method widens each limit by this part of its size, so that each has an inside."""


class Scales:
    """Each array is [row]."""

    def __init__(
        self, problem: Problem, strength: Array, own_reach: Array, most_power: Array
    ) -> None:
        rows = problem.rows
        self.strength = strength  # the most that a unit of power changes its usage
        # About the least power that meets each floor by itself, on an SINR or on a usage.
        of_rows = -rows.limit / strength.clip(TINY) * is_signed(rows)
        self.least_power = float(max((problem.floor / own_reach.clip(TINY)).max(), of_rows.max()))
        power = min(most_power.max(), 1e3 * self.least_power or np.inf)
        self.sizes = abs(rows.limit) + 1e-3 * power * strength + TINY  # of its usage
        self.has_barrier = (np.arange(len(rows.limit)) > CONSUMED) & ~rows.is_equation  # on its y
        room = _ROOM * np.where(rows.limit, abs(rows.limit), self.sizes)
        self.widened = rows.limit + room * self.has_barrier
