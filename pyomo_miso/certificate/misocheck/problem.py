"""The problem that a certificate is about, and the assumptions that the proof makes of it.

    maximise    offset + e_0 / e_1
    subject to  e_r >= 0, or e_r = 0, for each further row r,

over positive semidefinite *covariances* Q_j and *scalars*. A *quantity* is a sum of *terms* in the
covariances. The quantities are numbered: first the *levels* i_k, then the *signals* s_t, then the
rows. The *variables* are the SINRs g_t = min((constant + s_t) / (1 + i_k), top) of the *links* t,
and then the scalars. Each variable has a function f, and a *row* is

    e_r = constant_r + quantity_r + values_r . f(variables) + arguments_r . variables.

A level can have a *time share* x, which is a scalar. Its links then have the SINRs s_t / (x + i_k),
and each of their functions is multiplied by x.

In an *uplink* each covariance is a power q_j, which one array hears through the channel u_j. A
link's level is then the *residual* |u|^2 / (u R^-1 u^H) - 1 of the covariance in its signal, where
R is I plus the sum of q_j u_j^H u_j over all others. It is never negative, and is no quantity.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .functions import FUNCTIONS, TABLE, Functions
from .rounding import HUGE, TINY, Array, sum_up, times
from .verdict import need

OBJECTIVE = 0
DENOMINATOR = 1
FIRST_CONSTRAINT = 2


@dataclass(frozen=True)
class Covariance:
    """The terms of one covariance Q. Each is weight * vector Q vector^H, or weight * trace(Q)."""

    name: str
    quantity: Array  # [term] the quantity that it adds to
    weight: Array  # [term] never zero
    is_trace: Array  # [term]
    vectors: Array  # [term, antenna] zero for a trace, and never otherwise

    @property
    def antennas(self) -> int:
        return int(self.vectors.shape[1])

    @cached_property
    def strength(self) -> Array:
        """[term] The largest size of the term when trace(Q) is 1."""
        return abs(self.weight) * ((abs(self.vectors) ** 2).sum(1) + self.is_trace)

    @cached_property
    def channels(self) -> Array:
        """[term, antenna] An h for which the term's size is h Q h^H. A wider trace has none."""
        rows = self.vectors + (self.is_trace & (self.antennas == 1))[:, None]
        return rows * np.sqrt(abs(self.weight))[:, None]

    def matrix(self, factors: Array) -> Array:
        """Return the A for which trace(A Q) sums the terms, each times its factor [..., term]."""
        weights = factors * self.weight
        of_vectors = (self.vectors.conj().T * weights[..., None, :]) @ self.vectors
        of_traces = (weights @ self.is_trace)[..., None, None] * np.eye(self.antennas)
        return of_vectors + of_traces

    def only(self, terms: Array) -> "Covariance":
        return replace(
            self,
            quantity=self.quantity[terms],
            weight=self.weight[terms],
            is_trace=self.is_trace[terms],
            vectors=self.vectors[terms],
        )


@dataclass(frozen=True)
class Variables:
    names: list[str]
    functions: Functions
    floor: Array  # [variable] a least value, which is a constraint
    top: Array  # [variable] a scalar's largest value; a link's SINR counts only up to it
    binary: Array  # [variable]

    def only(self, variables: Array) -> "Variables":
        return Variables(
            names=[self.names[v] for v in variables],
            functions=self.functions.of(variables),
            floor=self.floor[variables],
            top=self.top[variables],
            binary=self.binary[variables],
        )


@dataclass(frozen=True)
class Rows:
    names: list[str]
    constant: Array  # [row]
    values: Array  # [row, variable] the coefficients of the variables' functions
    arguments: Array  # [row, variable] the coefficients of the variables themselves
    equal: Array  # [row] whether the constraint is an equation


