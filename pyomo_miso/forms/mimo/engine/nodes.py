"""The node solver of the MIMO form. It shares the time among the tree, the points and the rest."""

import math

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import UnavailableError
from pyomo_miso.forms.mimo.engine.broadcast.bounds import WholeBound, whole_bounds
from pyomo_miso.forms.mimo.engine.levels import newton
from pyomo_miso.forms.mimo.engine.levels.boxes import poles_at, root_top
from pyomo_miso.forms.mimo.engine.levels.data import Proofs
from pyomo_miso.forms.mimo.engine.levels.expansion import Levels, Promise
from pyomo_miso.forms.mimo.engine.levels.kernel import Kernel, load_kernel, node_seconds
from pyomo_miso.forms.mimo.engine.points.heuristics import Heuristics
from pyomo_miso.forms.mimo.engine.problem import DENOMINATOR, OBJECTIVE, Problem
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import CLOSED, Batch, Expansion, Goal, NodeSolver, root_batch
from pyomo_miso.search.resources import Resources

# The times are those that `node_seconds` expects.
_BATCH_SECONDS = 0.05
_HEAD_START = 0.5
"""The tree gets so many seconds before a broadcast channel is bounded as a whole."""
_FEWEST_NODES = 20
"""There is no head start if fewer nodes than this would fit into it."""
_SLOWEST_NODE = 3.0
"""If a node takes more seconds than this, there is no tree."""
_WARNED_NODES = 20
"""A search in Python that gets beyond so many nodes is slow enough for a warning."""
_RATIOS = 3
"""The bounds on a whole channel are tried at so many values of a ratio."""
_QUIET_NODES, _CLIMBS = 64, 3
"""A search makes sqrt(nodes - _QUIET_NODES) climbs from new starts, and _CLIMBS more a second."""
_CLIMB_WAIT = 16
"""After a climb that has gained nothing, the next waits for twice the nodes, plus this many."""


class MimoNodes(NodeSolver[Array]):
    """Its `ceiling` is the lowest of the bounds on a whole broadcast channel."""

    uses_backend = False

    def __init__(self, problem: Problem, resources: Resources, start: Array | None = None) -> None:
        self._start = start
        self.heuristics = Heuristics(problem)
        self.incumbent = self.heuristics.incumbent
        self.top = root_top(problem)
        self.poles = poles_at(problem, None)
        self.whole: WholeBound | None = None  # the one that gives the ceiling
        self._problem = problem
        self._resources = resources
        self._levels: Levels | None = None
        self._has_tried_whole = False
        self._measured: tuple[Array | None, Magnitude] = None, Magnitude()
        self._explored = self._next_climb = 0
        self._kernel: Kernel = newton.bound_node
        self._lack_of_numba = ""
        if problem.users > 1:  # a single user needs just one node
            try:
                self._kernel = load_kernel(resources.warn)
            except UnavailableError as reason:
                self._lack_of_numba = f"The search runs in Python, up to 100 times slower. {reason}"
        self.node_seconds = node_seconds(problem, self._kernel)

    @property
    def has_tree(self) -> bool:
        return self.node_seconds <= _SLOWEST_NODE

    def root(self) -> Batch:
        return root_batch(0 * self.top.ravel(), self.top.ravel(), Proofs.size(self._problem))

    def start(self) -> None:
        if self._start is not None:
            self.heuristics.offer(self._start)
        with clock.allowing(clock.left() / 3):
            self.heuristics.start()

    def magnitude(self) -> Magnitude:
        problem, point = self._problem, self.incumbent.point
        if point is None:
            return Magnitude(reach=problem.reach / problem.constant[DENOMINATOR])
        if self._measured[0] is not point:
            rows, sizes = problem.rows_at(point)
            both = np.array([sizes[OBJECTIVE], problem.reach]) / rows[DENOMINATOR]
            self._measured = point, Magnitude(*both.tolist())
        return self._measured[1]

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        if (goal.serial + _FEWEST_NODES) * self.node_seconds > _HEAD_START:
            self.bound_whole(goal.cutoff)
        if self._lack_of_numba and (goal.serial > _WARNED_NODES or not self.has_tree):
            self._resources.warn(self._lack_of_numba)
            self._lack_of_numba = ""
        is_needless = self.ceiling <= goal.cutoff or (self.whole and clock.is_over())
        if is_needless or not self.has_tree:
            return Expansion.blank(batch)
        if self._levels is None:
            self.poles = poles_at(self._problem, self.incumbent.point)
            self._levels = Levels(self._problem, self.poles, self.incumbent.point, self._kernel)
        out, promise = self._levels.expand(batch, goal, self._resources)
        if promise and not clock.is_over():
            is_last_chance = ((out.axis == CLOSED) & (out.bound > goal.cutoff)).any()
            self._look_for_points(promise, goal, is_last_chance)
        most = _BATCH_SECONDS / self.node_seconds * self._resources.threads
        self.batch_size = max(int(min(goal.serial / 8 + 2, most)), 1)
        return out

    def bound_whole(self, cutoff: float) -> None:
        """Lower the ceiling by the bounds on a broadcast channel, unless that has been tried."""
        if self._has_tried_whole:
            return
        self._has_tried_whole = True
        problem, point = self._problem, self.incumbent.point
        ratio = problem.ratio_at(cutoff)
        for _ in range(_RATIOS if problem.is_ratio and point is not None else 1):
            for whole in whole_bounds(problem, point, ratio):
                bound = float(problem.objective_bounds(np.array(whole.lagrangian), ratio))
                if bound < self.ceiling:
                    self.whole, self.ceiling = whole, bound
                if bound <= cutoff:
                    return
            if self.whole is None or point is None or clock.is_over():
                return
            # Dinkelbach's step, as the bound on a ratio is tight only where the Lagrangian is zero.
            denominator = problem.rows_at(point)[0][DENOMINATOR]
            ratio = self.whole.lagrangian / denominator - self.whole.multipliers[DENOMINATOR]

    def _look_for_points(self, promise: Promise, goal: Goal, is_last_chance: bool) -> None:
        """Climb from a relaxed point that promises a gain, and now and then from a new start."""
        is_due = goal.serial >= self._next_climb or is_last_chance
        if is_due and promise.value > goal.value + goal.gap / 2:
            self.heuristics.offer(promise.point)
            if not self.incumbent.value > goal.value + goal.gap / 10:
                self._next_climb = 2 * goal.serial + _CLIMB_WAIT
        due = (
            math.sqrt(max(goal.serial - _QUIET_NODES, 0))
            + _CLIMBS * goal.serial * self.node_seconds
        )
        while self._explored + 1 <= due and not clock.is_over():
            self._explored += 1
            self.heuristics.explore()
