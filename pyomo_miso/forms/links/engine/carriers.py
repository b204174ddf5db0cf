"""Bound a link problem carrier by carrier: a Lagrangian split of the rows that couple them.

At any prices on the rows, the objective is at most the priced constants and scalars plus each
carrier's own optimum of its priced part, found by a small search of its own. The prices come from
mixing the points seen so far on each carrier. Where a mixture beats every real point, the outer
tree splits an interference level that tells the mixed points apart.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING, peak
from pyomo_miso.forms.links.engine.branching import middle
from pyomo_miso.forms.links.engine.carrier_prices import CarrierPlan, CarrierPricing
from pyomo_miso.forms.links.engine.dual import priced_brackets, row_sizes
from pyomo_miso.forms.links.engine.nodes import LinkNodes, MakeBounding
from pyomo_miso.forms.links.engine.problem import OBJECTIVE, Point
from pyomo_miso.forms.links.engine.ranges import Ranges, from_limits
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.starts import starting_points
from pyomo_miso.search.gaps import INSIDE, Gap, Magnitude
from pyomo_miso.search.nodes import AGAIN, NARROWEST, Batch, Expansion, Goal, NodeSolver, root_batch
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
_MIXTURE_GAIN = 0.45
"""No prices will close a box whose mixture beats the incumbent by this part of the gap."""
_ROUNDING_MULTIPLE = 100.0
"""The allowance for rounding in a carrier's bound is under this many errors of its largest SNR."""
_FIRST_PROGRESS = 32
_LEAST_PROGRESS = 0.8
"""From so many nodes on, a search within that allowance has to lower its gap to this part in each
doubling of its nodes."""


def worth_splitting(problem: Reduced, ranges: Ranges) -> bool:
    """Return whether only inequalities couple several carriers, in a problem of some size."""
    if problem.links < _FEWEST_LINKS or ranges.empty:
        return False
    if problem.ratio or problem.equal.any() or len(problem.axes):
        return False
    if problem.auxiliary.size or problem.has_shares:
        return False
    entered = np.unique(problem.quantity[0, problem.weight[0] != 0])
    if np.count_nonzero(entered < problem.levels) >= problem.levels - 1:
        return False  # one covariance meets every level, as on a single carrier
    if np.isinf(from_limits(problem).power).any():
        return False
    return sum(bool(problem.branched[levels].any()) for _, levels in problem.carriers()) > 1


class Split(NamedTuple):
    """What one bound rests on."""

    prices: Array  # [row]
    lower: Array  # [level]
    upper: Array
    steps: list[Steps]  # [carrier] those of its search


class KnownPoints(NamedTuple):
    """The points seen on one carrier, scaled down to fit its box."""

    factors: Array  # [point, covariance, antenna, rank]
    rows: Array  # [point, row] what it adds to each
    levels: Array  # [point, level]


