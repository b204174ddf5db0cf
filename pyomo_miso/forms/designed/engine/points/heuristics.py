"""Find good points of a designed problem, and keep the best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.points.beams import Steering
from pyomo_miso.forms.designed.engine.points.goals import Goals
from pyomo_miso.forms.designed.engine.points.local import Climbers, climbed, repaired
from pyomo_miso.forms.designed.engine.points.neighbours import among_neighbours
from pyomo_miso.forms.designed.engine.points.powers import rescaled
from pyomo_miso.forms.designed.engine.points.starts import Starts
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.search.nodes import Incumbent

_RACE = (32, 2), (8, 3), (3, 3)
"""Up to so many points climb for so many rounds, and then the best of them go on."""
_RACE_NUMBERS = 3e5
"""Fewer start, if one step of theirs would take more than about so many products."""
_FEW_STARTS = 8
_GENERATIONS = 4
_FINALISTS = 6
_POLISHES, _ROUNDS = 10, 4
_LEAST_GAIN = 1e-5
"""A polish that gains less than this part of the objective's size is the last."""
_HOPE = 4
"""A polish is given up if so many times its last gain would not reach the incumbent."""
_MOST_DESCENTS = 20


class Found(NamedTuple):
    """A point with its value, which is -inf if it is infeasible."""

    value: float
    point: Point


