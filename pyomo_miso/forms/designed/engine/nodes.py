"""The node solver of the designed form."""

from contextlib import suppress

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import GRACE, OutOfTime, Stopwatch
from pyomo_miso.forms.designed.engine.bound.branching import best_splits, shrunk
from pyomo_miso.forms.designed.engine.bound.dual import Dual, Proof, Relaxed
from pyomo_miso.forms.designed.engine.bound.newton import Aim, Minimised, minimise
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.bound.starts import start
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.points.heuristics import Heuristics
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, Batch, Expansion, Goal, NodeSolver, root_batch

_BATCH_NUMBERS = 4e5
"""A batch's Newton systems have about this many entries in all."""
_LARGEST_BATCH = 256
_LOCAL_INTERVAL = 3
"""The local method runs whenever the nodes have grown by this factor, and from promising points."""
_PROMISING = 2
"""A new choice is promising if its point is within this many gaps of the incumbent."""


class DesignedNodes(NodeSolver[Point]):
    """It bounds whole batches of nodes at once, and needs no conic backend."""

    def __init__(self, region: Region) -> None:
        self._region, self._problem = region, region.problem
        self.heuristics = Heuristics(region.problem, region.most_power)
        self.incumbent = self.heuristics.incumbent
        self._nodes = 0
        self._next_local = 0.0
        self.batch_size = self._next_batch_size()
        _keep_the_heap()

    def _next_batch_size(self) -> int:
        of_W, of_y, *_ = Proof.sizes(self._region)
        unknowns = of_W + of_y + self._region.supplier.step_size
        return int(
            np.clip(min(_BATCH_NUMBERS / unknowns**2, 16 + self._nodes / 8), 1, _LARGEST_BATCH)
        )

    def root(self) -> Batch:
        top = self._region.top
        return root_batch(np.zeros_like(top), top, sum(Proof.sizes(self._region)))

    def start(self) -> None:
        """With floors, the first points wait for the root, whose bound may show there are none."""
        if not self._problem.floor.any():
            self._find_first_points()

    def _find_first_points(self) -> None:
        with clock.allowing(max(clock.left() / 2, GRACE / 4)):
            self.heuristics.start()

    def _usage(self, point: Point) -> tuple[Array, Array]:
        problem = self._problem
        heard = problem.amplitudes(point)[problem.users :]
        return problem.rows.usage(problem.sent(point), heard, problem.design.switches(point.choice))

    def _denominator(self) -> float:
        """Return that of the incumbent, or the least one."""
        point, problem = self.incumbent.point, self._problem
        if point is None or not problem.is_ratio:
            return self._region.least_denominator
        return float(self._usage(point)[0][CONSUMED] - problem.rows.limit[CONSUMED])

    def magnitude(self) -> Magnitude:
        problem, region, point = self._problem, self._region, self.incumbent.point
        highest = region.top[region.target_axes]
        reach = float(highest @ problem.slopes(highest.clip(TINY))) - region.least_usage[COST]
        reach = reach or region.scales.strength[COST] * region.scales.least_power
        terms = 0.0
        if point:
            rewards = problem.worth(problem.targets(problem.sinr(problem.amplitudes(point))))
            terms = float(abs(rewards).sum() + self._usage(point)[1][COST])
        return Magnitude(terms / self._denominator(), reach / self._denominator())

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        self._nodes += len(batch.bound)
        self.batch_size = self._next_batch_size()
        try:
            if len(batch.bound):
                self._expand(batch, goal, out)
        except OutOfTime:  # each box keeps what it has, or else the bound of its best corner
            is_blank = out.bound == np.inf
            out.bound[is_blank] = self._region.at_best(batch.upper)[is_blank]
            out.axis[out.bound > goal.cutoff] = AGAIN
        return out

    def _expand(self, batch: Batch, goal: Goal, out: Expansion) -> None:
        lower = self._region.raised(batch.lower, batch.upper, goal.cutoff)
        is_raised = (lower > batch.lower).any(1)  # the part left out is worth the cutoff at most
        is_short = (lower > batch.upper).any(1)
        dual = Dual.on(self._region, np.minimum(lower, batch.upper), batch.upper)
        size = self.magnitude()
        aim = Aim(goal.cutoff, goal.gap, max(size.terms, size.reach), self._denominator())
        solved = minimise(dual, batch.multipliers, batch.bound, aim)
        bound = np.where(is_short | dual.supply.empty, -np.inf, solved.values.bound)
        is_proof = solved.values.bound < np.inf
        out.multipliers[is_proof] = dual.proof(solved.at)[is_proof]
        out.bound[:] = np.where(is_raised, np.maximum(bound, goal.cutoff), bound)
        out.failed[:] = bound == np.inf

        nodes = np.flatnonzero((out.bound > goal.cutoff) & ~out.failed)
        if not len(nodes):
            return
        # A node that cannot be split is bounded again, for as long as that lowers its bound.
        out.axis[nodes[(out.bound < batch.bound - goal.gap / 10)[nodes]]] = AGAIN
        if self._problem.floor.any() and goal.serial == 0:  # at the root
            self._find_first_points()
        self._branch(dual.take(nodes), solved.take(nodes), nodes, lower[nodes], goal, out)

    def seconds_of_a_leaf(self) -> float:
        """Return about how long the checker takes for one leaf, by timing the same work."""
        root, watch = self.root(), Stopwatch()
        with suppress(OutOfTime):
            start(Dual.on(self._region, root.lower, root.upper), root.multipliers, np.ones(1))
        return watch.seconds

    def _branch(
        self, dual: Dual, solved: Minimised, nodes: Array, raised: Array, goal: Goal, out: Expansion
    ) -> None:
        """Try the points of some open nodes, and write their smaller boxes and their splits."""
        relaxed = dual.relaxed(solved.at, solved.smoothing)
        self._try_points(relaxed, goal)
        lower, upper = shrunk(dual, solved, out.lower[nodes], out.upper[nodes], goal.cutoff)
        gain, point = best_splits(
            dual, solved, relaxed, np.maximum(lower, raised), upper, goal.cutoff
        )
        is_shrunk = (lower > out.lower[nodes]) | (upper < out.upper[nodes])
        out.axis[nodes[is_shrunk[:, self._region.design_axes].any(1)]] = AGAIN
        out.lower[nodes], out.upper[nodes] = lower, upper
        gain[np.isnan(gain + point)] = -np.inf
        splittable = np.flatnonzero((gain > -np.inf).any(1))
        if len(splittable):
            axis = gain[splittable].argmax(1)
            out.axis[nodes[splittable]] = axis
            out.split[nodes[splittable]] = point[splittable, axis, None]

    def _try_points(self, relaxed: Relaxed, goal: Goal) -> None:
        value, point = self.heuristics.best_on(relaxed.choice, relaxed.amplitudes, relaxed.beams)
        best, known = self.incumbent.best
        is_new = known is None or (known.choice != point.choice).any()
        is_promising = value > best - _PROMISING * goal.gap * is_new
        if is_promising or self._nodes >= self._next_local:
            self._next_local = _LOCAL_INTERVAL * self._nodes
            self.heuristics.improve(point)


def _keep_the_heap() -> None:
    """Free one large block. glibc then keeps that much memory between Newton's steps, where it
    would otherwise give it back and fetch it again, page by page.
    """
    np.empty(31_000_000, dtype=np.uint8)
