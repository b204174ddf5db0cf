"""Antenna selection: binary *switches* turn antennas on, under linear rows.

The Gram matrix is a sum over the antennas that are on. So the supply is a linear program in the
switches, and its prices are the multipliers of the rows. A channel that is not designed at all is a
selection without switches.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array, adjoint, outer, pack, unpack
from pyomo_miso.forms.designed.engine.design import (
    Design,
    Slopes,
    Splits,
    Supply,
    shared_among,
    solve_definite,
)

_ROOM = 1e-5
"""The smooth supply widens each row by this part, so that an equation too has an inside."""
_OF_FRACTION = 0.3
"""A split of a switch gains about this part of what its fraction brings in."""
_MOST_NEIGHBOURS = 4000
_MILP_SECONDS = 0.5


@dataclass(frozen=True)
class Selection(Design):
    """A choice holds 0 or 1 for each switch, and must meet rows @ choice <= limits."""

    channel: Array  # [user, antenna] with all antennas on
    switch: Array  # [antenna] the one that turns it on, or -1 if it is always on
    rows: Array  # [row, switch]
    limits: Array  # [row]

    @classmethod
    def fixed(cls, channel: Array) -> "Selection":
        """Return the design that has only this channel."""
        return cls(channel, np.full(channel.shape[1], -1), np.zeros((0, 0)), np.zeros(0))

    @property
    def top(self) -> Array:
        return np.ones(self.rows.shape[1])

    @property
    def reach(self) -> Array:
        return np.asarray((abs(self.channel) ** 2).sum(1))

    @property
    def proof_size(self) -> int:
        return len(self.limits)

    @property
    def step_size(self) -> float:
        return len(self.limits) / 3

    @cached_property
    def turns_on(self) -> Array:
        """[switch, antenna] 1 where the switch is that of the antenna."""
        return np.asarray(1.0 * (np.arange(len(self.top))[:, None] == self.switch))

    @cached_property
    def grams(self) -> Array:
        """[switch, user^2] What it adds to the Gram matrix, packed."""
        return np.asarray(self.turns_on @ pack(outer(self.channel.T)))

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
        """Return how far [..., antenna] each antenna is on."""
        return np.asarray(choice @ self.turns_on + (self.switch < 0))

    def channels(self, choice: Array) -> Array:
        return np.asarray(self.channel * self.on(choice)[..., None, :])

    def gram(self, choice: Array) -> Array:
        always = self.channel[:, self.switch < 0]
        return np.asarray(always @ adjoint(always) + unpack(choice @ self.grams))

    def sent(self, choice: Array, beams: Array) -> Array:
        return np.asarray(beams * self.on(choice)[:, None])

    def allows(self, choice: Array) -> Array:
        return np.asarray((choice @ self.rows.T <= self.tolerated).all(-1))

    def supply(self, lower: Array, upper: Array) -> "SelectionSupply":
        lower, upper, empty = self.implied(np.ceil(lower), np.floor(upper))
        most = upper @ self.rows.clip(0).T + lower @ self.rows.clip(None, 0).T
        return SelectionSupply(empty, self, lower, upper > lower, most > self.tolerated)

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

    def first_choices(self, rng: np.random.Generator) -> Array:
        """Return the allowed choice with the strongest antennas, if one is found quickly."""
        strength = self.turns_on @ (abs(self.channel) ** 2 / (self.reach[:, None] + 1e-300)).sum(0)
        greedy = self.supply(np.zeros((1, len(self.top))), self.top[None]).rounded(strength[None])
        if self.allows(greedy).all() or not len(self.top):
            return greedy
        from scipy.optimize import LinearConstraint, milp

        found = milp(
            -strength,
            integrality=self.top,
            bounds=(0, 1),
            constraints=LinearConstraint(self.rows, ub=self.limits),
            options={"time_limit": _MILP_SECONDS},
        )
        return greedy if found.x is None else found.x.round()[None] + 0.0

    def neighbours(self, choice: Array) -> Array:
        """One switch goes on, and perhaps another goes off."""
        single = np.eye(len(choice))
        gained = single[choice == 0]
        lost = np.vstack([np.zeros(len(choice)), single[choice == 1]])
        pairs = np.random.default_rng(0).permutation(len(gained) * len(lost))[:_MOST_NEIGHBOURS]
        moved = choice + gained[pairs // len(lost)] - lost[pairs % len(lost)]
        return np.asarray(moved[self.allows(moved)])


@dataclass(frozen=True)
class SelectionSupply(Supply):
    """For prices y >= 0, it is limits . y plus all that the switches can gain at those prices."""

    design: Selection
    lower: Array  # [node, switch] 1 where it is fixed on
    free: Array  # [node, switch]
    binding: Array  # [node, row] whether some choice in the box would break it

    def _received(self, U: Array) -> tuple[Array, Array]:
        """Return what each switch [node, switch] adds to |U^H H|^2, and the rest [node]."""
        design = self.design
        by_antenna = (abs(adjoint(U) @ design.channel) ** 2).sum(1)
        return by_antenna @ design.turns_on.T, by_antenna @ (design.switch < 0)

    def _profits(self, U: Array, prices: Array) -> tuple[Array, Array]:
        """Return each switch's profit [node, switch], and the supply with the free ones off."""
        received, always = self._received(U)
        profits = received - prices @ self.design.rows
        return profits, always + prices @ self.design.tolerated + (profits * self.lower).sum(1)

    def start(self, U: Array, proof: Array, smoothing: Array) -> Array:
        sizes = abs(self.design.rows).sum(1) + 1e-300
        return np.asarray(
            np.maximum(proof, shared_among(smoothing, self.binding) / sizes) * self.binding
        )

    def evaluate(self, U: Array, prices: Array, smoothing: Array) -> tuple[Array, Array]:
        profits, base = self._profits(U, prices)
        mu = shared_among(smoothing, self.free)
        fraction = _fraction_on(profits, mu)
        soft = profits * fraction + mu * np.log(4 * fraction * _fraction_on(-profits, mu))
        barrier = shared_among(smoothing, self.binding) * np.log(
            np.where(self.binding, prices, 1.0)
        )
        of_rows = (_ROOM * self.design.row_sizes * prices - barrier).sum(1)
        smooth = base + (soft * self.free).sum(1) + of_rows
        return smooth, base + (profits.clip(0) * self.free).sum(1)

    def relaxed(self, U: Array, prices: Array, smoothing: Array) -> tuple[Array, Array]:
        fraction = _fraction_on(self._profits(U, prices)[0], shared_among(smoothing, self.free))
        choice = np.where(self.free, fraction, self.lower)
        return self.design.gram(choice), choice

    def slopes(self, U: Array, prices: Array, smoothing: Array) -> Slopes:
        design = self.design
        profits, _ = self._profits(U, prices)
        mu = shared_among(smoothing, self.free)
        fraction, rest = _fraction_on(profits, mu), _fraction_on(-profits, mu)
        choice = np.where(self.free, fraction, self.lower)
        gram = design.gram(choice)
        inverse = self.binding / np.where(self.binding, prices, 1.0)
        pull = shared_among(smoothing, self.binding) * inverse
        slack = design.tolerated + _ROOM * design.row_sizes - choice @ design.rows.T
        gradient = (slack - pull) * self.binding
        if not self.free.any():
            return Slopes(gram, gradient)

        bend = self.free * (fraction * rest) ** 2 / (fraction**2 + rest**2) / mu
        bent_grams = bend[..., None] * design.grams
        used = np.flatnonzero(self.binding.any(0))

        def solve(columns: Array) -> Array:
            rows = design.rows[used]
            hessian = (rows * bend[:, None]) @ rows.T
            np.einsum("brr->br", hessian)[:] += (pull * inverse)[:, used]
            found = np.zeros(columns.shape)
            found[:, used] = solve_definite(hessian, columns[:, used], ~self.binding[:, used])
            return found

        in_y = design.grams.T @ bent_grams
        return Slopes(gram, gradient, in_y, -design.rows @ bent_grams, solve)

    def proof(self, prices: Array) -> Array:
        return prices

    def splits(self, U: Array, prices: Array, relaxed: Array) -> Splits:
        received, _ = self._received(U)
        worth = np.maximum(received, abs(prices @ self.design.rows))
        gain = _OF_FRACTION * worth * np.minimum(relaxed, 1 - relaxed)
        return Splits(np.where(self.free, gain, -np.inf), np.full(gain.shape, 0.5))

    def rounded(self, relaxed: Array) -> Array:
        """The switches go on from the largest fraction down, each unless that breaks a row."""
        design = self.design
        choice = self.lower.copy()
        nodes = np.arange(len(choice))
        used = choice @ design.rows.T
        for switch in np.argsort(-relaxed, axis=1).T:
            added = design.rows.T[switch]
            fits = self.free[nodes, switch] & (
                (added <= 0) | (used + added <= design.tolerated)
            ).all(1)
            choice[nodes[fits], switch[fits]] = 1.0
            used += added * fits[:, None]
        return choice

    def narrowed(self, U: Array, prices: Array, enough: Array) -> tuple[Array, Array]:
        """A switch that is set against its profit takes that profit's size off the supply."""
        profits, base = self._profits(U, prices)
        supply = base + (profits.clip(0) * self.free).sum(1)
        is_settled = self.free & (supply[:, None] - abs(profits) < enough[:, None])
        return 0.5 * (is_settled & (profits > 0)), 1 - 0.5 * (is_settled & (profits < 0))


def _fraction_on(profits: Array, smoothing: Array) -> Array:
    """Return the x between 0 and 1 that maximises profit x + smoothing log(x (1 - x))."""
    radius = np.hypot(profits, 2 * smoothing)
    excess = np.where(profits > 0, 4 * smoothing**2 / (radius + abs(profits)), radius - profits)
    return np.asarray(2 * smoothing / (2 * smoothing + excess))
