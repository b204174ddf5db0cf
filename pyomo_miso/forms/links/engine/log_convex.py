"""Single-antenna links under a utility that is concave in log(SINR): convex in log(power).

At any powers q, each function lies under its tangent in log g, and by the inequality of the means
log(1 + i) lies over its tangent in log p. What is left is sum_j a_j log p_j - pi_j p_j, which is
maximised power by power. So any q gives a bound, and the optimal one closes the gap.
"""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING
from pyomo_miso.forms.links.engine.problem import OBJECTIVE, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.search.local import climb

_ACTIVE = 1e-5
"""A constraint that is this close to its limit, relatively, may get a multiplier."""
_RESCALINGS = 3
"""The objective's scale can change by orders of magnitude on the way to the optimum."""


def is_log_convex(problem: Reduced) -> bool:
    """Return whether the problem is of this kind, with nothing but power limits and floors."""
    counts = {problem.links, problem.levels, len(problem.kind), len(problem.beams)}
    one_power_each = counts == {len(problem.size)} and problem.vectors.shape[2] == 1
    if not one_power_each or problem.ratio or problem.basis.size:
        return False
    only_limits = (problem.limits == problem.enforced).all() and not problem.equal.any()
    concave = all(
        function.log_concave(a) or not problem.values[:, members].any()
        for function, a, members in problem.functions
    )
    uncapped = (problem.top == np.inf).all()
    return bool(only_limits and concave and uncapped and problem.branched.any())


class LogConvex:
    """Such a problem. All `powers` [link] are in the order of their links."""

    def __init__(self, problem: Reduced, ranges: Ranges) -> None:
        self._problem = problem
        self._order = np.argsort(problem.beam_link)
        unit_powers = np.eye(problem.links)[self._order][..., None] * problem.norm
        table = problem.by_quantity(unit_powers).T  # [quantity, power]
        self._leaks = table[: problem.levels]
        self._gains = table[problem.signals].diagonal()
        self._rows = table[problem.rows]
        self._most = ranges.power[self._order]
        self._has_floor = problem.floor > 0

    def optimum(self) -> Array:
        """Return the best powers that are found in the time that is left."""
        logarithms = np.log(self._most / len(self._most))
        for _ in range(_RESCALINGS):
            sinr, _ = self._sinr(np.exp(logarithms))
            unit = self._responses(sinr).mean()

            def scaled(x: Array, unit: float = unit) -> tuple[Array, Array]:
                values, jacobian = self._smooth(x)
                values[0] /= unit
                jacobian[0] /= unit
                return values, jacobian

            logarithms = climb(scaled, logarithms)
        return np.exp(np.minimum(logarithms, np.log(self._most)))

    def point(self, powers: Array) -> Point:
        """Return the problem's point for some powers."""
        return Point(np.sqrt(powers[self._problem.beam_link] + 0j)[:, None, None], np.zeros(0))

    def bound(self, powers: Array, ranges: Ranges) -> tuple[float, Array]:
        """Return the bound over the ranges from the tangents at these powers, and its proof.

        The proof has the floors' multipliers, the signals, and the rows' multipliers.
        """
        problem = self._problem
        of_rows, of_floors = self._multipliers(powers)
        sinr, by_power = self._sinr(powers)
        weights = self._responses(sinr) + of_floors  # of log SINR
        exponents = weights @ by_power  # of log power
        prices = -of_rows @ self._rows + 0.0  # never -0.0
        unconstrained = np.where(exponents > 0, exponents / prices, 0.0)
        best = np.clip(unconstrained, ranges.floor / self._gains, ranges.power[self._order])
        parts = np.concatenate(
            [
                of_rows * problem.constant,
                problem.values[OBJECTIVE] * problem.function_values(sinr),
                -prices * best,
                (of_floors * np.log(sinr / problem.floor))[self._has_floor],
                exponents * np.log(best / powers),
            ]
        )
        size = abs(parts).sum() + weights.sum() * (1 + abs(np.log(best / powers)).max())
        bound = parts.sum() + SUM_ROUNDING * size
        proof = np.concatenate([of_floors, self._gains * powers, of_rows])
        return (bound if bound < np.inf else np.inf), proof

    def _multipliers(self, powers: Array) -> tuple[Array, Array]:
        """Return those of the rows and of the floors, fitted to the optimality conditions."""
        from scipy.optimize import nnls

        problem = self._problem
        values, jacobian = self._smooth(np.log(powers))
        fitted = np.zeros(len(values) - 1)
        active = np.flatnonzero(values[1:] < _ACTIVE)
        if len(active) and np.isfinite(jacobian).all():
            fitted[active] = nnls(jacobian[1:][active].T, -jacobian[0])[0]
        limits = int(problem.enforced.sum())
        of_rows = problem.prices.copy()
        of_rows[problem.enforced] = fitted[:limits] / problem.constant[problem.enforced]
        of_floors = np.zeros(problem.links)
        of_floors[self._has_floor] = fitted[limits:]
        return of_rows, of_floors

    def _sinr(self, powers: Array) -> tuple[Array, Array]:
        """Return the SINRs, and the derivatives [link, power] of log SINR by log power."""
        noise = 1 + self._leaks @ powers
        by_power = np.eye(len(powers)) - self._leaks * powers / noise[:, None]
        return self._gains * powers / noise, by_power

    def _responses(self, sinr: Array) -> Array:
        """Return the objective's derivative by each log SINR."""
        return self._problem.values[OBJECTIVE] * sinr * self._problem.slopes(sinr)

    def _smooth(self, logarithms: Array) -> tuple[Array, Array]:
        """Return the objective, the limits over their budgets and the floors, and the Jacobian."""
        problem = self._problem
        powers = np.exp(np.minimum(logarithms, np.log(self._most) + 1))
        sinr, by_power = self._sinr(powers)
        utility = problem.values[OBJECTIVE] @ problem.function_values(sinr)
        objective = utility + self._rows[OBJECTIVE] @ powers
        gradient = self._responses(sinr) @ by_power + self._rows[OBJECTIVE] * powers
        limits = self._rows[problem.enforced] / problem.constant[problem.enforced, None]
        over_floors = np.log(sinr / problem.floor)[self._has_floor]
        values = np.concatenate([[objective], 1 + limits @ powers, over_floors])
        return values, np.vstack([gradient, limits * powers, by_power[self._has_floor]])
