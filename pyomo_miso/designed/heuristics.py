"""Find good points of a designed problem, and keep the best."""

import time

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.designed.local import polished
from pyomo_miso.designed.powers import with_best_powers
from pyomo_miso.designed.problem import Point, Problem, power_of
from pyomo_miso.designed.surface import Surface
from pyomo_miso.search.nodes import Incumbent

_ROUGH, _EXACT = 14, 45
"""The halvings of `with_best_powers`, to rank points and to finish one."""
_MOST_MOVES = 60
_LEAST_GAIN = 1e-7


class Heuristics:
    """Each method that takes a deadline returns soon after it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.incumbent = Incumbent[Point]()
        self._size = 0.0

    def offer(self, point: Point) -> float:
        """Offer a point as it is and with its best powers, and return the better value."""
        return self._finished(point)[0]

    def _finished(self, point: Point) -> tuple[float, Point]:
        _, (beams,) = self._powered(point.choice[None], point.beams[None], _EXACT)
        both = [point, Point(beams, point.choice)]
        value, best = max(((float(self._problem.value(p)), p) for p in both), key=lambda e: e[0])
        self.incumbent.offer(value, best)
        return value, best

    def _powered(self, choices: Array, beams: Array, halvings: int) -> tuple[Array, Array]:
        """Return the values [point] and the beams that `with_best_powers` gives."""
        problem = self._problem
        beams = with_best_powers(problem, problem.design.channels(choices), beams, halvings)
        return problem.value(Point(beams, choices)), beams

    def start(self, deadline: float) -> None:
        """Improve regularised zero forcing on each of the design's first choices."""
        problem = self._problem
        for choice in problem.design.first_choices(np.random.default_rng(0)):
            channels = problem.design.channels(choice)
            gram = channels @ adjoint(channels)
            power = problem.budget if problem.terms else (1 + problem.floor) @ (1 / gram.diagonal().real.clip(1e-100))
            beams = _regularised(channels[None], problem.wants, problem.users / power)[0]
            beams *= np.sqrt(power / problem.streams) / np.linalg.norm(beams, axis=0).clip(1e-150)
            self.improve(Point(beams, choice), deadline)
            if time.perf_counter() > deadline:
                break

    def best_on(self, choices: Array, gram: Array, weights: Array) -> tuple[float, Point]:
        """Return the best point that keeps some amplitudes nearly as they are, on other channels.

        Args:
            choices: [point, part] Those of the new channels.
            gram: [..., user, user] The G of the old channel H.
            weights: [..., user, stream] The old beams are H^H times these.
        """
        problem = self._problem
        power = (weights.conj() * (gram @ weights)).real.sum((-2, -1), keepdims=True)
        softness = problem.users / power.clip(1e-300)
        wanted = gram @ weights + softness * weights
        beams = _regularised(problem.design.channels(choices), wanted, softness)
        values, powered = self._powered(choices, beams, _ROUGH)
        best = values.argmax()
        chosen = powered if values[best] > -np.inf else beams
        return float(values[best]), Point(chosen[best], choices[best])

    def improve(self, point: Point, deadline: float) -> None:
        """Offer the end of a local search from this point, in its beams and in its choice."""
        problem = self._problem
        self.offer(point)
        if not 0 < power_of(point.beams) < np.inf:
            return
        if isinstance(problem.design, Surface):
            self._descend(polished(problem, point, deadline, turning=True), deadline)
            if not problem.design.levels:
                return
        self._descend(point, deadline)

    def _descend(self, point: Point, deadline: float) -> None:
        """Polish the beams and move to the best neighbouring choice in turn, while that gains."""
        problem = self._problem
        value, point = self._finished(polished(problem, point, deadline))
        for _ in range(_MOST_MOVES):
            moved, start = value, point
            while time.perf_counter() < deadline:
                better, neighbour = self._best_neighbour(start)
                if not better > moved + _LEAST_GAIN * abs(better):
                    break
                moved, start = better, neighbour
            if start is point:
                return
            self.offer(start)
            value, point = max((moved, start), self._finished(polished(problem, start, deadline)), key=lambda e: e[0])

    def _best_neighbour(self, point: Point) -> tuple[float, Point]:
        choices = self._problem.design.neighbours(point.choice)
        if not (len(choices) and np.isfinite(point.beams).all()):
            return -np.inf, point
        channels = self._problem.design.channels(point.choice)
        weights = np.linalg.lstsq(adjoint(channels), point.beams, rcond=1e-9)[0]
        return self.best_on(choices, channels @ adjoint(channels), weights)


def _regularised(channels: Array, wanted: Array, softness: Array | float) -> Array:
    """Return H^H (H H^H + softness I)^-1 wanted, for channels H [point, user, antenna]."""
    gram = channels @ adjoint(channels)
    softness = softness + 1e-12 * abs(gram).max((1, 2), keepdims=True)
    system = gram + softness * np.eye(gram.shape[1])
    wanted = np.broadcast_to(wanted, (len(gram), *wanted.shape[-2:]))
    return np.asarray(adjoint(channels) @ np.linalg.solve(system, wanted))
