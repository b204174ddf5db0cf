"""Replace norms, convex fractions and functions of matrices by slack matrices.

Each is the least, or the most, of something linear in a PSD matrix S whose entries are tied to its
arguments. That is exact only where the model wants the function small, or large.

    |x| = min trace(S) / 2             over S = [[., x^H], [x, .]]
    |x|^2 / t = min trace(W)           over S = [[t, x^H], [x, W]]
    trace(M^-1) = min trace(W)         over S = [[M, I], [I, W]]
    smallest eigenvalue of M = max e   over S = M - e I
"""

import math
from dataclasses import replace

from pyomo_miso.arrays import semidefinite
from pyomo_miso.modeling.nodes import OF_MATRIX
from pyomo_miso.reading.algebra import Affine, Symbol, total
from pyomo_miso.reading.form import Form, Matrix, Row, Scalar
from pyomo_miso.reading.refusal import ModelError

Table = dict[tuple[int, int], tuple[Affine, Affine]]
"""The real and imaginary parts of some entries on and under the diagonal."""


def lifted(form: Form) -> Form:
    """The form itself if it has none of these."""
    if not any(
        s.kind in OF_MATRIX or (s.kind, s.exponent) == ("power", 2) or s.kind == "product"
        for s in form.algebra.symbols
    ):
        return form
    lifting = _Lifting(form)
    objective = lifting.replaced(form.objective, 1, form.objective_name)
    for row in form.rows:
        lifting.add_row(row)
    bodies = [objective, *(row.body for row in lifting.form.rows)]
    for symbol in (form.algebra.symbols[s] for s in form.algebra.under(bodies)):
        if symbol.kind in OF_MATRIX:
            side = "large" if symbol.kind == "eigenvalue" else "small"
            raise ModelError(
                f"In '{symbol.name}' the {symbol.kind.replace('_', ' ')} is not convex as it "
                "stands "
                f"(A3). It needs linear entries, and must be a term of a sum that wants it {side}."
            )
        if symbol.kind == "log" and _is_determinant(form, symbol.args[0]):
            raise ModelError(
                f"'{symbol.name}' takes the logarithm of products of a covariance's entries, as a "
                "log det does. That is the rate of a receiver with several antennas, which is out "
                "of scope."
            )
    return replace(lifting.form, objective=objective) if lifting.changed else form


def _is_determinant(form: Form, argument: Affine) -> bool:
    products = [
        form.algebra.symbols[s] for s in argument.terms if form.algebra.kind(s) == "product"
    ]
    return any(
        not any(map(form.algebra.denominator, p.args)) and all(min(a.terms) < 0 for a in p.args)
        for p in products
    )


def _lower_triangle(size: int) -> list[tuple[int, int]]:
    return [(a, b) for b in range(size) for a in range(b, size)]


