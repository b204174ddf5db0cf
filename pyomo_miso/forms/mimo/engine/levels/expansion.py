"""Bound and split a batch of boxes."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.compiling import load, require_numba
from pyomo_miso.forms.mimo.engine.levels import newton
from pyomo_miso.forms.mimo.engine.levels.boxes import frames_of, in_order
from pyomo_miso.forms.mimo.engine.levels.layout import Prices, lay_out, spans_of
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

Kernel = Callable[..., float]
"""`newton.bound_node`, or its compiled twin."""
_USUAL_STEPS, _MOST_STEPS = 6, 60
_FIRST_PART = 1e-3
"""At the root, the multiplier of a row that limits no power starts at this part of a usual one."""
_FINEST = 1e-9
"""Newton's method aims at no smaller gap than this part of a rate's weight."""
_PYTHON_SLOWDOWN = 100


class Promise(NamedTuple):
    """A relaxed point, and about what the objective will be near it."""

    value: float
    point: Array


class Levels:
    """The bound of one search."""

    def __init__(self, problem: Problem, poles: Array, value: float, kernel: Kernel) -> None:
        """Lay the problem out. The `value` of the best point tells only the sizes of the prices."""
        self._problem = problem
        self._kernel = kernel
        self._frames = frames_of(poles, problem.receive)
        self._spans = spans_of(problem)
        # Without rates in the objective, a floor weighs about as much as it costs.
        cost = abs(value * problem.constant[DENOMINATOR] - problem.constant[OBJECTIVE])
        cost = cost if 0 < cost < math.inf else problem.reach
        self._weight = problem.rates[OBJECTIVE].max() or cost / problem.users
        self._layout = lay_out(problem, self._frames, self._spans, self._weight)

    def expand(
        self, batch: Batch, goal: Goal, resources: Resources
    ) -> tuple[Expansion, Promise | None]:
        """Return the expansion, and the most promising of the open nodes' relaxed points."""
        problem, layout, count = self._problem, self._layout, len(batch.bound)
        out = Expansion.blank(batch)
        ratio = problem.ratio_at(goal.cutoff)
        multipliers = Prices.of(problem, out.multipliers).multipliers
        multipliers[batch.origin < 0] = layout.budget + _FIRST_PART * layout.usual
        multipliers[:, :FIRST_CONSTRAINT] = 1.0, -ratio
        lower, upper = in_order(problem, batch.lower, batch.upper)
        aim, relaxed = self._aim(goal, ratio), Relaxed.blank(layout, count)
        lagrangians = np.full(count, np.inf)
        threads = min(resources.threads, count)

        def bound_part(thread: int) -> None:
            for n in range(thread, count, threads):
                with suppress(np.linalg.LinAlgError):
                    own = lower[n], upper[n], out.multipliers[n]
                    lagrangians[n] = self._kernel(layout, aim, *own, relaxed, n)

        resources.map(bound_part, range(threads))
        out.failed[:] = ~(np.isfinite(lagrangians) & np.isfinite(relaxed.slopes).all((1, 2)))
        out.bound[:] = np.where(out.failed, np.inf, problem.objective_bounds(lagrangians, ratio))
        (kept,) = np.nonzero((out.bound > goal.cutoff) & ~out.failed)
        if not len(kept):
            return out, None

        prices = Prices.of(problem, out.multipliers[kept])
        relaxed = Relaxed(*(own[kept] for own in relaxed))
        points = relaxed_points(problem, self._frames, self._spans, prices, relaxed)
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
        return Aim(
            float(threshold), float(max(goal.gap * unit, _FINEST * self._weight)), int(steps)
        )


def node_seconds(problem: Problem, kernel: Kernel) -> float:
    """Return about how long a node takes. Decisions go by this, so that all machines agree."""
    users, receive, terms = problem.users, problem.receive, problem.vectors.shape[1]
    antennas = min(problem.antennas, users * receive + terms + 1)
    unknowns = len(problem.constant) + users * receive**2
    products = antennas + terms + users * receive**2
    in_brackets = users * (1.2e-4 + 2e-7 * (2.0**receive + receive**4) * receive**2)
    in_products = products**2 * (users * antennas + len(problem.channels) * unknowns)
    slowdown = _PYTHON_SLOWDOWN if kernel is newton.bound_node else 1
    return slowdown * in_brackets + 8e-9 * in_products


def load_kernel(warn: Callable[[str], None]) -> Kernel:
    """Return the compiled `newton.bound_node`, which is loaded once a process.

    Raises:
        UnavailableError: numba is missing, or of a release that has not been tested.
    """
    require_numba("The compiled bound for receivers with several antennas")
    from pyomo_miso.forms.mimo.engine.levels import compiled

    if not compiled.bound_node.signatures:  # type: ignore[attr-defined]
        notice = "Compiling the bound for receivers with several antennas: half a minute, once."
        load(compiled.bound_node, partial(compiled.bound_node, *compiled.no_work()), notice, warn)
    return compiled.bound_node
