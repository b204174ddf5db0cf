"""Bound a link problem carrier by carrier: a Lagrangian split of the rows that couple them.

At any prices on the rows, the objective is at most the priced constants and scalars plus each
carrier's own optimum of its priced part, found by a small search of its own. The prices come from
time-sharing the points seen so far on each carrier. Where time-sharing beats every real point,
the outer tree splits an interference level that tells the shared points apart.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.endings import Stop
from pyomo_miso.links.brackets import SUM_ROUNDING, peak
from pyomo_miso.links.branching import middle
from pyomo_miso.links.dual import row_sizes
from pyomo_miso.links.nodes import LinkNodes
from pyomo_miso.links.problem import OBJECTIVE, Point
from pyomo_miso.links.ranges import Ranges, from_limits
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.links.time_sharing import Plan, TimeSharing
from pyomo_miso.search.gaps import INSIDE, Gap, Magnitude
from pyomo_miso.search.nodes import NARROWEST, Batch, Expansion, Goal, root_batch
from pyomo_miso.search.tree import Limits, Steps, Tree

_FEWEST_LINKS = 8
_MOST_POLISHED = 300
"""With more links, a round of prices gains more than polishing all carriers together."""
_ROUNDS = 25
_POINTS_KEPT = 150
_NEIGHBOUR = 0.005
"""The relative change of a beam's amplitude between the incumbent and its neighbours."""
_FEASIBILITY_GAP = 1e-4
"""The gap of a round that looks for a feasible mixture, whose rows have the size 1."""

Maker = Callable[[Reduced, Ranges], LinkNodes]


def worth_splitting(problem: Reduced, ranges: Ranges) -> bool:
    """Only inequalities couple the carriers, and one box over all of them would be large."""
    if (
        problem.ratio
        or problem.equal.any()
        or len(problem.axes)
        or problem.carried.size
        or problem.links < _FEWEST_LINKS
        or ranges.empty
    ):
        return False
    if (
        len(set(problem.form[0, problem.weight[0] != 0]) & set(range(problem.levels)))
        >= problem.levels - 1
    ):
        return False  # one covariance meets every level, as on a single carrier
    if np.isinf(from_limits(problem).power).any():
        return False
    return sum(bool(problem.branched[levels].any()) for _, levels in problem.carriers()) > 1


class Split(NamedTuple):
    """What one bound rests on."""

    prices: Array
    lower: Array
    upper: Array
    steps: list[Steps]  # [carrier]


class Carrier:
    """One part, its node solver, and the points seen on it."""

    def __init__(self, problem: Reduced, blocks: Array, levels: Array, make: Maker) -> None:
        self.blocks, self.levels = blocks, levels
        self.part = problem.part(blocks, levels)
        self.solver = make(self.part, from_limits(self.part))
        self._points = np.zeros(
            (1, len(blocks), problem.vectors.shape[2], self.part.rank), dtype=complex
        )
        self._seen: tuple[Array, Array, Array] | None = None

    def confine(self, lower: Array, upper: Array) -> None:
        box = lower[self.levels], upper[self.levels]
        if (self.part.lower != box[0]).any() or (self.part.upper != box[1]).any():
            self.part.lower[:], self.part.upper[:], self._seen = *box, None

    def remember(self, factors: Array) -> None:
        own = factors[..., : self.part.rank]
        self._points, self._seen = (
            np.concatenate([self._points[:1], self._points[1:][-_POINTS_KEPT:], own]),
            None,
        )

    def seen(self) -> tuple[Array, Array, Array]:
        """The points fitted into the box, what each adds to the rows, and its levels."""
        if self._seen is None:
            part, points = self.part, self.part.fit(self._points)
            forms = part.by_form(part.amounts(points))
            _, sinr, rows = part.state(forms, forms[:, :0])
            usable = (sinr >= part.floor).all(1) & np.isfinite(rows).all(1)
            levels = np.maximum(forms[:, : part.levels], part.lower)
            self._seen = points[usable], (rows - part.constant)[usable], levels[usable]
        return self._seen

    def search(self, prices: Array, limits: Limits, record: bool) -> tuple[Tree, Stop]:
        points, rows, _ = self.seen()
        self.part.prices[:] = prices
        self.solver.restart()
        if len(points):
            best = int((rows @ prices).argmax())
            self.solver.take(
                float((rows[best] + self.part.constant) @ prices), Point(points[best], prices[:0])
            )
        before = self.solver.incumbent.value
        tree = Tree(self.solver, limits, steps=[] if record else None)
        stop = tree.run(start=False)
        if tree.value > before and self.solver.incumbent.point is not None:
            self.remember(self.solver.incumbent.point.factors[None])
        return tree, stop


