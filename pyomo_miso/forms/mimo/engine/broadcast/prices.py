"""Find the multipliers of the rows at which the capacity of Lemma 31 is least.

The bound is convex in them. Its slope by a multiplier is that row's value under dirty-paper coding.
"""

from dataclasses import fields

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.baselines.descent import descend
from pyomo_miso.baselines.dual_uplink import EXACT, best_at_price, best_under_limit
from pyomo_miso.certificate.misocheck.mimo.capacity import cost_matrix, dual_uplink, shared_costs
from pyomo_miso.certificate.misocheck.mimo.problem import Problem as CheckedProblem
from pyomo_miso.forms.mimo.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Problem

_MOST_STEPS = 150
_TOLERANCE = 1e-8
_INNER_TOLERANCE = 1e-12
_REVIVAL = 1e-4
"""Each search for covariances starts with this part of the mean power added in all directions."""
_FARTHEST = 20.0
"""No t goes further. The bound of an infeasible problem would fall without end."""


def as_checked(problem: Problem) -> CheckedProblem:
    return CheckedProblem(**{field.name: getattr(problem, field.name) for field in fields(problem)})


def best_prices(problem: Problem, ratio: float) -> tuple[Array, Array]:
    """Return the multipliers [row], and the roots of the covariances in their dual uplink."""
    search = _Search(problem, ratio)
    t, _ = descend(search.bound, search.start(), _MOST_STEPS, _TOLERANCE)
    y = search.amounts(t) @ search.mixtures
    uplink = dual_uplink(as_checked(problem), y)
    return y, best_at_price(uplink.channels, uplink.weights, search.revived(), EXACT).roots


class _Search:
    """The multipliers are a sum of *mixtures* of rows, which keeps the shared cost linear.

    The first mixture is the objective's, and has the amount 1. Each other one has the amount
    scale sinh(t)^2, so that a step in t reaches both zero and another order of magnitude. They are
    the single constraints, and the budget, as sites may share no cost but that of all their limits.
    """

    def __init__(self, problem: Problem, ratio: float) -> None:
        rows = np.eye(len(problem.constant))
        objective = rows[OBJECTIVE] - ratio * rows[DENOMINATOR]
        self.problem = problem
        self.mixtures = np.vstack([objective, problem.budget, rows[FIRST_CONSTRAINT:]])
        self.constant = self.mixtures @ problem.constant
        self.rates = self.mixtures @ problem.rates
        self.on_trace, self.on_terms = shared_costs(as_checked(problem), self.mixtures)
        self.vectors = problem.vectors[problem.site[0]]
        self.scale = np.zeros(len(self.mixtures) - 1)
        self.roots = np.zeros(0)
        self.lowest = np.inf

    def start(self) -> Array:
        """Choose the scales and the first roots, and return the first t.

        The limits on power start at the price that suits their sum, and the other rows far lower.
        """
        problem = self.problem
        on_terms = abs(self.on_terms) @ (abs(self.vectors) ** 2).sum(1)
        costs = (abs(self.on_trace) + on_terms) * problem.most_power[problem.site].max()
        sizes = self.rates.sum(1) + costs
        limits = np.append(0.0, problem.budget[FIRST_CONSTRAINT:])
        is_other = (limits == 0) & (sizes[1:] > 0)
        is_other[0] = False
        self.scale[is_other] = sizes[0] / sizes[1:][is_other] / is_other.sum()
        t = np.where(is_other, np.linspace(0.03, 0.06, len(limits)), np.arcsinh(1.0))  # no ties

        weights = self.amounts(t) @ self.rates
        found = best_under_limit(
            dual_uplink(as_checked(problem), problem.budget).channels, weights, self.constant[1]
        )
        self.roots = found.roots * np.sqrt(found.price)
        self.scale += found.price * limits
        if len(np.unique(problem.site)) > 1:
            self.scale[0] = found.price
        return t

    def amounts(self, t: Array) -> Array:
        return np.append(1.0, self.scale * np.sinh(t) ** 2)

    def revived(self) -> Array:
        covariances = self.roots @ adjoint(self.roots)
        added = _REVIVAL * (abs(self.roots) ** 2).sum(2).mean() + 1e-12
        return np.linalg.cholesky(covariances + added * np.eye(self.problem.receive))

    def bound(self, t: Array) -> tuple[float, Array]:
        """Return about the bound, and its gradient. It is infinite if some direction is free."""
        if abs(t).max() > _FARTHEST:
            return np.inf, t
        amounts = self.amounts(t)
        cost = cost_matrix(amounts @ self.on_trace, amounts @ self.on_terms, self.vectors)
        try:
            whitener = adjoint(np.linalg.inv(np.linalg.cholesky(cost)))
        except np.linalg.LinAlgError:
            return np.inf, t
        channels = self.problem.channels[self.problem.site[0]]
        span, narrow = np.linalg.qr(adjoint(np.vstack(list(channels)) @ whitener))
        narrow = adjoint(narrow).reshape(*channels.shape[:2], -1)
        weights = amounts @ self.rates
        found = best_at_price(narrow, weights, self.revived(), _INNER_TOLERANCE)
        value = amounts @ self.constant + weights @ found.rates - found.power
        if value < self.lowest:
            self.lowest, self.roots = value, found.roots
        beams = whitener @ (span @ found.beams)
        costs = self.on_trace * (abs(beams) ** 2).sum()
        costs += self.on_terms @ (abs(self.vectors @ beams) ** 2).sum(1)
        rows = self.constant + self.rates @ found.rates - costs
        return value, rows[1:] * self.scale * np.sinh(2 * t)
