"""Bound the nodes of a link problem with the multipliers that a conic backend suggests."""

from dataclasses import replace

import numpy as np

from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import set_box
from pyomo_miso.forms.links.engine.branching import branch
from pyomo_miso.forms.links.engine.dual import Proof, blank_brackets, prove, rough_proof
from pyomo_miso.forms.links.engine.focus import Focus
from pyomo_miso.forms.links.engine.heuristics import Heuristics
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.programs import Box, FloorMargin, Patterns
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.relaxation import Guide, Relaxation
from pyomo_miso.forms.links.engine.whitening import raised_multipliers
from pyomo_miso.search.conic_nodes import ConicNodes, Solved
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, Goal
from pyomo_miso.search.resources import Resources

_LEVEL_SHRINKS = (0.0, 1e-7, 1e-5, 1e-3)
"""A level priced above what its floor earns ruins a wide box's proof; these parts are taken off."""
_RESCALINGS = 4
"""How often a convex problem is solved again in the scale of its last solution."""
_BROKEN_ROW_WEIGHT = 0.02
"""For branching, a link in a broken row gains up to this part of the largest weight."""
_LARGEST_PROGRAM = 1e6
"""The most entries of a conic program's matrix."""
_SLOW_PROGRAM = _LARGEST_PROGRAM / 30
"""Once the time is over, a larger program or one of many carriers gets only a rough bound."""
_NEAR = 4.0
"""In a convex problem, the backend sees the levels only up to this multiple of the incumbent's."""
_ROUNDED_ZERO = 1e-12
"""A scalar under this part of its range says nothing about its scale."""
_ROUNDED_ZERO_WITH_SHARES = 1e-6
"""This takes its place if there are time shares, because an unused one lies just above zero."""
_VISITS = 16
_ROUGH = 1e-4
"""The backend's tolerance where only a point is wanted, which is then polished."""
_ACCURATE = 1e-8
"""The backend's tolerance where no split can make up for an inexact solution."""


