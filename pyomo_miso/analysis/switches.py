"""Propose values for a model's binary variables beside given covariances, the most promising first.

An integer program holds the rows that are linear in the free scalars. It is only a relaxation, so
the caller completes and judges each proposal, and then asks for another that could be better.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.judge import Values
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import Scalar, expanded, symbols_under

_LARGEST_ENTRY = 1e6
"""Rows are scaled to this, because the integer solver's tolerances are absolute."""
_TIE = 10
"""A proposal is no better if it gains at most this many times the tolerance."""


class _Linear(NamedTuple):
    constant: float
    factors: Array  # [free scalar]


class UntriedSwitches:
    """The choices of the free binary variables that have not been proposed yet."""

    def __init__(
        self, program: Program, solution: Solution, free: list[Scalar], tolerance: float
    ) -> None:
        self._program, self._solution, self._free = program, solution, free
        self._tolerance = tolerance
        self._is_binary = np.array([s.binary for s in free])
        self._constraints = [self._linear_rows()]
        self._fraction = self._linear_fraction()
        self.all_worthless = bool(self._fraction and not math.isfinite(self._fraction[0].constant))
        """Whether the objective is infinite or undefined, whatever the free scalars are."""

    def propose(self, best: float) -> dict[Scalar, float] | None:
        """Return new values for them, or None if no choice that is left can beat `best`."""
        point = None
        if self._fraction and not self.all_worthless:
            above, below = self._fraction
            target = best - self._program.objective.constant if math.isfinite(best) else 0.0
            gains = above.factors - target * below.factors  # N / D > target is N - target D > 0
            point = self._highest(gains)
            if point is not None and math.isfinite(best):
                excess = above.constant - target * below.constant + gains @ point
                size = abs(gains) @ abs(point) + abs(target * below.constant)
                if excess <= _TIE * max(self._tolerance, TOLERANCE) * size:
                    return None
        if point is None:  # the program cannot rank the choices, so any that is left will do
            point = self._highest(np.zeros(len(self._free)))
        if point is None:
            return None
        chosen = point.round() * self._is_binary
        flips = np.where(chosen == 1, -1.0, 1.0) * self._is_binary  # at least one must differ
        self._constraints.append(LinearConstraint(flips, lb=1 - chosen.sum()))
        return {s: float(chosen[k]) for k, s in enumerate(self._free) if self._is_binary[k]}

    def _highest(self, gains: Array) -> Array | None:
        """Return the point that gains most, or None if there is none or the gain has no end."""
        scalars = [self._program.bounds[s] for s in self._free]
        found = milp(
            -gains * _LARGEST_ENTRY / (abs(gains).max() or 1.0),
            integrality=self._is_binary,
            constraints=self._constraints,
            bounds=Bounds([own.lower for own in scalars], [own.upper for own in scalars]),
            options={"mip_rel_gap": 0.0},
        )
        return found.x if found.success else None

    def _is_linear(self, affine: Affine) -> bool:
        """Whether no function in this expanded expression depends on a free scalar."""
        return set(symbols_under([affine.without(self._program.bounds)])).isdisjoint(self._free)

    def _coefficients(self, affine: Affine) -> Array:
        return np.array([affine.terms.get(s, 0.0) for s in self._free])

    def _linear_fraction(self) -> tuple[_Linear, _Linear] | None:
        """Return the objective without its constant as N / D, if both are linear."""
        above, below = self._program.fraction()
        parts = [expanded(part) for part in (above, below or Affine(1.0))]
        if not all(map(self._is_linear, parts)):
            return None
        values = Values(self._program, self._solution, parts)
        numerator, denominator = (
            _Linear(values.of(part, without=self._free)[0], self._coefficients(part))
            for part in parts
        )
        return numerator, denominator

    def _linear_rows(self) -> LinearConstraint:
        """Return the rows that hold free scalars, and hold them only linearly.

        Each is measured with its switches at their worst, and a big M is cut to what the row then
        lacks. Otherwise the tolerance of the integer solver would be a part of M.
        """
        program, free, is_binary = self._program, self._free, self._is_binary
        coefficients, unrelieved = [], []
        for row in program.rows:
            body = expanded(row.body)
            terms = self._coefficients(body)
            for sign, limit in ((1, row.lower), (-1, row.upper)):
                if math.isfinite(limit) and terms.any() and self._is_linear(body):
                    binding = [free[k] for k in np.flatnonzero(is_binary & (sign * terms < 0))]
                    worst = body.at_one(binding) - limit
                    coefficients.append(sign * terms)
                    unrelieved.append(worst * sign)
        values = Values(program, self._solution, unrelieved)
        table = np.reshape(coefficients, (-1, len(free)))
        least = np.zeros(len(table))
        for r, affine in enumerate(unrelieved):
            value, size = values.of(affine, without=free)
            lacking = -value - self._tolerance / 2 * size
            if not table[r, ~is_binary].any():
                table[r] = table[r].clip(-max(lacking, 0.0), max(lacking, 0.0))
            least[r] = lacking + table[r, is_binary].clip(max=0.0).sum()
        unit = abs(table).max(1, initial=0.0) / _LARGEST_ENTRY
        needed = (unit > 0) & np.isfinite(least)
        return LinearConstraint(table[needed] / unit[needed, None], lb=least[needed] / unit[needed])