@dataclass(frozen=True)
class Problem:
    covariances: list[Covariance]
    level: Array  # [link] the level of its interference
    constant_signal: Array  # [link]
    variables: Variables
    rows: Rows
    ratio: bool  # without it, e_1 is 1 and the offset is 0
    offset: float
    sense: int  # -1 if the user's model minimises the negative of the objective
    uplink: Array  # [covariance, antenna] its channel at the array; no columns unless an uplink
    shares: dict[int, int] = field(default_factory=dict)  # some levels' time shares, as variables

    @property
    def links(self) -> int:
        return len(self.level)

    @cached_property
    def levels(self) -> int:
        return int(self.level.max(initial=-1)) + 1

    @property
    def first_row(self) -> int:
        """The quantity of row 0."""
        return self.levels + self.links

    @property
    def quantities(self) -> int:
        return self.first_row + len(self.rows.constant)

    @cached_property
    def term_quantity(self) -> Array:
        """[term] The quantity of each term, for one covariance after the other."""
        return np.concatenate([covariance.quantity for covariance in self.covariances])

    @cached_property
    def term_weight(self) -> Array:
        return np.concatenate([covariance.weight for covariance in self.covariances])

    @cached_property
    def senders(self) -> Array:
        """[link] The covariance of its signal, if that has just one term, as in an uplink."""
        found = np.zeros(self.quantities, dtype=int)
        for j, covariance in enumerate(self.covariances):
            found[covariance.quantity] = j
        return found[self.levels : self.first_row]

    @cached_property
    def numbers_per_leaf(self) -> int:
        """The most numbers that one array holds for the bound of one leaf."""
        shapes = [covariance.vectors.shape for covariance in self.covariances]
        matrices = [(terms + 1) * min(antennas, terms + 1) for terms, antennas in shapes]
        return max(self.quantities, self.rows.values.size, *matrices)

    def by_quantity(self, amounts: Array) -> tuple[Array, Array, Array]:
        """Sum an amount for each term into the levels, the signals and the rows."""
        sums = np.bincount(self.term_quantity, amounts, self.quantities).astype(float)
        return sums[: self.levels], sums[self.levels : self.first_row], sums[self.first_row :]

    def time(self, variables: Array) -> Array:
        """Return each level's time share, or 1, from values [variable] of the variables."""
        found = np.ones(self.levels)
        found[list(self.shares)] = variables[list(self.shares.values())]
        return found

    @cached_property
    def constraints(self) -> Array:
        """[row] Whether it is a constraint."""
        return np.arange(len(self.rows.constant)) >= FIRST_CONSTRAINT

    @cached_property
    def power_limits(self) -> Array:
        """[row] Whether it is a constraint whose constant is a budget for its terms."""
        _, _, positive_terms = self.by_quantity(self.term_weight > 0)
        has_variables = self.rows.values.any(1) | self.rows.arguments.any(1)
        return self.constraints & (positive_terms == 0) & ~has_variables

    @cached_property
    def least_denominator(self) -> float:
        """A lower bound on e_1, whose terms in the covariances are never negative."""
        arguments = self.rows.arguments[DENOMINATOR]
        worst = np.where(arguments > 0, self.variables.floor, self.variables.top)
        terms = np.append(times(arguments, worst), self.rows.constant[DENOMINATOR])
        return float(-sum_up(-terms))


def check_assumptions(problem: Problem) -> None:
    """Reject a problem that is not of the kind that the lemmas are about."""
    need(problem.sense in (1, -1), "the sense is neither 1 nor -1")
    _check_sizes(problem)
    _check_links(problem)
    _check_variables(problem)
    _check_tables(problem)
    _check_shares(problem)
    _check_rows(problem)
    _check_uplink(problem)


def _check_sizes(problem: Problem) -> None:
    """Every number is zero or of a size that is safe to compute with."""

    def moderate(numbers: Array | float) -> bool:
        sizes = np.abs(numbers)
        return bool(np.all((sizes == 0) | (sizes >= TINY) & (sizes <= HUGE)))

    for covariance in problem.covariances:
        reason = f"a term of {covariance.name!r} is too small or too large to compute with"
        need(moderate(covariance.weight), reason)
        need((covariance.strength >= TINY) & (covariance.strength <= HUGE), reason)
    rows = problem.rows
    variables = problem.variables
    for numbers in (
        rows.constant,
        rows.values,
        rows.arguments,
        problem.offset,
        problem.constant_signal,
        variables.functions.parameter,
        np.maximum(variables.floor, -HUGE),
        np.minimum(variables.top, HUGE),
    ):
        need(moderate(numbers), "a coefficient or a bound is too small or too large")