class ConicBounding(ConicNodes[Relaxation, Proof]):
    """A `links.nodes.Bounding` on any conic backend. Its base class documents the other methods."""

    polishes = False

    def __init__(
        self, problem: Reduced, ranges: Ranges, heuristics: Heuristics, resources: Resources
    ) -> None:
        super().__init__(resources)
        self._heuristics = heuristics
        self._incumbent = heuristics.incumbent
        self._focus = Focus.at(problem, ranges, -np.inf, narrow=False)
        self._relaxation_patterns: Patterns = {}
        self._margin_patterns: Patterns = {}
        self._visited = np.zeros((_VISITS if problem.has_tables else 0, len(problem.kind)))
        """[visit, variable] the latest relaxed values, at which tables get further tangents."""
        self._last_relaxed: Point | None = None  # it gives the scale for want of an incumbent

    @property
    def _problem(self) -> Reduced:
        return self._focus.problem

    def climb(self, focus: Focus, root: Batch, point: Point) -> None:
        self._heuristics.polish(point)

    def bound(self, focus: Focus, batch: Batch, nodes: Array, goal: Goal, out: Expansion) -> None:
        self._focus = focus
        if not self._can_use_backend(goal):
            for node in nodes:
                proof = self._rough_proof(Box(out.lower[node], out.upper[node]))
                if proof:
                    out.bound[node] = proof.bound
                    out.multipliers[node] = proof.multipliers
            return
        left = [node for node in nodes.tolist() if self._needs_relaxation(batch, node, goal, out)]
        self.fill(out, batch, left, goal)

    def relaxed_point(self, focus: Focus, box: Batch, goal: Goal) -> Point | None:
        self._focus = focus
        if not self._can_use_backend(goal):
            return None
        relaxation = self.relax(box.lower[0], box.upper[0], goal)
        program = replace(relaxation.program, tolerance=_ROUGH)
        solution = self.resources.backend.solve(program)
        if solution is None or solution.status not in ("solved", "unfinished"):
            return None
        is_hopeless = relaxation.objective(solution.x) <= focus.threshold
        return None if is_hopeless else relaxation.point(solution.x)

    def _can_use_backend(self, goal: Goal) -> bool:
        problem = self._problem
        of_matrices = len(problem.matrices) * problem.vectors[0].size * problem.rank
        entries = 4 * problem.vectors.size + of_matrices
        if entries > _LARGEST_PROGRAM:
            self.resources.warn(
                "The problem is too large for a conic backend, so its bound is a rough one. "
                "Use backend='native'."
            )
            return False
        is_quick = entries <= _SLOW_PROGRAM and not problem.is_carrier
        return is_quick or not clock.is_over()

    def _needs_relaxation(self, batch: Batch, node: int, goal: Goal, out: Expansion) -> bool:
        """In a max-min problem, the floors alone may close a node or give a better incumbent."""
        if not self._problem.max_min or self._incumbent.point is None:
            return True
        before = self._incumbent.value
        proof = self._floors_unreachable(Box(out.lower[node], out.upper[node]), goal)
        if proof:
            out.bound[node] = -np.inf
            out.multipliers[node] = proof.multipliers
            return False
        return self._incumbent.value <= before + goal.gap / 10 or batch.bound[node] == np.inf

    def target(self, goal: Goal) -> tuple[float, float]:
        return self._focus.threshold, goal.gap * self._heuristics.denominator

    def tolerance(self, relaxation: Relaxation, goal: Goal, excess: float) -> float:
        if self._problem.convex:
            return _ACCURATE
        return super().tolerance(relaxation, goal, excess * self._problem.least_denominator)

    def loss(self, objective: float, bound: float) -> float:
        """Tangents overstate a table, so a lower bound than their objective shows no error."""
        return bound - objective if self._problem.has_tables else super().loss(objective, bound)

    def attempts(self, goal: Goal) -> int:
        """A better scale does more for a convex problem than more iterations do."""
        if self._problem.convex and self._may_rescale(goal):
            return 1
        return super().attempts(goal)

    def _may_rescale(self, goal: Goal) -> bool:
        return len(self._problem.matrices) > 0 and goal.serial < _RESCALINGS

    def relax(self, lower: Array, upper: Array, goal: Goal) -> Relaxation:
        problem = self._problem
        best = self._incumbent.point
        near = (self._last_relaxed or best) if problem.convex else (best or self._last_relaxed)
        likely_sinr = self._focus.ranges.floor[: problem.links]
        seen_upper = upper.copy()
        by_tangents = problem.nonconcave.any() or problem.has_tables
        if best is not None and (by_tangents or not problem.branched.any()):
            likely_sinr = problem.at(best).variables[: problem.links]
            if problem.convex:  # the optimum is near, and all axes are levels
                seen_upper = np.clip(_NEAR * (1 + problem.levels_at(best)), lower, upper)
        likely = np.append(likely_sinr, self._likely_scalars(near) + 1e-100)
        box = Box(lower, upper)
        guide = Guide(likely, near, self._visited)
        return Relaxation(self._focus, box, seen_upper, guide, self._relaxation_patterns)

    def _likely_scalars(self, near: Point | None) -> Array:
        ranges = self._focus.ranges
        largest = np.maximum(abs(ranges.floor), abs(ranges.top))[self._problem.links :]
        zero = _ROUNDED_ZERO_WITH_SHARES if self._problem.has_shares else _ROUNDED_ZERO
        if near is None or (abs(near.scalars) <= zero * largest).all():
            return largest / 2
        sizes = abs(near.scalars)  # a scalar that is zero there is taken to be like the others
        return np.maximum(sizes, np.minimum(largest / 10, sizes.max()))

    def prove(
        self, relaxation: Relaxation | FloorMargin, solution: ConicSolution, goal: Goal
    ) -> Proof | None:
        problem = self._problem
        y = relaxation.multipliers(solution)
        # By Farkas' lemma, a negative bound on a sum of constraints alone proves the box empty.
        farkas = isinstance(relaxation, FloorMargin) or solution.status == "infeasible"
        best = None
        for shrink in _LEVEL_SHRINKS if farkas or not problem.branched.any() else (0.0,):
            y[: problem.levels] *= 1 - shrink
            for raised in (True, False) if len(problem.matrices) else (False, True):
                tried = raised_multipliers(problem, y, relaxation.whitening) if raised else (y, 0.0)
                proof = prove(problem, self._focus.ranges, tried[0], *relaxation.box, tried[1])
                if proof and farkas:
                    proof = proof._replace(bound=-np.inf) if proof.bound < 0 else None
                if proof and (best is None or proof.bound < best.bound):
                    best = proof
                    if best.bound <= self._focus.threshold:
                        return best
        return best

    def settle(
        self, solved: Solved[Relaxation, Proof], goal: Goal, out: Expansion, node: int
    ) -> None:
        box = Box(out.lower[node], out.upper[node])
        proof = solved.proof
        if not solved.accurate:
            proof = self._floors_unreachable(box, goal) or proof
        proof = proof or self._rough_proof(box)
        if proof:
            out.bound[node] = proof.bound
            out.multipliers[node] = proof.multipliers
            if proof.bound <= self._focus.threshold:
                return
        out.axis[node] = self._branch(solved, proof, box, out.split[node])
        if solved.solution:
            self._last_relaxed = solved.relaxation.point(solved.solution.x)
            self._heuristics.try_relaxed(self._last_relaxed, goal)
            if out.axis[node] == CLOSED and self._may_rescale(goal):
                out.axis[node] = AGAIN

    def _branch(
        self, solved: Solved[Relaxation, Proof], proof: Proof | None, box: Box, split: Array
    ) -> int:
        """Give `branch` what is known of the node; without a solution, it splits by width."""
        problem = self._problem
        ranges = self._focus.ranges
        overstatement = np.zeros(problem.levels)
        relaxed = (ranges.floor + ranges.highest) / 2
        if proof and solved.solution and solved.accurate:
            x = solved.solution.x
            weights = self._branching_weights(proof, solved.relaxation.point(x))
            overstatement, relaxed = solved.relaxation.overstatement(x, weights)
            self._visited = np.vstack([self._visited, relaxed])[1:]
        brackets = proof.brackets if proof else blank_brackets(problem, ranges)
        set_box(brackets, ranges.floor, ranges.top, *box)
        excess = proof.bound - self._focus.threshold if proof else np.inf
        return branch(brackets, excess, overstatement, problem.branched, relaxed, *box, split)

    def _branching_weights(self, proof: Proof, point: Point) -> Array:
        """Return each variable's weight, and a little more in rows that the point truly breaks.

        Such a row may be slack in the relaxation, and its levels would then never be split.
        """
        problem = self._problem
        weight = proof.brackets.weight
        if not problem.values[problem.enforced].any():
            return weight
        broken = problem.values[problem.enforced & (problem.at(point).rows < 0)]
        shares = broken / np.maximum(broken.max(1, keepdims=True), 1e-300)
        return weight + _BROKEN_ROW_WEIGHT * weight.max() * shares.max(0, initial=0.0)

    def _floors_unreachable(self, box: Box, goal: Goal) -> Proof | None:
        """Try to prove the SINR floors out of reach. Failing that, a point may meet them."""
        problem = self._problem
        ranges = self._focus.ranges
        if problem.has_shares or not ranges.floor[: problem.links].any():
            return None
        own = slice(problem.levels)
        likely_levels = box.upper[own]
        if self._incumbent.point is not None:
            at_best = problem.levels_at(self._incumbent.point)
            likely_levels = at_best.clip(box.lower[own], box.upper[own])
        margin = FloorMargin(problem, ranges, box, likely_levels, self._margin_patterns)
        for scaled in (True, False):
            program = replace(margin.program, tolerance=_ACCURATE, scaled=scaled)
            solution = self.resources.backend.solve(program)
            if solution is None:
                continue
            proof = self.prove(margin, solution, goal)
            if proof:
                return proof
            if solution.status != "infeasible":
                point = margin.point(solution.x)
                if self._heuristics.offer(point):
                    self._heuristics.polish(point)
            if solution.status == "solved":
                break
        return None

    def _rough_proof(self, box: Box) -> Proof | None:
        return rough_proof(self._problem, self._focus.ranges, self._focus.weights, *box)
