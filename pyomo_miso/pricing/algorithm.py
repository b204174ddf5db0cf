"""Interference pricing: the paper's Algorithm 1, as printed and with safeguards."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Halt
from pyomo_miso.forms.general.engine.feasible import restore
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.pricing.step import ConvexStep, Stepper

_JOINT_EVERY = 3
"""Priced steps between two joint Newton solves. Pricing alone converges only linearly."""


@dataclass(frozen=True)
class PricingSettings:
    interference_tol: float
    price_tol: float
    iterations: int


class Iteration(NamedTuple):
    """One convex step."""

    value: float  # of the iterate after it; -inf if that is not feasible
    levels: Array  # as frozen
    prices: Array  # as paid
    level_change: float
    price_change: float


@dataclass
class Run:
    """One start. `point` is feasible, or None, at every moment."""

    stepper: Stepper
    settings: PricingSettings
    watch: Callable[[Iteration], None]
    halt: Halt = Halt.INTERRUPTED
    best: tuple[float, Point | None] = (-np.inf, None)  # one attribute, so Ctrl-C cannot part them
    history: list[Iteration] = field(default_factory=list)

    @property
    def value(self) -> float:
        return self.best[0]

    @property
    def point(self) -> Point | None:
        return self.best[1]

    def printed(self, point: Point, levels: Array, prices: Array) -> None:
        """Settle the levels at fixed prices, update the prices, and repeat."""
        stepper, settings = self.stepper, self.settings
        while (halt := self._limit()) is None:
            if (step := stepper.priced(point, levels, prices)) is None:
                halt = self._limit() or Halt.FAILED
                break
            point, feasible = step.point, self._take(step.point, -np.inf)
            self._record(step, levels, self.value if feasible else -np.inf)
            if step.level_change > settings.interference_tol:
                levels = stepper.levels(point)
            elif step.price_change > settings.price_tol:
                prices = step.next_prices
            elif not stepper.problem.denominator or abs(step.gain) <= self._negligible:
                halt = Halt.CONVERGED if feasible else Halt.STALLED
                break
        self.halt = halt

    def safeguarded(self, point: Point, first: tuple[Array, Array] | None) -> None:
        """Keep the iterate feasible and let its objective only rise, so that it cannot cycle.

        `first` holds the levels and prices of an opening step, taken as printed.
        """
        stepper = self.stepper
        if first and not self._limit() and (step := stepper.priced(point, *first)):
            point = step.point
            self._take(point, -np.inf)
            self._record(step, first[0], self.value)
        if self.point is None and not self._take(point, -np.inf):
            self._take(stepper.joint(point), -np.inf)
        while (halt := self._limit() or self._ascend()) is None:
            pass
        self.halt = halt

    def _ascend(self) -> Halt | None:
        stepper, settings, (value, point) = self.stepper, self.settings, self.best
        if point is None:
            return Halt.NO_START
        levels = stepper.levels(point)
        if (step := stepper.priced(point, levels)) is None:
            clear_gain = value + self._negligible * abs(value)
            moved = self._take(stepper.joint(point), clear_gain)
            return None if moved else self._limit() or Halt.FAILED
        still = step.level_change <= settings.interference_tol
        still &= step.price_change <= settings.price_tol and not stepper.problem.denominator
        # Where the step has many solutions it may wander, but gains nothing at a KKT point.
        converged = step.gain <= self._negligible
        if still or converged:
            converged |= self._take(step.point, value) or not len(levels)
        if not converged:
            for length in 0.5 ** np.arange(12):
                enough = value + 0.1 * length * step.gain * step.unit
                if self._take(_between(point, step.point, length), enough):
                    break
            if self.value == value or len(self.history) % _JOINT_EVERY == _JOINT_EVERY - 1:
                self._take(stepper.joint(self.point or point), self.value)
        self._record(step, levels, self.value)
        if converged:
            return Halt.CONVERGED
        return None if self.value > value else self._limit() or Halt.STALLED

    @property
    def _negligible(self) -> float:
        """A gain of second order in the tolerances."""
        return 10 * self.settings.interference_tol * self.settings.price_tol

    def _take(self, point: Point, above: float) -> bool:
        """Move to a feasible point near this one, if its objective is above a threshold."""
        point = restore(self.stepper.structure, point)
        if taken := (value := self.stepper.problem.value(point)) > above:
            self.best = value, point
        return taken

    def _record(self, step: ConvexStep, levels: Array, value: float) -> None:
        self.history.append(
            Iteration(value, levels, step.prices, step.level_change, step.price_change)
        )
        self.watch(self.history[-1])

    def _limit(self) -> Halt | None:
        if clock.is_over():
            return Halt.TIME
        return Halt.ITERATIONS if len(self.history) >= self.settings.iterations else None


def _between(start: Point, end: Point, length: float) -> Point:
    pairs = zip(start.matrices, end.matrices, strict=True)
    scalars = start.scalars + length * (end.scalars - start.scalars)
    return Point([a + length * (b - a) for a, b in pairs], scalars)