def _check_links(problem: Problem) -> None:
    steps = np.diff(problem.level, prepend=-1)
    need((problem.level >= 0) & ((steps == 0) | (steps == 1)), "the links are out of order")
    quantities = problem.term_quantity
    need((quantities >= 0) & (quantities < problem.quantities), "a term has no quantity")
    need(
        problem.term_weight[quantities < problem.first_row] > 0,
        "a signal or a level can be negative",
    )
    need(problem.variables.top[: problem.links] >= 0, "an SINR has a negative top")
    need(problem.constant_signal >= 0, "a signal can be negative")


def _check_variables(problem: Problem) -> None:
    variables = problem.variables
    need(len(variables.floor) >= problem.links, "a link has no variable")
    known = {*FUNCTIONS, TABLE}
    need([name in known for name in variables.functions.name], "a function is not known")
    need(variables.functions.parameter >= 0, "a parameter is negative")
    is_scalar = np.arange(len(variables.floor)) >= problem.links
    may_be_negative = is_scalar & (variables.functions.name == "sinr") & ~variables.binary
    need((variables.floor >= 0) | may_be_negative, "a floor is negative")
    need((is_scalar & (variables.top <= 1)) | ~variables.binary, "a binary variable is malformed")


def _check_tables(problem: Problem) -> None:
    functions = problem.variables.functions
    numbers = functions.parameter[functions.name == TABLE]
    need(np.isin(numbers, np.arange(len(functions.tables))), "a function has no table")
    for table in functions.tables:
        table.check()


def _check_shares(problem: Problem) -> None:
    """A time share lies in (0, 1] and multiplies only rates, so it never raises a function."""
    variables = problem.variables
    for level, v in problem.shares.items():
        need(level < problem.levels, "a level has no link")
        need(problem.links <= v < len(variables.floor), "a time share is no scalar")
        need(variables.functions.name[v] == "sinr", "a time share has a function")
        need(variables.floor[v] > 0 and variables.top[v] <= 1, "a time share is not within (0, 1]")
        links = np.flatnonzero(problem.level == level)
        plain = (variables.functions.name[links] == "rate") & (problem.constant_signal[links] == 0)
        need(plain, "a time share multiplies something other than a plain rate")


def _check_rows(problem: Problem) -> None:
    rows = problem.rows
    need(len(rows.constant) >= FIRST_CONSTRAINT, "it has no objective")
    need(rows.values >= 0, "the weight of a function is negative")
    need(rows.values[rows.equal] == 0, "an equation holds a function")
    need(rows.arguments[:, : problem.links] == 0, "a row holds an SINR outside its function")
    need(~rows.equal[:FIRST_CONSTRAINT], "the objective is an equation")
    denominator_weights = problem.term_weight[
        problem.term_quantity == problem.first_row + DENOMINATOR
    ]
    need(rows.values[DENOMINATOR] == 0, "the denominator holds a function")
    need(denominator_weights > 0, "the denominator falls with a power")
    need(problem.least_denominator > 0, "the denominator can be zero")
    if not problem.ratio:
        constant = len(denominator_weights) == 0 and not rows.arguments[DENOMINATOR].any()
        is_one = constant and rows.constant[DENOMINATOR] == 1
        need(is_one and problem.offset == 0, "it has a denominator but is no ratio")


def _check_uplink(problem: Problem) -> None:
    """Each link has a power and a level of its own, and that level is only its residual."""
    need(len(problem.uplink) == len(problem.covariances), "its uplink is misshapen")
    if not problem.uplink.size:
        return
    need([own.antennas == 1 for own in problem.covariances], "an uplink has a matrix")
    need(not (problem.shares or problem.variables.binary.any()), "an uplink has shares or binaries")
    level_terms, signal_terms, _ = problem.by_quantity(np.ones(len(problem.term_quantity)))
    need(problem.levels == problem.links, "two links of an uplink share a level")
    need(level_terms == 0, "a level of an uplink has linear terms")
    is_one_power = (signal_terms == 1) & (problem.constant_signal == 0)
    need(is_one_power, "a signal of an uplink is no multiple of one power")
    need(len(np.unique(problem.senders)) == problem.links, "a power of an uplink has two links")
    is_heard = np.asarray(problem.uplink.any(1))
    need(is_heard[problem.senders], "a link of an uplink has no channel")
    strength = (abs(problem.uplink[is_heard]) ** 2).sum(1)
    need((strength >= TINY) & (strength <= HUGE), "a channel is too small or too large")
