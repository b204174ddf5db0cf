"""Lemmas 3 and 4: ranges that hold every feasible point that is worth at least the claim."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from .directions import Reduced, reduce_covariances
from .functions import bisect
from .problem import DENOMINATOR, OBJECTIVE, Problem
from .rounding import HUGE, MARGIN, TINY, Array, raise_tiny, sum_error, sum_up, times

_MOST_ROUNDS = 50
_SETTLED = 1e-11
"""The narrowing ends after a round that moves no end of a range by this part of it."""


@dataclass(frozen=True)
class Region:
    covariances: list[Reduced]
    power: Array  # [covariance] its largest trace
    interference: Array  # [level] its largest value
    cap: Array  # [link] its largest signal
    floor: Array  # [variable] its least value
    top: Array  # [variable] its largest value


@dataclass(frozen=True)
class Inequality:
    """constant + factors . quantities + values . f(variables) + arguments . variables >= 0."""

    constant: float
    factors: dict[int, float]  # by quantity
    values: Array  # [variable] never negative
    arguments: Array  # [variable]


def find_region(problem: Problem, claim: float) -> Region | None:
    """Return the ranges, or None if Lemma 4 proves that no feasible point reaches the claim."""
    ranges = _Ranges(problem)
    inequalities = _inequalities(problem, claim)
    for _ in range(_MOST_ROUNDS):
        before = ranges.ends()
        if not ranges.narrow(inequalities):
            return None
        if np.isclose(before, ranges.ends(), rtol=_SETTLED, atol=0).all():
            break
    return ranges.region()


def largest_trace(reduced: Reduced, costs: Array, budget: float) -> float:
    """Lemma 3a: return a bound on trace(Q), if the terms times these costs sum to at most `budget`.

    The costs [term] apply to the terms' absolute values. The bound is infinite if some direction
    costs nothing.
    """
    covariance = reduced.covariance
    if covariance.antennas == 0:
        return 0.0
    cost_matrix = covariance.matrix(costs * np.sign(covariance.weight))
    cheapest = np.linalg.eigvalsh(cost_matrix)[0] * (1 - MARGIN) - costs @ reduced.error
    return float(budget / cheapest) if cheapest > 0 else np.inf


def largest_terms(reduced: Reduced, costs: Array, budget: float, trace: float) -> Array:
    """Lemma 3b: return a bound on each term's size, given the finite `trace` of Lemma 3a."""
    covariance = reduced.covariance
    cost_matrix = covariance.matrix(costs * np.sign(covariance.weight))
    solved = np.linalg.solve(cost_matrix, covariance.vectors.conj().T)
    gain_per_cost = abs((covariance.vectors * solved.T).sum(1))
    # The true terms and the solved system can each be off by the summed errors; this is twice that.
    most_cost = budget * (1 + MARGIN) + 4 * (costs @ reduced.error) * trace
    bounds = abs(covariance.weight) * gain_per_cost * most_cost + reduced.error * trace
    return np.where(covariance.is_trace, np.inf, bounds)


def _least_size(reduced: Reduced) -> Array:
    """Return each term's least size when trace(Q) is 1. In one dimension, a gain is a trace."""
    covariance = reduced.covariance
    if covariance.antennas == 1:
        return np.maximum(covariance.strength - reduced.error, 0.0)
    return abs(covariance.weight) * covariance.is_trace


def _inequalities(problem: Problem, claim: float) -> list[Inequality]:
    """Return the constraints, each equation as two, and the demand to reach the claim."""
    rows = problem.rows
    found = []
    for r in np.flatnonzero(problem.constraints):
        for sign in (1.0, -1.0) if rows.equal[r] else (1.0,):
            factors = {int(problem.first_row + r): sign}
            found.append(
                Inequality(
                    sign * rows.constant[r], factors, rows.values[r], sign * rows.arguments[r]
                )
            )
    if claim > -np.inf:
        found.append(_reaching(problem, claim))
    return found


