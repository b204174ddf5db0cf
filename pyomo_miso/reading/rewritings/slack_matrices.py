"""Replace norms, convex fractions and functions of matrices by slack matrices.

Each is the least, or the most, of something linear in a PSD matrix S whose entries are tied to its
arguments. That is exact only where the program pushes the function down, or up.

    |x| = min trace(S) / 2             over S = [[., x^H], [x, .]]
    |x|^2 / t = min trace(W)           over S = [[t, x^H], [x, W]]
    trace(M^-1) = min trace(W)         over S = [[M, I], [I, W]]
    smallest eigenvalue of M = max e   over S = M - e I
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.linear import is_semidefinite
from pyomo_miso.reading.program import Bounds, Program, Row, Solution
from pyomo_miso.reading.pushes import DOWN, UP, Occurrence, occurrences, push_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import (
    Eigenvalue,
    InverseTrace,
    Log,
    Matrix,
    OfMatrix,
    Power,
    Product,
    Quotient,
    Scalar,
    Symbol,
    expanded,
    has_only_marks,
    is_linear,
)

Table = dict[tuple[int, int], tuple[Affine, Affine]]
"""The real and imaginary parts of some entries on and under a matrix's diagonal."""


class _Slack(NamedTuple):
    """A slack matrix, whose first columns are given. The rest is the least that keeps it PSD."""

    size: int
    tied: Table  # the entries that equations fix
    columns: int  # how many are given
    corner: Affine | None = None  # the best value of entry [0, 0], if no equation fixes it


class SlackMatrices(Rewriting[list[Occurrence]]):
    """Each occurrence of such a function gets a matrix, and equations for its entries."""

    name = "slack matrix"

    def find(self, program: Program) -> list[Occurrence]:
        return [term for term in occurrences(program) if _is_liftable(*term)]

    def apply(self, program: Program, found: list[Occurrence]) -> Step:
        lifting = _Lifting(program, set(found))
        objective = lifting.replaced(program.objective, UP, program.objective_name)
        for row in program.rows:
            lifting.add_row(row)
        lifting.editor.set_objective(objective, program.denominator)
        step = lifting.editor.step()

        def forward(solution: Solution) -> Solution:
            factors, scalars = step.forward(solution)
            partial = replace(step.program, matrices=program.matrices)
            slack = {m: _factor(partial, Solution(factors, scalars), s) for m, s in lifting.slacks}
            return Solution(factors | slack, scalars)

        return replace(step, forward=forward)


def refuse_what_is_left(program: Program) -> None:
    """Raise a ModelError if the program has a function of a matrix that was not replaced."""
    for symbol in program.symbols:
        if isinstance(symbol, OfMatrix):
            side = "large" if isinstance(symbol, Eigenvalue) else "small"
            raise ModelError(
                f"In '{symbol.name}' the {symbol.kind.replace('_', ' ')} is not convex as it "
                f"stands (A3). It needs linear entries, and must be a term of a sum that wants it "
                f"{side}."
            )
        if isinstance(symbol, Log) and any(map(_multiplies_entries, symbol.args[0].terms)):
            raise ModelError(
                f"'{symbol.name}' takes the logarithm of products of a covariance's entries, as a "
                "log det does. That is the rate of a receiver with several antennas, which is out "
                "of scope."
            )


def _multiplies_entries(symbol: Symbol) -> bool:
    return isinstance(symbol, Product) and all(factor.linear for factor in symbol.args)


def _is_liftable(symbol: Symbol, push: int) -> bool:
    if isinstance(symbol, OfMatrix):
        wanted = UP if isinstance(symbol, Eigenvalue) else DOWN
        return push == wanted and all(map(is_linear, symbol.args))
    if isinstance(symbol, Power):
        return symbol.exponent == 0.5 and push == DOWN and bool(_column(symbol.args[0]))
    fraction = _convex_fraction(symbol)
    return fraction is not None and push * fraction[0] == DOWN


def _convex_fraction(symbol: Symbol) -> tuple[float, Table, Affine] | None:
    """Return the sign, the column x and t, if the symbol is +-|x|^2 / t for a linear t."""
    if not (isinstance(symbol, Quotient) and symbol.args[0].terms):
        return None
    above, below = symbol.args
    sign = math.copysign(1, next(iter(above.terms.values())))
    column = _column(above * sign) if is_linear(below) and not has_only_marks(below) else {}
    return (sign, column, below) if column else None


def _column(squares: Affine) -> Table:
    """Return the x under the corner whose squared norm this is; empty if it is no such norm."""
    if squares.linear or squares.constant < 0:
        return {}
    parts = [Affine(math.sqrt(squares.constant))] if squares.constant else []
    for symbol, coefficient in squares.terms.items():
        is_square = isinstance(symbol, Power) and symbol.exponent == 2
        if not (is_square and coefficient > 0 and is_linear(symbol.args[0])):
            return {}
        parts.append(symbol.args[0] * math.sqrt(coefficient))
    pairs = zip(parts[::2], [*parts[1::2], Affine()], strict=False)
    return {(1 + k, 0): pair for k, pair in enumerate(pairs)}


def _lower_triangle(size: int) -> list[tuple[int, int]]:
    return [(a, b) for b in range(size) for a in range(b, size)]


def _table(symbol: Symbol) -> Table:
    entries = iter(symbol.args)
    places = _lower_triangle(math.isqrt(len(symbol.args)))
    return {(a, b): (next(entries), next(entries) if a > b else Affine()) for a, b in places}


