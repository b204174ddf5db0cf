"""The local method: an augmented Lagrangian for several points at once, and a repair of one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.points.ascent import Ascent
from pyomo_miso.forms.designed.engine.points.criteria import Criteria
from pyomo_miso.forms.designed.engine.points.smooth import Smooth
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.search.local import least_step

_STEPS = 10
"""The prices change after at most so many steps."""
_STIFFNESS, _MOST_STIFFNESS = 3.0, 300.0
_STRAIGHT = 2.0
"""Beyond a rise of so many sizes, the objective counts by its logarithm."""
_HIGHEST_PRICE = 1e6
_UNSETTLED, _UNSETTLED_ROUND = 0.05, 0.25
"""A change of the prices is this part of a round, if it moves half the merits by so much."""
_FARTHEST = 3.0
"""The unknowns are chosen anew once they have moved so far, or the prices have grown so much."""
_ACCURACY = 1e-8
_SAME, _FAR_BEHIND = 1e-4, 0.3
"""Merits differ by these parts of the objective's size."""
_REPAIRS = 12
_EXACT = 1e-13


class Climbers(NamedTuple):
    """Some points on their way up. They may still miss the constraints a little."""

    points: Point  # with the leading axis [point]
    prices: Array  # [point, constraint] of the slacks, in units of `size`
    stiffness: Array  # [point, constraint] a penalty's curvature over its price
    size: Array  # [point] of the objective
    merit: Array  # [point] about the value that each has, once it meets the constraints
    is_done: Array  # [point] whether it is at a local optimum

    @classmethod
    def at(cls, criteria: Criteria, points: Point) -> "Climbers":
        """Return climbers that know nothing yet."""
        count = len(points.beams)
        prices = np.tile(criteria.first_prices, (count, 1))
        unknown = np.full(count, -np.inf)
        stiffness = np.full(prices.shape, _STIFFNESS)
        return cls(points, prices, stiffness, np.ones(count), unknown, np.zeros(count, dtype=bool))

    @property
    def point(self) -> Point:
        """That of the first."""
        return Point(self.points.beams[0], self.points.choice[0])

    def take(self, chosen: Array) -> "Climbers":
        """Return some of them."""
        points = Point(self.points.beams[chosen], self.points.choice[chosen])
        return Climbers(points, *(own[chosen] for own in self[1:]))

    def best(self, count: int) -> "Climbers":
        """Return the best, and the next ones that are not far behind and have other merits."""
        ranked = self.take(np.argsort(-self.merit, kind="stable"))
        behind = (ranked.merit[0] - ranked.merit) / ranked.size[0]
        is_kept = np.append(True, (np.diff(behind) > _SAME) & (behind[1:] < _FAR_BEHIND))
        return ranked.take(np.flatnonzero(is_kept)[:count])

    def joined(self, others: "Climbers") -> "Climbers":
        """Return these and the others."""
        points = Point(*map(np.concatenate, zip(self.points, others.points, strict=True)))
        return Climbers(points, *map(np.concatenate, zip(self[1:], others[1:], strict=True)))

    def moved_to(self, points: Point) -> "Climbers":
        """Return climbers at other points, with the prices of the first."""
        return self.take(np.zeros(len(points.beams), dtype=int))._replace(points=points)


class Lagrangian:
    """What the augmented Lagrangian adds to the objective: the slacks' prices, less penalties."""

    def __init__(self, criteria: Criteria, prices: Array, stiffness: Array) -> None:
        self.prices, self.stiffness = prices, stiffness
        self._least = np.where(criteria.is_equation, -np.inf, 0.0)
        self.penalty = stiffness * np.maximum(abs(prices), criteria.first_prices)

    def at(self, slacks: Array) -> tuple[Array, Array]:
        """Return that sum [point], and its slopes in the slacks: the next prices."""
        paid = np.maximum(self.prices - self.penalty * slacks, self._least)
        return ((self.prices**2 - paid**2) / (2 * self.penalty)).sum(1), paid


def climbed(
    criteria: Criteria, climbers: Climbers, rounds: float, relaxed: bool = False
) -> Climbers:
    """Return the climbers after so many rounds, or fewer if all are done.

    A round is some steps and a change of the prices. It counts less while those are unsettled.
    """
    while rounds and not clock.is_over():
        climbers, rounds = _in_one_chart(criteria, climbers, rounds, relaxed)
    return climbers


