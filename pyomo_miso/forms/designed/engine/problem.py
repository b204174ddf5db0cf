"""The designed form, as arrays. docs/method.md derives its bound.

One transmitter sends each *stream* on one beam. The *design* is the hardware that shapes the
channel H, and a *choice* is one setting of it. With the beams as the columns of V, user k receives
the amplitudes in row k of A = H V, over a noise of 1. It wants one stream, and all others
interfere.

The objective is a sum of *rewards*, or else the power times a negative number. A reward is a
concave function of its *target*, which is an SINR that all its users reach. So a sum rate has one
reward for each user, and a max-min rate has one reward for all.

The axes of a box are the rewards' targets, then the phases of the `followers`' own amplitudes in
turns, and then the entries of a choice.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.design import TINY, Design
from pyomo_miso.functions import Function


class Point(NamedTuple):
    """Values for the unknowns of a problem."""

    beams: Array  # [antenna, stream]
    choice: Array  # [part of the design]


class Reward(NamedTuple):
    """weight f(g), for a target g between 0 and `top`."""

    function: type[Function]
    parameter: float
    weight: float
    top: float = np.inf


@dataclass(frozen=True)
class Problem:
    """Maximise constant + the rewards - price * power, with the power at most the budget.

    Either there are no rewards, or there is no price and the budget is finite. For its reward's
    target g, a user needs the SINR ((1 + g)^exponent - 1) / scale. That is g, but for a weighted
    minimum.
    """

    design: Design
    stream: Array  # [user] the one that it wants; each stream has a user
    floor: Array  # [user] its least SINR
    reward: Array  # [user] the one that it counts in, or -1 if it has only its floor
    scale: Array  # [user]
    exponent: Array  # [user] above 0 and at most 1
    rewards: tuple[Reward, ...]
    budget: float
    price: float = 0.0
    constant: float = 0.0

    @property
    def users(self) -> int:
        return len(self.stream)

    @cached_property
    def streams(self) -> int:
        return int(self.stream.max()) + 1

    @cached_property
    def wants(self) -> Array:
        """[user, stream] Whether it is the user's own stream."""
        return np.asarray(self.stream[:, None] == np.arange(self.streams))

    @cached_property
    def members(self) -> Array:
        """[reward, user] Whether the user counts in the reward."""
        return np.asarray(np.arange(len(self.rewards))[:, None] == self.reward)

    @cached_property
    def followers(self) -> Array:
        """The users who are not the first of their stream. The first's amplitude is made real."""
        return np.setdiff1d(np.arange(self.users), self.wants.argmax(0))

    @cached_property
    def least_power(self) -> float:
        """A lower bound on the power that meets the floors."""
        return float((self.floor / self.design.reach.clip(TINY)).max())

    @property
    def least_value(self) -> float:
        """A bound under this proves that there is no point, as it would break the budget."""
        return -np.inf if self.rewards else self.constant - self.price * self.budget

    @property
    def is_multicast(self) -> bool:
        """Whether some stream has several users, on a channel that has nothing to choose."""
        return bool(len(self.followers)) and not len(self.design.top)

    # The axes of a box.

    @property
    def target_axes(self) -> slice:
        return slice(len(self.rewards))

    @property
    def phase_axes(self) -> slice:
        return slice(len(self.rewards), len(self.rewards) + len(self.followers))

    @property
    def design_axes(self) -> slice:
        return slice(self.phase_axes.stop, None)

    @cached_property
    def root_top(self) -> Array:
        """[axis] The top of the box that holds every point. Its bottom is zero."""
        reached = self.targets(self.budget * self.design.reach * (1 + 10 * FEASIBILITY) + TINY**0.5)
        return np.concatenate([reached, np.ones(len(self.followers)), self.design.top])

    # Evaluation. Leading axes [...] stand for several points.

    def needed(self, targets: Array) -> Array:
        """Return the SINRs [..., user] that `targets` [..., reward] ask for, without the floors."""
        return np.asarray(np.expm1(self.exponent * np.log1p(targets @ self.members)) / self.scale)

    def targets(self, sinr: Array) -> Array:
        """Return the highest targets [..., reward] that the SINRs [..., user] reach."""
        logs = np.log1p(self.scale * sinr) / self.exponent
        least = np.expm1(np.where(self.members, logs[..., None, :], np.inf).min(-1))
        return np.asarray(np.minimum(least, [reward.top for reward in self.rewards]))

    def worth(self, targets: Array) -> Array:
        """Return the rewards' values [..., reward] at these targets."""
        found = np.empty(targets.shape)
        for j, (function, parameter, weight, _) in enumerate(self.rewards):
            found[..., j] = weight * function.value(targets[..., j], parameter)
        return found

    def slopes(self, targets: Array) -> Array:
        """Return the rewards' derivatives [..., reward] at these targets."""
        found = np.empty(targets.shape)
        for j, (function, parameter, weight, _) in enumerate(self.rewards):
            found[..., j] = weight * function.slopes(targets[..., j], parameter)[0]
        return found

    def received(self, amplitudes: Array) -> tuple[Array, Array]:
        """Return each user's own amplitude, and its noise plus interference, as [..., user]."""
        own = (amplitudes * self.wants).sum(-1)
        return own, 1 + (abs(amplitudes) ** 2 * ~self.wants).sum(-1)

    def sinr(self, amplitudes: Array) -> Array:
        """Return the SINRs [..., user] for amplitudes [..., user, stream]."""
        own, base = self.received(amplitudes)
        return np.asarray(abs(own) ** 2 / base)

    def amplitudes(self, point: Point) -> Array:
        """Return the amplitudes [user, stream] at a point."""
        return np.asarray(self.design.channels(point.choice) @ point.beams)

    def value(self, point: Point) -> float:
        """Return the objective at a point, or -inf if that is infeasible."""
        return float(self.values(self.amplitudes(point), power_of(point.beams), point.choice))

    def values(self, amplitudes: Array, power: Array | float, choice: Array) -> Array:
        """Do the same for points [...] with these amplitudes, powers and choices."""
        sinr = self.sinr(amplitudes)
        meets_floors = (sinr >= self.floor * (1 - FEASIBILITY)).all(-1)
        is_feasible = meets_floors & (power <= self.budget * (1 + FEASIBILITY))
        value = self.constant + self.worth(self.targets(sinr)).sum(-1) - self.price * power
        return np.where(is_feasible & self.design.allows(choice) & ~np.isnan(value), value, -np.inf)


def power_of(beams: Array) -> float:
    """Return the transmit power of some beams."""
    return float(np.vdot(beams, beams).real)
