"""The link form, as arrays. docs/glossary.md explains the words.

Covariances Q_j give each *level* k an interference i_k and each *link* t a signal s_t. The noise
is 1. The *variables* are the links' SINRs g_t = min(s_t / (1 + i), top_t), and then the scalars.
Each variable has a function f that never falls. A *row* is

    e_r = constant_r + sum_j trace(C_rj Q_j) + values_r . f(variables) + arguments_r . variables.

Row 0 is the objective and row 1 its denominator. The others are constraints, e_r >= 0 or e_r = 0.

A level can have a *time share* x, which is a scalar between a positive floor and 1. Its links then
have the SINRs s_t / (x + i) and count with x f(g_t), and the search branches on i / x.

In an *uplink*, the covariances are the powers of users at one array with MMSE receivers. All are
1 x 1, and none is auxiliary. Each link's signal is a positive multiple of a covariance that is no
other link's. The link has a level of its own, without terms, whose interference is that user's
*residual* of base/mmse.py. All functions are concave, and there are no binaries or time shares.

A *quantity* is anything that is linear in the covariances. The quantities are numbered: first the
levels, then the signals, and then the sums of traces in the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import mmse
from pyomo_miso.base.arrays import FEASIBILITY, Array, adjoint, extended_dot
from pyomo_miso.functions import FUNCTIONS, TABLE, Function, Rate, Sinr, parameter_of
from pyomo_miso.functions.base import Parameter
from pyomo_miso.functions.table import stacked

OBJECTIVE = 0
DENOMINATOR = 1
FIRST_CONSTRAINT = 2

_DEEPEST = 4
"""Auxiliary powers that are nested deeper than this are left to the local method."""
_NULL_DEPTH = 1e-5
"""A gain in a null still counts as a term of this part of what it could be with the same power."""
_SURELY_MET = 1e-3 * FEASIBILITY
"""A row that is missed by no more than this part of its constant needs no closer look."""


class Point(NamedTuple):
    """Values for the unknowns of a link problem."""

    factors: Array  # [covariance, antenna, rank] V, with Q = V V^H
    scalars: Array  # [scalar]


class Names(NamedTuple):
    """What the user's model calls the parts of a link problem."""

    covariances: list[str]
    variables: list[str]  # a link has the name of the component that it was first met in
    rows: list[str]
    receivers: list[str]  # [link] its marked interference, or else its name in `variables`


class State(NamedTuple):
    """A problem at one point, or at many along leading axes."""

    quantities: Array  # [..., quantity]
    variables: Array  # [..., variable]
    rows: Array  # [..., row]