class _Lifting:
    def __init__(self, form: Form) -> None:
        self.form = replace(form, matrices=list(form.matrices), scalars=dict(form.scalars), rows=[])
        self.algebra, self.changed = form.algebra, False

    def add_row(self, row: Row) -> None:
        way = math.isfinite(row.lower) - math.isfinite(row.upper)
        margin = (
            total([row.body, Affine(-(row.lower if way > 0 else row.upper))]).times(way)
            if way
            else Affine()
        )
        for s, c in margin.terms.items():
            if s >= 0 and c > 0 and self.algebra.kind(s) == "eigenvalue":
                rest = Affine(margin.constant, {k: x for k, x in margin.terms.items() if k != s})
                if self._linear(rest, *self.algebra.symbols[s].args):
                    return self._shifted(self.algebra.symbols[s], rest.times(1 / c), row.name)
        self.form.rows.append(row._replace(body=self.replaced(row.body, way, row.name)))

    def replaced(self, affine: Affine, way: int, name: str) -> Affine:
        """Of an expression that the model wants large (way 1), small (-1) or neither."""
        for s, c in (
            list(affine.terms.items()) if way and max(affine.terms, default=-1) >= 0 else ()
        ):
            if s >= 0 and (image := self._image(self.algebra.symbols[s], way * c, name)):
                affine = total([affine, Affine(0.0, {s: -c}), image.times(c)])
        return affine

    def _image(self, symbol: Symbol, weight: float, name: str) -> Affine | None:
        if symbol.kind == "eigenvalue" and weight > 0 and self._linear(*symbol.args):
            self.form.scalars[len(self.algebra.symbols)] = Scalar(None, -math.inf, math.inf)
            least = self.algebra.new(Symbol("scalar", (), f"smallest eigenvalue in {name}", False))
            self._shifted(symbol, least.times(-1), name)
            return least
        if symbol.kind == "trace_inverse" and weight < 0 and self._linear(*symbol.args):
            size, table = math.isqrt(len(symbol.args)), self._table(symbol)
            table |= {
                (size + a, b): (Affine(float(a == b)), Affine())
                for a in range(size)
                for b in range(size)
            }
            return total(self._slack(2 * size, table, name)[size:])
        if symbol.exponent == 0.5 and weight < 0 and (column := self._column(symbol.args[0])):
            return total(self._slack(1 + len(column), column, name)).times(0.5)
        below = symbol.kind == "product" and self.algebra.denominator(symbol.args[1])
        if below and not self.algebra.parametric(below) and self._linear(below):
            above = symbol.args[0].times(next(iter(symbol.args[1].terms.values())))
            sign = math.copysign(1, next(iter(above.terms.values())))
            if sign * weight < 0 and (column := self._column(above.times(sign))):
                self._need_nonnegative(below, name)
                return total(
                    self._slack(1 + len(column), column | {(0, 0): (below, Affine())}, name)[1:]
                ).times(sign)
        return None

    def _linear(self, *affines: Affine) -> bool:
        return all(
            s < 0 or self.algebra.kind(s) in ("scalar", "level") for a in affines for s in a.terms
        )

    def _column(self, squares: Affine) -> Table:
        """The x under the corner whose squared norm this is; empty if it is no sum of squares."""
        parts = [Affine(math.sqrt(squares.constant))] if squares.constant > 0 else []
        for s, c in squares.terms.items():
            symbol = self.algebra.symbols[s] if s >= 0 else None
            if (
                not symbol
                or symbol.exponent != 2
                or c < 0
                or squares.constant < 0
                or not self._linear(*symbol.args)
            ):
                return {}
            parts.append(symbol.args[0].times(math.sqrt(c)))
        pairs = zip(parts[::2], [*parts[1::2], Affine()], strict=False)
        return {(1 + k, 0): pair for k, pair in enumerate(pairs)}

    def _need_nonnegative(self, below: Affine, name: str) -> None:
        below, scalars = self.algebra.expanded(below), self.form.scalars
        least = below.constant + sum(
            c * (scalars[s].lower if c > 0 else scalars[s].upper)
            for s, c in below.terms.items()
            if s >= 0
        )
        if least < 0 or not all(
            semidefinite(own).all() for _, own in self.form.coefficients([below])
        ):
            raise ModelError(
                f"'{name}' has a fraction that is convex only where its denominator is positive, "
                "and that can be negative (A3). If it never is, say so by bounds on its variables."
            )

    def _table(self, symbol: Symbol) -> Table:
        entries = iter(symbol.args)
        places = _lower_triangle(math.isqrt(len(symbol.args)))
        return {(a, b): (next(entries), next(entries) if a > b else Affine()) for a, b in places}

    def _shifted(self, symbol: Symbol, shift: Affine, name: str) -> None:
        """State that the symbol's matrix plus shift I is PSD."""
        table = {
            (a, b): (total([real, shift]) if a == b else real, imag)
            for (a, b), (real, imag) in self._table(symbol).items()
        }
        diagonal = self._slack(size := math.isqrt(len(symbol.args)), table, name)
        # The entries' equations may be used up on defining scalars, so the trace gets a limit.
        trace, scalars = total(table[a, a][0] for a in range(size)), self.form.scalars
        own = {s: c for s, c in trace.terms.items() if s in scalars}
        most = [c * (scalars[s].upper if c > 0 else scalars[s].lower) for s, c in own.items()]
        if own and math.isfinite(sum(most)):
            rest = {s: c for s, c in trace.terms.items() if s not in own}
            limit = Affine(trace.constant + sum(most) + sum(map(abs, most)), rest)
            body = total([limit, *(entry.times(-1) for entry in diagonal)])
            self.form.rows.append(Row(body, 0.0, math.inf, name))

    def _slack(self, size: int, table: Table, name: str) -> list[Affine]:
        """A new PSD matrix with these entries; its diagonal."""
        form, diagonal, self.changed = self.form, [], True
        symbols = iter(range(-1 - form.entry_count, -1 - form.entry_count - size * size, -1))
        form.matrices.append(
            Matrix(f"the slack matrix of {name}", size, form.entry_count, [None] * size**2, None)  # type: ignore[arg-type]
        )
        for a, b in _lower_triangle(size):
            own = [Affine(0.0, {next(symbols): 1.0}) for _ in range(1 + (a > b))]
            diagonal += own * (a == b)
            for entry, given in zip(own, table.get((a, b), ()), strict=False):
                form.rows.append(Row(total([given, entry.times(-1)]), 0.0, 0.0, name))
        return diagonal
