"""What all node solvers on a conic backend share: threads, warm starts and retries."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pyomo_miso.backends.protocol import ConicProgram, ConicSolution
from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.search.nodes import AGAIN, Batch, Expansion, Goal
from pyomo_miso.search.resources import Resources

_WARM_START_BYTES = 50e6
_OF_GAP = 0.1
_OF_EXCESS = 0.003
"""A backend's error may be these parts of the gap, or of the distance from the cutoff."""
_TOLERANCES = 1e-9, 1e-3
_TOLERANCE_UNSURE = 1e-6


class Relaxation(Protocol):
    program: ConicProgram
    unit: float  # of the objective, in the program

    def objective(self, x: Array) -> float: ...


class Bound(Protocol):
    @property
    def bound(self) -> float: ...


R = TypeVar("R", bound=Relaxation)
P = TypeVar("P", bound=Bound)


class Solved(NamedTuple, Generic[R, P]):
    relaxation: R
    solution: ConicSolution | None  # None unless it holds a point
    proof: P | None
    accurate: bool


class ConicNodes(ABC, Generic[R, P]):
    """Solves a batch's relaxations side by side, then settles them in order."""

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.batch_size = 1 if resources.threads == 1 else 4 * resources.threads
        self._starts: OrderedDict[int, ConicSolution] = OrderedDict()

    def restart(self) -> None:
        """Forget the warm starts, which are kept by the serial numbers of one search."""
        self._starts.clear()

    @abstractmethod
    def relax(self, lower: Array, upper: Array, goal: Goal) -> R:
        """Return the relaxation on the box between `lower` and `upper` [axis]."""

    @abstractmethod
    def prove(self, relaxation: R, solution: ConicSolution, goal: Goal) -> P | None:
        """The best bound that can be computed from a backend's answer."""

    @abstractmethod
    def settle(self, solved: Solved[R, P], goal: Goal, out: Expansion, node: int) -> None:
        """Write the node's bound, reduced box and split, and try its point."""

    def target(self, goal: Goal) -> tuple[float, float]:
        """The cutoff and the gap, in terms of the relaxation's objective."""
        return goal.cutoff, goal.gap

    def attempts(self, goal: Goal) -> int:
        """Return how often a relaxation may be solved until its answer is accurate."""
        return 3

    def tolerance(self, relaxation: R, goal: Goal, excess: float) -> float:
        """It follows `excess`, the distance of the node's inherited bound from the cutoff."""
        if goal.value == -np.inf:  # feasibility is in doubt
            return _TOLERANCE_UNSURE
        wanted = max(_OF_GAP * self.target(goal)[1], _OF_EXCESS * excess)
        return float(np.clip(wanted / relaxation.unit, *_TOLERANCES))

    def loss(self, objective: float, bound: float) -> float:
        """Return how inexact a solution is, from its objective and the bound that it proves."""
        return abs(bound - objective)

    def fill(self, out: Expansion, batch: Batch, nodes: list[int], goal: Goal) -> None:
        """Solve and settle these nodes of the batch, whose boxes are those in `out`."""

        def is_too_late(node: int) -> bool:
            """A node that has no bound yet is solved whatever the time."""
            return batch.bound[node] < np.inf and clock.is_over()

        def solve(node: int) -> Solved[R, P] | None:
            if is_too_late(node):
                return None
            with np.errstate(all="ignore"):
                relaxation = self.relax(out.lower[node], out.upper[node], goal)
                tolerance = self.tolerance(relaxation, goal, batch.bound[node] - goal.cutoff)
                start = self._starts.get(int(batch.origin[node] // 2))
                return self._solve(relaxation, start, tolerance, goal)

        for node, solved in zip(nodes, self.resources.map(solve, nodes), strict=True):
            if solved is None or is_too_late(node):
                out.axis[node] = AGAIN  # it stays open, with the bound that it has inherited
                continue
            self.settle(solved, goal, out, node)
            beaten = solved.proof is not None and solved.proof.bound <= self.target(goal)[0]
            out.failed[node] = not (solved.accurate or beaten or out.bound[node] == -np.inf)
            if (start := solved.solution) and out.axis[node] >= 0:
                self._starts[goal.serial + node] = start
                if len(self._starts) * (start.x.nbytes + start.y.nbytes + 500) > _WARM_START_BYTES:
                    self._starts.popitem(last=False)

    def _solve(
        self, relaxation: R, start: ConicSolution | None, tolerance: float, goal: Goal
    ) -> Solved[R, P]:
        """Up to three tries: as asked, then tighter, then cold with the backend's own scaling."""
        program = relaxation.program
        cutoff, gap = self.target(goal)
        best: Solved[R, P] = Solved(relaxation, None, None, False)
        for attempt in range(self.attempts(goal)):
            if start and (start.x.shape, start.y.shape) != (program.c.shape, program.b.shape):
                start = None
            if attempt == 2:
                program = replace(program, scaled=not program.scaled)
                start = None
            asked = replace(program, tolerance=tolerance, start=start)
            solution = self.resources.backend.solve(asked)
            tolerance = max(tolerance / 30, 1e-11)
            if solution is None:
                continue
            start = solution if solution.status in ("solved", "unfinished") else None
            proof = self.prove(relaxation, solution, goal)
            if proof is None or (best.proof and best.proof.bound < proof.bound):
                proof = best.proof
            best = Solved(relaxation, start or best.solution, proof, False)
            if proof is None:
                continue
            distance = proof.bound - cutoff if cutoff > -np.inf else 0.1 * relaxation.unit
            loss = self.loss(relaxation.objective(start.x), proof.bound) if start else np.inf
            # This near the cutoff, the solver's own error may be all that keeps the node open.
            near = attempt == 0 and distance < 5 * asked.tolerance * relaxation.unit
            if proof.bound <= cutoff or (not near and loss <= max(0.5 * distance, 0.1 * gap)):
                return best._replace(accurate=True)
        return best
