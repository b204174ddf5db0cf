"""A general problem together with what the checks have proved about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import ONE, Array, dense
from pyomo_miso.forms.general.engine.problem import Problem
from pyomo_miso.forms.general.engine.ranges import Ranges, budget_weights, whiten

_GUARD = 30.0
UP, DOWN = 1, 2
"""Flags: the model gains where an entry of z is overstated, or understated."""


@dataclass(frozen=True)
class Structure:
    problem: Problem
    ranges: Ranges
    sides: list[int]  # [atom] UP, DOWN or both
    nonconvex: list[bool]  # [atom] exact only once the interference is fixed

    @cached_property
    def levels(self) -> list[int]:
        """The entries of z to branch on."""
        return sorted(set().union(*self.atom_levels))

    @cached_property
    def atom_levels(self) -> list[set[int]]:
        """[atom] the levels whose width makes it inexact."""
        return [
            self.problem.levels_under(atom.args[-1]) if nonconvex else set()
            for atom, nonconvex in zip(self.problem.atoms, self.nonconvex, strict=True)
        ]

    @cached_property
    def noise(self) -> Array:
        """[level] the constant that stands beside it, in its units: the scale of small changes."""
        found = []
        for slot in self.levels:
            beside = [
                arg[ONE] / arg[slot]
                for atom in self.problem.atoms
                for arg in atom.args
                if arg.get(slot, 0.0) * arg.get(ONE, 0.0) > 0
            ]
            width = self.ranges.upper[slot] - self.ranges.lower[slot]
            found.append(max(min(beside, default=width), 1e-11 * width, 1e-100))
        return np.array(found)

    @cached_property
    def units(self) -> Array:
        """[scalar] a likely magnitude: that at which it matters beside the model's constants."""
        problem, own = self.problem, self.problem.scalars
        linears = [a for atom in problem.atoms for a in atom.args]
        table = abs(np.vstack([problem.rows, *(dense(a, problem.width) for a in linears)]))
        limits = abs(np.stack([problem.row_lower, problem.row_upper]))
        constants = np.append(
            np.where(limits < np.inf, limits, 0.0).max(0), [abs(a.get(ONE, 0.0)) for a in linears]
        )
        reach, units = np.maximum(-self.ranges.lower[own], self.ranges.upper[own]), []
        for column, most in zip(table[:, own].T, reach, strict=True):
            beside = (column > 0) & (constants > 0)
            likely = np.median(constants[beside] / column[beside]) if beside.any() else 1.0
            # A bound far beyond that is only a guard; one without a constant is all that is known.
            units.append(most if most < (_GUARD * likely if beside.any() else np.inf) else likely)
        return np.where(np.array(units) > 0, units, 1.0)

    def whitening(self, upper: Array) -> tuple[list[Array], list[bool], float]:
        """Matrices T_j for levels up to `upper`, and which blocks have bounded power.

        The last result is a limit on the summed traces of those blocks' T_j^-1 Q_j T_j^-1.
        """
        problem, budgets = self.problem, budget_weights(self.ranges.budgets)
        weights, limit = budgets.copy(), float(np.count_nonzero(budgets))
        for slot, high, noise in zip(self.levels, upper, self.noise, strict=True):
            (quantity, factor), *others = problem.atoms[slot - problem.first_atom].args[0].items()
            if not others and quantity < len(weights) and problem.definite[quantity] and factor > 0:
                weights[quantity] += factor / (max(high, 0.0) + noise)
                limit += max(high, 0.0) / (max(high, 0.0) + noise)
        matrices, bounded, rounding = [], [], 1.0
        for block in problem.blocks:
            white = whiten(block, weights) or whiten(block, budgets)
            bounded.append(white is not None)
            matrices.append(white[0] if white else np.eye(block.size) * self._likely_power**0.5)
            rounding = max(rounding, white[1] if white else 1.0)
        return matrices, bounded, limit * rounding

    @cached_property
    def _likely_power(self) -> float:
        """For a matrix without a budget: the power at which it matters to some row."""
        problem, norms = self.problem, np.zeros(self.problem.width)
        for block in problem.blocks:
            norms[block.quantities] += np.linalg.norm(block.matrices, axis=(1, 2))
        limits = abs(np.stack([problem.row_lower, problem.row_upper]))
        reach = abs(problem.rows) @ norms
        needed = np.where(limits < np.inf, limits, 0.0).max(0)[reach > 0] / reach[reach > 0]
        return float(needed.max(initial=0.0)) or 1.0