class Carrier:
    """One carrier's problem, its node solver, and the points seen on it."""

    def __init__(
        self, whole: Reduced, covariances: Array, levels: Array, make_bounding: MakeBounding
    ) -> None:
        self.covariances = covariances
        self.levels = levels
        self.problem = whole.carrier(covariances, levels)
        self._nodes = LinkNodes(self.problem, from_limits(self.problem), make_bounding)
        shape = 1, len(covariances), whole.vectors.shape[2], self.problem.rank
        self._points = np.zeros(shape, dtype=complex)  # silence comes first, and is always kept
        self._known: KnownPoints | None = None
        self.closed = False
        """Whether its last search has reached its gap."""
        self.stalled = False
        """Whether that search has been given up, as only rounding keeps its gap open."""

    def confine(self, lower: Array, upper: Array) -> None:
        """Confine the carrier to its part of the whole problem's box [level]."""
        lower = lower[self.levels]
        upper = upper[self.levels]
        if (self.problem.lower != lower).any() or (self.problem.upper != upper).any():
            self.problem = self.problem.under(self.problem.prices, lower, upper)
            self._known = None

    def remember(self, factors: Array) -> None:
        """Add some points, given by their `factors` [point, covariance, antenna, rank]."""
        recent = self._points[1:][-_POINTS_KEPT:]
        self._points = np.concatenate([self._points[:1], recent, factors[..., : self.problem.rank]])
        self._known = None

    def known(self) -> KnownPoints:
        """Return those remembered points that meet the floors, once they are fitted to the box."""
        if self._known is None:
            problem = self.problem
            factors = problem.fit(self._points)
            quantities = problem.by_quantity(problem.amounts(factors))
            _, sinr, rows = problem.state(quantities, quantities[:, :0])
            usable = (sinr >= problem.floor).all(1) & np.isfinite(rows).all(1)
            levels = np.maximum(quantities[:, : problem.levels], problem.lower)
            added = rows - problem.constant
            self._known = KnownPoints(factors[usable], added[usable], levels[usable])
        return self._known

    def begin(self, prices: Array, limits: Limits, record: bool) -> Tree:
        """Set up a search at these `prices` [row]. `record` keeps its steps for a certificate."""
        nodes = self._nodes
        known = self.known()
        nodes.restart(self.problem.under(prices, self.problem.lower, self.problem.upper))
        if len(known.factors):
            best = int((known.rows @ prices).argmax())
            value = float((known.rows[best] + self.problem.constant) @ prices)
            nodes.heuristics.take(value, Point(known.factors[best], np.zeros(0)))
        worth = (prices @ self.problem.values) @ nodes.ranges.cap
        self._rounding = _ROUNDING_MULTIPLE * self.problem.rounding * worth
        self._earlier = _FIRST_PROGRESS, np.inf
        self.stalled = False
        return Tree(nodes, limits, steps=[] if record else None)

    def go_on(self, tree: Tree, seconds: float, nodes: float) -> bool:
        """Search for about this many more seconds or nodes; return whether the search has ended."""
        until = clock.counted() + seconds
        last_node = tree.nodes + nodes

        def end_of_turn(_: Tree) -> Stop | None:
            is_over = tree.nodes >= last_node or clock.counted() > until
            return Stop.HANDOVER if is_over else None

        before = tree.value
        tree.rules = self._lack_of_progress, end_of_turn
        stop = tree.run(start=False)
        if stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if tree.value > before and self._nodes.incumbent.point is not None:
            self.remember(self._nodes.incumbent.point.factors[None])
        self.closed = stop in (Stop.OPTIMAL, Stop.INFEASIBLE)
        self.stalled = stop is Stop.LOOSE
        return stop is not Stop.HANDOVER

    def _lack_of_progress(self, tree: Tree) -> Stop | None:
        """At a very high SNR, rounding may keep the gap open however many nodes are spent."""
        nodes, excess = self._earlier
        if tree.nodes < nodes:
            return None
        left = tree.bound - tree.value
        self._earlier = 2 * tree.nodes, left
        return Stop.LOOSE if _LEAST_PROGRESS * excess < left <= self._rounding else None


