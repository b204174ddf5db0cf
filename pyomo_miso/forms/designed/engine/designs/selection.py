"""Antenna selection: binary *switches* turn antennas on, under linear rows.

A channel that is not designed at all is a selection without switches.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array, adjoint
from pyomo_miso.forms.designed.engine.designs.design import Design

_MOST_PAIRS = 4000
_MILP_SECONDS = 0.5


@dataclass(frozen=True)
class Selection(Design):
    """A choice holds 0 or 1 for each switch, and must meet rows @ choice <= limits."""

    channel: Array  # [site, receiver, antenna] with all antennas on
    switch: Array  # [site, antenna] the one that turns it on, or -1 if it is always on
    rows: Array  # [row, switch]
    limits: Array  # [row]

    @classmethod
    def fixed(cls, channel: Array) -> "Selection":
        """Return the design that has only this channel."""
        return cls(channel, np.full(channel.shape[::2], -1), np.zeros((0, 0)), np.zeros(0))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.channel.shape

    @property
    def count(self) -> int:
        """The number of its switches."""
        return int(self.rows.shape[1])

    @cached_property
    def turns_on(self) -> Array:
        """[switch, site, antenna] 1 where the switch is that of the antenna."""
        return np.asarray(1.0 * (np.arange(self.count)[:, None, None] == self.switch))

    @cached_property
    def row_sizes(self) -> Array:
        """[row] Its smallest coefficient, which its tolerance follows."""
        return np.asarray(
            abs(self.rows).min(1, where=self.rows != 0, initial=1e100) * self.rows.any(1)
        )

    @cached_property
    def tolerated(self) -> Array:
        """[row] The limits, with room for the rounding of their data: 0.1 + 0.2 <= 0.3."""
        return np.asarray(self.limits + FEASIBILITY * self.row_sizes)

    def on(self, choice: Array) -> Array:
        """Return how far [..., site, antenna] each antenna is on."""
        return np.asarray(np.tensordot(choice, self.turns_on, 1) + (self.switch < 0))

    def channels(self, choice: Array) -> Array:
        return np.asarray(self.channel * self.on(choice)[..., None, :])

    def sent(self, choice: Array, beams: Array, site: Array) -> Array:
        return np.asarray(beams * self.on(choice)[..., site, :].swapaxes(-1, -2))

    def switches(self, choice: Array) -> Array:
        return choice.real

    def allows(self, choice: Array) -> Array:
        return np.asarray((choice @ self.rows.T <= self.tolerated).all(-1))

    def implied(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Fix each switch that a single row forces. Also return whether [node] a box is empty."""
        row, switch = self.rows.nonzero()
        entries = self.rows[row, switch]
        lower, upper = lower.copy(), upper.copy()
        while True:
            least = lower @ self.rows.clip(0).T + upper @ self.rows.clip(None, 0).T
            slack = self.tolerated - least
            empty = (slack < 0).any(1)
            is_free = (upper > lower) & ~empty[:, None]
            node, place = (is_free[:, switch] & (abs(entries) > slack[:, row])).nonzero()
            if not len(node):
                return lower, upper, empty
            # Where two rows disagree, either value will do: the other row then empties the box.
            lower[node, switch[place]] = upper[node, switch[place]] = entries[place] < 0

    def nearest(self, mean: Array) -> Array:
        """Each switch that is 1 in `mean` [choice, switch] is on. The others go on from the largest
        fraction down, each unless it is 0 or breaks a row.
        """
        choice = 1.0 * (mean == 1)
        choices = np.arange(len(choice))
        used = choice @ self.rows.T
        for switch in np.argsort(-mean, axis=1).T:
            added = self.rows.T[switch]
            fits = ((added <= 0) | (used + added <= self.tolerated)).all(1)
            fits &= mean[choices, switch] % 1 > 0
            choice[choices[fits], switch[fits]] = 1.0
            used += added * fits[:, None]
        return np.asarray(choice)

    def first_choices(self, rng: np.random.Generator, count: int = 4) -> Array:
        return self._strongest

    @cached_property
    def _strongest(self) -> Array:
        """[1, switch] The allowed choice with the strongest antennas, if one is found quickly."""
        gains = abs(self.channel) ** 2
        shares = (gains / (gains.sum((0, 2), keepdims=True) + 1e-300)).sum(1)
        strength = np.tensordot(self.turns_on, shares, 2)
        lower, upper, _ = self.implied(np.zeros((1, self.count)), np.ones((1, self.count)))
        greedy = self.nearest(((1 + strength) / (2 + strength)).clip(lower, upper))
        if self.allows(greedy).all() or not self.count:
            return greedy
        from scipy.optimize import LinearConstraint, milp

        found = milp(
            -strength,
            integrality=np.ones(self.count),
            bounds=(0, 1),
            constraints=LinearConstraint(self.rows, ub=self.limits),
            options={"time_limit": _MILP_SECONDS},
        )
        return greedy if found.x is None else found.x.round()[None] + 0.0

    def neighbours(self, choice: Array, weights: Array, count: int) -> Array:
        """One switch goes on, or one goes off, or both."""
        powers = (abs(adjoint(self.channel) @ weights) ** 2).sum(2)
        worth = np.append(np.tensordot(self.turns_on, powers, 2), 0.0)  # the last is no switch
        off, on = np.flatnonzero(choice == 0), np.flatnonzero(choice == 1)
        columns = np.vstack([self.rows.T, np.zeros(len(self.rows))])
        single = np.eye(self.count + 1, self.count)

        def best(gained: Array, lost: Array, count: int) -> Array:
            gained, lost = (own.ravel() for own in np.meshgrid(gained, lost))
            pairs = np.argsort(worth[lost] - worth[gained])[:_MOST_PAIRS]
            used = self.rows @ choice + columns[gained[pairs]] - columns[lost[pairs]]
            pairs = pairs[(used <= self.tolerated).all(1)][:count]
            return np.asarray(choice + single[gained[pairs]] - single[lost[pairs]])

        none, few = np.array([-1]), 1 + count // 8
        return np.vstack([best(off, on, count), best(off, none, few), best(none, on, few)])

    def taps(self, choices: Array, fixed: Array) -> Array:
        return np.asarray(super().taps(choices, fixed) * self.on(choices)[:, :, None])
