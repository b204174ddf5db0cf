"""The linear program that time-shares each carrier's known points, and so prices the rows."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.links.functions import FUNCTIONS
from pyomo_miso.links.problem import OBJECTIVE
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced

_AROUND = np.exp(np.outer([-1, 1], 2e-3 * 1.6 ** np.arange(14))).ravel()
"""Multiples of a scalar's value at which its utility gets tangents."""
_TANGENTS_KEPT = 80


class Plan(NamedTuple):
    value: float  # -inf if no mixture meets the rows; the prices then leave out the objective
    prices: Array  # [row]
    shares: list[Array]  # [carrier][point]
    scalars: Array


class TimeSharing:
    """A scalar's utility is replaced by its tangents."""

    def __init__(self, problem: Reduced) -> None:
        self._problem = problem
        self._valued = [
            v for v in range(problem.links, len(problem.kind)) if problem.values[:, v].any()
        ]
        self._touching = {v: np.zeros(0) for v in self._valued}

    def add_tangents(self, scalars: Array, around: bool = False) -> None:
        for v, known in self._touching.items():
            new = scalars[v - self._problem.links] * (
                np.append(_AROUND, 1.0) if around else np.ones(1)
            )
            self._touching[v] = np.append(known, new[new > 0])[-_TANGENTS_KEPT:]

    def plan(self, contributions: list[Array], ranges: Ranges) -> Plan:
        """`contributions` has [point, row] for each carrier. Any prices give a true bound."""
        for aimless in (False, True) if all(map(len, contributions)) else ():
            if found := self._solve(contributions, ranges, aimless):
                self.add_tangents(found.scalars)
                return found
        return Plan(
            -np.inf,
            np.eye(len(self._problem.constant))[OBJECTIVE],
            [],
            ranges.floor[self._problem.links :],
        )

    def _solve(self, contributions: list[Array], ranges: Ranges, aimless: bool) -> Plan | None:
        """The unknowns are the shares, the scalars, their utilities, and the rows' shortfall."""
        from scipy import sparse
        from scipy.optimize import linprog

        problem, own = self._problem, slice(self._problem.links, None)
        counts = list(map(len, contributions))
        points, scalars = sum(counts), len(problem.kind) - problem.links
        unit = np.maximum(abs(ranges.floor[own]), abs(ranges.top[own])) + 1e-100
        table = np.hstack(
            [
                np.vstack(contributions).T,
                problem.arguments[:, own] * unit,
                problem.values[:, self._valued],
            ]
        )
        sizes = np.maximum(abs(table).max(1), abs(problem.constant) * problem.enforced) + 1e-100
        table = np.column_stack([table / sizes[:, None], problem.enforced])
        cuts, limits = (
            [sparse.csr_matrix(-table[problem.enforced])],
            [(problem.constant / sizes)[problem.enforced]],
        )
        for place, v in enumerate(self._valued, points + scalars):
            at = np.append(self._touching[v], ranges.top[v] * 0.5 ** np.arange(10))
            function, a = FUNCTIONS[problem.kind[v]], problem.parameter[v]
            slopes = function.slopes(at, a)[0]
            entries = np.append(-slopes * unit[v - problem.links], np.ones(len(at)))
            places = (
                np.tile(np.arange(len(at)), 2),
                np.repeat([points + v - problem.links, place], len(at)),
            )
            cuts.append(sparse.csr_matrix((entries, places), (len(at), table.shape[1])))
            limits.append(function.value(at, a) - slopes * at)
        owner = np.repeat(np.arange(len(counts)), counts)
        bounds = np.array(
            [
                *[(0.0, np.inf)] * points,
                *zip(ranges.floor[own] / unit, ranges.top[own] / unit, strict=True),
                *[(-np.inf, np.inf)] * len(self._valued),
                (0.0, np.inf if aimless else 0.0),
            ]
        )
        found = linprog(
            np.eye(table.shape[1], 1, 1 - table.shape[1])[:, 0] if aimless else -table[OBJECTIVE],
            sparse.vstack(cuts),
            np.concatenate(limits),
            sparse.csr_matrix(
                (np.ones(points), (owner, np.arange(points))), (len(counts), table.shape[1])
            ),
            np.ones(len(counts)),
            bounds,
        )
        if not found.success:
            return None
        prices, worth = np.zeros(len(sizes)), 1.0 if aimless else sizes[OBJECTIVE]
        duals = np.maximum(-found.ineqlin.marginals[: int(problem.enforced.sum())], 0.0)
        prices[problem.enforced], prices[OBJECTIVE] = (
            duals * worth / sizes[problem.enforced],
            not aimless,
        )
        return Plan(
            value=-np.inf if aimless else problem.constant[OBJECTIVE] - found.fun * worth,
            prices=prices,
            shares=np.split(found.x[:points], np.cumsum(counts)[:-1]),
            scalars=found.x[points : points + scalars] * unit,
        )
