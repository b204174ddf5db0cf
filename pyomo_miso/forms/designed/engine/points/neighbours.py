"""Move a point through the discrete choices, with beams that keep its amplitudes."""

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.points.beams import Steering
from pyomo_miso.forms.designed.engine.points.criteria import Criteria
from pyomo_miso.forms.designed.engine.points.local import Climbers, Lagrangian, climbed
from pyomo_miso.forms.designed.engine.problem import Point

_NUMBERS = 1e8
"""The channels of one batch of neighbours take about so many products."""
_FEWEST, _MOST = 8, 64
_TRIED = 8
_MOST_MOVES = 200
_LEAST_GAIN, _CLEAR_GAIN = 1e-7, 1e-4
"""These parts of the objective's size count as a gain: at once, and after a climb."""


def among_neighbours(criteria: Criteria, climber: Climbers, is_thorough: bool) -> Climbers | None:
    """Move one climber to its best neighbour while that raises its Lagrangian, if it ever does.

    If it `is_thorough` and no neighbour is better at once, the best few may climb a little first.
    """
    problem, design = criteria.problem, criteria.problem.design
    points = climber.points
    if clock.is_over() or not np.isfinite(points.beams).all():
        return None
    count = int(
        np.clip(_NUMBERS / np.prod([*design.shape, 1 + points.choice.size]), _FEWEST, _MOST)
    )
    lagrangian = Lagrangian(criteria, climber.prices, climber.stiffness)
    logarithms = criteria.logarithms(problem.sinr(problem.amplitudes(points)))

    def merits(points: Point, steering: Steering) -> Array:
        amplitudes = problem.through(steering.channels, points.beams)
        at_taps = np.hstack([points.beams, problem.rows.probes @ points.beams, amplitudes])
        targets = np.repeat(logarithms, len(at_taps), axis=0)
        standing = criteria.at(abs(at_taps) ** 2, targets, criteria.room(points.choice))
        found = standing.value / climber.size + lagrangian.at(standing.slacks)[0]
        return np.asarray(np.nan_to_num(found, nan=-np.inf))

    for _ in range(_MOST_MOVES):
        here = Steering(problem, design.usable(points.choice))
        amplitudes = problem.through(here.channels, points.beams)
        W = here.W_for(amplitudes)
        choices = design.neighbours(points.choice[0], W * problem.sends[:, None], count)
        if not len(choices) or clock.is_over():
            break
        there = Steering(problem, design.usable(choices))
        unheard = problem.sent(Point(points.beams - here.beams(W), choices))
        beams = there.towards(amplitudes, unheard + there.beams(W))
        gains = merits(Point(beams, choices), there) - merits(points, here)
        if not gains.max() > _LEAST_GAIN:
            if is_thorough and points is climber.points:
                tried = np.argsort(-gains)[:_TRIED]
                return _after_a_climb(criteria, climber, Point(beams[tried], choices[tried]))
            break
        best = [gains.argmax()]
        points = Point(beams[best], choices[best])
    return None if points is climber.points else climber.moved_to(points)


def _after_a_climb(criteria: Criteria, climber: Climbers, neighbours: Point) -> Climbers | None:
    """Return the best of some neighbours, if it is ahead once all have climbed a little."""
    tried = climbed(criteria, climber.joined(climber.moved_to(neighbours)), 1)
    enough = tried.merit[0] + _CLEAR_GAIN * climber.size[0]
    return tried.best(1) if tried.merit.max() > enough else None
