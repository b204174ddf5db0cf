"""Find good points of a MIMO problem, and keep the best."""

from contextlib import suppress

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.points import starts
from pyomo_miso.forms.mimo.engine.points.climb import climb, restored
from pyomo_miso.forms.mimo.engine.points.slopes import Place
from pyomo_miso.forms.mimo.engine.points.space import Space
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.nodes import Incumbent


class Heuristics:
    """The local searches. They return soon after the time is over."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._space = Space(problem)
        self._random = np.random.default_rng(0)
        self._modes = starts.modes(self._space)
        self._power = starts.usual_power(self._space, self._modes)
        self.incumbent = Incumbent[Array]()

    def offer(self, point: Array) -> None:
        """Take a point as it is if it is feasible, and climb from its best streams."""
        if np.isfinite(point).all():
            self._take(point)
            self._climb(self._space.beams(point))

    def start(self) -> None:
        """Climb from the first few starts."""
        self._take(self._space.point(0 * starts.zero_forcing(self._space, self._modes, 1.0)))
        self._climb(starts.zero_forcing(self._space, self._modes, self._power))
        for _ in range(4):
            self.explore()

    def explore(self) -> None:
        """Climb from one more start."""
        is_on = self._random.random(self._modes.shape[:2]) < 0.8
        self._climb(starts.zero_forcing(self._space, self._modes * is_on[..., None], self._power))

    def _climb(self, beams: Array) -> None:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            place, prices = climb(Place(self._space, beams), self.incumbent.value)
            if place.value + prices @ place.slack > self.incumbent.value and not clock.is_overdue():
                self._take(self._space.point(restored(place, prices).beams))

    def _take(self, point: Array) -> bool:
        return self.incumbent.offer(self._problem.value(point), point)
