"""Bound and split a batch of boxes."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import GRACE
from pyomo_miso.forms.mimo.engine.levels.boxes import frames_of, in_order
from pyomo_miso.forms.mimo.engine.levels.data import Proofs, data_of, spans_of
from pyomo_miso.forms.mimo.engine.levels.kernel import Kernel, node_seconds
from pyomo_miso.forms.mimo.engine.levels.newton import Aim, Relaxed
from pyomo_miso.forms.mimo.engine.levels.splitting import relaxed_points, splits_of
from pyomo_miso.forms.mimo.engine.problem import (
    DENOMINATOR,
    FIRST_CONSTRAINT,
    OBJECTIVE,
    Problem,
)
from pyomo_miso.search.nodes import Batch, Expansion, Goal
from pyomo_miso.search.resources import Resources

_USUAL_STEPS, _MOST_STEPS = 6, 60
_FIRST_PART = 1e-3
"""At the root, the multiplier of a row that limits no power starts at this part of a usual one."""
_FREE = 1e-80
"""If the objective is a constant and some point is feasible, any prices this small prove that."""
_FINEST = 1e-9
"""Newton's method aims at no smaller gap than this part of a rate's weight."""


class Promise(NamedTuple):
    """A relaxed point, and about what the objective will be near it."""

    value: float
    point: Array


class Levels:
    """The bound of one search."""

    def __init__(self, problem: Problem, poles: Array, point: Array | None, kernel: Kernel) -> None:
        """The best `point` so far tells only how large the prices will be."""
        self._problem = problem
        self._kernel = kernel
        self._frames = frames_of(poles, problem.receive)
        self._spans = spans_of(problem)
        self._weight, row_sizes = _scales(problem, point)
        self._data = data_of(problem, self._frames, self._spans, self._weight, row_sizes)

    def expand(
        self, batch: Batch, goal: Goal, resources: Resources
    ) -> tuple[Expansion, Promise | None]:
        """Return the expansion, and the most promising of the open nodes' relaxed points."""
        problem, data, count = self._problem, self._data, len(batch.bound)
        out = Expansion.blank(batch)
        ratio = problem.ratio_at(goal.cutoff)
        multipliers = Proofs.of(problem, out.multipliers).multipliers
        multipliers[batch.origin < 0] = data.budget + _FIRST_PART * data.usual
        multipliers[:, :FIRST_CONSTRAINT] = 1.0, -ratio
        lower, upper = in_order(problem, batch.lower, batch.upper)
        aim, relaxed = self._aim(goal, ratio), Relaxed.blank(data, count)
        lagrangians = np.full(count, np.inf)
        threads = min(resources.threads, count)

        def bound_part(thread: int) -> None:
            for n in range(thread, count, threads):
                with suppress(np.linalg.LinAlgError):
                    own = lower[n], upper[n], out.multipliers[n]
                    lagrangians[n] = self._kernel(data, aim, *own, relaxed, n)

        resources.map(bound_part, range(threads))
        out.failed[:] = ~(np.isfinite(lagrangians) & np.isfinite(relaxed.gradients).all((1, 2)))
        out.bound[:] = np.where(out.failed, np.inf, problem.objective_bounds(lagrangians, ratio))
        (kept,) = np.nonzero((out.bound > goal.cutoff) & ~out.failed)
        if not len(kept):
            return out, None

        proofs = Proofs.of(problem, out.multipliers[kept])
        relaxed = Relaxed(*(own[kept] for own in relaxed))
        points = relaxed_points(problem, self._frames, self._spans, proofs, relaxed)
        out.axis[kept], place = splits_of(lower[kept], upper[kept], points)
        out.split[kept] = place[:, None]
        values = problem.objective_bounds(lagrangians[kept] - points.excess.sum(1), ratio)
        return out, Promise(values.max(), points.precoders[values.argmax()])

    def _aim(self, goal: Goal, ratio: float) -> Aim:
        problem = self._problem
        unit = problem.constant[DENOMINATOR]
        threshold = max((goal.cutoff - ratio) * unit, problem.least_lagrangian(ratio))
        step_seconds = node_seconds(problem, self._kernel) / _USUAL_STEPS
        steps = min(max(clock.left() + GRACE / 2, 0.0) / step_seconds, _MOST_STEPS)
        gap = max(goal.gap * unit, _FINEST * self._weight)
        return Aim(float(threshold), float(gap), int(steps))


def _scales(problem: Problem, point: Array | None) -> tuple[float, Array]:
    """Return about the weight that a rate gets in a bound, and [row] the size of each row."""
    terms = problem.most_power @ problem.highest_costs
    if point is not None:
        terms = np.where((at_point := problem.rows_at(point)[1]) > 0, at_point, terms)
    sizes = abs(problem.constant) + problem.rates.sum(1) + terms
    weight = problem.rates[OBJECTIVE].max()
    if not weight:  # then a floor weighs about as much as it costs
        is_floor = problem.rates.any(1) & (problem.constant < 0)
        floors = -problem.constant[is_floor] @ (1 / problem.rates[is_floor].sum(1))
        cost = terms[OBJECTIVE] or (1.0 if point is None else _FREE)
        weight = cost / min(floors or 1.0, problem.users)
    return float(weight), np.where(sizes > 0, sizes, 1.0)
