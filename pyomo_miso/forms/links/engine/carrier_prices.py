"""Price the rows that couple the carriers, by a linear program that mixes their known points.

Any prices give a true bound, so nothing here needs to be exact.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import OBJECTIVE
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced

_AROUND = np.append(np.exp(np.outer([-1, 1], 2e-3 * 1.6 ** np.arange(14))), 1.0)
"""A scalar's utility gets tangents at these multiples of its value at an incumbent."""
_OF_TOP = 0.5 ** np.arange(10)
"""It always has tangents at these parts of its top."""
_TANGENTS_KEPT = 80


class CarrierPlan(NamedTuple):
    """The best mixture of the known points."""

    value: float  # -inf if no mixture meets the rows; the prices then leave out the objective
    prices: Array  # [row]
    weights: list[Array]  # [carrier][point] in the mixture
    scalars: Array  # [scalar]


class CarrierPricing:
    """The linear program, in which each scalar's utility is replaced by its tangents.

    Its unknowns are the points' weights, the scalars, their utilities, and the rows' shortfall.
    """

    def __init__(self, problem: Reduced) -> None:
        self._problem = problem
        scalars = range(problem.links, len(problem.kind))
        self._touching = {v: np.zeros(0) for v in scalars if problem.values[:, v].any()}

    def add_tangents(self, scalars: Array, around: bool = False) -> None:
        """Add tangents at `scalars` [scalar], and near them too if `around` is set."""
        for v, known in self._touching.items():
            new = scalars[v - self._problem.links] * (_AROUND if around else np.ones(1))
            self._touching[v] = np.append(known, new[new > 0])[-_TANGENTS_KEPT:]

    def plan(self, contributions: list[Array], ranges: Ranges) -> CarrierPlan:
        """Return the best mixture, or failing that the one that misses the rows least.

        Args:
            contributions: [carrier][point, row] what each known point adds to the rows.
            ranges: They bound the scalars.
        """
        problem = self._problem
        if all(map(len, contributions)):
            for feasibility_only in (False, True):
                found = self._solve(contributions, ranges, feasibility_only)
                if found:
                    self.add_tangents(found.scalars)
                    return found
        prices = np.eye(len(problem.constant))[OBJECTIVE]
        return CarrierPlan(-np.inf, prices, [], ranges.floor[problem.links :])

    def _solve(
        self, contributions: list[Array], ranges: Ranges, feasibility_only: bool
    ) -> CarrierPlan | None:
        from scipy import sparse
        from scipy.optimize import linprog

        problem = self._problem
        enforced = problem.enforced
        counts = list(map(len, contributions))
        points = sum(counts)
        floor = ranges.floor[problem.links :]
        top = ranges.top[problem.links :]
        unit = np.maximum(abs(floor), abs(top)) + 1e-100
        of_scalars = problem.arguments[:, problem.links :] * unit
        of_utilities = problem.values[:, list(self._touching)]
        table = np.hstack([np.vstack(contributions).T, of_scalars, of_utilities])
        sizes = np.maximum(abs(table).max(1), abs(problem.constant) * enforced) + 1e-100
        table = np.column_stack([table / sizes[:, None], enforced])
        width = table.shape[1]

        tangents, intercepts = self._tangent_rows(ranges, unit, points, width)
        carrier = np.repeat(np.arange(len(counts)), counts)
        mixtures = np.ones(points), (carrier, np.arange(points))
        bounds = [(0.0, np.inf)] * points
        bounds += zip(floor / unit, top / unit, strict=True)
        bounds += [(-np.inf, np.inf)] * len(self._touching)
        bounds.append((0.0, np.inf if feasibility_only else 0.0))
        found = linprog(
            c=np.eye(1, width, width - 1)[0] if feasibility_only else -table[OBJECTIVE],
            A_ub=sparse.vstack([sparse.csr_matrix(-table[enforced]), *tangents]),
            b_ub=np.concatenate([(problem.constant / sizes)[enforced], *intercepts]),
            A_eq=sparse.csr_matrix(mixtures, (len(counts), width)),
            b_eq=np.ones(len(counts)),
            bounds=np.array(bounds),
        )
        if not found.success:
            return None

        objective_size = 1.0 if feasibility_only else sizes[OBJECTIVE]
        duals = np.maximum(-found.ineqlin.marginals[: int(enforced.sum())], 0.0)
        prices = np.zeros(len(sizes))
        prices[enforced] = duals * objective_size / sizes[enforced]
        prices[OBJECTIVE] = not feasibility_only
        value = problem.constant[OBJECTIVE] - found.fun * objective_size
        return CarrierPlan(
            value=-np.inf if feasibility_only else value,
            prices=prices,
            weights=np.split(found.x[:points], np.cumsum(counts)[:-1]),
            scalars=found.x[points : points + len(unit)] * unit,
        )

    def _tangent_rows(
        self, ranges: Ranges, unit: Array, points: int, width: int
    ) -> tuple[list[Any], list[Array]]:
        """Return sparse rows and right sides that say utility - slope * scalar <= intercept."""
        from scipy import sparse

        problem = self._problem
        functions = {v: (f, a) for f, a, members in problem.functions for v in members.tolist()}
        rows = []
        intercepts = []
        for utility_column, (v, known) in enumerate(self._touching.items(), points + len(unit)):
            function, a = functions[v]
            scalar = v - problem.links
            touching = np.append(known, ranges.top[v] * _OF_TOP)
            slopes = function.slopes(touching, a)[0]
            count = len(touching)
            entries = np.append(-slopes * unit[scalar], np.ones(count))
            columns = np.repeat([points + scalar, utility_column], count)
            places = np.tile(np.arange(count), 2), columns
            rows.append(sparse.csr_matrix((entries, places), (count, width)))
            intercepts.append(function.value(touching, a) - slopes * touching)
        return rows, intercepts
