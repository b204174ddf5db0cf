"""The problem that a certificate of the designed form is about.

    maximise    constant + sum over the rewards of weight f(target) - price * power
    subject to  power <= budget, and each user's SINR >= its floor,

over the *beams* V [antenna, stream] and a *choice*, which sets the channel H. The power is |V|^2.
User k receives row k of H V over a noise of 1, and all streams but its own interfere. A reward's
*target* is the largest g <= top at which each of its users has the SINR that it *needs* for g.

A choice is the phases of a surface, or the switches of some antennas, or nothing at all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..functions import Functions
from ..rounding import EPS, HUGE, TINY, Array
from ..sizes import NUMBERS_PER_OBJECT, need_room
from ..solution import TOLERANCE
from ..verdict import need

CONCAVE = ("sinr", "rate", "mse", "utility", "fair rate")
ROW_TOLERANCE = 1e-9
"""A row on the switches may be missed by this part of its least coefficient: 0.1 + 0.2 <= 0.3."""


@dataclass(frozen=True)
class Point:
    beams: Array  # [antenna, stream]
    choice: Array  # [part] a phase in turns, the number of a phase level, or a switch's 0 or 1


@dataclass(frozen=True)
class Problem:
    paths: Array  # [1 + element, user, antenna] H is the first, plus each other times its phase
    phase_levels: int  # the number of equally spaced phases that an element can take, or 0 for any
    switch: Array  # [antenna] the one without which it cannot send, or -1
    rows: Array  # [row, switch] a choice has to meet rows @ choice <= limits
    limits: Array  # [row]

    names: list[str]  # [user]
    stream: Array  # [user] its own
    floor: Array  # [user]
    reward: Array  # [user] the one that it counts in, or -1
    scale: Array  # [user] it needs the SINR ((1 + g)^exponent - 1) / scale
    exponent: Array  # [user]

    functions: Functions  # [reward]
    weight: Array  # [reward]
    top: Array  # [reward]
    budget: float
    price: float
    constant: float
    sense: int  # -1 if the user's model minimises the negative of the objective

    @property
    def elements(self) -> int:
        return len(self.paths) - 1

    @property
    def switches(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def wants(self) -> Array:
        """[user, stream] Whether it is the user's own."""
        return np.asarray(self.stream[:, None] == np.arange(self.stream.max() + 1))

    @cached_property
    def members(self) -> Array:
        """[reward, user] Whether the user counts in the reward."""
        return np.asarray(np.arange(len(self.weight))[:, None] == self.reward)

    @cached_property
    def followers(self) -> Array:
        """The users who are not the first of their stream."""
        return np.setdiff1d(np.arange(len(self.stream)), self.wants.argmax(0))

    @property
    def is_multicast(self) -> bool:
        """Whether some stream has several users, on a channel that has nothing to choose."""
        return bool(len(self.followers)) and not (self.elements or self.switches)

    @cached_property
    def tolerated(self) -> Array:
        """[row] The limits with their tolerance."""
        least = abs(self.rows).min(1, where=self.rows != 0, initial=HUGE)
        return np.asarray(self.limits + ROW_TOLERANCE * least * self.rows.any(1))

    def needed(self, targets: Array) -> Array:
        """Return the SINRs [..., user] that `targets` [..., reward] need, without the floors."""
        return np.asarray(np.expm1(self.exponent * np.log1p(targets @ self.members)) / self.scale)

    def targets(self, sinr: Array) -> Array:
        """Return the targets [reward] that the SINRs [user] reach."""
        logs = np.log1p(self.scale * sinr) / self.exponent
        least = np.expm1(np.where(self.members, logs, np.inf).min(1))
        return np.asarray(np.minimum(least, self.top))

    def channel(self, choice: Array) -> Array:
        """Return H [user, antenna], in which an antenna that is off has a column of zeros."""
        if self.elements:
            phases = np.exp(2j * np.pi * choice / (self.phase_levels or 1))
            return np.asarray(self.paths[0] + np.tensordot(phases, self.paths[1:], 1))
        return np.asarray(self.paths[0] * np.append(choice, 1.0)[self.switch])


