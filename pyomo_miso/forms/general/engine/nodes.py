"""Nodes of a general problem on a conic backend.

A ratio N / D is searched in one tree by Dinkelbach's idea: a box holds no ratio above the
cutoff c if N - c D <= 0 on it, and N - c D <= b gives N / D <= c + b / min D.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.backends.builder import UNIT, combine
from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.base.arrays import Array, Linear, evaluate
from pyomo_miso.forms.general.engine.dual import Lagrangian, best_lagrangian, lagrangian
from pyomo_miso.forms.general.engine.feasible import improve, inner_point, restore
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.engine.ranges import span
from pyomo_miso.forms.general.engine.rays import has_ray
from pyomo_miso.forms.general.engine.relaxation import Box, GeneralRelaxation
from pyomo_miso.forms.general.engine.structure import Structure
from pyomo_miso.search.conic_nodes import ConicNodes, Solved
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import (
    AGAIN,
    NARROWEST,
    Batch,
    Expansion,
    Goal,
    Incumbent,
    NodeSolver,
    root_batch,
)
from pyomo_miso.search.resources import Resources

_STARVED = 0.25
"""The widest range is split in place of one that is narrower than this part of it."""


class GeneralNodes(ConicNodes[GeneralRelaxation, Lagrangian], NodeSolver[Point]):
    def __init__(self, structure: Structure, resources: Resources, tighten: bool) -> None:
        super().__init__(resources)
        self.structure, self.problem, self._tighten = structure, structure.problem, tighten
        self.incumbent: Incumbent[Point] = Incumbent()
        self._reference: Array | None = None
        self._next_polish = 0
        self._terms = self._reach = 0.0
        self._origin = structure.ranges.lower[structure.levels] - structure.noise

    def root(self) -> Batch:
        ranges, problem = self.structure.ranges, self.problem
        constant = ~problem.rows.any(1)
        broken = ((problem.row_lower > 0) | (problem.row_upper < 0))[constant].any()
        empty = ranges.empty or broken or (problem.row_lower > problem.row_upper).any()
        levels = self.structure.levels
        return root_batch(
            ranges.lower[levels], ranges.upper[levels], 0, -np.inf if empty else np.inf
        )

    def start(self) -> None:
        if self.root().bound[0] > -np.inf:
            with np.errstate(all="ignore"):
                point = inner_point(self.structure)
                self.offer(restore(self.structure, point))
                if self.structure.levels or self.problem.denominator:
                    self.offer(improve(self.structure, point))

    def offer(self, point: Point) -> bool:
        if better := self.incumbent.offer(self.problem.value(point), point):
            self._reference = self.problem.z(point)
            self._terms = self.problem.size(self._reference)
        return better

    def magnitude(self) -> Magnitude:
        return Magnitude(self._terms, self._reach)

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        self.fill(out, batch, list(range(len(batch.bound))), goal)
        return out

    def _ratio(self, goal: Goal) -> float:
        return goal.cutoff - self.problem.offset if goal.cutoff > -np.inf else 0.0

    def target(self, goal: Goal) -> tuple[float, float]:
        if not self.problem.denominator or self._reference is None or goal.cutoff == -np.inf:
            return goal.cutoff, goal.gap
        return 0.0, goal.gap * evaluate(self.problem.denominator, self._reference)

    def tolerance(self, relaxation: GeneralRelaxation, goal: Goal, excess: float) -> float:
        # Its repairs of inexact multipliers are weak, so it needs accuracy far from the cutoff.
        return (
            min(super().tolerance(relaxation, goal, 0.0), 1e-4) if self.structure.levels else 1e-9
        )

    def relax(self, lower: Array, upper: Array, goal: Goal) -> GeneralRelaxation:
        problem = self.problem
        rest = (
            (-self._ratio(goal), problem.denominator)
            if problem.denominator
            else (problem.offset, UNIT)
        )
        gain = combine((1.0, problem.objective), rest)
        relaxation = GeneralRelaxation(
            self.structure, lower, upper, gain, self._tighten, self._reference
        )
        if not self._reach:
            ends = span(problem.denominator or UNIT, relaxation.box.lower, relaxation.box.upper)
            self._reach = relaxation.unit / ends[0]
        return relaxation

    def prove(
        self, relaxation: GeneralRelaxation, solution: ConicSolution, goal: Goal
    ) -> Lagrangian | None:
        if solution.status == "unbounded" and self.incumbent.point is None:  # or infeasible?
            aimless = replace(relaxation.program, c=0 * relaxation.program.c, tolerance=1e-9)
            second = self.resources.backend.solve(aimless)
            solution = second if second and second.status == "infeasible" else solution
        ray = solution.status == "infeasible"
        gain: Linear = {} if ray else relaxation.gain
        scalars = np.array(relaxation.z(solution.x * (not ray))[self.problem.scalars])
        slack = 0.01 * (relaxation.unit if ray else self.target(goal)[1])
        priced = best_lagrangian(
            relaxation, gain, *relaxation.multipliers(solution), scalars, slack
        )
        if ray:  # the constraints alone contradict each other
            return priced._replace(bound=-math.inf) if priced.bound < 0 else None
        if priced.bound == math.inf and solution.status == "unbounded":
            self.unbounded |= not self.structure.levels and has_ray(self.structure)
        return priced if priced.bound < math.inf else None

    def settle(
        self, solved: Solved[GeneralRelaxation, Lagrangian], goal: Goal, out: Expansion, node: int
    ) -> None:
        relaxation, solution, problem = solved.relaxation, solved.solution, self.problem
        arguments = np.zeros(sum(len(atom.args) for atom in problem.atoms))
        priced = solved.proof or lagrangian(
            relaxation, relaxation.gain, np.zeros(len(problem.rows)), arguments
        )
        bound, cutoff = -math.inf if relaxation.box.empty else priced.bound, self.target(goal)[0]
        out.bound[node] = bound
        if problem.denominator and bound > -math.inf:
            ends = span(problem.denominator, relaxation.box.lower, relaxation.box.upper)
            out.bound[node] = problem.offset + self._ratio(goal) + bound / ends[int(bound < 0)]
        if bound <= cutoff:
            return
        if solution:
            self._try(relaxation.point(solution.x), goal)
        if self.structure.levels:
            self._reduce(priced, cutoff, out.lower[node], out.upper[node])
            z = relaxation.z(solution.x) if solution and solved.accurate else []
            self._split(priced, z, out, node)
        elif self.incumbent.value > goal.value:  # a Dinkelbach step, or one with better scaling
            out.axis[node] = AGAIN

    def _try(self, point: Point, goal: Goal) -> None:
        promising = self.problem.objective_at(self.problem.z(point)) > self.incumbent.value
        gain = promising and self.offer(restore(self.structure, point))
        if (
            gain and self.incumbent.value > goal.value + goal.gap / 10
        ) or goal.serial >= self._next_polish:
            self._next_polish = 2 * goal.serial + 1
            self.offer(improve(self.structure, point))

    def _between(self, lower: Array, upper: Array, part: float) -> Array:
        """Points of the ranges, evenly spaced in log(noise + interference)."""
        low, high = lower - self._origin, upper - self._origin
        return np.clip(self._origin + low * (high / low) ** part, lower, upper)

    def _reduce(self, priced: Lagrangian, cutoff: float, lower: Array, upper: Array) -> None:
        """Cut off the ends of each range on which the same multipliers prove enough."""
        for axis in range(len(lower)):
            for end, other, parts in ((lower, 1, (0.15, 0.35, 0.6)), (upper, 0, (0.85, 0.65, 0.4))):
                slab, cut = [lower.copy(), upper.copy()], end[axis]
                for part in parts:
                    slab[other][axis] = self._between(lower, upper, part)[axis]
                    if not priced.on(self.problem, Box(self.structure, *slab)) <= cutoff:
                        break
                    cut = slab[other][axis]
                end[axis] = cut

    def _split(self, priced: Lagrangian, z: list[float], out: Expansion, node: int) -> None:
        """Halve the level under the atoms that the relaxation overstated most."""
        structure, lower, upper = self.structure, out.lower[node], out.upper[node]
        width = np.log((upper - self._origin) / (lower - self._origin))
        score = 1e-12 * width
        exact = list(z)  # with the functions of the levels alone at their true values
        for slot, atom in enumerate(self.problem.atoms if z else (), self.problem.first_atom):
            true = atom.function.value(*(evaluate(arg, exact) for arg in atom.args))
            if atom.only_of_marks:
                exact[slot] = true
            if levels := structure.atom_levels[slot - self.problem.first_atom]:
                error = abs(priced.weights[slot] * (z[slot] - true))
                axes = [structure.levels.index(level) for level in levels]
                score[axes] += np.nan_to_num(error * width[axes] / width[axes].sum())
        if (width > NARROWEST).any():
            axis = np.where(width > NARROWEST, score, -1.0).argmax()
            if width[axis] < _STARVED * width.max():  # the multipliers may hide a level for ever
                axis = width.argmax()
            out.axis[node] = axis
            out.split[node] = self._between(lower, upper, 0.5)[axis]
