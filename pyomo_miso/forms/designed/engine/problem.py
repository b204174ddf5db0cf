"""The designed form, as arrays. docs/method.md derives its bound.

Each *stream* is sent on one beam, from one of the *sites*. The *design* is the hardware that shapes
the channel H of each site, and a *choice* is one setting of it. A receiver gets the amplitude
H[site] @ beam from each stream, over a noise of 1. The first receivers are the users. Each wants
one stream, and all others interfere. The other receivers are the listeners of rows.py.

A *reward* is a concave function of its *target*, which is an SINR that all its users reach. So a
sum rate has one reward for each user, and a max-min rate has one reward for all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.designs.design import Design
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST, Rows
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
    """Maximise (constant + the rewards - the usage of COST) / the denominator, under the limits.

    The denominator is the usage of the row CONSUMED less its limit. Unless it is the constant 1,
    the problem `is_ratio`. It then has no cost, its constant and its rewards are never negative,
    the weights of CONSUMED are not negative, and the limit of that row is negative.

    Either the limits bound the power of each stream, or there are no rewards and the cost grows
    with the power in every direction. For its reward's target g, a user needs the SINR
    ((1 + g)^exponent - 1) / scale. That is g, but for a weighted minimum.
    """

    design: Design
    site: Array  # [stream] the one that sends it
    stream: Array  # [user] the one that it wants; a radar's streams are wanted by nobody
    floor: Array  # [user] its least SINR
    reward: Array  # [user] the one that it counts in, or -1 if it has only its floor
    scale: Array  # [user]
    exponent: Array  # [user] above 0 and at most 1
    rewards: tuple[Reward, ...]
    rows: Rows
    constant: float = 0.0

    @property
    def users(self) -> int:
        return len(self.stream)

    @property
    def streams(self) -> int:
        return len(self.site)

    @cached_property
    def wants(self) -> Array:
        """[user, stream] Whether it is the user's own stream."""
        return np.asarray(self.stream[:, None] == np.arange(self.streams))

    @cached_property
    def sends(self) -> Array:
        """[site, stream] Whether it is the stream's own site."""
        return np.asarray(np.arange(self.design.shape[0])[:, None] == self.site)

    @cached_property
    def members(self) -> Array:
        """[reward, user] Whether the user counts in the reward."""
        return np.asarray(np.arange(len(self.rewards))[:, None] == self.reward)

    @cached_property
    def followers(self) -> Array:
        """The users who are not the first of their stream. The first's amplitude is made real."""
        return np.setdiff1d(np.arange(self.users), np.unique(self.stream, return_index=True)[1])

    @cached_property
    def is_ratio(self) -> bool:
        return bool(self.rows.limit[CONSUMED] != -1 or self.rows.weights_of(CONSUMED).any())

    # Evaluation. Leading axes [...] stand for several points.

    def needed(self, targets: Array) -> Array:
        """Return the SINRs [..., user] that `targets` [..., reward] ask for, without the floors."""
        return np.asarray(np.expm1(self.exponent * np.log1p(targets @ self.members)) / self.scale)

    def reached(self, sinr: Array) -> Array:
        """Return the highest target [..., user] that each SINR allows. It undoes `needed`."""
        with np.errstate(over="ignore"):
            return np.asarray(np.expm1(np.log1p(self.scale * sinr) / self.exponent))

    def targets(self, sinr: Array) -> Array:
        """Return the highest targets [..., reward] that the SINRs [..., user] reach."""
        least = np.where(self.members, self.reached(sinr)[..., None, :], np.inf).min(-1)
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
        of_users = amplitudes[..., : self.users, :]
        own = (of_users * self.wants).sum(-1)
        return own, 1 + (abs(of_users) ** 2 * ~self.wants).sum(-1)

    def sinr(self, amplitudes: Array) -> Array:
        """Return the SINRs [..., user] for amplitudes [..., receiver, stream]."""
        own, base = self.received(amplitudes)
        return np.asarray(abs(own) ** 2 / base)

    def sent(self, point: Point) -> Array:
        """Return the beams [..., antenna, stream] that the hardware sends at a point."""
        return self.design.sent(point.choice, point.beams, self.site)

    def amplitudes(self, point: Point) -> Array:
        """Return the amplitudes [..., receiver, stream] at a point."""
        return self.through(self.design.channels(point.choice), self.sent(point))

    def through(self, channels: Array, beams: Array) -> Array:
        """Return what each stream's beam gives [..., receiver, stream] over its site's channel."""
        by_site = channels @ beams[..., None, :, :]
        if channels.shape[-3] == 1:
            return np.asarray(by_site[..., 0, :, :])
        return np.asarray(by_site.swapaxes(-3, -2)[..., self.site, np.arange(self.streams)])

    def objective(self, targets: Array, usage: Array) -> Array:
        """Return the objective [...] for some targets [..., reward] and usages [..., row]."""
        numerator = self.constant + self.worth(targets).sum(-1) - usage[..., COST]
        return np.asarray(numerator / (usage[..., CONSUMED] - self.rows.limit[CONSUMED]))

    def value(self, point: Point) -> float:
        """Return the objective at a point, or -inf if that is infeasible."""
        return float(self.values(point))

    def values(self, points: Point) -> Array:
        """Do the same for points whose two arrays have the same leading axes."""
        channels, beams = self.design.channels(points.choice), self.sent(points)
        amplitudes = self.through(channels, beams)
        sinr = self.sinr(amplitudes)
        switches = self.design.switches(points.choice)
        gains = (abs(channels[..., self.site, self.users :, :]) ** 2).sum(-1).swapaxes(-1, -2)
        usage, sizes = self.rows.usage(beams, amplitudes[..., self.users :, :], switches, gains)
        value = self.objective(self.targets(sinr), usage)
        is_feasible = (sinr >= self.floor * (1 - FEASIBILITY)).all(-1)
        is_feasible &= self.rows.hold(usage, sizes) & self.design.allows(points.choice)
        return np.where(is_feasible & ~np.isnan(value), value, -np.inf)
