"""Find good points of a designed problem, and keep the best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.points.beams import Steering
from pyomo_miso.forms.designed.engine.points.criteria import Criteria
from pyomo_miso.forms.designed.engine.points.local import Climbers, climbed, repaired
from pyomo_miso.forms.designed.engine.points.neighbours import among_neighbours
from pyomo_miso.forms.designed.engine.points.powers import rescaled
from pyomo_miso.forms.designed.engine.points.starts import Starts, asks_of_switches
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.search.nodes import Incumbent

_MANY_STARTS, _FEW_STARTS = 32, 8
_RACE, _RACE_BEFORE_ROUNDING = ((2, 8), (3, 3), (3, 3)), ((2, 8), (3, 8))
"""Each stage of a race is (the rounds that the points climb, how many of the best go on)."""
_RACE_OF_SWITCHES = (4, 8), (3, 3), (3, 3)
"""Beside a row that asks for power, the first merits flatter the points that still miss it."""
_RACE_NUMBERS = 3e5
"""Fewer start, if one step of theirs would take more than about so many products."""
_GENERATIONS = 4
_FINALISTS = 8
_POLISHES, _ROUNDS = 10, 2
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
        self._criteria = Criteria(problem)
        self._most_power = most_power
        self._race = _RACE_BEFORE_ROUNDING if design.has_levels else _RACE
        if asks_of_switches(problem):
            self._race = _RACE_OF_SWITCHES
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
        """Let some first points race, put the best on the phase levels, and finish them."""
        design = self._problem.design
        starts = Starts(self._problem, self._most_power)
        first = starts.first(1)
        self.offer(Point(first.beams[0], first.choice[0]))
        self.incumbent.offer(*self._judged(Point(0 * first.beams[0], first.choice[0])))
        if clock.is_over():
            return
        best = self._bred(starts, design.chart(first.choice, relaxed=True).size)
        if design.has_levels:
            best = climbed(self._criteria, best.moved_to(starts.rounded(best.points)), 1)
        is_discrete = design.has_levels or design.switches(first.choice).size
        best = best.best(_FINALISTS if is_discrete else 1)
        for k in range(len(best.merit)):
            if not (k and clock.is_over()):
                self._descend(best.take(np.array([k])), is_thorough=design.has_levels or not k)

    @np.errstate(all="ignore")
    def improve(self, point: Point) -> None:
        """Offer the end of a local search from this point, in its beams and in its choice."""
        self.offer(point)
        if 0 < np.linalg.norm(point.beams) < np.inf and not clock.is_over():
            beams, choice = self._searched(point)
            self._descend(Climbers.at(self._criteria, Point(beams[None], choice[None])))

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

    def _bred(self, starts: Starts, moving: int) -> Climbers:
        """Return the best points of some races. `moving` is the number of the design's unknowns.

        Variations of the winners run a second race if the design moves and the first race ended at
        several optima, or if the best point has a stream off. More races follow while it has one
        off and they gain.
        """
        problem = self._problem
        is_rugged = moving or len(problem.followers) or (problem.rows.on_powers < 0).any()
        affordable = _RACE_NUMBERS / np.prod(problem.design.shape) / (moving + 1)
        count = int(np.clip(affordable, 1, _MANY_STARTS if is_rugged else _FEW_STARTS))
        best = self._raced(starts.first(count))
        is_doubtful = moving > 0 and len(best.merit) > 1
        for _ in range(_GENERATIONS):
            if clock.is_over() or not is_doubtful and starts.streams_on(best.points)[0].all():
                break
            enough = best.merit[0] + _LEAST_GAIN * best.size[0]
            best = best.joined(self._raced(starts.like(best.points, count))).best(self._race[-1][1])
            if not (is_doubtful or best.merit[0] > enough):
                break
            is_doubtful = False
        return best

    def _raced(self, points: Point) -> Climbers:
        """Return the few that climb highest from these points, with no regard to phase levels."""
        climbers = Climbers.at(self._criteria, points)
        for rounds, kept in self._race:
            climbers = climbed(self._criteria, climbers, rounds, relaxed=True).best(kept)
            if climbers.is_done.all():
                break
        return climbers

    def _best_of(self, points: Point, amplitudes: Array) -> Found:
        """Return the point that looks best with other powers, repaired if it needs that."""
        beams, values = rescaled(self._problem, points, amplitudes)
        k = np.where(self._problem.design.allows(points.choice), values, -np.inf).argmax()
        best = self._judged(Point(beams[k], points.choice[k]))
        if best.value == -np.inf and np.isfinite(beams[k]).all() and not clock.is_overdue():
            with clock.last_call():
                repair = repaired(self._criteria, Point(beams[k], points.choice[k]))
            best = _better(best, self._judged(repair))
        return best

    def _descend(self, climber: Climbers, is_thorough: bool = False) -> None:
        """Let one point climb and move to neighbouring choices in turn, and finish it."""
        criteria = self._criteria
        climber = climbed(criteria, climber, _ROUNDS)
        for _ in range(_MOST_DESCENTS):
            moved = among_neighbours(criteria, climber, is_thorough)
            if moved is None:
                break
            moved = climbed(criteria, moved, _ROUNDS)
            if moved.merit[0] <= climber.merit[0] and not clock.is_over():
                break
            climber = moved
        self._finish(climber)

    def _finish(self, climber: Climbers) -> None:
        """Climb to a local optimum and offer it, unless it stays far behind the incumbent."""
        for _ in range(_POLISHES):
            if climber.is_done[0] or clock.is_over():
                break
            before, climber = climber.merit[0], climbed(self._criteria, climber, 2 * _ROUNDS)
            change = abs(climber.merit[0] - before)
            if climber.merit[0] + _HOPE * change < self.incumbent.value:
                return
            if not change > _LEAST_GAIN * climber.size[0]:
                break
        point = climber.point
        if not clock.is_over() and np.isfinite(point.beams).all():
            if climber.merit[0] + _LEAST_GAIN * climber.size[0] < self.incumbent.value:
                return
            found = self._judged(repaired(self._criteria, point, climber.prices[0] > 0))
            self.incumbent.offer(*found)
            if found.value > -np.inf:
                return
        self.offer(point)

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