def _reaching(problem: Problem, claim: float) -> Inequality:
    """offset + e_0 / e_1 >= claim is e_0 - (claim - offset) e_1 >= 0."""
    rows = problem.rows
    target = Fraction(claim) - Fraction(problem.offset)

    def combined(coefficients: Array) -> float:
        """The two may cancel, so they are combined exactly and rounded once."""
        above = Fraction(coefficients[OBJECTIVE])
        below = Fraction(coefficients[DENOMINATOR])
        return float(above - target * below)

    arguments = rows.arguments[OBJECTIVE].copy()
    for v in np.flatnonzero(rows.arguments[DENOMINATOR]):
        arguments[v] = combined(rows.arguments[:, v])
    factors = {problem.first_row + OBJECTIVE: 1.0, problem.first_row + DENOMINATOR: -float(target)}
    return Inequality(combined(rows.constant), factors, rows.values[OBJECTIVE], arguments)


@dataclass
class _ScaledCosts:
    """The sum of the inequalities in which a covariance only costs, each divided by its slack."""

    cost: Array  # [term]
    count: Array  # [covariance] how many there are, which is the budget of the sum


class _Ranges:
    """Ranges that only ever shrink. Terms are numbered through all the reduced covariances."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.reduced = reduce_covariances(problem)
        covariances = [reduced.covariance for reduced in self.reduced]
        self.owner = np.repeat(np.arange(len(covariances)), [len(c.quantity) for c in covariances])
        self.quantity = np.concatenate([c.quantity for c in covariances])
        self.weight = np.concatenate([c.weight for c in covariances])
        self.least_size = np.concatenate([_least_size(reduced) for reduced in self.reduced])
        self.strength = np.concatenate([r.covariance.strength + r.error for r in self.reduced])

        variables = problem.variables
        self.floor = np.where(variables.floor < -HUGE, -np.inf, variables.floor)
        self.top = np.where(variables.top > HUGE, np.inf, variables.top)
        self.power = np.full(len(covariances), np.inf)
        self.reach = np.full(len(self.quantity), np.inf)  # [term] its largest size
        self._apply_budgets()
        self.without_budget = np.flatnonzero(self.power == np.inf)
        self._update()

    def ends(self) -> Array:
        return np.concatenate([self.power, self.floor, self.top])

    def region(self) -> Region:
        return Region(self.reduced, self.power, self.interference, self.cap, self.floor, self.top)

    def _apply_budgets(self) -> None:
        """Use Lemma 3 on the sum of a covariance's limits, each divided by its budget."""
        problem = self.problem
        budgeted = np.flatnonzero(problem.power_limits & (problem.rows.constant > 0))
        cost_of_quantity = np.zeros(problem.quantities)
        cost_of_quantity[problem.first_row + budgeted] = 1 / problem.rows.constant[budgeted]
        reach = []
        for j, reduced in enumerate(self.reduced):
            quantities = reduced.covariance.quantity
            # A limit that the nulls have all but removed would only raise the count.
            costs = cost_of_quantity[quantities] * (reduced.covariance.strength > reduced.error)
            limits = len(np.unique(quantities[costs > 0]))
            self.power[j] = largest_trace(reduced, costs, limits)
            if 0 < self.power[j] < np.inf:
                reach.append(largest_terms(reduced, costs, limits, self.power[j]))
            else:
                reach.append(np.full(len(quantities), np.inf))
        self.reach = np.concatenate(reach)

    def _update(self) -> None:
        """Derive the ranges of the terms, the levels and the SINRs from those of the powers."""
        problem = self.problem
        self.power = raise_tiny(self.power)
        self.reach = np.minimum(self.reach, times(self.strength, self.power[self.owner]))
        self.reach = np.where(self.power[self.owner] > 0, np.maximum(self.reach, TINY), 0.0)
        terms_by_quantity = np.bincount(self.quantity, minlength=problem.quantities)
        sums = np.bincount(self.quantity, self.reach, problem.quantities) * (
            1 + sum_error(terms_by_quantity)
        )
        if problem.shares:  # the levels and the signals count per unit of time
            least_time = problem.time(problem.variables.floor)
            per_time = (1 + MARGIN) / np.append(least_time, least_time[problem.level])
            sums[: problem.first_row] *= per_time
        self.interference = sums[: problem.levels]
        self.cap = sums[problem.levels : problem.first_row] + problem.constant_signal * (1 + MARGIN)
        self.top[: problem.links] = np.minimum(self.top[: problem.links], self.cap)
        self.top = raise_tiny(self.top)
        self.floor = np.where(self.floor < TINY, np.minimum(self.floor, 0.0), self.floor)
        binary = problem.variables.binary
        self.floor[binary] = np.ceil(self.floor[binary])
        self.top[binary] = np.floor(self.top[binary])

    def narrow(self, inequalities: list[Inequality]) -> bool:
        """Lemma 4: no part of an inequality can fall from its best by more than the slack.

        This does one round, and returns whether any point may be left.
        """
        if (self.floor > self.top).any():
            return False
        functions = self.problem.variables.functions
        floor, top = self.floor.copy(), self.top.copy()
        best_value = functions.value_up(top)
        least_value = np.full(len(top), -np.inf)
        scaled = _ScaledCosts(np.zeros(len(self.quantity)), np.zeros(len(self.power)))
        for inequality in inequalities:
            factors = self._term_factors(inequality)
            best_end = np.where(inequality.arguments > 0, top, floor)
            slack = self._slack(inequality, factors, best_value, best_end)
            if slack < 0:
                return False
            if slack == np.inf:
                continue
            self._narrow_scalars(inequality.arguments, best_end, slack)
            valued = inequality.values > 0
            least = best_value[valued] - slack / inequality.values[valued]
            least_value[valued] = np.maximum(least_value[valued], least)
            self._narrow_powers(self._costs(factors), slack, scaled)
        self._raise_floors(least_value, top)
        self._apply_scaled(scaled)
        self._update()
        return bool((self.floor <= self.top).all())

    def _term_factors(self, inequality: Inequality) -> Array:
        """Return the factor of each term's absolute value in the inequality."""
        by_quantity = np.zeros(self.problem.quantities)
        by_quantity[list(inequality.factors)] = list(inequality.factors.values())
        return by_quantity[self.quantity] * np.sign(self.weight)

    def _slack(
        self, inequality: Inequality, factors: Array, best_value: Array, best_end: Array
    ) -> float:
        """Return an upper bound on the inequality's left side, with each part at its best."""
        gains = factors > 0
        parts = [
            np.array([inequality.constant]),
            times(factors[gains], self.reach[gains]),
            times(inequality.values, best_value),
            times(inequality.arguments, best_end),
        ]
        terms = np.concatenate(parts)
        return float(raise_tiny(sum_up(terms[terms != 0])))

    def _narrow_scalars(self, arguments: Array, best_end: Array, slack: float) -> None:
        rising = arguments > 0
        falling = arguments < 0
        floor = best_end[rising] - slack / arguments[rising]
        top = best_end[falling] - slack / arguments[falling]
        self.floor[rising] = np.maximum(self.floor[rising], floor)
        self.top[falling] = np.minimum(self.top[falling], top)

    def _costs(self, factors: Array) -> Array:
        """Return what each term costs, but zero for a covariance that also gains by some term."""
        also_gains = np.bincount(self.owner, factors > 0, len(self.power)) > 0
        return np.where(also_gains[self.owner], 0.0, -factors)

    def _narrow_powers(self, costs: Array, slack: float, scaled: _ScaledCosts) -> None:
        """A covariance whose trace has a price can spend at most the slack on it."""
        if slack > 0:
            scaled.cost += costs / slack
            scaled.count += np.bincount(self.owner, costs, len(self.power)) > 0
        prices = np.bincount(self.owner, costs * self.least_size, len(self.power))
        priced = prices > 0
        affordable = slack * (1 + sum_error((costs > 0).sum())) / prices[priced]
        self.power[priced] = np.minimum(self.power[priced], affordable)

    def _apply_scaled(self, scaled: _ScaledCosts) -> None:
        """Use Lemma 3a on the covariances that have no power limit."""
        for j in self.without_budget:
            trace = largest_trace(self.reduced[j], scaled.cost[self.owner == j], scaled.count[j])
            self.power[j] = min(self.power[j], trace)

    def _raise_floors(self, least_value: Array, top: Array) -> None:
        """A variable lies above every g whose f(g) is under the least value that it must have."""
        functions = self.problem.variables.functions
        floor, top = self.floor, np.minimum(top, HUGE)
        raised = (floor >= 0) & (floor <= top) & (functions.value_up(abs(floor)) < least_value)
        too_low, _ = bisect(
            np.where(raised, floor, 0.0),
            np.where(raised, top, 0.0),
            lambda g: functions.value_up(g) < least_value,
        )
        self.floor = np.where(raised, too_low, floor)
