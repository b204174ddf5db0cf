"""The node solver of the designed form."""

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import GRACE
from pyomo_miso.forms.designed.engine.branching import best_splits, shrunk
from pyomo_miso.forms.designed.engine.design import TINY
from pyomo_miso.forms.designed.engine.dual import Dual, Proof, Relaxed
from pyomo_miso.forms.designed.engine.heuristics import Heuristics
from pyomo_miso.forms.designed.engine.multicast import MulticastDual
from pyomo_miso.forms.designed.engine.newton import Minimised, minimise
from pyomo_miso.forms.designed.engine.problem import Point, Problem, power_of
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, Batch, Expansion, Goal, NodeSolver, root_batch

_BATCH_NUMBERS = 4e5
"""A batch's Newton systems have about this many entries in all."""
_LARGEST_BATCH = 256
_LOCAL_INTERVAL = 1.5
"""The local method runs whenever the nodes have grown by this factor, and from promising points."""
_PROMISING = 2
"""A new choice is promising if its point is within this many gaps of the incumbent."""


class DesignedNodes(NodeSolver[Point]):
    """It bounds whole batches of nodes at once, and needs no conic backend."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.heuristics = Heuristics(problem)
        self.incumbent = self.heuristics.incumbent
        self._nodes = 0
        self._next_local = 0.0
        self.batch_size = self._next_batch_size()

    def _next_batch_size(self) -> int:
        problem = self._problem
        unknowns = 2 * problem.wants.size + problem.design.step_size
        return int(
            np.clip(min(_BATCH_NUMBERS / unknowns**2, 16 + self._nodes / 8), 1, _LARGEST_BATCH)
        )

    def root(self) -> Batch:
        problem = self._problem
        return root_batch(np.zeros_like(problem.root_top), problem.root_top, Proof.size(problem))

    def start(self) -> None:
        """With floors, the first points wait for the root, whose bound may show there are none."""
        if not self._problem.floor.any():
            self._find_first_points()

    def _find_first_points(self) -> None:
        with clock.allowing(max(clock.left() / 2, GRACE / 4)):
            self.heuristics.start()

    def magnitude(self) -> Magnitude:
        problem = self._problem
        point = self.incumbent.point
        if not problem.rewards:
            least = problem.price * problem.least_power
            return Magnitude(problem.price * power_of(point.beams) if point else 0.0, least)
        highest = problem.root_top[problem.target_axes]
        reach = float(highest @ problem.slopes(highest.clip(TINY)))
        if point is None:
            return Magnitude(0.0, reach)
        sinr = problem.sinr(problem.amplitudes(point))
        return Magnitude(float(abs(problem.worth(problem.targets(sinr))).sum()), reach)

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        problem = self._problem
        out = Expansion.blank(batch)
        self._nodes += len(batch.bound)
        self.batch_size = self._next_batch_size()
        if not len(batch.bound):
            return out
        lower = self._above(batch.lower, batch.upper, goal.cutoff)
        is_raised = (lower > batch.lower).any(1)  # the part left out is worth the cutoff at most
        is_short = (lower > batch.upper).any(1)
        kind = MulticastDual if problem.is_multicast else Dual
        dual = kind.on(problem, np.minimum(lower, batch.upper), batch.upper)
        aim = goal._replace(cutoff=max(goal.cutoff, problem.least_value))
        scale = self.magnitude()
        solved = minimise(dual, batch.multipliers, batch.bound, aim, max(scale.terms, scale.reach))
        bound = np.where(is_short | dual.supply.empty, -np.inf, solved.values.bound)
        out.bound[:] = np.where(is_raised, np.maximum(bound, goal.cutoff), bound)
        is_proof = solved.values.bound < np.inf
        out.multipliers[is_proof] = dual.proof(solved.at)[is_proof]
        out.failed[:] = bound == np.inf

        nodes = np.flatnonzero((out.bound > goal.cutoff) & ~out.failed)
        # A node that cannot be split is bounded again, for as long as that lowers its bound.
        out.axis[nodes[(out.bound < batch.bound - goal.gap / 10)[nodes]]] = AGAIN
        if len(nodes) and problem.floor.any() and not goal.serial:
            self._find_first_points()
        if len(nodes):
            self._branch(dual.take(nodes), solved.take(nodes), nodes, lower[nodes], goal, out)
        return out

    def _above(self, lower: Array, upper: Array, cutoff: float) -> Array:
        """Return the boxes' bottoms, raised to the targets that the floors and the cutoff need."""
        problem = self._problem
        lower = lower.copy()
        of_floors = problem.targets(problem.floor) * (1 - 1e-12)
        lower[:, problem.target_axes] = np.maximum(lower[:, problem.target_axes], of_floors)
        best = problem.worth(upper[:, problem.target_axes])
        for j, (function, parameter, weight, _) in enumerate(problem.rewards):
            least = (cutoff - problem.constant - np.delete(best, j, axis=1).sum(1)) / weight
            least -= 1e-12 * (abs(least) + abs(best).sum(1) / weight)
            is_short = least > function.value(lower[:, j], parameter)
            needed = np.where(
                least > best[:, j] / weight, np.inf, function.inverse(least, parameter)
            )  # type: ignore[arg-type]
            lower[:, j] = np.fmax(lower[:, j], np.where(is_short, needed * (1 - 1e-12), 0.0))
        return lower

    def _branch(
        self, dual: Dual, solved: Minimised, nodes: Array, raised: Array, goal: Goal, out: Expansion
    ) -> None:
        """Try the points of some open nodes, and write their smaller boxes and their splits."""
        relaxed = dual.relaxed(solved.at, solved.smoothing)
        self._try_points(dual, relaxed, goal)
        lower, upper = shrunk(dual, solved, out.lower[nodes], out.upper[nodes], goal.cutoff)
        gain, point = best_splits(dual, solved, relaxed, np.maximum(lower, raised), upper)
        is_shrunk = (lower > out.lower[nodes]) | (upper < out.upper[nodes])
        out.axis[nodes[is_shrunk[:, self._problem.design_axes].any(1)]] = AGAIN
        out.lower[nodes], out.upper[nodes] = lower, upper
        gain[np.isnan(gain + point)] = -np.inf
        splittable = np.flatnonzero((gain > -np.inf).any(1))
        if len(splittable):
            axis = gain[splittable].argmax(1)
            out.axis[nodes[splittable]] = axis
            out.split[nodes[splittable]] = point[splittable, axis, None]

    def _try_points(self, dual: Dual, relaxed: Relaxed, goal: Goal) -> None:
        choices = dual.supply.rounded(relaxed.choice)
        value, point = self.heuristics.best_on(choices, relaxed.gram, relaxed.coefficients)
        best, known = self.incumbent.best
        is_new = known is None or (known.choice != point.choice).any()
        is_promising = value > best - _PROMISING * goal.gap * is_new
        if is_promising or self._nodes >= self._next_local:
            self._next_local = _LOCAL_INTERVAL * self._nodes
            self.heuristics.improve(point)
