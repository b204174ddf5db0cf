"""Bound and split a batch of boxes."""

import math
from collections.abc import Callable
from functools import partial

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
from pyomo_miso.search.nodes import CLOSED, Batch, Expansion, Goal
from pyomo_miso.search.resources import Resources

Kernel = Callable[..., float]
TUNE = np.array([30.0, 30.0, 0.5, 0.3])
_MOST_STEPS = 60
_USUAL_STEPS = 6
_FAINT_PART = 0.02
"""The faint gain of `Layout` raises a bound by at most about this part of the gap."""
_FIRST_PART = 1e-3
"""At the root, the multiplier of a row that limits no power starts at this part of a usual one."""


class Levels:
    """The bound of a search whose poles have been chosen."""

    def __init__(
        self, problem: Problem, poles: Array, goal: Goal, kernel: Kernel, seconds: float
    ) -> None:
        """The `kernel` is `newton.bound_node` or its compiled twin, and takes about so many seconds."""
        self._problem = problem
        self._kernel = kernel
        self._seconds = seconds
        self._frames = frames_of(poles, problem.receive)
        self._spans = spans_of(problem)
        gap = goal.gap * problem.constant[DENOMINATOR]
        weight = problem.rates[OBJECTIVE].max()
        if not weight > 0:  # then only the floors give the rates a weight
            weight = (
                max(
                    abs(goal.value - problem.constant[OBJECTIVE])
                    if goal.value > -math.inf
                    else 0.0,
                    gap,
                )
                / problem.users
            )
        faint = _FAINT_PART * min(gap / weight, 1e-2) / weight / problem.users
        self._layout = lay_out(problem, self._frames, self._spans, weight, faint)
        self.work = np.zeros(2)

    def expand(
        self, batch: Batch, goal: Goal, resources: Resources
    ) -> tuple[Expansion, float, Array | None]:
        """Return the expansion, and the best of the open nodes' relaxed points with its promise."""
        problem, layout = self._problem, self._layout
        count, users = len(batch.bound), problem.users
        out = Expansion.blank(batch)
        ratio = problem.ratio_at(goal.cutoff)
        multipliers = Prices.of(problem, out.multipliers).multipliers
        multipliers[batch.origin < 0] = layout.budget + _FIRST_PART * layout.usual
        multipliers[:, :FIRST_CONSTRAINT] = 1.0, -ratio
        shape = count, users, batch.lower.shape[1] // users
        lower, upper = in_order(
            batch.lower.reshape(shape), batch.upper.reshape(shape), problem.receive
        )

        aim, relaxed = self._aim(goal, ratio), Relaxed.blank(layout, count)
        threads = min(resources.threads, count)

        def bound_part(thread: int) -> None:
            for n in range(thread, count, threads):
                own = lower[n], upper[n], out.multipliers[n]
                out.bound[n] = self._kernel(layout, aim, *own, relaxed, n)

        resources.map(bound_part, range(threads))
        self.work += relaxed.work.sum(0)
        lagrangian = np.where(np.isnan(out.bound), np.inf, out.bound)
        out.bound[:] = problem.objective_bounds(lagrangian, ratio)
        out.failed[:] = lagrangian == np.inf
        (kept,) = np.nonzero((np.fmin(batch.bound, out.bound) > goal.cutoff) & ~out.failed)
        if not len(kept):
            return out, -math.inf, None

        prices = Prices.of(problem, out.multipliers[kept])
        points = relaxed_points(
            problem,
            layout,
            self._frames,
            self._spans,
            prices,
            Relaxed(*(own[kept] for own in relaxed)),
        )
        axis, place = splits_of(lower[kept], upper[kept], points, aim.gap)
        out.axis[kept], out.split[kept] = axis, place[:, None]
        promise = problem.objective_bounds(lagrangian[kept] - points.excess.sum(1), ratio)
        return out, promise.max(), points.precoders[promise.argmax()]

    def _aim(self, goal: Goal, ratio: float) -> Aim:
        problem = self._problem
        unit = problem.constant[DENOMINATOR]
        threshold = max((goal.cutoff - ratio) * unit, problem.least_lagrangian(ratio))
        steps = max(clock.left() + GRACE / 2, 0.0) * _USUAL_STEPS / self._seconds
        return Aim(float(threshold), float(goal.gap * unit), int(min(steps, _MOST_STEPS)), TUNE)


def node_seconds(problem: Problem, is_compiled: bool) -> float:
    """Return about how long a node takes. Decisions go by this, so that all machines agree."""
    users, receive, terms = problem.users, problem.receive, problem.vectors.shape[1]
    antennas = min(problem.antennas, users * receive + terms + 1)
    products = antennas + terms + users * receive**2
    in_loops = users * (
        1.5e-4 if receive == 2 else 2e-7 * (2.0**receive * receive**2 + receive**6) + 1e-4
    )
    return in_loops * (1 if is_compiled else 100) + 1e-8 * users * products**2 * antennas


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
