"""The link form.

Covariances Q_j give each *level* k an interference i_k and each *link* t a signal s_t; the noise
is 1. The *variables* are the links' SINRs g_t = min(s_t / (1 + i), top_t), and then scalars. Each
variable has a function f that never falls. A *row* is

    e_r = constant_r + sum_j trace(C_rj Q_j) + values_r . f(variables) + arguments_r . variables.

Row 0 is the objective and row 1 its denominator; the others are constraints e_r >= 0 or e_r = 0.
The *forms* are all that is linear in the covariances: the levels, the signals, then the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import FEASIBILITY, Array, adjoint
from pyomo_miso.links.functions import FUNCTIONS, Function, Sinr

OBJECTIVE, DENOMINATOR, FIRST_CONSTRAINT = 0, 1, 2
_NULL_DEPTH = 1e-5
"""A gain in a null still counts as a term of this part of what it could be with the same power."""


class Point(NamedTuple):
    factors: Array  # [covariance, antenna, rank] V, with Q = V V^H
    scalars: Array


class Names(NamedTuple):
    covariances: list[str]
    variables: list[str]  # a link has that of the component it was first met in
    rows: list[str]
    receivers: list[str]  # [link] its marked interference, or else as in `variables`


class State(NamedTuple):
    """A problem at one point, or at many along leading axes."""

    forms: Array
    variables: Array
    rows: Array


@dataclass(frozen=True)
class LinkProblem:
    """Maximise offset + e_0 / e_1 if `ratio`, and otherwise prices . e.

    A covariance enters a form by *terms*: weight |vector V|^2, or weight trace(Q) if `whole`.
    """

    size: Array  # [covariance] antennas
    vectors: Array  # [covariance, term, antenna] zero beyond `size`, and where `whole`
    whole: Array  # [covariance, term]
    weight: Array  # [covariance, term] zero for a term that is not there
    form: Array  # [covariance, term]
    level: Array  # [link] in rising order; each level has a link
    steady: Array  # [link] a constant part of its signal
    binary: Array  # [variable]
    kind: Array  # [variable] its place in FUNCTIONS
    parameter: Array  # [variable]
    floor: Array  # [variable]
    top: Array  # [variable]
    values: Array  # [row, variable] not negative
    arguments: Array  # [row, variable] zero for links
    constant: Array  # [row]
    equal: Array  # [row]
    implied: Array  # [row] whether it only tightens the relaxation
    carried: Array  # [pair, (covariance, row)] a 1 x 1 covariance that stands for its row's rest
    ratio: bool
    offset: float
    prices: Array  # [row] 1 on the objective; a carrier's part pays for other rows too
    enforced: Array  # [row] whether it is a constraint
    lower: Array  # [level] the interference counts as at least this
    upper: Array  # [level] and may be at most this

    @property
    def levels(self) -> int:
        return len(self.lower)

    @property
    def links(self) -> int:
        return len(self.level)

    @cached_property
    def signals(self) -> slice:
        """Of the forms."""
        return slice(self.levels, self.levels + self.links)

    @cached_property
    def rows(self) -> slice:
        """Of the forms."""
        return slice(self.signals.stop, self.signals.stop + len(self.constant))

    @property
    def forms(self) -> int:
        return int(self.rows.stop)

    @cached_property
    def first_link(self) -> Array:
        """[level + 1] where each level's links start."""
        return np.searchsorted(self.level, np.arange(self.levels + 1))

    @cached_property
    def sign(self) -> Array:
        """[form] that of its multiplier in the dual matrix Z = lam G - m S - y C."""
        return np.where(np.arange(self.forms) < self.levels, 1.0, -1.0)

    @cached_property
    def norm(self) -> Array:
        """[covariance, term] the most that a unit of power adds through it, with its sign."""
        return self.weight * ((abs(self.vectors) ** 2).sum(2) + self.whole)

    @cached_property
    def limits(self) -> Array:
        """[row] whether it is a constraint on covariances alone, in which all power costs."""
        gains = self.by_form(self.weight > 0)[self.rows] > 0
        return self.enforced & ~(gains | self.values.any(1) | self.arguments.any(1))

    @cached_property
    def budget_weights(self) -> Array:
        """[form] what makes each limit's usage 1 at its budget, as `weighted` needs it."""
        weights, budgeted = np.zeros(self.forms), self.limits & (self.constant > 0)
        weights[self.rows][budgeted] = -1 / self.constant[budgeted]
        return weights

    @cached_property
    def priced(self) -> Array:
        """[form] whether a multiplier on it can prove anything."""
        priced = self.by_form(self.weight != 0) > 0
        priced[self.rows] = self.enforced & (
            priced[self.rows] | self.values.any(1) | self.arguments.any(1)
        )
        return priced

    @cached_property
    def branched(self) -> Array:
        """[level] whether its range matters: it has interference, and a link of some worth."""
        worth = np.bincount(self.level, self.values[:, : self.links].any(0), self.levels)
        return (worth > 0) & (self.by_form(self.norm)[: self.levels] > 0)

    @cached_property
    def functions(self) -> list[tuple[type[Function], float, Array]]:
        """Each function with its parameter, and the variables that have it."""
        groups: dict[tuple[int, float], list[int]] = {}
        for v, key in enumerate(zip(self.kind.tolist(), self.parameter.tolist(), strict=True)):
            groups.setdefault(key, []).append(v)
        return [(FUNCTIONS[kind], a, np.array(own)) for (kind, a), own in groups.items()]

    @cached_property
    def bottleneck(self) -> bool:
        """Whether the objective is one scalar that single links bound: a cutoff is then floors."""
        if len(self.kind) != self.links + 1 or self.ratio or self.values[OBJECTIVE, :-1].any():
            return False
        linear = self.by_form(abs(self.weight))[self.rows] > 0
        links = np.count_nonzero(self.values[:, :-1], axis=1)
        tied = (links > 0) | (self.arguments[:, -1] != 0) | (np.arange(len(links)) == OBJECTIVE)
        return bool(
            links.max() == 1
            and not ((linear & tied).any() or self.binary.any() or self.carried.size)
        )

    @cached_property
    def bent(self) -> Array:
        """[variable] whether its function is not concave."""
        return ~np.array([function.concave for function in FUNCTIONS])[self.kind]

    @cached_property
    def axes(self) -> Array:
        """The variables whose ranges a box holds, after those of the levels.

        Beside binary ones and functions that are not concave, these are the straight functions:
        their envelope converges only linearly in the width of the level.
        """
        straight = (self.kind == FUNCTIONS.index(Sinr)) & self.values.any(0)
        if straight.any():
            straight[: self.links] &= self.branched[self.level] & (not self.bottleneck)
        return np.flatnonzero(self.binary | self.bent | straight)

    @cached_property
    def convex(self) -> bool:
        return not (self.branched.any() or len(self.axes))

    @cached_property
    def follows(self) -> Array:
        """[link] whether its bracket stays convex in the level under g <= cap / (1 + i)."""
        follows = self.top == np.inf
        follows[self.axes] = False
        for function, a, own in self.functions:
            follows[own] &= function.follows_cap(a)
        return follows[: self.links]

    @cached_property
    def directions(self) -> Array:
        """[scalar] 1 if it should be as large as the rows allow, -1 if as small, else 0."""
        own = slice(self.links, None)
        worth = self.arguments[OBJECTIVE, own] - self.arguments[DENOMINATOR, own]
        tied = self.enforced & (
            self.values[:, : self.links].any(1) | (self.by_form(abs(self.norm))[self.rows] > 0)
        )
        ceilings = np.sign(np.sign(self.arguments[tied, own]).sum(0))
        found = np.where(
            self.values[:, own].any(0), 1.0, np.where(worth, np.sign(worth), -ceilings)
        )
        signs = np.sign(self.arguments[self.enforced, own])
        for _ in range(2):  # one that makes room for another goes the way that does
            limiting = (signs * found < 0).any(1) & ~tied[self.enforced]
            found = np.where(found, found, np.sign(signs[limiting].clip(0).sum(0)))
        return found * ~self.binary[own]

    @cached_property
    def least_denominator(self) -> float:
        """All its covariance terms are positive."""
        arguments = self.arguments[DENOMINATOR]
        return float(
            self.constant[DENOMINATOR]
            + times(np.where(arguments > 0, self.floor, self.top), arguments)
        )

    @cached_property
    def exact(self) -> Array:
        """The scalars that are binary or fixed, and so take their values without any error."""
        exact = self.binary | (self.floor == self.top)
        return self.links + np.flatnonzero(exact[self.links :])

    @cached_property
    def _inexact_arguments(self) -> Array:
        arguments = self.arguments.copy()
        arguments[:, self.exact] = 0.0
        return arguments

    @cached_property
    def _only_exact(self) -> Array:
        """[row] whether it holds nothing but a constant and exact scalars."""
        linear = self.by_form(abs(self.weight))[self.rows] > 0
        return ~(linear | self.values.any(1) | self._inexact_arguments.any(1))

    def folded_constant(self, variables: Array) -> Array:
        """[..., row] the constant plus the terms of the exact scalars.

        A row is sized after this, so that a switched-on M - M b cannot widen its tolerance.
        """
        if not len(self.exact):
            return self.constant
        terms = variables[..., None, self.exact] * self.arguments[:, self.exact]
        folded = self.constant + terms.sum(-1)
        # A row of such scalars alone holds up to the rounding of its data: 0.1 + 0.2 <= 0.3.
        least_term = np.where(terms != 0, abs(terms), np.inf).min(-1)
        least_term = np.minimum(
            least_term, np.where(self.constant != 0, abs(self.constant), np.inf)
        )
        rounding = FEASIBILITY * least_term
        return np.where(self._only_exact & (abs(folded) <= rounding), 0.0, folded)

    def by_form(self, amounts: Array) -> Array:
        """[..., form] the sums of [..., covariance, term] amounts."""
        if amounts.ndim == 2:
            return np.bincount(self.form.ravel(), amounts.ravel(), self.forms)
        places = self.form.ravel() + self.forms * np.arange(len(amounts))[:, None]
        sums = np.bincount(places.ravel(), amounts.ravel(), len(amounts) * self.forms)
        return sums.reshape(len(amounts), self.forms)

    def amounts(self, factors: Array) -> Array:
        """[..., covariance, term] what each term adds to its form."""
        power = (abs(factors) ** 2).sum((-2, -1))[..., None]
        return self.weight * ((abs(self.vectors @ factors) ** 2).sum(-1) + self.whole * power)

    def weighted(self, weights: Array) -> Array:
        """[..., covariance, antenna, antenna] the sum of the forms' matrices for [..., form]."""
        own = weights[..., self.form] * self.weight
        total = (adjoint(self.vectors) * own[..., None, :]) @ self.vectors
        return total + (own * self.whole).sum(-1)[..., None, None] * np.eye(total.shape[-1])

    def worth(self, variables: Array) -> Array:
        """[..., variable] f(variables)."""
        worth = np.empty_like(variables)
        for function, a, own in self.functions:
            worth[..., own] = function.value(variables[..., own], a)
        return worth

    def slopes(self, variables: Array) -> Array:
        """[variable] f'(variables)."""
        slopes = np.empty_like(variables)
        for function, a, own in self.functions:
            slopes[own] = function.slopes(variables[own], a)[0]
        return slopes

    def state(self, forms: Array, scalars: Array) -> State:
        levels = np.maximum(forms[..., : self.levels], self.lower)
        sinr = (self.steady + forms[..., self.signals]) / (1 + levels[..., self.level])
        variables = np.concatenate([np.minimum(sinr, self.top[: self.links]), scalars], axis=-1)
        rows = self.folded_constant(variables) + forms[..., self.rows]
        rows += variables @ self._inexact_arguments.T
        return State(forms, variables, rows + times(self.worth(variables), self.values.T))

    def objective(self, rows: Array) -> Array:
        if self.ratio:
            return self.offset + rows[..., OBJECTIVE] / rows[..., DENOMINATOR]
        return times(rows, self.prices)

    def sizes(self, factors: Array, variables: Array) -> Array:
        """[row] the summed magnitudes of its terms.

        Only a row without a constant can be a null. In any other, the power that a beam sends
        elsewhere counts just as far as it blurs the amplitudes, or a small budget could be broken.
        """
        constant = self.folded_constant(variables)
        power = (abs(factors) ** 2).sum((1, 2))
        unnulled = self.by_form(abs(self.norm) * power[:, None])[self.rows]
        linear = self.by_form(abs(self.amounts(factors)))[self.rows]
        may_be_null = (constant == 0) | ~self.enforced
        leak = np.where(may_be_null, unnulled, np.sqrt(unnulled * linear))
        nonlinear = times(abs(self.worth(variables)), self.values.T)
        scalars = abs(self._inexact_arguments) @ abs(variables)
        return abs(constant) + linear + _NULL_DEPTH * leak + scalars + nonlinear

    def at(self, point: Point) -> State:
        return self.state(self.by_form(self.amounts(point.factors)), point.scalars)

    def value(self, point: Point) -> float:
        """The objective; -inf unless the point is feasible."""
        _, variables, rows = self.at(point)
        slack = FEASIBILITY * abs(self.floor) * (np.arange(len(variables)) < self.links)
        if not ((variables >= self.floor - slack) & (variables <= self.top)).all():
            return -np.inf
        if (variables[self.binary] % 1).any():
            return -np.inf
        missed = np.where(self.equal, abs(rows), -rows)[self.enforced]
        constant = self.folded_constant(variables)[self.enforced]
        if not (missed <= 1e-3 * FEASIBILITY * abs(constant)).all():
            allowed = FEASIBILITY * self.sizes(point.factors, variables)[self.enforced]
            if not ((missed <= allowed) & (missed < np.inf)).all():
                return -np.inf
        value = float(self.objective(rows))
        return value if value == value else -np.inf

    def fit(self, factors: Array, budget_weights: Array | None = None) -> Array:
        """Scale each covariance down by the worst excess among the limits and levels it enters."""
        weights = (self.budget_weights if budget_weights is None else budget_weights).copy()
        weights[: self.levels] = 1 / np.maximum(self.upper, 1e-300)
        load = self.by_form(self.amounts(factors)) * weights
        worst = (load[..., self.form] * (self.weight != 0)).max(-1, initial=1.0)
        return factors / np.sqrt(worst)[..., None, None]


def times(amounts: Array, weights: Array) -> Array:
    """amounts @ weights, in which a weight of zero beats an infinite amount."""
    infinite = np.isinf(amounts)
    if not infinite.any():
        return amounts @ weights
    total = np.where(infinite, 0.0, amounts) @ weights
    for sign in (1, -1):
        rising, falling = amounts == sign * np.inf, amounts == -sign * np.inf
        reached = rising @ (weights > 0) | falling @ (weights < 0)
        total = total + np.where(reached, sign * np.inf, 0.0)
    return total
