"""A model's rows as expressions that must be nonnegative, and the part that each scalar plays."""

import math
from collections import defaultdict
from typing import NamedTuple

from pyomo_miso.reading.algebra import Affine, Algebra, factor_between, total
from pyomo_miso.reading.form import Form


class NotLinks(Exception):
    """Why the model is not a link problem; it names the component. It may be a general one.

    A reason that comes with `advice` is the true cause even if the general form refuses too.
    """

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason)
        self.advice = advice


CEILING_ADVICE = (
    "Only the rate or the SINR of a single link can have a ceiling, and only a constant one. If a "
    "variable z >= leak is there to be subtracted from a rate, leave it out: bound a variable by "
    "rate - leak instead, with one constraint for each eavesdropper."
)


class Margin(NamedTuple):
    body: Affine
    equal: bool
    name: str
    implied: bool = False  # it only tightens the relaxation


class Definition(NamedTuple):
    """The scalar is best at `value`, its only ceiling (way 1), floor (-1) or equation (0)."""

    value: Affine
    way: int
    margin: int


class Margins:
    def __init__(self, form: Form) -> None:
        self.form, self.algebra = form, form.algebra
        self.bounds = {symbol: [s.lower, s.upper] for symbol, s in form.scalars.items()}
        self.rows: list[Margin] = []
        self.objective, self.denominator = form.fraction()
        for symbol, scalar in form.scalars.items():
            if scalar.variable is None:
                raise NotLinks(f"it has the {self.algebra.symbols[symbol].name}")
        for row in form.rows:
            for sign, limit in ((1, row.lower), (-1, row.upper))[row.lower == row.upper :]:
                if math.isfinite(limit):
                    self._add(
                        total([row.body, Affine(-limit)]).times(sign),
                        row.lower == row.upper,
                        row.name,
                    )
        self.tied = {
            s
            for row in self.rows
            if self.bounds and not is_linear(self.algebra, row.body)
            for s in row.body.terms
        } & self.bounds.keys()
        """The scalars that share a row with a nonlinear term, such as rate variables."""
        self.powers = self._powers()
        self.definitions = self._definitions() if len(self.powers) < len(self.bounds) else {}

    def _add(self, body: Affine, equal: bool, name: str) -> None:
        if (term := body.single()) and term[0] in self.bounds:
            bounds, limit = self.bounds[term[0]], -body.constant / term[1]
            bounds[0] = max(bounds[0], limit) if equal or term[1] > 0 else bounds[0]
            bounds[1] = min(bounds[1], limit) if equal or term[1] < 0 else bounds[1]
        else:
            self.rows.append(Margin(body if equal else self._divided(body), equal, name))

    def _divided(self, body: Affine) -> Affine:
        """s - x d >= 0, with a noise plus interference or a consumed power d, as s / d - x >= 0."""
        algebra = self.algebra
        if max(body.terms, default=-1) < 0:
            return body
        products: dict[int, tuple[Affine, Affine]] = {}
        for s in (s for s in body.terms if algebra.kind(s) == "product"):
            for own, base in (algebra.symbols[s].args, algebra.symbols[s].args[::-1]):
                marked = all(algebra.kind(k) == "level" for k in base.terms)
                power = base.constant > 0 == own.constant and is_linear(algebra, base)
                if marked or (
                    power and any(algebra.kind(k) in ("rate", "log") for k in body.terms)
                ):
                    products.setdefault(s, (own, base))
        if not products:
            return body
        factor, parts = next(iter(products.values()))[0], []
        for symbol, (own, base) in products.items():
            multiple = factor_between(factor.terms, own.terms)
            if (
                multiple is None
                or len(own.terms) > len(factor.terms)
                or own.constant != multiple * factor.constant
            ):
                return body
            parts.append(base.times(-multiple * body.terms[symbol]))
        rest = Affine(body.constant, {s: c for s, c in body.terms.items() if s not in products})
        if noise := factor_between(factor.terms, rest.terms):  # x + x i, multiplied out
            parts.append(Affine(-noise))
            rest = total([rest, factor.times(-noise)])
        base = total(parts)
        falls = any(c <= 0 for s, c in base.terms.items() if s >= 0)
        if base.constant <= 0 or falls or rest.constant or not rest.terms:
            return body
        if factor.terms.keys() & rest.terms.keys():
            return body
        return total([algebra.divide(rest, base), factor.times(-1)])

    def _powers(self) -> list[int]:
        """The scalars that are transmit powers: those in an interference or in a signal."""
        if not self.bounds:
            return []
        algebra, found = self.algebra, set[int]()
        live = algebra.under(
            [self.objective, self.denominator or Affine(), *(row.body for row in self.rows)]
        )
        for symbol in (algebra.symbols[s] for s in live):
            if symbol.kind in ("level", "rate", "mse") or (
                symbol.kind == "product" and algebra.denominator(symbol.args[1])
            ):
                below = algebra.denominator(symbol.args[-1]) if symbol.kind == "product" else None
                found |= {
                    *symbol.args[0].terms,
                    *(below.terms if below else ()),
                } & self.bounds.keys()
        for symbol in (algebra.symbols[s] for s in live):  # a rate or an MSE with no interference
            if (symbol.kind == "log" or symbol.exponent == -1) and symbol.args[0].constant > 0:
                own = {s for s, c in symbol.args[0].terms.items() if s in self.bounds and c > 0}
                found |= {
                    s
                    for s in own - self.tied
                    if self.bounds[s][0] >= 0 and not self.form.scalars[s].binary
                }
        for s in sorted(found):
            if self.form.scalars[s].binary:
                raise NotLinks(
                    f"the binary variable '{algebra.symbols[s].name}' is in a signal or in a "
                    "marked interference",
                    "A binary variable can stand only in linear rows and in the objective. If the "
                    "mark is used only in linear rows, move that term out of it and into them.",
                )
            if self.bounds[s][0] < 0:
                raise NotLinks(
                    f"'{algebra.symbols[s].name}' is in a signal or an interference, but can "
                    "be negative"
                )
        return sorted(found)

    def _definitions(self) -> dict[int, Definition]:
        """The scalars that only one row holds back, or that an equation gives."""
        uses: dict[int, list[tuple[int, int | None]]] = defaultdict(list)  # sign, and row if direct

        def note(affine: Affine, sign: int, row: int | None) -> None:
            for s, c in affine.terms.items():
                own = sign if c > 0 else -sign
                if s in self.bounds:
                    uses[s].append((own, row))
                elif s >= 0:
                    symbol = self.algebra.symbols[s]
                    monotone = symbol.kind == "log" or (
                        symbol.kind == "power" and symbol.exponent < 1
                    )
                    for arg in symbol.args:
                        note(arg, (-own if symbol.exponent < 0 else own) * monotone, None)

        note(self.objective, 1, None)
        note(self.denominator or Affine(), -1, None)  # the numerator will be proved nonnegative
        for r, row in enumerate(self.rows):
            note(row.body, 0 if row.equal else 1, r)
        found: dict[int, Definition] = {}
        for s in self.bounds:
            if s not in self.powers and not self.form.scalars[s].binary:
                taken = {definition.margin for definition in found.values()}
                possible = [self._defined_by(s, way, uses[s]) for way in (0, 1, -1)]
                usable = [own for own in possible if own and own.margin not in taken]
                if usable:  # the copy of a switch goes first, so that a big M on it is exact
                    found[s] = min(usable, key=lambda own: not self.is_switch(own.value))
        return found

    def is_binary(self, s: int) -> bool:
        return s in self.bounds and self.form.scalars[s].binary

    def is_switch(self, affine: Affine) -> bool:
        """Whether all its terms are binary variables."""
        return all(map(self.is_binary, affine.terms))

    def _defined_by(
        self, s: int, way: int, uses: list[tuple[int, int | None]]
    ) -> Definition | None:
        """Return the scalar's one row of this way. `uses` has the sign and the row of each use."""
        if way:
            against = [r for sign, r in uses if sign != way]
        else:
            against = [r for sign, r in uses if sign == 0 and r is not None]
            del against[1:]  # any one equation will do
        r = against[0] if len(against) == 1 else None
        if r is None or self.rows[r].equal != (way == 0):
            return None
        body = self.rows[r].body
        rest = body.with_terms({k: c for k, c in body.terms.items() if k != s})
        value = rest.times(-1 / body.terms[s])
        others = [
            c
            for k, c in value.terms.items()
            if k in self.bounds and k not in self.powers and not self.form.scalars[k].binary
        ]
        plain = not others or (way == 1 and min(others) > 0)
        return Definition(value, way, r) if plain else None


def is_linear(algebra: Algebra, affine: Affine) -> bool:
    return all(s < 0 or algebra.kind(s) in ("scalar", "level") for s in affine.terms)
