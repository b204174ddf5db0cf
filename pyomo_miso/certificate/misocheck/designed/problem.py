"""The problem that a certificate of the designed form is about.

    maximise    (constant + sum over the rewards of weight f(target) - cost) / denominator
    subject to  each limit on a usage, and each user's SINR >= its floor,

over the *beams* [antenna, stream] and a *choice*, which sets the channel H of each *site*. The
receivers get the amplitudes H[site] @ beam from a stream. The first of them are the users, with a
noise of 1, for whom all streams but their own interfere. The others are *listeners*. A reward's
*target* is the largest g <= top at which each of its users has the SINR that it *needs* for g.

A choice is the coefficients of some panels, or the switches of some antennas, or the phases between
some chains and the antennas, or nothing at all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..functions import Functions
from ..rounding import HUGE, TINY, Array
from ..sizes import NUMBERS_PER_OBJECT, need_room
from ..verdict import need
from .panels import MOST_LEVELS, Panel, check_panel

CONCAVE = ("sinr", "rate", "mse", "utility", "fair rate")
ROW_TOLERANCE = 1e-9
"""A row on the switches may be missed by this part of its least coefficient: 0.1 + 0.2 <= 0.3."""
COST, CONSUMED = 0, 1
"""The cost is the usage of the first row. The denominator is that of the second, less its limit."""
LIMITS = slice(2, None)


@dataclass(frozen=True)
class Rows:
    """A row's *usage* is a weighted sum of the powers that the streams put on the antennas, along
    the *probes* and at the listeners, and of the switches.
    """

    names: list[str]  # [row]
    on_antennas: Array  # [row, stream, antenna]
    probes: Array  # [probe, antenna] the power along one is |probe @ beam|^2
    on_probes: Array  # [row, stream, probe]
    on_listeners: Array  # [row, stream, listener]
    on_switches: Array  # [row, switch]
    limit: Array  # [row]
    is_equation: Array  # [row]

    @cached_property
    def on_powers(self) -> Array:
        """[row, stream, power] The weights on the antennas, the probes and the listeners."""
        return np.concatenate([self.on_antennas, self.on_probes, self.on_listeners], axis=2)

    def is_used(self, row: int) -> bool:
        """Return whether a row has any weight."""
        return bool(self.on_powers[row].any() or self.on_switches[row].any())


@dataclass(frozen=True)
class Problem:
    paths: Array  # [1 + coefficient, site, receiver, antenna] H is the first, plus the multiples
    panels: tuple[Panel, ...]
    switch: Array  # [site, antenna] the one without which it cannot send, or -1
    switch_rows: Array  # [row, switch] a choice has to meet switch_rows @ choice <= switch_limits
    switch_limits: Array  # [row]
    chains: int  # unless it is 0, the beams are F @ w for a matrix F [antenna, chain] of phases
    chain_levels: int  # the levels of those phases, or 0 for any

    site: Array  # [stream] the one that sends it
    names: list[str]  # [user]
    stream: Array  # [user] its own
    floor: Array  # [user]
    reward: Array  # [user] the one that it counts in, or -1
    scale: Array  # [user] it needs the SINR ((1 + g)^exponent - 1) / scale
    exponent: Array  # [user]

    functions: Functions  # [reward]
    weight: Array  # [reward]
    top: Array  # [reward]
    rows: Rows
    constant: float
    sense: int  # -1 if the user's model minimises the negative of the objective

    @property
    def users(self) -> int:
        return len(self.stream)

    @property
    def antennas(self) -> int:
        return int(self.paths.shape[3])

    @property
    def switches(self) -> int:
        return int(self.switch_rows.shape[1])

    @property
    def is_ratio(self) -> bool:
        """Otherwise the denominator is 1."""
        return self.rows.is_used(CONSUMED) or self.rows.limit[CONSUMED] != -1

    @property
    def separate_panels(self) -> list[Panel]:
        """Those whose elements are not connected. Only they have axes."""
        return [panel for panel in self.panels if not panel.is_connected]

    def by_panel(self, numbers: Array) -> list[tuple[Panel, Array]]:
        """Return each panel with its part of an array [coefficient, ...]."""
        ends = np.cumsum([panel.size for panel in self.panels], dtype=int)
        return list(zip(self.panels, np.split(numbers, ends), strict=False))

    @cached_property
    def wants(self) -> Array:
        """[user, stream] Whether it is the user's own."""
        return np.asarray(self.stream[:, None] == np.arange(len(self.site)))

    @cached_property
    def members(self) -> Array:
        """[reward, user] Whether the user counts in the reward."""
        return np.asarray(np.arange(len(self.weight))[:, None] == self.reward)

    @cached_property
    def followers(self) -> Array:
        """The users who are not the first of their stream."""
        return np.setdiff1d(np.arange(self.users), np.unique(self.stream, return_index=True)[1])

    @cached_property
    def tolerated(self) -> Array:
        """[row] The limits on the switches, with their tolerance."""
        rows = self.switch_rows
        least = abs(rows).min(1, where=rows != 0, initial=HUGE)
        return np.asarray(self.switch_limits + ROW_TOLERANCE * least * rows.any(1))

    def needed(self, targets: Array) -> Array:
        """Return the SINRs [..., user] that `targets` [..., reward] need, without the floors."""
        return np.asarray(np.expm1(self.exponent * np.log1p(targets @ self.members)) / self.scale)

    def targets(self, sinr: Array) -> Array:
        """Return the targets [reward] that the SINRs [user] reach."""
        logs = np.log1p(self.scale * sinr) / self.exponent
        least = np.expm1(np.where(self.members, logs, np.inf).min(1))
        return np.asarray(np.minimum(least, self.top))


