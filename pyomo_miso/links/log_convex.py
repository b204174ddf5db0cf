"""Single-antenna links under a utility that is concave in log(SINR): convex in log(power).

At any powers q, each function lies under its tangent in log g, and by the inequality of the means
log(1 + i) lies over its tangent in log p. What is left is sum_j a_j log p_j - pi_j p_j, which is
maximised power by power. So any q gives a bound, and the optimal one closes the gap.
"""

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import SUM_ROUNDING
from pyomo_miso.links.problem import OBJECTIVE, Point
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.search.local import climb

_ACTIVE = 1e-5
"""A constraint that is this close to its limit, relatively, may get a multiplier."""


def is_log_convex(problem: Reduced) -> bool:
    plain = (
        problem.links
        == problem.levels
        == len(problem.kind)
        == len(problem.beams)
        == len(problem.size)
    )
    if not plain or problem.ratio or problem.vectors.shape[2] > 1 or problem.basis.size:
        return False
    limited = (problem.limits == problem.enforced).all() and not problem.equal.any()
    concave = all(
        f.log_concave(a) or not problem.values[:, own].any() for f, a, own in problem.functions
    )
    return bool(limited and concave and problem.branched.any() and (problem.top == np.inf).all())


class LogConvex:
    """The powers are in the order of their links."""

    def __init__(self, problem: Reduced, ranges: Ranges) -> None:
        self._problem, self._order = problem, np.argsort(problem.beam_link)
        unit_powers = np.eye(problem.links)[self._order][..., None] * problem.weight
        table = problem.by_form(unit_powers).T  # [form, power]
        self._leaks, self._rows = table[: problem.levels], table[problem.rows]
        self._gains, self._most = table[problem.signals].diagonal(), ranges.power[self._order]
        self._floored = problem.floor > 0

    def _at(self, powers: Array) -> tuple[Array, Array]:
        """The SINRs, and the derivatives [link, power] of log SINR by log power."""
        bases = 1 + self._leaks @ powers
        return self._gains * powers / bases, np.eye(len(powers)) - self._leaks * powers / bases[
            :, None
        ]

    def _smooth(self, logarithms: Array) -> tuple[Array, Array]:
        """The objective, the limits over their budgets and the floors, with their Jacobian."""
        problem, powers = self._problem, np.exp(np.minimum(logarithms, np.log(self._most) + 1))
        (sinr, by_power), worth = self._at(powers), problem.values[OBJECTIVE]
        limits = self._rows[problem.enforced] / problem.constant[problem.enforced, None]
        values = [
            [worth @ problem.worth(sinr) + self._rows[OBJECTIVE] @ powers],
            1 + limits @ powers,
            np.log(sinr / problem.floor)[self._floored],
        ]
        gradient = (worth * sinr * problem.slopes(sinr)) @ by_power + self._rows[OBJECTIVE] * powers
        return np.concatenate(values), np.vstack(
            [gradient, limits * powers, by_power[self._floored]]
        )

    def optimum(self, deadline: float) -> Array:
        """The powers."""
        logarithms = np.log(self._most / len(self._most))
        for _ in range(3):  # the objective's scale can change by orders of magnitude on the way
            sinr = self._at(np.exp(logarithms))[0]
            unit = self._problem.values[OBJECTIVE] @ (sinr * self._problem.slopes(sinr)) / len(sinr)

            def scaled(x: Array, unit: float = unit) -> tuple[Array, Array]:
                values, jacobian = self._smooth(x)
                values[0], jacobian[0] = values[0] / unit, jacobian[0] / unit
                return values, jacobian

            logarithms = climb(scaled, logarithms, deadline)
        return np.exp(np.minimum(logarithms, np.log(self._most)))

    def point(self, powers: Array) -> Point:
        return Point(np.sqrt(powers[self._problem.beam_link] + 0j)[:, None, None], np.zeros(0))

    def bound(self, powers: Array, ranges: Ranges) -> tuple[float, Array]:
        """Over these ranges. Its proof is the floors' multipliers, the signals and the rows'."""
        from scipy.optimize import nnls

        problem, (values, jacobian) = self._problem, self._smooth(np.log(powers))
        fitted, active = np.zeros(len(values) - 1), np.flatnonzero(values[1:] < _ACTIVE)
        if len(active) and np.isfinite(jacobian).all():
            fitted[active] = nnls(jacobian[1:][active].T, -jacobian[0])[0]
        rows, floors, limits = (
            problem.prices.copy(),
            np.zeros(problem.links),
            int(problem.enforced.sum()),
        )
        rows[problem.enforced], floors[self._floored] = (
            fitted[:limits] / problem.constant[problem.enforced],
            fitted[limits:],
        )
        (sinr, by_power), worth = self._at(powers), problem.values[OBJECTIVE]
        exponents = (worth * sinr * problem.slopes(sinr) + floors) @ by_power
        prices, least = -rows @ self._rows, ranges.floor / self._gains
        best = np.clip(
            np.where(exponents > 0, exponents / (prices + 0.0), 0.0),
            least,
            ranges.power[self._order],
        )
        parts = np.concatenate(
            [
                rows * problem.constant,
                worth * problem.worth(sinr),
                -prices * best,
                (floors * np.log(sinr / problem.floor))[self._floored],
                exponents * np.log(best / powers),
            ]
        )
        size = abs(parts).sum() + (worth * sinr * problem.slopes(sinr) + floors).sum() * (
            1 + abs(np.log(best / powers)).max()
        )
        bound = parts.sum() + SUM_ROUNDING * size
        return bound if bound < np.inf else np.inf, np.concatenate(
            [floors, self._gains * powers, rows]
        )