class Heuristics:
    """The local searches. They return soon after the time is over."""

    def __init__(self, problem: Problem, most_power: Array) -> None:
        """`most_power` [stream] bounds each beam's power, and is inf without a limit."""
        self._given = problem
        design = problem.design
        if isinstance(design, Network) and design.sends_any(problem.streams):
            problem = replace(problem, design=Selection.fixed(design.channel))
        self._problem = problem
        self._goals = Goals(problem)
        self._most_power = most_power
        self.incumbent = Incumbent[Point]()

    @np.errstate(all="ignore")
    def offer(self, point: Point) -> Found:
        """Offer a point as it is, rescaled and repaired, and return the best of those."""
        best = self._judged(point)
        if np.isfinite(point.beams).all():
            point = self._searched(point)
            points = Point(self._problem.sent(point)[None], point.choice[None])
            best = _better(best, self._best_of(points, self._problem.amplitudes(points)))
        self.incumbent.offer(*best)
        return best

    @np.errstate(all="ignore")
    def start(self) -> None:
        """Let some first points race, then others that are like the best, and finish the best."""
        problem, design = self._problem, self._problem.design
        starts = Starts(problem, self._most_power)
        first = starts.first(1)
        self.offer(Point(first.beams[0], first.choice[0]))
        moving = design.chart(first.choice, relaxed=True).size
        is_rugged = moving or len(problem.followers) or (problem.rows.on_powers < 0).any()
        most = _RACE[0][0] if is_rugged else _FEW_STARTS
        count = int(np.clip(_RACE_NUMBERS / np.prod(design.shape) / (moving + 1), 1, most))
        best = self._raced(starts.first(count) if count > 1 else first)
        for generation in range(_GENERATIONS):
            is_doubtful = not generation and moving and len(best.distinct(2).merit) > 1
            if clock.is_over() or not is_doubtful and starts.streams_on(best.points)[0].all():
                break
            before, others = best.merit[0], self._raced(starts.like(best.points, count))
            best = best.joined(others).distinct(_RACE[-1][0])
            if generation and not best.merit[0] > before + _LEAST_GAIN * best.size[0]:
                break
        if design.has_levels:
            best = climbed(self._goals, best.moved_to(starts.rounded(best.points)), 1)
        is_discrete = design.has_levels or design.switches(first.choice).size
        best = best.distinct(_FINALISTS if is_discrete else 1)
        for k in range(len(best.merit)):
            if not (k and clock.is_over()):
                self._descend(best.take(np.array([k])))

    @np.errstate(all="ignore")
    def improve(self, point: Point) -> None:
        """Offer the end of a local search from this point, in its beams and in its choice."""
        self.offer(point)
        if 0 < np.linalg.norm(point.beams) < np.inf and not clock.is_over():
            beams, choice = self._searched(point)
            self._descend(Climbers.at(self._goals, Point(beams[None], choice[None])))

    @np.errstate(all="ignore")
    def best_on(self, choices: Array, amplitudes: Array, beams: Array) -> Found:
        """Return the best point that some relaxations suggest.

        Args:
            choices: [point, part] Their rounded choices. For a network they have no parts.
            amplitudes: [point, receiver, stream] The relaxations' own.
            beams: [point, antenna, stream] Those that the relaxations' prices give at the choices.
        """
        problem = self._problem
        beams = np.where(np.isfinite(beams), beams, 0.0)
        if isinstance(problem.design, Network):
            choices = problem.design.fitted(beams)
        steering = Steering(problem, problem.design.usable(choices))
        beams = steering.towards(np.nan_to_num(amplitudes), problem.sent(Point(beams, choices)))
        return self._best_of(Point(beams, choices), problem.through(steering.channels, beams))

    def _raced(self, points: Point) -> Climbers:
        """Return the few that climb highest from these points, with no regard to phase levels."""
        climbers = Climbers.at(self._goals, points)
        for most, rounds in _RACE:
            climbers = climbed(self._goals, climbers.best(most), rounds, relaxed=True)
            if climbers.is_done.all():
                break
        return climbers.best(most)

    def _best_of(self, points: Point, amplitudes: Array) -> Found:
        """Return the point that looks best with other powers, repaired if it needs that."""
        beams, values = rescaled(self._problem, points, amplitudes)
        k = np.where(self._problem.design.allows(points.choice), values, -np.inf).argmax()
        best = self._judged(Point(beams[k], points.choice[k]))
        if best.value == -np.inf and np.isfinite(beams[k]).all() and not clock.is_overdue():
            repair = repaired(self._goals, Point(beams[k], points.choice[k]))
            best = _better(best, self._judged(repair))
        return best

    def _descend(self, climber: Climbers) -> None:
        """Polish one point and move to better neighbouring choices in turn, while that gains."""
        best = -np.inf
        for turn in range(_MOST_DESCENTS):
            climber, value = self._polished(climber)
            if turn and value <= best > -np.inf or clock.is_over():
                return
            best, moved = value, among_neighbours(self._goals, climber)
            if moved is None:
                return
            climber = moved

    def _polished(self, climber: Climbers) -> tuple[Climbers, float]:
        """Climb to a local optimum, and offer it. Also return its value."""
        before = np.inf
        for _ in range(_POLISHES):
            climber = climbed(self._goals, climber, _ROUNDS)
            merit, size = climber.merit[0], climber.size[0]
            change, before = abs(merit - before), merit
            is_hopeless = merit + _HOPE * change < self.incumbent.value
            if climber.is_done[0] or is_hopeless or not change > _LEAST_GAIN * size:
                break
        beams, choices = climber.points
        point = Point(beams[0], choices[0])
        if not np.isfinite(beams).all():
            return climber, -np.inf
        found = self._judged(repaired(self._goals, point, climber.prices[0] > 0))
        if found.value == -np.inf:
            found = self.offer(point)
        self.incumbent.offer(*found)
        return climber, found.value

    def _searched(self, point: Point) -> Point:
        """Return it as a point of the searched problem, which is digital if that loses nothing."""
        is_own = self._given is self._problem or not len(point.choice)
        return point if is_own else Point(self._given.sent(point), np.zeros(0))

    def _judged(self, point: Point) -> Found:
        """Return a point of the given problem, with its value."""
        design = self._given.design
        if isinstance(design, Network) and not len(point.choice):
            point = Point(point.beams, design.fitted(np.nan_to_num(point.beams)[None])[0])
        return Found(self._given.value(point), point)


def _better(first: Found, second: Found) -> Found:
    return second if second.value > first.value else first
