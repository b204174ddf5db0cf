"""The convex step of pricing: optimise with the interference frozen and its change priced.

A price is the cost of a unit of interference: minus the derivative of the maximised Lagrangian.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import ONE, Array, dense
from pyomo_miso.forms.general.engine.lifted import Lifted
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.engine.structure import Structure
from pyomo_miso.pricing.ipopt import SmoothProgram, maximise

_RIDGE = 1e-3
"""Power added in every whitened direction of a start, so that a silent user can wake."""


class ConvexStep(NamedTuple):
    point: Point  # it need not be feasible
    prices: Array  # [level] those that were paid
    next_prices: Array  # [level] the derivative at the new point
    level_change: float  # norm of the change in levels, each relative to noise plus level
    price_change: float  # norm of the change in prices times noise plus level, over `unit`
    gain: float  # of the convex objective over the old point, over `unit`
    unit: float  # what the objective's inputs are worth: the sum of |input times derivative|


class Stepper:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.problem = structure, structure.problem
        problem, slots = self.problem, structure.levels
        definitions = [problem.atoms[slot - problem.first_atom].args[0] for slot in slots]
        self._slopes = np.array([dense(d, problem.width) for d in definitions])
        self._slopes = self._slopes.reshape(len(slots), problem.width)
        self._constants = np.array([d.get(ONE, 0.0) for d in definitions])

    def levels(self, point: Point) -> Array:
        return self.problem.z(point)[self.structure.levels]

    def priced(self, point: Point, levels: Array, prices: Array | None = None) -> ConvexStep | None:
        """Maximise f(Q, levels) - prices . f_i(Q); None if Ipopt fails.

        Without prices, the objective and each row pay their own derivative at the point, which
        together is the derivative of the Lagrangian at the step's own multipliers.
        """
        structure, problem, slots = self.structure, self.problem, self.structure.levels
        lifted = Lifted(structure, point)
        frozen = dict(zip(slots, levels.tolist(), strict=True))
        before = lifted.state(lifted.unknowns(point), frozen)
        table = np.vstack([lifted.objective_row(before.z), problem.rows])
        if prices is None:
            paid = -lifted.by_inputs(before, table)[:, slots]
        else:
            paid = np.eye(len(table), 1) * prices
        if not (np.isfinite(paid).all() and np.isfinite(table).all()):
            return None
        priced, shift = table - paid @ self._slopes, paid[1:] @ (self._constants - levels)
        program = SmoothProgram(
            priced[0], priced[1:], problem.row_lower + shift, problem.row_upper + shift, frozen
        )
        answer = maximise(lifted, program, lifted.unknowns(point, _RIDGE))
        if not answer.solved:
            return None
        after, weights = lifted.state(answer.x, frozen), np.append(1.0, -answer.multipliers)
        prices, following = weights @ paid, -lifted.by_inputs(after, weights @ table)[slots]
        unit = float(abs(lifted.by_inputs(after, table[0]) * after.z).sum()) or 1.0
        size, found = structure.noise + abs(levels), lifted.point(answer.x)
        return ConvexStep(
            found,
            prices,
            following,
            float(np.linalg.norm((self.levels(found) - levels) / size)),
            float(np.linalg.norm((following - prices) * size)) / unit,
            float(priced[0] @ (after.z - before.z)) / unit,
            unit,
        )

    def joint(self, point: Point) -> Point:
        """Newton's method on covariances and levels together. The result need not be feasible."""
        problem, lifted = self.problem, Lifted(self.structure, point)
        start = lifted.unknowns(point, _RIDGE**2)
        objective = np.nan_to_num(lifted.objective_row(problem.z(point)))
        program = SmoothProgram(objective, problem.rows, problem.row_lower, problem.row_upper, {})
        return lifted.point(maximise(lifted, program, start).x)