@dataclass(frozen=True)
class LinkProblem:
    """Maximise offset + e_0 / e_1 if `ratio` is set, and otherwise prices . e.

    A covariance enters the quantities through *terms*. A term is weight |vector V|^2, or
    weight trace(Q) if it `is_trace`.
    """

    size: Array  # [covariance] its number of antennas
    vectors: Array  # [covariance, term, antenna] zero beyond `size`, and for a trace
    is_trace: Array  # [covariance, term]
    weight: Array  # [covariance, term] zero for a term that only pads the array
    quantity: Array  # [covariance, term] the one that the term adds to
    auxiliary: Array  # [power, 3] an added 1 x 1 covariance, its defining row, and its sign there
    uplink: Array  # [covariance, antenna] its channel at unit noise; no columns unless an uplink

    level: Array  # [link] the level of its interference, in rising order; each level has a link
    constant_signal: Array  # [link] its signal, if that is a constant and so has no multiplier
    share: Array  # [level] the variable that is its time share, or -1
    lower: Array  # [level] the interference counts as at least this
    upper: Array  # [level] the interference may be at most this

    kind: Array  # [variable] the place of its function in FUNCTIONS
    parameter: Array  # [variable] that of its function, or the number of its table
    tables: Array  # [table, row, knot] as in functions/table.py
    floor: Array  # [variable] its least value
    top: Array  # [variable] a scalar's largest value; a link's SINR counts only up to it
    binary: Array  # [variable]

    constant: Array  # [row]
    values: Array  # [row, variable] the coefficients of the functions, never negative
    arguments: Array  # [row, variable] the coefficients of the variables, zero for links
    enforced: Array  # [row] whether it is a constraint
    equal: Array  # [row] whether that constraint is an equation
    implied: Array  # [row] whether it follows from the others, and only tightens the relaxation
    prices: Array  # [row] 1 on the objective; the problem of one carrier pays for other rows too

    ratio: bool
    offset: float

    # The sizes, and the numbering of the quantities.

    @property
    def levels(self) -> int:
        """The number of interference levels."""
        return len(self.lower)

    @property
    def links(self) -> int:
        """The number of links."""
        return len(self.level)

    @property
    def quantities(self) -> int:
        """The number of quantities."""
        return int(self.rows.stop)

    @cached_property
    def signals(self) -> slice:
        """The place of the signals among the quantities."""
        return slice(self.levels, self.levels + self.links)

    @cached_property
    def rows(self) -> slice:
        """The place of the rows among the quantities."""
        return slice(self.signals.stop, self.signals.stop + len(self.constant))

    @cached_property
    def first_link(self) -> Array:
        """[level + 1] Where each level's links start."""
        return np.searchsorted(self.level, np.arange(self.levels + 1))

    # The structure of the terms and the rows.

    @cached_property
    def sign(self) -> Array:
        """[quantity] The sign of its multiplier in the dual matrix Z = lam G - m S - y C."""
        return np.where(np.arange(self.quantities) < self.levels, 1.0, -1.0)

    @cached_property
    def norm(self) -> Array:
        """[covariance, term] The most that a unit of power adds through it, with its sign."""
        return self.weight * ((abs(self.vectors) ** 2).sum(2) + self.is_trace)

    @cached_property
    def has_covariances(self) -> Array:
        """[row] Whether it has a term in some covariance."""
        return self.by_quantity(self.weight != 0)[self.rows] > 0

    @cached_property
    def limits(self) -> Array:
        """[row] Whether it is a power limit: it holds only covariances, and all power costs."""
        has_gains = self.by_quantity(self.weight > 0)[self.rows] > 0
        return self.enforced & ~(has_gains | self.values.any(1) | self.arguments.any(1))

    @cached_property
    def budget_weights(self) -> Array:
        """[quantity] The weight that makes a power limit's usage 1 at its budget, else zero."""
        budgeted = self.limits & (self.constant > 0)
        weights = np.zeros(self.quantities)
        weights[self.rows][budgeted] = -1 / self.constant[budgeted]
        return weights

    @cached_property
    def priced(self) -> Array:
        """[quantity] Whether a multiplier on it can prove anything."""
        has_unknowns = self.has_covariances | self.values.any(1) | self.arguments.any(1)
        priced = self.by_quantity(self.weight != 0) > 0
        priced[self.rows] = self.enforced & has_unknowns
        return priced

    @cached_property
    def least_denominator(self) -> float:
        """A lower bound on e_1, whose terms in the covariances are all positive."""
        arguments = self.arguments[DENOMINATOR]
        worst = np.where(arguments > 0, self.floor, self.top)
        return float(self.constant[DENOMINATOR] + extended_dot(worst, arguments))

    @cached_property
    def functions(self) -> list[tuple[type[Function], Parameter, Array]]:
        """Each distinct function with its parameter, and the variables that have it."""
        groups: dict[tuple[int, float], list[int]] = {}
        for v, key in enumerate(zip(self.kind.tolist(), self.parameter.tolist(), strict=True)):
            groups.setdefault(key, []).append(v)
        return [
            (FUNCTIONS[kind], parameter_of(self, members[0]), np.array(members))
            for (kind, _), members in groups.items()
        ]

    def channels_of(self, covariance: Array, term: Array) -> Array:
        """Return the h [..., antenna] for which these terms are +-h Q h^H, or else zero."""
        rows = self.vectors[covariance, term]
        rows[..., 0] += self.is_trace[covariance, term] & (self.size[covariance] == 1)
        return rows * np.sqrt(abs(self.weight[covariance, term]))[..., None]

    def signal_terms(self) -> tuple[Array, Array, Array]:
        """Return for each link the covariance and the channel of a signal term, and their count."""
        link = self.quantity - self.levels
        covariance, term = np.nonzero((link >= 0) & (link < self.links) & (self.norm != 0))
        link = link[covariance, term]
        sender = np.zeros(self.links, dtype=int)
        channels = np.zeros((self.links, self.vectors.shape[2]), dtype=complex)
        sender[link], channels[link] = covariance, self.channels_of(covariance, term)
        return sender, channels, np.bincount(link, minlength=self.links)

    def level_terms(self, links: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """Return the terms of these covariances in these links' levels, as three arrays.

        Those have each term's places among the links and among the covariances, and its number.
        """
        link_of_level = np.full(self.quantities, -1)
        link_of_level[self.level[links]] = np.arange(len(links))
        link = link_of_level[self.quantity[covariances]]
        covariance, term = np.nonzero((link >= 0) & (self.norm[covariances] != 0))
        return link[covariance, term], covariance, term

    @cached_property
    def senders(self) -> Array:
        """[link] In an uplink, the covariance that its signal is a multiple of."""
        signals = np.arange(self.quantities)[self.signals]
        return (self.quantity == signals[:, None, None]).any(2).argmax(1)

    @cached_property
    def has_shares(self) -> bool:
        """Whether some level has a time share."""
        return bool((self.share >= 0).any())

    @cached_property
    def nested_auxiliaries(self) -> int:
        """How many more rounds the auxiliary powers may need, as one's row holds others' links."""
        covariances, rows, _ = self.auxiliary.T
        entered = self.quantity[covariances][self.weight[covariances] != 0]
        in_signal = np.isin(self.levels + np.arange(self.links), entered)
        depends = in_signal | np.isin(self.level, entered)
        return int(self.values[rows, : self.links][:, depends].any(1).sum().clip(0, _DEEPEST))

    @cached_property
    def has_tables(self) -> bool:
        """Whether some function is a table."""
        return bool((self.kind == TABLE).any())

    # What the search branches on.

    @cached_property
    def branched(self) -> Array:
        """[level] Whether its range matters: it has interference, and a row counts its links."""
        counted = self.values[:, : self.links].any(0)
        has_counted_link = np.bincount(self.level, counted, self.levels) > 0
        return has_counted_link & (self.by_quantity(self.norm)[: self.levels] > 0)

    @cached_property
    def nonconcave(self) -> Array:
        """[variable] Whether its function has a convex part."""
        found = np.zeros(len(self.kind), dtype=bool)
        for function, a, members in self.functions:
            found[members] = not function.concave(a)
        return found

    @cached_property
    def max_min(self) -> bool:
        """Whether the objective is one scalar that single links bound from above.

        A cutoff on the objective is then a floor on each of those SINRs.
        """
        if len(self.kind) != self.links + 1 or self.ratio or self.values[OBJECTIVE, :-1].any():
            return False
        if self.binary.any() or self.auxiliary.size or self.has_shares:
            return False
        links_in_row = np.count_nonzero(self.values[:, :-1], axis=1)
        involved = (links_in_row > 0) | (self.arguments[:, -1] != 0)
        involved[OBJECTIVE] = True
        return bool(links_in_row.max() == 1 and not (self.has_covariances & involved).any())

    @cached_property
    def axes(self) -> Array:
        """The variables whose ranges a box holds, after those of the levels.

        These are the binary variables, those with a nonconcave function, and the SINRs that count
        linearly. The envelope of such an SINR converges only linearly in the width of its level.
        """
        linear = (self.kind == FUNCTIONS.index(Sinr)) & self.values.any(0)
        if linear.any():
            linear[: self.links] &= self.branched[self.level] & (not self.max_min)
        return np.flatnonzero(self.binary | self.nonconcave | linear)

    @cached_property
    def convex(self) -> bool:
        """Whether there is nothing to branch on."""
        return not (self.branched.any() or len(self.axes) or self.uplink.size)

    @cached_property
    def moving_cap(self) -> Array:
        """[link] Whether its bracket may use g <= cap / (1 + i), and still be convex in i.

        Any other link has one top for the whole range of its level.
        """
        moving = self.top == np.inf
        moving[self.axes] = False
        for function, a, members in self.functions:
            moving[members] &= function.convex_in_interference(a)
        return moving[: self.links]

    @cached_property
    def directions(self) -> Array:
        """[scalar] 1 if it is best as large as the rows allow, -1 if as small, and else 0."""
        arguments = self.arguments[:, self.links :]
        has_function = self.values[:, self.links :].any(0)
        in_objective = np.sign(arguments[OBJECTIVE] - arguments[DENOMINATOR])
        has_power = self.by_quantity(abs(self.norm))[self.rows] > 0
        physical = self.enforced & (self.values[:, : self.links].any(1) | has_power)
        # A scalar that rates bound from above is taken to be a rate variable, and wanted large.
        from_rates = -np.sign(np.sign(arguments[physical]).sum(0))
        found = np.where(has_function, 1.0, np.where(in_objective, in_objective, from_rates))
        is_share = np.isin(np.arange(self.links, len(self.kind)), self.share)
        found[is_share] = 0.0  # a move would change the SINRs too
        signs = np.sign(arguments[self.enforced])
        for _ in range(2):  # a scalar that makes room for another goes the way that does so
            limiting = (signs * found < 0).any(1) & ~physical[self.enforced]
            found = np.where(found, found, np.sign(signs[limiting].clip(0).sum(0)))
        return found * ~(self.binary[self.links :] | is_share)

    # Evaluation. Leading axes [...] stand for several points.

    def by_quantity(self, amounts: Array) -> Array:
        """Sum `amounts` [..., covariance, term] into the quantities [..., quantity]."""
        if amounts.ndim == 2:
            return np.bincount(self.quantity.ravel(), amounts.ravel(), self.quantities)
        points = len(amounts)
        places = self.quantity.ravel() + self.quantities * np.arange(points)[:, None]
        sums = np.bincount(places.ravel(), amounts.ravel(), points * self.quantities)
        return sums.reshape(points, self.quantities)

    def amounts(self, factors: Array) -> Array:
        """Return each term's value [..., covariance, term].

        Args:
            factors: [..., covariance, antenna, rank] those of the covariances.
        """
        power = (abs(factors) ** 2).sum((-2, -1))[..., None]
        gains = (abs(self.vectors @ factors) ** 2).sum(-1)
        return self.weight * (gains + self.is_trace * power)

    def quantities_at(self, factors: Array) -> Array:
        """Return the quantities [..., quantity], with an uplink's residuals as its levels.

        Args:
            factors: [..., covariance, antenna, rank] those of the covariances.
        """
        found = self.by_quantity(self.amounts(factors))
        if self.uplink.size:
            powers = (abs(factors) ** 2).sum((-2, -1)) * (self.size > 0)
            found[..., self.level] = mmse.residuals(self.uplink, powers)[..., self.senders]
        return found

    def weighted(self, weights: Array) -> Array:
        """Return the matrices [..., covariance, antenna, antenna] of a sum of the quantities.

        Args:
            weights: [..., quantity] the coefficients of that sum.
        """
        by_term = weights[..., self.quantity] * self.weight
        of_vectors = (adjoint(self.vectors) * by_term[..., None, :]) @ self.vectors
        of_traces = (by_term * self.is_trace).sum(-1)[..., None, None]
        return of_vectors + of_traces * np.eye(of_vectors.shape[-1])

    def function_values(self, variables: Array) -> Array:
        """Return f(variables), for `variables` [..., variable]."""
        found = np.empty_like(variables)
        for function, a, members in self.functions:
            found[..., members] = function.value(variables[..., members], a)
        return found

    def shares(self, scalars: Array) -> Array:
        """Return each level's time share [..., level], or 1, for `scalars` [..., scalar]."""
        with_one = np.concatenate([scalars, np.ones((*scalars.shape[:-1], 1))], axis=-1)
        return with_one[..., np.where(self.share >= 0, self.share - self.links, -1)]

    def counted_values(self, variables: Array) -> Array:
        """Return f(variables) times any time shares, for `variables` [..., variable]."""
        found = self.function_values(variables)
        if self.has_shares:
            found[..., : self.links] *= self.shares(variables[..., self.links :])[..., self.level]
        return found

    def levels_at(self, point: Point) -> Array:
        """Return the place [level] of a point on the levels' axes of a box."""
        interference = self.quantities_at(point.factors)[: self.levels]
        return interference / self.shares(point.scalars)

    def slopes(self, variables: Array) -> Array:
        """Return f'(variables), for `variables` [variable]."""
        found = np.empty_like(variables)
        for function, a, members in self.functions:
            found[members] = function.slopes(variables[members], a)[0]
        return found

    def state(self, quantities: Array, scalars: Array) -> State:
        """Return the state for `quantities` [..., quantity] and `scalars` [..., scalar]."""
        levels = np.maximum(quantities[..., : self.levels], self.lower)
        noise = levels + (self.shares(scalars) if self.has_shares else 1.0)
        signals = self.constant_signal + quantities[..., self.signals]
        sinr = np.minimum(signals / noise[..., self.level], self.top[: self.links])
        variables = np.concatenate([sinr, scalars], axis=-1)
        rows = self.folded_constant(variables) + quantities[..., self.rows]
        rows += variables @ self._inexact_arguments.T
        rows += extended_dot(self.counted_values(variables), self.values.T)
        return State(quantities, variables, rows)

    def at(self, point: Point) -> State:
        """Return the state at one point."""
        return self.state(self.quantities_at(point.factors), point.scalars)

    def objective(self, rows: Array) -> Array:
        """Return the objective [...] from the `rows` [..., row]."""
        if self.ratio:
            return self.offset + rows[..., OBJECTIVE] / rows[..., DENOMINATOR]
        return extended_dot(rows, self.prices)

    def fit(self, factors: Array, budget_weights: Array | None = None) -> Array:
        """Scale each covariance down by the worst excess among the limits and levels it enters.

        Args:
            factors: [..., covariance, antenna, rank]
            budget_weights: [quantity] in place of the problem's own.
        """
        weights = (self.budget_weights if budget_weights is None else budget_weights).copy()
        weights[: self.levels] = 1 / np.maximum(self.upper, 1e-300)
        load = self.by_quantity(self.amounts(factors)) * weights
        worst = (load[..., self.quantity] * (self.weight != 0)).max(-1, initial=1.0)
        return factors / np.sqrt(worst)[..., None, None]

    # Feasibility.

    def value(self, point: Point) -> float:
        """Return the objective at a point, or -inf unless the point is feasible."""
        _, variables, rows = self.at(point)
        is_link = np.arange(len(variables)) < self.links
        least = self.floor * (1 - FEASIBILITY * is_link)
        if not ((variables >= least) & (variables <= self.top)).all():
            return -np.inf
        if (variables[self.binary] % 1).any():
            return -np.inf
        missed = np.where(self.equal, abs(rows), -rows)[self.enforced]
        constant = self.folded_constant(variables)[self.enforced]
        if not (missed <= _SURELY_MET * abs(constant)).all():
            allowed = FEASIBILITY * self.sizes(point.factors, variables)[self.enforced]
            if not ((missed <= allowed) & (missed < np.inf)).all():
                return -np.inf
        value = float(self.objective(rows))
        return -np.inf if np.isnan(value) else value

    def sizes(self, factors: Array, variables: Array) -> Array:
        """Return the summed magnitudes [row] of each row's terms, which its tolerance follows.

        Only a row without a constant can be a null. In any other, the power that a beam sends
        elsewhere counts just as far as it blurs the amplitudes, or a small budget could be broken.

        Args:
            factors: [covariance, antenna, rank] those of a point.
            variables: [variable] their values at that point.
        """
        constant = self.folded_constant(variables)
        power = (abs(factors) ** 2).sum((1, 2))
        unnulled = self.by_quantity(abs(self.norm) * power[:, None])[self.rows]
        linear = self.by_quantity(abs(self.amounts(factors)))[self.rows]
        may_be_null = (constant == 0) | ~self.enforced
        leak = np.where(may_be_null, unnulled, np.sqrt(unnulled * linear))
        nonlinear = extended_dot(abs(self.counted_values(variables)), self.values.T)
        scalars = abs(self._inexact_arguments) @ abs(variables)
        return abs(constant) + linear + _NULL_DEPTH * leak + scalars + nonlinear

    def folded_constant(self, variables: Array) -> Array:
        """Return each row's constant [..., row] plus its terms in binary and fixed scalars.

        A row is sized after this, so that a switched-on M - M b cannot widen its tolerance.

        Args:
            variables: [..., variable]
        """
        if not len(self._exact):
            return self.constant
        terms = variables[..., None, self._exact] * self.arguments[:, self._exact]
        folded = self.constant + terms.sum(-1)
        # A row of such scalars alone holds up to the rounding of its data: 0.1 + 0.2 <= 0.3.
        least_term = np.where(terms != 0, abs(terms), np.inf).min(-1)
        constant_size = np.where(self.constant != 0, abs(self.constant), np.inf)
        rounding = FEASIBILITY * np.minimum(least_term, constant_size)
        return np.where(self._only_exact & (abs(folded) <= rounding), 0.0, folded)

    @cached_property
    def _exact(self) -> Array:
        """The scalars that are binary or fixed, and so take their values without any error."""
        exact = self.binary | (self.floor == self.top)
        return self.links + np.flatnonzero(exact[self.links :])

    @cached_property
    def _inexact_arguments(self) -> Array:
        arguments = self.arguments.copy()
        arguments[:, self._exact] = 0.0
        return arguments

    @cached_property
    def _only_exact(self) -> Array:
        """[row] Whether it holds nothing but a constant and exact scalars."""
        return ~(self.has_covariances | self.values.any(1) | self._inexact_arguments.any(1))


def sum_rate_problem(
    vectors: Array, is_trace: Array, quantity: Array, weights: Array, budgets: Array
) -> LinkProblem:
    """Return the problem of a weighted sum of rates in nats, under power limits.

    User k has covariance k, link k and level k. So with K users, the first K quantities are the
    levels, the next K the signals, and the rest the rows, whose constraints are the limits.

    Args:
        vectors: As in a LinkProblem. Each term has the weight 1, or -1 in a limit.
        is_trace: Likewise.
        quantity: Likewise.
        weights: [user]
        budgets: [limit]
    """
    users, _, antennas = vectors.shape
    rows = FIRST_CONSTRAINT + len(budgets)
    values = np.zeros((rows, users))
    values[OBJECTIVE] = weights
    constant = np.zeros(rows)
    constant[DENOMINATOR] = 1.0
    constant[FIRST_CONSTRAINT:] = budgets
    return LinkProblem(
        size=np.full(users, antennas),
        vectors=vectors,
        is_trace=is_trace,
        weight=np.where(quantity < 2 * users, 1.0, -1.0),
        quantity=quantity,
        auxiliary=np.zeros((0, 3), dtype=int),
        uplink=np.zeros((users, 0), dtype=complex),
        level=np.arange(users),
        constant_signal=np.zeros(users),
        share=np.full(users, -1),
        lower=np.zeros(users),
        upper=np.full(users, np.inf),
        kind=np.full(users, FUNCTIONS.index(Rate)),
        parameter=np.zeros(users),
        tables=stacked([]),
        floor=np.zeros(users),
        top=np.full(users, np.inf),
        binary=np.zeros(users, dtype=bool),
        constant=constant,
        values=values,
        arguments=np.zeros((rows, users)),
        enforced=np.arange(rows) >= FIRST_CONSTRAINT,
        equal=np.zeros(rows, dtype=bool),
        implied=np.zeros(rows, dtype=bool),
        prices=np.eye(1, rows, OBJECTIVE)[0],
        ratio=False,
        offset=0.0,
    )


def smallest_problem() -> LinkProblem:
    """Return the smallest problem: maximise log(1 + p) subject to p <= 1."""
    return sum_rate_problem(
        vectors=np.zeros((1, 2, 1), dtype=complex),
        is_trace=np.ones((1, 2), dtype=bool),
        quantity=np.array([[1, 2 + FIRST_CONSTRAINT]]),
        weights=np.ones(1),
        budgets=np.ones(1),
    )
