"""Find the multipliers of the rows at which the capacity of Lemma 31 is least.

The bound is convex in them. Its slope by a multiplier is that row's value under dirty-paper coding.
"""

from dataclasses import fields

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.descent import descend
from pyomo_miso.baselines.dual_uplink import EXACT, best_at_price, best_under_limit, narrowed
from pyomo_miso.certificate.misocheck.mimo.capacity import cost_matrix, dual_uplink, shared_costs
from pyomo_miso.certificate.misocheck.mimo.problem import Problem as CheckedProblem
from pyomo_miso.forms.mimo.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Problem

_GOAL, _BUDGET, _CONSTRAINTS = 0, 1, slice(2, None)
"""The positions of the mixtures."""
_SEARCHED = slice(_BUDGET, None)
"""The mixtures that have an unknown t."""

_MOST_STEPS = 150
_TOLERANCE = 1e-8
_INNER_TOLERANCE = 1e-12
_FIRST_T = 0.03, 0.06
"""The range of the first t of the constraints that are no limits on power.

Together they then weigh 0.1% to 0.4% of the goal. At zero a t would have no slope. They all differ,
because the bound has kinks where two users' weights are equal.
"""
_RAISES = 10.0 ** np.arange(16)
"""The limits' first price is raised until it outweighs what any power earns."""
_REVIVAL = 1e-4
"""Each search for covariances starts with this part of the mean power added in all directions."""


def as_checked(problem: Problem) -> CheckedProblem:
    return CheckedProblem(**{field.name: getattr(problem, field.name) for field in fields(problem)})


def search_capacity(problem: Problem, ratio: float) -> tuple[Array, Array]:
    """Return the multipliers [row], and square roots of the covariances in their dual uplink."""
    search = _Search(problem, ratio)
    t = descend(search.bound, search.start(), _MOST_STEPS, _TOLERANCE)
    y = search.amounts(t) @ search.mixtures
    uplink = dual_uplink(as_checked(problem), y)
    return y, best_at_price(uplink.channels, uplink.weights, search.revived(), EXACT).roots


class _Search:
    """The multipliers are a sum of *mixtures* of rows, which keeps the shared cost linear.

        the goal          The objective less `ratio` times the denominator. Its amount is 1.
        the budget        The sum of all limits on power, as in `Problem.budget`.
        the constraints   Each row from FIRST_CONSTRAINT on, alone.

    The budget is used only with several sites. There Lemma 30 charges the least that any site pays,
    which is nothing for the limit of one site alone. With one site, it would repeat the limits.

    Each amount but the goal's is scale sinh(t)^2, so that a step in t reaches both zero and another
    order of magnitude.
    """

    def __init__(self, problem: Problem, ratio: float) -> None:
        rows = np.eye(len(problem.constant))
        goal = rows[OBJECTIVE] - ratio * rows[DENOMINATOR]
        self.problem = problem
        self.mixtures = np.vstack([goal, problem.budget, rows[FIRST_CONSTRAINT:]])
        self.constant = self.mixtures @ problem.constant
        self.rates = self.mixtures @ problem.rates
        self.on_trace, self.on_terms = shared_costs(as_checked(problem), self.mixtures)
        self.vectors = problem.vectors[problem.site[0]]

        strengths = problem.strengths[problem.site[0]]
        power = problem.most_power[np.unique(problem.site)].sum()
        costs = (abs(self.on_trace) + abs(self.on_terms) @ strengths) * power
        self.sizes = self.rates.sum(1) + costs  # [mixture] about how large its terms can be
        self.hopeless = self.constant[_GOAL] - 10 * self.sizes[_GOAL]  # no point is worth so little
        self.scale = np.zeros(len(self.mixtures))
        self.roots = np.zeros(0)  # of the covariances at the lowest bound
        self.lowest = np.inf

    def start(self) -> Array:
        """Choose the scales and the first covariances, and return the first t.

        The limits on power start at the price that suits their sum, and the others far lower.
        """
        problem = self.problem
        shares = np.zeros(len(self.mixtures))  # their amounts if the budget has the price 1
        shares[_CONSTRAINTS] = problem.budget[FIRST_CONSTRAINT:]
        if len(np.unique(problem.site)) > 1:
            shares[_BUDGET] = 1.0
        is_other = (shares == 0) & (self.sizes > 0)
        is_other[[_GOAL, _BUDGET]] = False
        self.scale[is_other] = self.sizes[_GOAL] / self.sizes[is_other] / is_other.sum()
        low = np.linspace(*_FIRST_T, len(shares[_SEARCHED]))
        t = np.where(is_other[_SEARCHED], low, np.arcsinh(1.0))

        channels = dual_uplink(as_checked(problem), problem.budget).channels
        found = best_under_limit(channels, self.amounts(t) @ self.rates, self.constant[_BUDGET])
        self.roots = found.roots * np.sqrt(found.price)
        for price in found.price * _RAISES:
            self.scale[~is_other] = price * shares[~is_other]
            if self._whitener(self.amounts(t)) is not None:
                break
        return t

    def amounts(self, t: Array) -> Array:
        return np.append(1.0, self.scale[_SEARCHED] * np.sinh(t) ** 2)

    def revived(self) -> Array:
        """Return roots near the best so far, with no direction at zero, where it would stay."""
        covariances = self.roots @ adjoint(self.roots)
        added = _REVIVAL * (abs(self.roots) ** 2).sum(2).mean() + 1e-12
        return np.linalg.cholesky(covariances + added * np.eye(self.problem.receive))

    def _whitener(self, amounts: Array) -> Array | None:
        """Return the Psi of Lemma 30, or None if some direction is free of cost."""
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
        if not value > self.hopeless:  # no point is left, so the descent may end
            return value, 0 * t
        beams = whitener @ (span @ found.beams)
        costs = self.on_trace * (abs(beams) ** 2).sum()
        costs += self.on_terms @ (abs(self.vectors @ beams) ** 2).sum(1)
        rows = self.constant + self.rates @ found.rates - costs
        return value, rows[_SEARCHED] * self.scale[_SEARCHED] * np.sinh(2 * t)
