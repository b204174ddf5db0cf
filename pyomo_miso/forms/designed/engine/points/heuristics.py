"""Find good points of a designed problem, and keep the best."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.design import TINY
from pyomo_miso.forms.designed.engine.local import polished
from pyomo_miso.forms.designed.engine.powers import feasible_factors
from pyomo_miso.forms.designed.engine.problem import Point, Problem, power_of
from pyomo_miso.forms.designed.engine.surface import SurfaceDesign
from pyomo_miso.search.nodes import Incumbent

_ROUGH, _EXACT = 14, 45
"""The halvings of `feasible_factors`, to rank points and to finish one."""
_MOST_ROUNDS = 60
_LEAST_GAIN = 1e-7


class Found(NamedTuple):
    """A point with its value, which is -inf if it is infeasible."""

    value: float
    point: Point


class Heuristics:
    """The local searches. They return soon after the time is over."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.incumbent = Incumbent[Point]()

    def offer(self, point: Point) -> Found:
        """Offer a point as it is and with its powers rescaled to fit, and return the better one."""
        problem = self._problem
        costs = (abs(point.beams) ** 2).sum(0)
        factors = feasible_factors(problem, problem.amplitudes(point)[None], costs[None], _EXACT)
        both = point, Point(point.beams * factors, point.choice)
        best = _better(*(Found(problem.value(own), own) for own in both))
        self.incumbent.offer(*best)
        return best

    def start(self) -> None:
        """Improve regularised zero forcing on each of the design's first choices."""
        problem = self._problem
        for choice in problem.design.first_choices(np.random.default_rng(0)):
            gram = problem.design.gram(choice)
            power = problem.budget
            if not problem.rewards:
                power = problem.floor @ (1 / gram.diagonal().real.clip(TINY))
            coefficients = _regularised(gram[None], problem.wants, problem.users / power)[0]
            beams = adjoint(problem.design.channels(choice)) @ coefficients
            beams *= np.sqrt(power / problem.streams) / np.linalg.norm(beams, axis=0).clip(TINY)
            self.improve(Point(beams, choice))
            if clock.is_over():
                break

    def best_on(self, choices: Array, gram: Array, coefficients: Array) -> Found:
        """Return the best point that keeps some amplitudes nearly as they are, on other channels.

        Args:
            choices: [point, part] Those of the new channels.
            gram: [..., user, user] The G of the old channel H.
            coefficients: [..., user, stream] The old beams are H^H times these.
        """
        problem = self._problem
        power = (coefficients.conj() * (gram @ coefficients)).real.sum((-2, -1), keepdims=True)
        softness = problem.users / power.clip(TINY)
        new_grams = problem.design.gram(choices)
        coefficients = _regularised(
            new_grams, gram @ coefficients + softness * coefficients, softness
        )
        amplitudes = new_grams @ coefficients
        costs = (coefficients.conj() * amplitudes).real.sum(1)
        factors = feasible_factors(problem, amplitudes, costs, _ROUGH)
        values = problem.values(amplitudes * factors[:, None], (costs * factors**2).sum(1), choices)
        best = values.argmax()
        beams = adjoint(problem.design.channels(choices[best])) @ coefficients[best]
        if values[best] > -np.inf:
            beams *= factors[best]
        return Found(float(values[best]), Point(beams, choices[best]))

    def improve(self, point: Point) -> None:
        """Offer the end of a local search from this point, in its beams and in its choice."""
        problem = self._problem
        self.offer(point)
        if not 0 < power_of(point.beams) < np.inf:
            return
        if isinstance(problem.design, SurfaceDesign):
            self._descend(polished(problem, point, turning=True))
            if not problem.design.phase_levels:
                return
        self._descend(point)

    def _descend(self, point: Point) -> None:
        """Polish the beams and move to better neighbouring choices in turn, while that gains."""
        best = self.offer(polished(self._problem, point))
        for _ in range(_MOST_ROUNDS):
            moved = best
            while not clock.is_over() and (better := self._better_neighbour(moved)):
                moved = better
            if moved is best:
                return
            self.offer(moved.point)
            best = _better(moved, self.offer(polished(self._problem, moved.point)))

    def _better_neighbour(self, found: Found) -> Found | None:
        design = self._problem.design
        beams, choice = found.point
        choices = design.neighbours(choice)
        if not (len(choices) and np.isfinite(beams).all()):
            return None
        coefficients = np.linalg.lstsq(adjoint(design.channels(choice)), beams, rcond=1e-9)[0]
        best = self.best_on(choices, design.gram(choice), coefficients)
        return best if best.value > found.value + _LEAST_GAIN * abs(best.value) else None


def _better(first: Found, second: Found) -> Found:
    return second if second.value > first.value else first


def _regularised(grams: Array, wanted: Array, softness: Array | float) -> Array:
    """Return (G + softness I)^-1 wanted, for Gram matrices G [point, user, user]."""
    softness = softness + 1e-12 * abs(grams).max((1, 2), keepdims=True)
    wanted = np.broadcast_to(wanted, (len(grams), *wanted.shape[-2:]))
    return np.asarray(np.linalg.solve(grams + softness * np.eye(grams.shape[1]), wanted))
