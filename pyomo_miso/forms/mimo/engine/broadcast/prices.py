"""Find the multipliers of the rows at which the capacity of Lemma 31 is least.

The bound is convex in them. Its slope by a multiplier is that row's value under dirty-paper coding.
"""

from dataclasses import fields

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.baselines.descent import descend
from pyomo_miso.baselines.dual_uplink import EXACT, best_at_price, best_under_limit, narrowed
from pyomo_miso.certificate.misocheck.mimo.capacity import cost_matrix, dual_uplink, shared_costs
from pyomo_miso.certificate.misocheck.mimo.problem import Problem as CheckedProblem
from pyomo_miso.forms.mimo.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Problem

_MOST_STEPS = 150
_TOLERANCE = 1e-8
_INNER_TOLERANCE = 1e-12
_REVIVAL = 1e-4
"""Each search for covariances starts with this part of the mean power added in all directions."""
_RAISES = 10.0 ** np.arange(16)
"""The limits' first price is raised until it outweighs what any power earns."""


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

        strengths = (abs(self.vectors) ** 2).sum(1)
        power = problem.most_power[np.unique(problem.site)].sum()
        costs = (abs(self.on_trace) + abs(self.on_terms) @ strengths) * power
        self.sizes = self.rates.sum(1) + costs
        self.hopeless = self.constant[0] - 10 * self.sizes[0]  # no point is worth so little
        self.scale = np.zeros(len(self.mixtures) - 1)
        self.roots = np.zeros(0)  # those of the lowest bound
        self.lowest = np.inf

    def start(self) -> Array:
        """Choose the scales and the first roots, and return the first t.

        The limits on power start at the price that suits their sum. The other rows start far lower,
        and all differently, because the bound has kinks where two weights are equal.
        """
        problem, sizes = self.problem, self.sizes[1:]
        limits = np.append(len(np.unique(problem.site)) > 1, problem.budget[FIRST_CONSTRAINT:])
        is_other = (limits == 0) & (sizes > 0) & (np.arange(len(limits)) > 0)
        self.scale[is_other] = self.sizes[0] / sizes[is_other] / is_other.sum()
        t = np.where(is_other, np.linspace(0.03, 0.06, len(limits)), np.arcsinh(1.0))

        channels = dual_uplink(as_checked(problem), problem.budget).channels
        found = best_under_limit(channels, self.amounts(t) @ self.rates, self.constant[1])
        self.roots = found.roots * np.sqrt(found.price)
        for price in found.price * _RAISES:
            self.scale[~is_other] = price * limits[~is_other]
            if self._whitener(self.amounts(t)) is not None:
                break
        return t

    def amounts(self, t: Array) -> Array:
        return np.append(1.0, self.scale * np.sinh(t) ** 2)

    def revived(self) -> Array:
        covariances = self.roots @ adjoint(self.roots)
        added = _REVIVAL * (abs(self.roots) ** 2).sum(2).mean() + 1e-12
        return np.linalg.cholesky(covariances + added * np.eye(self.problem.receive))

    def _whitener(self, amounts: Array) -> Array | None:
        cost = cost_matrix(amounts @ self.on_trace, amounts @ self.on_terms, self.vectors)
        try:
            return adjoint(np.linalg.inv(np.linalg.cholesky(cost)))
        except np.linalg.LinAlgError:
            return None

    def bound(self, t: Array) -> tuple[float, Array]:
        """Return about the bound, and its gradient. It is infinite if some direction is free."""
        amounts = self.amounts(t)
        whitener = self._whitener(amounts)
        if whitener is None:
            return np.inf, t
        narrow, span = narrowed(self.problem.channels[self.problem.site[0]] @ whitener)
        weights = amounts @ self.rates
        found = best_at_price(narrow, weights, self.revived(), _INNER_TOLERANCE)
        value = amounts @ self.constant + weights @ found.rates - found.power
        if value < self.lowest:
            self.lowest, self.roots = value, found.roots
        beams = whitener @ (span @ found.beams)
        costs = self.on_trace * (abs(beams) ** 2).sum()
        costs += self.on_terms @ (abs(self.vectors @ beams) ** 2).sum(1)
        rows = self.constant + self.rates @ found.rates - costs
        return value, (value > self.hopeless) * rows[1:] * self.scale * np.sinh(2 * t)
