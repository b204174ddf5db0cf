"""The root box of a designed problem, and the ranges of its rows.

The axes of a box are the rewards' targets, then the phases of the `followers`' own amplitudes in
turns, and then those of the design.
"""

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.bound import limits
from pyomo_miso.forms.designed.engine.bound.scales import Scales
from pyomo_miso.forms.designed.engine.bound.supplies import supplier_of
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST

_MARGIN = 1 + 30 * FEASIBILITY
"""A stream's power is raised by this factor, for the tolerances of the rows and for rounding."""


class Region:
    """What holds at every feasible point, and the rough `scales` that follow from that."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        rows = problem.rows
        self.supplier = supplier_of(problem)
        self.reach = self.supplier.reach  # [site, receiver] the most squared norm of its channel
        self.budget = limits.budget_of(rows)  # [stream, row]
        limited = (self.budget @ limits.highest_usage(rows)).clip(0) * _MARGIN
        self.most_power = np.where(self.budget.any(1), limited, np.inf)  # [stream]
        self.own_reach = self.reach[problem.site[problem.stream], np.arange(problem.users)]

        rewards, followers = len(problem.rewards), len(problem.followers)
        self.target_axes = slice(rewards)
        self.phase_axes = slice(rewards, rewards + followers)
        self.design_axes = slice(rewards + followers, None)
        sinr = self.most_power[problem.stream] * (self.own_reach + TINY) + TINY**0.5
        self.top = np.concatenate([problem.targets(sinr), np.ones(followers), self.supplier.top])

        self.most_usage, self.least_usage = self._most_of(1), -self._most_of(-1)  # [row]
        self.least_denominator = float(self.least_usage[CONSUMED] - rows.limit[CONSUMED])
        strength = (self._gains(1) + self._gains(-1)).max(1)
        self.scales = Scales(problem, strength, self.own_reach, self.most_power)

    def _gains(self, sign: int) -> Array:
        """Return the most [row, stream] that a unit of power adds to the usage times a sign."""
        rows, problem = self.problem.rows, self.problem
        gains = (sign * rows.on_antennas).clip(0).max(2)
        gains += (sign * rows.on_probes).clip(0) @ (abs(rows.probes) ** 2).sum(1)
        heard = (sign * rows.on_listeners).clip(0) * self.reach[problem.site, problem.users :]
        return np.asarray(gains + heard.sum(2))

    def _most_of(self, sign: int) -> Array:
        """Return the most [row] that the usage times a sign can be."""
        gains = self._gains(sign)
        of_powers = (np.where(gains > 0, self.most_power, 0.0) * gains).sum(1)
        return np.asarray(of_powers + (sign * self.problem.rows.on_switches).clip(0).sum(1))

    @property
    def least_value(self) -> float:
        """A bound under this proves that there is no point, as its cost would be too high."""
        problem = self.problem
        return -np.inf if problem.rewards else float(problem.constant - self.most_usage[COST])

    def at_best(self, upper: Array) -> Array:
        """Return a bound [node] on some boxes from their tops alone."""
        problem = self.problem
        best = problem.worth(upper[:, self.target_axes])
        sizes = abs(best).sum(1) + abs(problem.constant) - self.least_usage[COST]
        most = problem.constant + best.sum(1) - self.least_usage[COST] + FEASIBILITY * sizes
        return np.asarray(most / self.least_denominator)

    def raised(self, lower: Array, upper: Array, cutoff: float) -> Array:
        """Return the boxes' bottoms, raised to the targets that the floors and the cutoff need."""
        problem, axes = self.problem, self.target_axes
        lower = lower.copy()
        lower[:, axes] = np.maximum(lower[:, axes], problem.targets(problem.floor) * (1 - 1e-12))
        best = problem.worth(upper[:, axes])
        wanted = cutoff * self.least_denominator + self.least_usage[COST] - problem.constant
        for j, (function, parameter, weight, _) in enumerate(problem.rewards):
            least = (wanted - np.delete(best, j, axis=1).sum(1)) / weight
            least -= 1e-12 * (abs(least) + abs(best).sum(1) / weight)
            is_short = least > function.value(lower[:, j], parameter)
            needed = np.where(
                least > best[:, j] / weight, np.inf, function.inverse(least, parameter)
            )  # type: ignore[arg-type]
            lower[:, j] = np.fmax(lower[:, j], np.where(is_short, needed * (1 - 1e-12), 0.0))
        return lower