def _factor(program: Program, solution: Solution, slack: _Slack) -> Array:
    """Return a factor [M; B] M^(-1/2) of the best slack matrix, whose first columns are [M; B]."""
    table = slack.tied if slack.corner is None else slack.tied | {(0, 0): (slack.corner, Affine())}
    numbers = evaluate(program, solution, [part for pair in table.values() for part in pair])
    columns = np.zeros((slack.size, slack.columns), dtype=complex)
    columns[tuple(np.transpose(list(table)))] = np.nan_to_num(numbers).view(complex)
    head = columns[: slack.columns]
    head += adjoint(np.tril(head, -1))
    values, vectors = np.linalg.eigh(head)
    kept = values > 1e-15 * max(values[-1], 0.0)
    return columns @ vectors[:, kept] / np.sqrt(values[kept])


class _Lifting:
    """Writes the new rows in order, each one after the equations of its slack matrices."""

    def __init__(self, program: Program, liftable: set[Occurrence]) -> None:
        self.editor = Editor(program)
        self.editor.rows.clear()
        self.slacks: list[tuple[Matrix, _Slack]] = []
        self._bounds = dict(program.bounds)
        self._liftable = liftable

    def add_row(self, row: Row) -> None:
        """Add a row. If it says that M + shift I is PSD, that needs no scalar for an eigenvalue."""
        push = push_of(row)
        if push:
            margin = (row.body - (row.lower if push == UP else row.upper)) * push
            for symbol, coefficient in margin.terms.items():
                if isinstance(symbol, Eigenvalue) and coefficient > 0:
                    rest = margin.without({symbol})
                    if is_linear(rest) and Occurrence(symbol, UP) in self._liftable:
                        return self._state_psd(symbol, rest / coefficient, row.name)
        self.editor.rows.append(row._replace(body=self.replaced(row.body, push, row.name)))

    def replaced(self, affine: Affine, push: int, name: str) -> Affine:
        """Return an expression, which is pushed this way, with its functions replaced."""
        images = {
            symbol: self._image(symbol, name) * c
            for symbol, c in affine.terms.items()
            if Occurrence(symbol, push if c > 0 else -push) in self._liftable
        }
        return total([affine.without(images), *images.values()]) if images else affine

    def _image(self, symbol: Symbol, name: str) -> Affine:
        if isinstance(symbol, Eigenvalue):
            scalar = Scalar(f"smallest eigenvalue in {name}")
            self._bounds[scalar] = Bounds()
            least = self.editor.add_scalar(scalar, Bounds(), value=Affine.of(symbol))
            self._state_psd(symbol, -least, name)
            return least
        if isinstance(symbol, InverseTrace):
            size = math.isqrt(len(symbol.args))
            table = _table(symbol)
            for a in range(size):
                table |= {(size + a, b): (Affine(float(a == b)), Affine()) for b in range(size)}
            return total(self._add_slack(_Slack(2 * size, table, size), name)[size:])
        if isinstance(symbol, Power):
            column = _column(symbol.args[0])
            slack = _Slack(1 + len(column), column, 1, corner=Affine.of(symbol))
            return total(self._add_slack(slack, name)) * 0.5
        fraction = _convex_fraction(symbol)
        assert fraction
        sign, column, below = fraction
        self._need_nonnegative(below, name)
        slack = _Slack(1 + len(column), column | {(0, 0): (below, Affine())}, 1)
        return total(self._add_slack(slack, name)[1:]) * sign

    def _ends(self, affine: Affine) -> list[list[float]]:
        """Return each scalar term's values at the bounds of its scalar."""
        scalars = {s: c for s, c in affine.terms.items() if isinstance(s, Scalar)}
        return [[c * end for end in self._bounds[s]] for s, c in scalars.items()]

    def _need_nonnegative(self, below: Affine, name: str) -> None:
        least = below.constant + sum(map(min, self._ends(expanded(below))))
        if least < 0 or not is_semidefinite(below):
            raise ModelError(
                f"'{name}' has a fraction that is convex only where its denominator is positive, "
                "and that can be negative (A3). If it never is, say so by bounds on its variables."
            )

    def _state_psd(self, symbol: Symbol, shift: Affine, name: str) -> None:
        """State that the symbol's matrix plus shift I is PSD."""
        table = {
            (a, b): (real + shift if a == b else real, imag)
            for (a, b), (real, imag) in _table(symbol).items()
        }
        size = math.isqrt(len(symbol.args))
        diagonal = self._add_slack(_Slack(size, table, size), name)
        # The entries' equations may be used up on defining scalars, so the trace gets a limit.
        trace = total(table[a, a][0] for a in range(size))
        most = list(map(max, self._ends(trace)))
        if most and math.isfinite(sum(most)):
            limit = trace.without(self._bounds) + (sum(most) + sum(map(abs, most)))
            self.editor.add_row(limit - total(diagonal), name)

    def _add_slack(self, slack: _Slack, name: str) -> list[Affine]:
        """Add a PSD matrix and the equations on its entries; return its diagonal."""
        matrix = Matrix(f"the slack matrix of {name}", slack.size)
        self.editor.at(name)
        self.editor.add_matrix(matrix)
        self.slacks.append((matrix, slack))
        entries = map(matrix.entry, range(slack.size**2))
        diagonal = []
        for a, b in _lower_triangle(slack.size):
            parts = [next(entries) for _ in range(1 + (a > b))]
            if a == b:
                diagonal += parts
            for entry, given in zip(parts, slack.tied.get((a, b), ()), strict=False):
                self.editor.rows.append(Row(given - entry, name, upper=0.0))
        return diagonal