class CarrierNodes(NodeSolver[Point]):
    """The node solver of the outer tree."""

    def __init__(self, whole: LinkNodes, make_bounding: MakeBounding, record: bool) -> None:
        """`whole` lends its ranges and its heuristics. `record` keeps what a certificate needs."""
        self.problem = whole.problem
        self.incumbent = whole.incumbent
        self._recorded_bytes = 0  # the part of `inner_bytes` that stays after each round
        self.splits: dict[int, Split] | None = {} if record else None  # by the node's serial
        self.carriers: list[Carrier] = []  # `start` makes them, as that can take long
        self._make_bounding = make_bounding
        self._whole = whole
        self._pricing = CarrierPricing(self.problem)

    def root(self) -> Batch:
        return root_batch(self.problem.lower, self._whole.ranges.upper, 0)

    def magnitude(self) -> Magnitude:
        return self._whole.magnitude()

    def start(self) -> None:
        point = None
        if self.problem.links <= _MOST_POLISHED:
            self._whole.start(greedy=False)  # the carriers' own searches choose better
            point = self.incumbent.point
        if point is None:
            point = starting_points(self.problem, self._whole.ranges, greedy=False)[0]
        self._improve(point)
        for covariances, levels in self.problem.carriers():
            clock.check_time()
            self.carriers.append(Carrier(self.problem, covariances, levels, self._make_bounding))
        self._remember_around(self.incumbent.point or point)

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        focus = self._whole.focus(goal.cutoff)
        narrowed = focus.narrowed and not focus.ranges.empty
        ranges = focus.ranges if narrowed else self._whole.ranges
        for carrier in self.carriers:
            carrier.confine(batch.lower[0], batch.upper[0])
        last_node = self.inner_nodes + goal.nodes_left - 1

        def out_of_nodes() -> bool:
            return self.inner_nodes + len(self.carriers) > last_node

        plan = self._plan(ranges)
        all_closed = False
        for turn in range(_ROUNDS):
            if out_of_nodes() or (turn and clock.is_over()):
                break
            split = Split(plan.prices, batch.lower[0], batch.upper[0], [])
            self.inner_bytes = self._recorded_bytes
            bound, stalled = self._bound(split, ranges, goal, last_node)
            all_closed = all(carrier.closed or carrier.stalled for carrier in self.carriers)
            bound = max(bound, goal.cutoff) if narrowed else bound
            if bound < out.bound[0]:
                out.bound[0] = bound
                if self.splits is not None:
                    self.splits[goal.serial] = split
            if bound - stalled <= max(self.incumbent.value + INSIDE * goal.gap, goal.cutoff):
                return out
            if clock.is_over() or self.inner_bytes > goal.memory:
                out.axis[0] = AGAIN
                return out
            plan = self._next_plan(ranges, goal)
            mixture_gain = plan.value - self.incumbent.value if plan.value > -np.inf else -np.inf
            left_to_prices = min(out.bound[0], batch.bound[0]) - plan.value
            if mixture_gain > max(_MIXTURE_GAIN * goal.gap, left_to_prices) or not all_closed:
                break
        if all_closed or out_of_nodes() or clock.is_over():
            self._split(plan, out)
        return out

    def _plan(self, ranges: Ranges) -> CarrierPlan:
        return self._pricing.plan([carrier.known().rows for carrier in self.carriers], ranges)

    def _next_plan(self, ranges: Ranges, goal: Goal) -> CarrierPlan:
        """Plan with the points of the last searches. A promising mixture is rounded to a point."""
        plan = self._plan(ranges)
        before = self.incumbent.value
        if plan.value > before + 0.1 * goal.gap:
            self._improve(self._rounded(plan))
            if self.incumbent.point is not None and self.incumbent.value > before:
                self._remember_around(self.incumbent.point)
                return self._plan(ranges)
        return plan

    def _improve(self, point: Point) -> None:
        self._whole.heuristics.offer(point)
        if self.problem.links <= _MOST_POLISHED:
            self._whole.climb(point)

    def _remember_around(self, point: Point) -> None:
        """A point's neighbours pin the prices to its own multipliers."""
        self._pricing.add_tangents(point.scalars, around=True)
        for carrier in self.carriers:
            count = len(carrier.covariances)
            steps = _NEIGHBOUR * np.eye(count)
            scales = 1 + np.vstack([np.zeros((1, count)), steps, -steps])
            carrier.remember(scales[..., None, None] * point.factors[carrier.covariances])

    def _bound(
        self, split: Split, ranges: Ranges, goal: Goal, last_node: float
    ) -> tuple[float, float]:
        """Search each carrier and add its steps to the split.

        Returns the bound, and the part of it that is due to carriers which have stalled.
        """
        prices = split.prices
        whole_gap = goal.gap if prices[OBJECTIVE] and goal.gap else _FEASIBILITY_GAP
        own_gap = Gap(0.5 * whole_gap / len(self.carriers))
        limits = Limits(gap=own_gap, memory=goal.memory)
        trees = self._searched(prices, limits, last_node)
        self._recorded_bytes += sum(tree.recorded_bytes for tree in trees)
        split.steps.extend(tree.steps or [] for tree in trees)
        pairs = zip(self.carriers, trees, strict=True)
        stalled = sum(tree.bound - tree.value for carrier, tree in pairs if carrier.stalled)
        parts = [*self._shared_parts(split, ranges), *(tree.bound for tree in trees)]
        if min(parts) == -np.inf:
            return -np.inf, stalled
        bound = sum(parts) + SUM_ROUNDING * float(np.abs(parts).sum())
        if not prices[OBJECTIVE]:  # such prices can only prove the box empty
            bound = -np.inf if bound < 0 else np.inf
        return bound, stalled

    def _searched(self, prices: Array, limits: Limits, last_node: float) -> list[Tree]:
        """Return a search of each carrier. They take turns, with equal parts of what is left."""
        trees: dict[Carrier, Tree] = {}
        waiting = deque(self.carriers)
        turns = 0  # left in this pass
        while waiting:
            carrier = waiting.popleft()
            turns = turns or len(waiting) + 1
            if carrier not in trees:
                clock.check_time()
                trees[carrier] = carrier.begin(prices, limits, self.splits is not None)
                self.inner_bytes += trees[carrier].own_bytes
            tree = trees[carrier]
            roots_to_come = len(self.carriers) - len(trees)
            nodes_left = last_node - self.inner_nodes - roots_to_come
            others_bytes = self.inner_bytes - tree.own_bytes
            memory_left = limits.memory - others_bytes
            tree.limits = replace(limits, nodes=tree.nodes + nodes_left, memory=memory_left)
            seconds = clock.left() / turns
            before = tree.nodes
            if not carrier.go_on(tree, seconds, nodes_left / turns):
                waiting.append(carrier)
            self.inner_nodes += tree.nodes - before
            self.inner_bytes = others_bytes + tree.own_bytes
            turns -= 1
        return list(trees.values())

    def _shared_parts(self, split: Split, ranges: Ranges) -> list[float]:
        """Return the parts of the bound that belong to no carrier: constants and scalars."""
        problem = self.problem
        prices = split.prices
        count = len(self.carriers)
        parts = [
            float(prices @ problem.constant) * (1 - count),  # each carrier counts the constants
            float((count + 1) * SUM_ROUNDING * abs(prices) @ row_sizes(problem, ranges)),
        ]
        if len(problem.kind) > problem.links:
            multipliers = np.append(np.zeros(problem.rows.start), prices)
            brackets = priced_brackets(problem, ranges, multipliers, split.lower, split.upper)
            for v in range(problem.links, len(problem.kind)):
                most, size = peak(brackets, v, brackets.price[v], brackets.top[v])
                parts.append(most + SUM_ROUNDING * size)
        return parts

    def _rounded(self, plan: CarrierPlan) -> Point:
        """Return the point that takes from each carrier its point of the largest weight."""
        problem = self.problem
        shape = len(problem.size), problem.vectors.shape[2], problem.rank
        factors = np.zeros(shape, dtype=complex)
        for carrier, weights in zip(self.carriers, plan.weights, strict=True):
            chosen = carrier.known().factors[weights.argmax()]
            factors[carrier.covariances, :, : carrier.problem.rank] = chosen
        return Point(factors, plan.scalars)

    def _split(self, plan: CarrierPlan, out: Expansion) -> None:
        """Split the level on which the mixed points differ most, halfway between them."""
        lower = out.lower[0]
        upper = out.upper[0]
        width = (np.log1p(upper) - np.log1p(lower)) * self.problem.branched
        spread = np.zeros_like(width)
        halfway = np.zeros_like(width)
        for carrier, weights in zip(self.carriers, plan.weights, strict=False):
            levels = np.log1p(carrier.known().levels)
            used = levels[weights > 1e-9]
            halfway[carrier.levels] = (used.min(0) + used.max(0)) / 2
            spread[carrier.levels] = weights @ abs(levels - weights @ levels)
        axis = int(np.argmax(spread * (width > NARROWEST) + 1e-6 * width))
        if width[axis] > NARROWEST:
            apart = spread[axis] > 1e-6 * width[axis]
            point = np.expm1(halfway[axis]) if apart else middle(lower[axis], upper[axis])
            out.axis[0] = axis
            out.split[0] = np.clip(point, lower[axis], upper[axis])
