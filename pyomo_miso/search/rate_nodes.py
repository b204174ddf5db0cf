"""Nodes of a rate problem on a conic backend."""

from dataclasses import replace

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.bounding.brackets import Terms
from pyomo_miso.bounding.rate_conic import RateRelaxation
from pyomo_miso.bounding.rate_dual import Proof, prove, repairs, sinr_targets
from pyomo_miso.local.polish import polish
from pyomo_miso.local.starts import starting_beams
from pyomo_miso.problem.rates import ScaledRates
from pyomo_miso.search.branching import branch
from pyomo_miso.search.conic_nodes import ConicNodes, Solved, Tools
from pyomo_miso.search.nodes import Batch, Expansion, Goal, root_batch


class RateNodes(ConicNodes[RateRelaxation, Proof]):
    def __init__(self, problem: ScaledRates, tools: Tools) -> None:
        super().__init__(tools)
        self.problem = problem
        self._alone = np.log1p(problem.caps) @ problem.membership
        self._next_polish = 0

    def root(self) -> Batch:
        problem = self.problem
        count = problem.strength.shape[1] + len(problem.weights)
        return root_batch(problem.lower, problem.upper, count)

    def start(self, deadline: float) -> None:
        starts = starting_beams(self.problem)
        self.offer(starts[0])
        for beams in starts:
            self.offer(polish(self.problem, beams, deadline))

    def offer(self, beams: Array) -> bool:
        """Offer fitted beams to the incumbent."""
        return self.incumbent.offer(float(self.problem.value(beams)), beams)

    def relax(self, lower: Array, upper: Array, goal: Goal) -> RateRelaxation:
        problem, point = self.problem, self.incumbent.point
        typical = self._alone / 2 if point is None else problem.rates(point)
        typical = np.maximum(typical, (1e-2 if problem.alpha < 1 else 1e-9) * self._alone + 1e-30)
        typical = np.maximum(typical, problem.floors)
        return RateRelaxation(problem, lower, upper, sinr_targets(problem, goal.cutoff), typical)

    def prove(
        self, relaxation: RateRelaxation, solution: ConicSolution, goal: Goal
    ) -> Proof | None:
        problem, lower, upper = self.problem, relaxation.lower, relaxation.upper
        best = None
        for y in repairs(problem, *relaxation.multipliers(solution), upper, relaxation.whitening):
            proof = prove(problem, y, lower, upper, relaxation.targets, goal.cutoff)
            if proof and (best is None or proof.bound < best.bound):
                best = proof
                if best.bound <= goal.cutoff:
                    break
        return best

    def settle(
        self, solved: Solved[RateRelaxation, Proof], goal: Goal, out: Expansion, node: int
    ) -> None:
        relaxation, solution, proof = solved.relaxation, solved.solution, solved.proof
        if not solved.accurate and relaxation.targets.any():
            proof = self._targets_alone(relaxation, goal) or proof
        proof = proof or self._without_backend(relaxation, goal)
        error = np.zeros(self.problem.streams)
        if proof:
            out.bound[node], out.multipliers[node] = proof.bound, proof.multipliers
            if proof.bound <= goal.cutoff:
                return
            if solution and solved.accurate:
                error = proof.terms.weight * relaxation.overstatement(solution.x)
        terms = proof.terms if proof else Terms._make(np.zeros((5, len(error))))
        excess, box = proof.excess if proof else np.inf, (out.lower[node], out.upper[node])
        out.axis[node] = branch(terms, excess, error, *box, out.split[node])
        if solution:
            self._try(self.problem.fit(relaxation.beams(solution.x)), goal)

    def _targets_alone(self, failed: RateRelaxation, goal: Goal) -> Proof | None:
        """A proof that the targets are out of reach. At high SNR the logarithms can hide it."""
        plain = RateRelaxation(self.problem, failed.lower, failed.upper, failed.targets, None)
        program = replace(plain.program, tolerance=1e-8, scaled=False)
        if (solution := self.tools.backend.solve(program, goal.deadline)) is None:
            return None
        self.offer(self.problem.fit(plain.beams(solution.x)))
        proof = self.prove(plain, solution, goal)
        return proof if proof and proof.bound <= goal.cutoff else None

    def _without_backend(self, relaxation: RateRelaxation, goal: Goal) -> Proof | None:
        """With no prices at all, each stream reaches its cap at the box's lower corner."""
        problem = self.problem
        alpha = 1.0 if problem.alpha == np.inf else problem.alpha
        xi = problem.weights * np.maximum(self._alone, 1e-30) ** -alpha - problem.base
        y = np.concatenate([np.zeros(problem.strength.shape[1]), xi])
        return prove(
            problem, y, relaxation.lower, relaxation.upper, relaxation.targets, goal.cutoff
        )

    def _try(self, beams: Array, goal: Goal) -> None:
        """Polish a point that is a clear gain, and others at ever longer intervals."""
        gain = self.offer(beams) and self.incumbent.value > goal.value + goal.gap / 10
        if gain or goal.serial >= self._next_polish:
            self._next_polish = 2 * goal.serial + (1 if goal.value == -np.inf else 16)
            self.offer(polish(self.problem, beams, goal.deadline))