def check_assumptions(problem: Problem) -> None:
    """Reject a problem that is not of the kind that the lemmas are about."""
    need(problem.sense in (1, -1), "the sense is neither 1 nor -1")
    _check_hardware(problem)
    _check_users(problem)
    _check_rows(problem)
    for numbers in (
        problem.switch_rows,
        problem.switch_limits,
        problem.floor,
        problem.scale,
        problem.exponent,
        problem.functions.parameter,
        problem.weight,
        np.minimum(problem.top, HUGE),
        problem.rows.on_powers,
        problem.rows.on_switches,
        problem.rows.limit,
        problem.constant,
    ):
        sizes = np.abs(numbers)
        moderate = (sizes == 0) | (sizes >= TINY) & (sizes <= HUGE)
        need(moderate, "a coefficient or a bound is too small or too large")


def _check_hardware(problem: Problem) -> None:
    need(problem.paths.size > 0, "it has no channel")
    for panel in problem.panels:
        check_panel(panel)
    coefficients = sum(panel.size for panel in problem.panels)
    need(len(problem.paths) == 1 + coefficients, "its paths are not those of its surfaces")
    need(problem.chains >= 0, "the number of chains is negative")
    need(0 <= problem.chain_levels <= MOST_LEVELS, "the number of phase levels is out of range")
    kinds = problem.panels, problem.switches, problem.chains
    need(sum(map(bool, kinds)) <= 1, "it has more than one of surfaces, switches and chains")
    need((problem.switch >= -1) & (problem.switch < problem.switches), "an antenna has no switch")
    need((problem.site >= 0) & (problem.site < problem.paths.shape[1]), "a stream has no site")
    need_room(NUMBERS_PER_OBJECT * len(problem.switch_limits), "its rows")


def _check_users(problem: Problem) -> None:
    streams, receivers = len(problem.site), problem.paths.shape[2]
    need(problem.users > 0, "it has no user")
    channels = problem.paths.shape[1] * receivers
    need_room(NUMBERS_PER_OBJECT * max(streams, channels), "its streams and channels")
    need(receivers == problem.users + problem.rows.on_listeners.shape[2], "a receiver has no role")
    need_room(receivers * max(receivers, streams, len(problem.weight)), "its users and rewards")
    need((problem.stream >= 0) & (problem.stream < streams), "a user has no stream")
    need((problem.reward >= -1) & (problem.reward < len(problem.weight)), "a user has no reward")
    need(problem.members.any(1), "a reward has no user")
    need([name in CONCAVE for name in problem.functions.name], "a function is not concave")
    need(problem.functions.parameter >= 0, "a parameter is negative")
    need((problem.exponent > 0) & (problem.exponent <= 1), "an exponent is not within (0, 1]")
    need(problem.scale > 0, "a scale is not positive")
    need(problem.floor >= 0, "a floor is negative")
    need(problem.weight > 0, "the weight of a reward is not positive")
    need(problem.top >= 0, "a reward has a negative top")


def _check_rows(problem: Problem) -> None:
    rows = problem.rows
    need(len(rows.limit) > CONSUMED, "it has no objective")
    need_room(NUMBERS_PER_OBJECT * len(rows.limit), "its rows")
    need(rows.limit[COST] == 0, "its cost has a limit")
    need(~rows.is_equation[: LIMITS.start], "its objective is an equation")
    is_rising = (rows.on_powers[CONSUMED] >= 0).all() and (rows.on_switches[CONSUMED] >= 0).all()
    need(is_rising and rows.limit[CONSUMED] < 0, "its denominator may not be positive")
    need(rows.on_listeners >= 0, "the weight of a listener is negative")
    need(rows.on_listeners[rows.is_equation] == 0, "an equation has a listener")
