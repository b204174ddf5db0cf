"""The node solver of the designed form."""

import time

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.designed.branching import Relaxed, best_splits, shrunk
from pyomo_miso.designed.dual import Dual, Solved, minimise
from pyomo_miso.designed.heuristics import Heuristics
from pyomo_miso.designed.problem import Problem, power_of
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, Batch, Expansion, Goal, root_batch

_BATCH_NUMBERS = 4e5
"""A batch's Newton systems have about this many entries in all."""
_LARGEST_BATCH = 256
_LOCAL_PART = 0.1
"""The local method gets this part of the search's time, unless it starts from a better point."""


class DesignedNodes:
    """It bounds whole batches of nodes at once, and needs no conic backend."""

    inner_nodes = 0
    unbounded = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.heuristics = Heuristics(problem)
        self.incumbent = self.heuristics.incumbent
        self._nodes = 0
        self._started = time.perf_counter()
        self._local_seconds = 0.0

    @property
    def batch_size(self) -> int:
        problem = self._problem
        unknowns = 2 * problem.wants.size + problem.design.proof_size / 3
        return int(np.clip(min(_BATCH_NUMBERS / unknowns**2, 16 + self._nodes / 8), 1, _LARGEST_BATCH))

    def root(self) -> Batch:
        problem = self._problem
        multipliers = 2 * problem.wants.size + 1 + problem.design.proof_size
        return root_batch(np.zeros_like(problem.root), problem.root, multipliers)

    def start(self, deadline: float) -> None:
        now = time.perf_counter()
        self.heuristics.start(now + max((deadline - now) / 2, 0.1))
        self._started = time.perf_counter()

    def magnitude(self) -> Magnitude:
        problem = self._problem
        point = self.incumbent.point
        if not problem.terms:
            least = problem.price * problem.floor @ (1 / problem.design.reach.clip(1e-100)) / problem.users
            return Magnitude(problem.price * float(power_of(point.beams)) if point else 0.0, least)
        highest = problem.root[problem.target_axes]
        reach = float(highest @ problem.slopes(highest.clip(1e-100)))
        if point is None:
            return Magnitude(0.0, reach)
        sinr = problem.sinr(problem.design.channels(point.choice), point.beams)
        return Magnitude(float(abs(problem.worth(problem.targets(sinr))).sum()), reach)

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        problem = self._problem
        out = Expansion.blank(batch)
        self._nodes += len(batch.bound)
        if not len(batch.bound):
            return out
        lower = self._above(batch.lower, batch.upper, goal.cutoff)
        is_raised = (lower > batch.lower).any(1)
        is_empty = (lower > batch.upper).any(1)
        dual = Dual.on(problem, np.minimum(lower, batch.upper), batch.upper)
        excess = np.where(is_empty | dual.ceiling.empty, 0.0, batch.bound - goal.cutoff)
        magnitude = self.magnitude()
        solved = minimise(dual, batch.multipliers, excess, goal, max(magnitude))
        bound = np.where(is_empty | dual.ceiling.empty, -np.inf, solved.bound)
        out.bound[:] = np.where(is_raised, np.maximum(bound, goal.cutoff), bound)
        out.multipliers[bound < np.inf] = np.nan_to_num(dual.proof(solved.at))[bound < np.inf]
        out.failed[:] = bound == np.inf

        nodes = np.flatnonzero((out.bound > goal.cutoff) & ~out.failed)
        if len(nodes):
            solved = Solved(solved.at.take(nodes), solved.bound[nodes], solved.smoothing[nodes])
            self._branch(dual.take(nodes), solved, nodes, lower[nodes], goal, out)
        return out

    def _above(self, lower: Array, upper: Array, cutoff: float) -> Array:
        """Return the boxes' bottoms, raised to the targets under which the cutoff is out of reach."""
        problem = self._problem
        lower = lower.copy()
        best = problem.worth(upper[:, problem.target_axes])
        for j, (function, parameter, weight, _) in enumerate(problem.terms):
            least = (cutoff - problem.constant - np.delete(best, j, axis=1).sum(1)) / weight
            least -= 1e-12 * (abs(least) + abs(best).sum(1) / weight)
            is_short = least > function.value(lower[:, j], parameter)
            needed = np.where(least > best[:, j] / weight, np.inf, function.inverse(least, parameter))  # type: ignore[arg-type]
            lower[:, j] = np.fmax(lower[:, j], np.where(is_short, needed * (1 - 1e-12), 0.0))
        return lower

    def _branch(self, dual: Dual, solved: Solved, nodes: Array, raised: Array, goal: Goal, out: Expansion) -> None:
        """Try the points of some open nodes, and write their smaller boxes and their splits."""
        relaxed = Relaxed.of(dual, solved)
        self._try_points(dual, relaxed, goal)
        lower, upper = shrunk(dual, solved, out.lower[nodes], out.upper[nodes], goal.cutoff)
        gain, point = best_splits(dual, solved, relaxed, np.maximum(lower, raised), upper)
        gain = np.where(np.isnan(gain + point), -np.inf, gain)
        each, axis = np.arange(len(nodes)), gain.argmax(1) if gain.size else 0
        is_shrunk = ((lower > out.lower[nodes]) | (upper < out.upper[nodes]))[:, self._problem.design_axes].any(1)
        out.lower[nodes], out.upper[nodes] = lower, upper
        can_split = gain.max(1, initial=-np.inf) > -np.inf
        out.axis[nodes[is_shrunk]] = AGAIN
        out.axis[nodes[can_split]] = axis[can_split]
        out.split[nodes[can_split]] = point[each, axis][can_split, None]
        out.failed[nodes] = gain.max(1, initial=-np.inf) < 1e-3 * goal.gap

    def _try_points(self, dual: Dual, relaxed: Relaxed, goal: Goal) -> None:
        choices = dual.ceiling.rounded(relaxed.choice)
        value, point = self.heuristics.best_on(choices, relaxed.gram, relaxed.weights)
        now = time.perf_counter()
        if value > self.incumbent.value or self._local_seconds < _LOCAL_PART * (now - self._started):
            self.heuristics.improve(point, goal.deadline)
            self._local_seconds += time.perf_counter() - now