def _in_one_chart(
    criteria: Criteria, climbers: Climbers, rounds: float, relaxed: bool
) -> tuple[Climbers, float]:
    """Climb for as long as one `Smooth` suits the points. Also return the rounds that are left."""
    smooth = Smooth(criteria, climbers.points, relaxed)
    ascent, first = Ascent(smooth.start), smooth.at(smooth.start).value
    lagrangian = Lagrangian(criteria, climbers.prices, climbers.stiffness)
    missed, unsettled = np.full(climbers.prices.shape, np.inf), np.zeros(len(first))
    while True:
        objective = partial(_augmented, smooth, lagrangian, first)
        is_stationary = ascent.run(objective, _STEPS, np.maximum(_ACCURACY, 1e-3 * unsettled))
        at = smooth.at(ascent.x)
        added, paid = lagrangian.at(at.slacks)
        before, missed = missed, abs(paid - lagrangian.prices) / lagrangian.penalty
        was_settled = unsettled < 1e3 * _ACCURACY
        unsettled = (lagrangian.penalty * missed**2).sum(1)
        is_done = is_stationary & was_settled & (unsettled < _ACCURACY)
        prices, stiffness = _repriced(paid, lagrangian.stiffness, missed, before, is_stationary)
        rounds -= 1 if (unsettled < _UNSETTLED).mean() > 0.5 else _UNSETTLED_ROUND
        rounds = 0 if is_done.all() else max(rounds, 0)
        has_left = _has_left(climbers, smooth, ascent.x, at.value - first, prices)
        if not rounds or has_left or clock.is_over():
            merit = np.nan_to_num(at.value + smooth.size * added, nan=-np.inf, neginf=-np.inf)
            return Climbers(at.points, prices, stiffness, smooth.size, merit, is_done), rounds
        lagrangian = Lagrangian(criteria, prices, stiffness)


def _augmented(
    smooth: Smooth, lagrangian: Lagrangian, first: Array, x: Array
) -> tuple[Array, Array]:
    """Return the augmented Lagrangian and its gradient. The objective was `first` at the start."""
    at = smooth.at(x)
    added, paid = lagrangian.at(at.slacks)
    # An objective that is linear in the powers would outgrow a penalty on their logarithms.
    rise = (at.value - first) / (_STRAIGHT * smooth.size)
    slope = 1 / (np.hypot(1, rise) * smooth.size)
    return _STRAIGHT * np.arcsinh(rise) + added, at.pull(slope, paid)


def _repriced(
    paid: Array, stiffness: Array, missed: Array, before: Array, is_stationary: Array
) -> tuple[Array, Array]:
    """Return the next prices and stiffness. That doubles where a miss has not halved."""
    is_slow = (missed > before / 2) & (missed > np.where(is_stationary, 1e-5, 3e-2)[:, None])
    prices = paid.clip(-_HIGHEST_PRICE, _HIGHEST_PRICE)
    return prices, np.minimum(stiffness * (1 + is_slow), _MOST_STIFFNESS)


def _has_left(start: Climbers, smooth: Smooth, x: Array, rise: Array, prices: Array) -> bool:
    """Return whether some point's unknowns, objective or prices are now far from the `start`."""
    streams = start.points.beams.shape[2]
    is_far = ((x - smooth.start) ** 2).sum(1) > _FARTHEST**2 * streams
    is_far |= abs(rise) > _STRAIGHT * smooth.size
    is_far |= abs(prices).sum(1) > _FARTHEST * (1 + abs(start.prices).sum(1))
    return bool(is_far.any())


def repaired(criteria: Criteria, point: Point, is_tight: Array | bool = False) -> Point:
    """Return a point nearby that meets the constraints, if Newton's method finds one.

    The constraints that it has missed get the slack 0, as do those [constraint] that `is_tight`.
    """
    smooth = Smooth(criteria, Point(point.beams[None], point.choice[None]))
    x, is_held, worst = smooth.start, criteria.is_equation | is_tight, np.inf
    for _ in range(_REPAIRS):
        at = smooth.at(x)
        slacks = at.slacks[0]
        is_missed = criteria.is_equation | (slacks < 0)
        before, worst = worst, abs(slacks[is_held | is_missed]).max(initial=0.0)
        if not _EXACT < worst < np.inf or clock.is_over():
            break
        # Constraints that cannot all be tight need only hold.
        is_held = is_missed | is_held & (worst < before / 2 or slacks < 1e-6 * worst)
        held = np.eye(len(slacks))[is_held]
        if not len(held):
            break
        step = least_step(at.pull(np.zeros(len(held)), held), -slacks[is_held])
        x = x + step / max(1.0, float(np.linalg.norm(step)))
    return Point(at.points.beams[0], at.points.choice[0])
