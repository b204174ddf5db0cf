"""Bound a weighted sum rate carrier by carrier: a Lagrangian split of the power budgets.

At prices p >= 0 on the budgets, the sum rate is at most sum(p) plus each carrier's own optimum
of (rate - p . usage), found by a small search of its own. The prices come from a linear program
that time-shares the points seen so far on each carrier. Where time-sharing beats every real
point, the outer tree splits an interference level that tells the shared points apart.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pyomo_miso.arrays import Array
from pyomo_miso.local.polish import polish
from pyomo_miso.problem.rates import ScaledRates
from pyomo_miso.search.branching import NARROWEST, middle
from pyomo_miso.search.nodes import Batch, Expansion, Goal, root_batch
from pyomo_miso.search.rate_nodes import RateNodes
from pyomo_miso.search.tree import Limits, Steps, Stop, Tree

_ROUNDS = 25
_POINTS_KEPT = 150


def worth_splitting(problem: ScaledRates) -> bool:
    """Only budgets couple the carriers, and one box over all of them would be large."""
    if problem.alpha != 0 or problem.floors.any() or problem.streams < 8:
        return False
    return sum(len(streams) > 1 for streams in problem.carriers()) > 1


class Split(NamedTuple):
    """What one bound rests on."""

    prices: Array
    lower: Array
    upper: Array
    steps: list[Steps]  # [carrier]


class CarrierNodes:
    batch_size = 1
    unbounded = False

    def __init__(
        self, problem: ScaledRates, make: Callable[[ScaledRates], RateNodes], record: bool
    ) -> None:
        self.splits: dict[int, Split] | None = {} if record else None  # by the node's serial
        self.problem, self._make = problem, make
        self._whole = make(problem)
        self.incumbent = self._whole.incumbent
        self.inner_nodes = 0
        self.carriers = problem.carriers()
        antennas = problem.channel.shape[2]
        self._points = [np.zeros((1, len(c), antennas), dtype=complex) for c in self.carriers]

    def root(self) -> Batch:
        return root_batch(self.problem.lower, self.problem.upper, len(self.problem.budgets))

    def start(self, deadline: float) -> None:
        self._whole.start(deadline)
        self._improve(self.incumbent.point, deadline, always=True)

    def _improve(self, beams: Array, deadline: float, always: bool = False) -> None:
        """Polish a point. A new incumbent's neighbours pin the prices to its own multipliers."""
        beams = polish(self.problem, self.problem.fit(beams), deadline)
        if self._whole.offer(beams) or always:
            for c, streams in enumerate(self.carriers):
                steps = 0.005 * np.eye(len(streams))
                factors = 1 + np.vstack([0 * steps[:1], steps, -steps])
                self._remember(c, factors[..., None] * self.incumbent.point[streams])

    def _remember(self, c: int, beams: Array) -> None:
        points = self._points[c]
        self._points[c] = np.concatenate([points[:1], points[1:][-_POINTS_KEPT:], beams])

    def _time_share(self, parts: list[ScaledRates]) -> tuple[float, Array, list[Array]]:
        """The best mixture's value, its prices, and each carrier's weights on its points."""
        points = [part.fit(beams) for part, beams in zip(parts, self._points, strict=True)]
        pairs = list(zip(parts, points, strict=True))
        values = np.concatenate([part.value(beams) for part, beams in pairs])
        usage = np.concatenate([part.usage(beams).sum(-1) for part, beams in pairs])
        owner = np.repeat(np.arange(len(parts)), [len(beams) for beams in points])
        unit = values.max() or 1.0
        plan = linprog(
            -values / unit,
            usage.T,
            self.problem.budgets,
            owner == np.arange(len(parts))[:, None],
            np.ones(len(parts)),
        )
        if not plan.success:  # any prices give a true bound
            return -np.inf, self.problem.prices, [np.eye(len(beams))[0] for beams in points]
        weights = [plan.x[owner == c] for c in range(len(parts))]
        prices = np.maximum(-plan.ineqlin.marginals * unit, 0.0)
        return self.problem.offset - plan.fun * unit, prices, weights

    def _bound_at(
        self, prices: Array, lower: Array, upper: Array, goal: Goal, last_node: float
    ) -> tuple[float, bool, Split]:
        """The split bound, whether every search closed, and the record of them."""
        split = Split(prices, lower, upper, [])
        bounds, closed = [prices.sum(), self.problem.offset], True
        for c, streams in enumerate(self.carriers):
            part = self.problem.part(streams, prices, lower, upper)
            solver, known = self._make(part), part.fit(self._points[c])
            solver.offer(known[part.value(known).argmax()])
            gap, before = 0.5 * goal.gap / len(self.carriers), solver.incumbent.value
            reserved = len(self.carriers) - 1 - c  # a root for each carrier to come
            limits = Limits(gap, 0.0, goal.deadline, last_node - self.inner_nodes - reserved)
            tree = Tree(solver, limits, steps=None if self.splits is None else [])
            stop = tree.run(start=False)
            self.inner_nodes += tree.nodes
            if stop is Stop.INTERRUPTED:
                raise KeyboardInterrupt
            closed &= stop is Stop.OPTIMAL
            if tree.value > before:
                self._remember(c, solver.incumbent.point[None])
            bounds.append(tree.bound)
            split.steps.append(tree.steps or [])
        return sum(bounds) + 1e-12 * float(np.abs(bounds).sum()), closed, split

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out, problem = Expansion.blank(batch), self.problem
        lower, upper = batch.lower[0], batch.upper[0]
        parts = [problem.part(c, problem.prices, lower, upper) for c in self.carriers]
        last_node = self.inner_nodes + goal.nodes_left - 1
        _, prices, weights = self._time_share(parts)
        closed = False
        for _ in range(_ROUNDS):
            if self.inner_nodes + len(parts) > last_node:
                break
            bound, closed, split = self._bound_at(prices, lower, upper, goal, last_node)
            if bound < out.bound[0]:
                out.bound[0], out.multipliers[0] = bound, prices
                if self.splits is not None:
                    self.splits[goal.serial] = split
            if bound <= self.incumbent.value + 0.99 * goal.gap:
                return out
            shared, prices, weights = self._time_share(parts)
            if shared > self.incumbent.value + 0.1 * goal.gap:
                beams = np.zeros_like(problem.direct)
                for streams, points, mix in zip(self.carriers, self._points, weights, strict=True):
                    beams[streams] = points[mix.argmax()]
                self._improve(beams, goal.deadline)
                shared, prices, weights = self._time_share(parts)
            hopeless = shared - self.incumbent.value > max(0.45 * goal.gap, bound - shared)
            if hopeless or not closed or time.perf_counter() > goal.deadline:
                break
        if (
            closed
            or self.inner_nodes + len(parts) > last_node
            or time.perf_counter() > goal.deadline
        ):
            self._split(parts, weights, out)
        return out

    def _split(self, parts: list[ScaledRates], weights: list[Array], out: Expansion) -> None:
        """Split the level on which the time-shared points differ most, at their mean."""
        lower, upper = out.lower[0], out.upper[0]
        width = np.log1p(upper) - np.log1p(lower)
        spread, mean = np.zeros_like(width), np.zeros_like(width)
        for streams, part, points, mix in zip(
            self.carriers, parts, self._points, weights, strict=True
        ):
            levels = np.log1p(np.maximum(part.powers(part.fit(points))[1], part.lower))
            used = levels[mix > 1e-9]
            mean[streams] = (used.min(0) + used.max(0)) / 2
            spread[streams] = mix @ abs(levels - mix @ levels)
        axis = int(np.argmax(spread + 1e-6 * width))
        if width[axis] > NARROWEST:
            apart = spread[axis] > 1e-6 * width[axis]
            point = np.expm1(mean[axis]) if apart else middle(lower[axis], upper[axis])
            out.axis[0], out.split[0] = axis, np.clip(point, lower[axis], upper[axis])
