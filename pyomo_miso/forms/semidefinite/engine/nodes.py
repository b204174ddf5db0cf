"""The search of a semidefinite problem, whose one node is solved again with ever less margin."""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.forms.semidefinite.engine.dual import repaired_bound
from pyomo_miso.forms.semidefinite.engine.problem import Point, Problem
from pyomo_miso.forms.semidefinite.engine.program import SemidefiniteProgram
from pyomo_miso.forms.semidefinite.engine.units import first_units, units_at
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, Batch, Expansion, Goal, Incumbent, NodeSolver, root_batch
from pyomo_miso.search.resources import Resources

_MARGINS = 1e-3, 1e-3, *10.0 ** -np.arange(4, 11)
_RESCALINGS = 2
"""The first so many solutions have the program scaled anew, so the first margin repeats."""
_ACCURACY = 0.03
"""The backend's tolerance is this part of the margin."""


class SemidefiniteNodes(NodeSolver[Point]):
    """Its first point comes from the first solution."""

    def __init__(self, problem: Problem, resources: Resources) -> None:
        self.incumbent: Incumbent[Point] = Incumbent()
        self._problem = problem
        self._resources = resources
        self._units = first_units(problem)
        self._program = SemidefiniteProgram(problem, self._units)
        self._last: ConicSolution | None = None
        self._terms = 0.0

    def root(self) -> Batch:
        empty = (self._problem.lower > self._problem.upper).any()
        return root_batch(np.zeros(0), np.zeros(0), 0, -np.inf if empty else np.inf)

    def magnitude(self) -> Magnitude:
        return Magnitude(self._terms, self._terms)

    def offer(self, point: Point) -> bool:
        """Offer a point once it meets the equations; return whether it became the incumbent."""
        point = self._problem.on_equations(point, self._units.scalars)
        better = self.incumbent.offer(self._problem.value(point), point)
        if better:
            self._terms = float(self._problem.rows(point.packed())[1][0])
        return better

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        is_last = goal.serial + 1 == len(_MARGINS)
        out.axis[0] = out.axis[0] if is_last else AGAIN
        margin = _MARGINS[goal.serial]
        program = self._program
        asked = replace(program.with_margin(margin), tolerance=_ACCURACY * margin, start=self._last)
        solution = self._resources.backend.solve(asked)
        if solution is None or solution.status == "unbounded":
            return out
        bound = repaired_bound(self._problem, program.multipliers(solution), program.row_units)
        if solution.status == "infeasible":  # the margin alone may be to blame
            out.bound[0] = -math.inf if bound < 0 else math.inf
            if is_last and bound >= 0:
                self._resources.warn(
                    "The backend finds the model infeasible. A proof of that needs a power limit."
                )
            return out
        out.bound[0] = bound
        self._last = solution
        if not self.offer(program.point(solution, least=margin)):
            self.offer(program.point(solution, least=0.0))
        if goal.serial < _RESCALINGS:
            self._units = units_at(program.point(solution, least=0.0), self._units)
            self._program = SemidefiniteProgram(self._problem, self._units)
            self._last = None
        return out