class CarrierNodes:
    batch_size = 1
    unbounded = False

    def __init__(self, whole: LinkNodes, make: Maker, record: bool) -> None:
        self.splits: dict[int, Split] | None = {} if record else None  # by the node's serial
        self.whole, self.problem, self.incumbent = whole, whole.problem, whole.incumbent
        self.inner_nodes = 0
        self.carriers = [
            Carrier(self.problem, *own, make)
            for own in self.problem.carriers()
            if len(own[0]) or len(own[1])
        ]
        self._sharing = TimeSharing(self.problem)

    def root(self) -> Batch:
        return root_batch(self.problem.lower, self.whole.ranges.upper, 0)

    def magnitude(self) -> Magnitude:
        return self.whole.magnitude()

    def start(self, deadline: float) -> None:
        self.whole.start(deadline)
        self._improve(self.incumbent.point or self.whole.first_point(), deadline, always=True)

    def _improve(self, point: Point, deadline: float, always: bool = False) -> None:
        """Polish a point. A new incumbent's neighbours pin the prices to its own multipliers."""
        before = self.incumbent.value
        self.whole.offer(point)
        if self.problem.links <= _MOST_POLISHED:
            self.whole.climb(point, deadline)
        if always or self.incumbent.value > before:
            point = self.incumbent.point or point
            self._sharing.add_tangents(point.scalars, around=True)
            for carrier in self.carriers:
                steps = _NEIGHBOUR * np.eye(len(carrier.blocks))
                factors = (
                    1 + np.vstack([0 * steps[:1], steps, -steps]) if len(steps) else np.ones((1, 0))
                )
                carrier.remember(factors[..., None, None] * point.factors[carrier.blocks])

    def _bound_at(
        self, prices: Array, box: tuple[Array, Array], ranges: Ranges, goal: Goal, last_node: float
    ) -> tuple[float, bool, Split]:
        """The split bound, whether every search closed, and the record of them."""
        problem, split, closed = self.problem, Split(prices, *box, []), True
        constant, count = float(prices @ problem.constant), len(self.carriers)
        parts: list[float] = [
            float(constant * (1 - count)),
            float((count + 1) * SUM_ROUNDING * abs(prices) @ row_sizes(problem, ranges)),
        ]
        for v in range(problem.links, len(problem.kind)):
            weight = float(prices @ problem.values[:, v])
            price = float(-prices @ problem.arguments[:, v])
            value, size = peak(
                problem.kind[v], problem.parameter[v], weight, price, ranges.floor[v], ranges.top[v]
            )
            parts.append(value + SUM_ROUNDING * size)
        gap = Gap(0.5 * (goal.gap if prices[OBJECTIVE] and goal.gap else _FEASIBILITY_GAP) / count)
        for c, carrier in enumerate(self.carriers):
            reserved = count - 1 - c  # a root for each carrier to come
            limits = Limits(
                gap=gap, deadline=goal.deadline, nodes=last_node - self.inner_nodes - reserved
            )
            tree, stop = carrier.search(prices, limits, self.splits is not None)
            self.inner_nodes += tree.nodes
            if stop is Stop.INTERRUPTED:
                raise KeyboardInterrupt
            closed &= stop in (Stop.OPTIMAL, Stop.INFEASIBLE)
            parts.append(tree.bound)
            split.steps.append(tree.steps or [])
        if min(parts) == -np.inf:
            return -np.inf, closed, split
        bound = sum(parts) + SUM_ROUNDING * float(np.abs(parts).sum())
        return bound if prices[OBJECTIVE] else -np.inf if bound < 0 else np.inf, closed, split

    def _plan(self, ranges: Ranges) -> Plan:
        return self._sharing.plan([carrier.seen()[1] for carrier in self.carriers], ranges)

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out, box = Expansion.blank(batch), (batch.lower[0], batch.upper[0])
        ranges = self.whole.focus(goal.cutoff).ranges
        least = goal.cutoff if ranges is not self.whole.ranges else -np.inf
        if ranges.empty:
            ranges, least = self.whole.ranges, -np.inf
        for carrier in self.carriers:
            carrier.confine(*box)
        last_node, plan, closed = self.inner_nodes + goal.nodes_left - 1, self._plan(ranges), False

        def out_of_means() -> bool:
            return (
                self.inner_nodes + len(self.carriers) > last_node
                or time.perf_counter() > goal.deadline
            )

        for turn in range(_ROUNDS):
            if out_of_means() and (turn or self.inner_nodes + len(self.carriers) > last_node):
                break
            bound, closed, split = self._bound_at(plan.prices, box, ranges, goal, last_node)
            if (bound := max(bound, least)) < out.bound[0]:
                out.bound[0] = bound
                if self.splits is not None:
                    self.splits[goal.serial] = split
            if bound <= max(self.incumbent.value + INSIDE * goal.gap, goal.cutoff):
                return out
            plan = self._plan(ranges)
            if plan.value > self.incumbent.value + 0.1 * goal.gap:
                before = self.incumbent.value
                self._improve(self._rounded(plan), goal.deadline)
                plan = self._plan(ranges) if self.incumbent.value > before else plan
            excess = plan.value - self.incumbent.value if plan.value > -np.inf else -np.inf
            if (
                excess > max(0.45 * goal.gap, min(out.bound[0], batch.bound[0]) - plan.value)
                or not closed
            ):
                break  # no prices will close this box
        if closed or out_of_means():
            self._split(plan, out)
        return out

    def _rounded(self, plan: Plan) -> Point:
        """Each carrier's point of the largest share."""
        problem = self.problem
        factors = np.zeros(
            (len(problem.size), problem.vectors.shape[2], problem.rank), dtype=complex
        )
        for carrier, shares in zip(self.carriers, plan.shares, strict=True):
            factors[carrier.blocks, :, : carrier.part.rank] = carrier.seen()[0][shares.argmax()]
        return Point(factors, plan.scalars)

    def _split(self, plan: Plan, out: Expansion) -> None:
        """Split the level on which the time-shared points differ most, at their mean."""
        lower, upper = out.lower[0], out.upper[0]
        width = (np.log1p(upper) - np.log1p(lower)) * self.problem.branched
        spread, mean = np.zeros_like(width), np.zeros_like(width)
        for carrier, shares in zip(self.carriers, plan.shares, strict=False):
            levels = np.log1p(carrier.seen()[2])
            used = levels[shares > 1e-9]
            mean[carrier.levels] = (used.min(0) + used.max(0)) / 2
            spread[carrier.levels] = shares @ abs(levels - shares @ levels)
        axis = int(np.argmax(spread * (width > NARROWEST) + 1e-6 * width))
        if width[axis] > NARROWEST:
            apart = spread[axis] > 1e-6 * width[axis]
            point = np.expm1(mean[axis]) if apart else middle(lower[axis], upper[axis])
            out.axis[0], out.split[0] = axis, np.clip(point, lower[axis], upper[axis])
