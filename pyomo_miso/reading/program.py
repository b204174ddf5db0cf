"""A model as symbols. The walker makes the first program, and each rewriting makes a new one."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import Array, Factored, from_entries
from pyomo_miso.reading.affine import Affine, same, total
from pyomo_miso.reading.algebra import Algebra, Positive
from pyomo_miso.reading.symbols import (
    Hardware,
    Matrix,
    Quotient,
    Scalar,
    Symbol,
    has_only_marks,
    symbols_under,
)

S = TypeVar("S", bound=Symbol)
MARGIN = 1e-6
"""A computed range is widened by this part of its ends."""


class Bounds(NamedTuple):
    """The ends of a range."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def finite(self) -> bool:
        """Whether both ends are finite."""
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def clip(self, number: float) -> float:
        """Return the nearest number within the range."""
        return min(max(number, self.lower), self.upper)

    def widened(self) -> "Bounds":
        """Return the range with room for the rounding of its ends."""
        return Bounds(self.lower - MARGIN * abs(self.lower), self.upper + MARGIN * abs(self.upper))


class Row(NamedTuple):
    """The constraint lower <= body <= upper. By default it says that the body is nonnegative."""

    body: Affine
    name: str
    lower: float = 0.0
    upper: float = math.inf
    assumes: tuple[int, ...] = ()  # the places in `Program.positive` that its spelling rests on
    implied: bool = False  # whether it follows from the others, and only tightens the relaxation
    of_bound: bool = False  # whether it states a variable's bound
    defines: Matrix | None = None  # the auxiliary power that is best where this row is zero

    @property
    def equal(self) -> bool:
        """Whether it is an equation."""
        return self.lower == self.upper


class Solution(NamedTuple):
    """Values for a program's unknowns. Values for other unknowns do no harm."""

    factors: dict[Matrix, Array]  # [antenna, rank] V, with Q = V V^H
    scalars: dict[Scalar, float]


class OrderedSet(NamedTuple):
    """Of these members, only `width` neighbours may be other than zero."""

    name: str
    members: tuple[Affine, ...]
    width: int


class Applied(NamedTuple):
    """A rewriting that a model has gone through, as `inspect` reports it."""

    name: str
    exact: bool  # if not, it is a relaxation
    components: tuple[str, ...]  # the names of those that it changed


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise `objective`, or offset + objective / denominator if there is a denominator.

    That is the model's objective times `sense`.
    """

    matrices: tuple[Matrix, ...] = ()
    bounds: dict[Scalar, Bounds] = field(default_factory=dict)  # its keys are all the scalars
    rows: tuple[Row, ...] = ()
    objective: Affine = field(default_factory=Affine)
    denominator: Affine | None = None
    offset: float = 0.0
    objective_name: str = "the objective"
    objective_assumes: tuple[int, ...] = ()
    positive: tuple[Positive, ...] = ()
    ordered_sets: tuple[OrderedSet, ...] = ()  # only until `chains.STATEMENT` has restated them

    # These describe the Pyomo model, and no rewriting changes them.
    sense: int = 1
    has_objective: bool = False
    constraints: tuple[ConstraintData, ...] = ()  # those behind the rows
    written: tuple[Symbol, ...] = ()  # all functions in it, also those that were multiplied out
    surface: Hardware | None = None  # if some channel holds coefficients that are not fixed
    notes: tuple[str, ...] = ()  # warnings for the user
    applied: tuple[Applied, ...] = ()  # the rewritings of `chains.STATEMENT` that it has had

    def expressions(self) -> Iterator[tuple[Affine, str]]:
        """Yield the objective, any denominator and the rows' bodies, each with its name."""
        yield self.objective, self.objective_name
        if self.denominator is not None:
            yield self.denominator, self.objective_name
        for row in self.rows:
            yield row.body, row.name

    @cached_property
    def symbols(self) -> list[Symbol]:
        """The symbols in its expressions at any depth, with arguments before functions."""
        return symbols_under(affine for affine, _ in self.expressions())

    @cached_property
    def arguments(self) -> list[Affine]:
        """The arguments of all its `symbols`."""
        return [arg for symbol in self.symbols for arg in symbol.args]

    def all_of(self, kind: type[S]) -> list[S]:
        """Return those of its `symbols` that are of this kind."""
        return [symbol for symbol in self.symbols if isinstance(symbol, kind)]

    def algebra(self) -> Algebra:
        """Return an algebra that knows its symbols."""
        return Algebra(self.symbols)

    def rows_holding(self, scalars: Iterable[Symbol]) -> set[str]:
        """Return the names of the rows that depend on one of these scalars."""
        wanted = set(scalars)
        return {row.name for row in self.rows if not wanted.isdisjoint(symbols_under([row.body]))}

    def fraction(self) -> tuple[Affine, Affine | None]:
        """Return the objective without its constant, as N and D if it is all over one unmarked D.

        Otherwise D is None.
        """
        objective = self.objective.without_constant()
        quotients = [symbol.args for symbol in objective.terms if isinstance(symbol, Quotient)]
        if not 0 < len(quotients) == objective.count:
            return objective, None
        numerators, denominators = zip(*quotients, strict=True)
        first = denominators[0]
        shared = all(other.key() == first.key() and same(other, first) for other in denominators)
        if not shared or has_only_marks(first):
            return objective, None
        parts = [n * c for n, c in zip(numerators, objective.terms.values(), strict=True)]
        algebra = self.algebra()
        algebra.where = self.objective_name
        return algebra.with_rates(total(parts)), first

    # The way between a solution and the Pyomo model's variables.

    def present(self) -> Solution:
        """Return the variables' values, made PSD, and zero where there is none."""

        def number(variable: VarData | None) -> float:
            return 0.0 if variable is None else float(np.nan_to_num(variable.value or 0.0))

        factors = {}
        for matrix in self.matrices:
            block = matrix.block
            assert block is not None
            if block._handle() is None:
                entries = np.array([number(entry) for entry in block._entries])
                factors[matrix] = Factored.of(from_entries(entries)).columns()
            else:
                factors[matrix] = block._factored().columns()
        scalars = {s: s.from_variable(number(s.variable)) for s in self.bounds}
        return Solution(factors, scalars)

    def make_variables_for(self, solution: Solution) -> None:
        """Have large covariances and beamformers make variables that can take a solution."""
        for matrix in self.matrices:
            if matrix.block is not None:
                matrix.block._show_enough_for(Factored.from_columns(solution.factors[matrix]))

    def assignments(self, solution: Solution) -> list[tuple[VarData, float]]:
        """Return each free variable with its value. A large covariance may have none yet."""
        pairs = self._scalar_assignments(solution)
        for matrix in self.matrices:
            if matrix.block is not None:
                pairs += matrix.block._assignments(Factored.from_columns(solution.factors[matrix]))
        return [(variable, number) for variable, number in pairs if not variable.fixed]

    def load(self, solution: Solution) -> None:
        """Give the model's variables the solution's values."""
        for variable, number in self._scalar_assignments(solution):
            if not variable.fixed:
                variable.set_value(number, skip_validation=True)
        for matrix in self.matrices:
            if matrix.block is not None:
                value = Factored.from_columns(solution.factors[matrix])
                matrix.block._set_factored(value, also_fixed=False)

    def _scalar_assignments(self, solution: Solution) -> list[tuple[VarData, float]]:
        own = [scalar for scalar in self.bounds if scalar.variable is not None]
        return [(s.variable, s.to_variable(float(solution.scalars[s]))) for s in own]