def check_assumptions(problem: Problem) -> None:
    """Reject a problem that is not of the kind that the lemmas are about."""
    need(problem.sense in (1, -1), "the sense is neither 1 nor -1")
    need(problem.paths.size > 0, "it has no channel")
    need(0 <= problem.phase_levels <= 2**20, "the number of phase levels is out of range")
    need(not (problem.elements and problem.switches), "it has both a surface and switches")
    need((problem.switch >= -1) & (problem.switch < problem.switches), "an antenna has no switch")
    users = len(problem.stream)
    need_room(users * max(users, len(problem.weight)), "its users and rewards")
    need_room(NUMBERS_PER_OBJECT * len(problem.limits), "its rows")
    need((problem.stream >= 0) & (problem.stream < users), "a user has no stream")
    need(problem.wants.any(0), "a stream has no user")
    need((problem.reward >= -1) & (problem.reward < len(problem.weight)), "a user has no reward")
    need(problem.members.any(1), "a reward has no user")
    need([name in CONCAVE for name in problem.functions.name], "a function is not concave")
    need(problem.functions.parameter >= 0, "a parameter is negative")
    need((problem.exponent > 0) & (problem.exponent <= 1), "an exponent is not within (0, 1]")
    need(problem.scale > 0, "a scale is not positive")
    need(problem.floor >= 0, "a floor is negative")
    need(problem.weight > 0, "the weight of a reward is not positive")
    need(problem.top >= 0, "a reward has a negative top")
    need(problem.budget >= 0, "the budget is negative")
    if len(problem.weight):
        need(problem.price == 0 and problem.budget < np.inf, "rewards need a budget and no price")
    need(problem.price >= 0, "the price of the power is negative")
    for numbers in (
        problem.rows,
        problem.limits,
        problem.floor,
        problem.scale,
        problem.exponent,
        problem.functions.parameter,
        problem.weight,
        np.minimum(problem.top, HUGE),
        [min(problem.budget, HUGE), problem.price, problem.constant],
    ):
        sizes = np.abs(numbers)
        moderate = (sizes == 0) | (sizes >= TINY) & (sizes <= HUGE)
        need(moderate, "a coefficient or a bound is too small or too large")


def check_point(problem: Problem, point: Point | None, claimed: float) -> None:
    """Reject the certificate unless its point is feasible and the objective there is `claimed`."""
    if point is None:
        need(claimed == -np.inf, "a value is claimed without a solution")
        return
    _check_choice(problem, point)
    power = (abs(point.beams) ** 2).sum()
    need(power <= problem.budget * (1 + TOLERANCE), "the solution breaks the limit on the power")
    sinr = _sinr(problem, point)
    need(sinr >= problem.floor * (1 - TOLERANCE), "the solution misses a floor")
    targets = problem.targets(sinr)
    terms = np.append(problem.weight * problem.functions.value(targets), -problem.price * power)
    need(np.isfinite(terms), "a utility has no value at the solution")
    value = problem.constant + terms.sum()
    # A logarithm near zero is as uncertain as its argument is.
    moves = problem.weight * (
        problem.functions.value(targets * (1 + TOLERANCE)) - problem.functions.value(targets)
    )
    tolerance = TOLERANCE * (abs(terms).sum() + abs(problem.constant)) + moves.sum()
    need(abs(value - claimed) <= tolerance, f"the solution is worth {problem.sense * value:.9g}")


def _check_choice(problem: Problem, point: Point) -> None:
    choice = point.choice
    switches = choice[problem.elements :]
    need(problem.rows @ switches <= problem.tolerated, "the solution breaks a row on the switches")
    if problem.elements:
        need((choice >= 0) & (choice <= (problem.phase_levels or 1)), "a phase is out of range")
        need(
            not problem.phase_levels or (choice == choice.round()).all(),
            "a phase is on no phase level",
        )
        return
    need((choice == 0) | (choice == 1), "a switch is neither 0 nor 1")
    is_off = np.append(choice, 1.0)[problem.switch] == 0
    need(point.beams[is_off] == 0, "the solution sends from an antenna that is off")


def _sinr(problem: Problem, point: Point) -> Array:
    """Return each user's SINR, with the rounding errors of its amplitudes counted against it."""
    paths, _, antennas = problem.paths.shape
    amplitudes = abs(problem.channel(point.choice) @ point.beams)
    error = (paths + antennas + 8) * EPS * (abs(problem.paths).sum(0) @ abs(point.beams))
    signal = np.maximum(amplitudes - error, 0.0)[problem.wants] ** 2
    return np.asarray(signal / (1 + ((amplitudes + error) ** 2 * ~problem.wants).sum(1)))
