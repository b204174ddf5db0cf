"""Count what is sent in a time slot as energy, which makes time x power linear."""

import math
from dataclasses import replace
from typing import NamedTuple

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.editing import Editor, Substitution
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.linear import is_semidefinite, matrices_in
from pyomo_miso.reading.program import Bounds, Program, Row, Solution
from pyomo_miso.reading.pushes import pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.division import divided
from pyomo_miso.reading.rewritings.shares import is_share
from pyomo_miso.reading.symbols import (
    Log,
    Mark,
    Matrix,
    Product,
    RateOf,
    Scalar,
    Symbol,
    expanded,
    factor_pairs,
    is_linear,
    symbols_under,
)

Powers = set[Matrix | Scalar]
_NO_TIME = 1e-13
"""A slot that is shorter than this part of its longest is empty."""


class _Slot(NamedTuple):
    """A share of the time, and all that is sent in it."""

    share: Affine
    products: dict[Product, Affine]  # each product with the share, and its other factor
    powers: Powers  # the unknowns in those factors
    limits: list[int]  # the linear rows that hold only such unknowns


class Energies(Rewriting[_Slot | None]):
    """Powers that count only when multiplied by a time share x become energies E = x Q.

    Then x gain(Q) is gain(E), and x log(1 + s(Q) / (1 + i(Q))) is x log(1 + s(E) / (x + i(E))),
    which `TimeShares` takes. A limit trace(Q) <= P becomes trace(E) <= x P. The unknown that stood
    for Q now stands for E. Without such a limit E can be positive at x = 0, which must be useless.
    """

    name = "power in a time slot as an energy"

    def find(self, program: Program) -> _Slot | None:
        for product in program.all_of(Product):
            for share, other in factor_pairs(product):
                if all(map(_has_energy_form, other.terms)) and is_share(program, share):
                    slot = _slot(program, share)
                    if slot and _is_useless_without_time(program, slot):
                        if _denominators_stay_positive(program, slot):
                            return slot
        return None

    def apply(self, program: Program, found: _Slot | None) -> Step:
        assert found
        share, products, powers, limits = found
        editor = Editor(program)
        for r in limits:
            editor.at(program.rows[r].name)
            editor.set_body(r, _times(share, program.rows[r].body))
        for scalar, (_, upper) in program.bounds.items():
            if scalar in powers and upper < math.inf:
                editor.set_bounds(scalar, Bounds(lower=0.0))
                editor.add_row(share * upper - Affine.of(scalar), scalar.name)
        images: dict[Symbol, Affine] = {
            product: _in_energies(editor.at(product.name), share, other)
            for product, other in products.items()
        }
        editor.substitute(images)
        longest = extent_of(program).of(share).upper

        def forward(solution: Solution) -> Solution:
            (time,) = evaluate(program, solution, [share])
            return _scaled(solution, powers, max(time, 0.0))

        def backward(solution: Solution) -> Solution:
            (time,) = evaluate(program, solution, [share])
            solution = _scaled(solution, powers, 1 / time if time > _NO_TIME * longest else 0.0)
            # A short time magnifies the rounding of the energies, so the limits are met anew.
            bodies = [program.rows[r].body for r in limits if program.rows[r].body.constant > 0]
            rests = evaluate(program, solution, bodies)
            loads = [1 - rest / body.constant for rest, body in zip(rests, bodies, strict=True)]
            factors, scalars = _scaled(solution, powers, 1 / max([1.0, *loads]))
            within = {s: bounds.clip(scalars[s]) for s, bounds in program.bounds.items()}
            return Solution(factors, within)

        return replace(editor.step(), forward=forward, backward=backward)


def _slot(program: Program, share: Affine) -> _Slot | None:
    """Return the slot of a share, or None if its powers count outside of it too."""
    products = {}
    for product in program.all_of(Product):
        other, rest = divided(Affine.of(product), share)
        if not rest.count and all(map(_has_energy_form, other.terms)):
            products[product] = other
    powers = _unknowns(list(products.values()))
    limits = [r for r, row in enumerate(program.rows) if _is_limit(row, powers)]
    outside = [program.objective, program.denominator or Affine(), share]
    outside += [row.body for r, row in enumerate(program.rows) if r not in limits]
    # A stand-in for each product hides what is inside it.
    hidden = Substitution(program.algebra(), {p: Affine.of(Scalar(p.name)) for p in products})
    if not powers.isdisjoint(_unknowns(list(map(hidden, outside)))):
        return None
    for scalar, bounds in program.bounds.items():
        if scalar in powers and (scalar.binary or scalar.stretch or bounds.lower != 0):
            return None
    return _Slot(share, products, powers, limits)


def _is_limit(row: Row, powers: Powers) -> bool:
    """Whether a row is linear, holds only these powers, and is met at zero power.

    The last matters because any row is met once it is multiplied by a share of zero.
    """
    holds_at_zero = row.lower <= row.body.constant <= row.upper
    return holds_at_zero and is_linear(row.body) and _unknowns([row.body]) <= powers


def _is_useless_without_time(program: Program, slot: _Slot) -> bool:
    """Whether the slot's rates are pushed up, and it gains a bounded amount otherwise."""
    pushes = pushes_of(program)
    for product, other in slot.products.items():
        rates = {symbol: c for symbol, c in other.terms.items() if _rate(symbol)}
        for push in pushes.on(product):
            if any(push * coefficient < 0 for coefficient in rates.values()):
                return False
            if extent_of(program).of(other.without(rates) * push).upper == math.inf:
                return False
    return True


def _denominators_stay_positive(program: Program, slot: _Slot) -> bool:
    """Whether the multiplied-out denominators stay positive when the slot's powers are scaled."""
    denominators = [own.denominator for own in program.positive]
    scaled = [d for d in denominators if not slot.powers.isdisjoint(_unknowns([d]))]
    return all(map(_is_linear_and_rising, scaled))


def _unknowns(affines: list[Affine]) -> Powers:
    """Return the matrices and the scalars in some expressions, at any depth."""
    symbols = symbols_under(affines)
    arguments = [arg for symbol in symbols for arg in symbol.args]
    return {*matrices_in(affines + arguments), *(s for s in symbols if isinstance(s, Scalar))}


def _is_linear_and_rising(affine: Affine) -> bool:
    rising = all(c > 0 for c in expanded(affine).terms.values())
    return is_linear(affine) and rising and is_semidefinite(affine)


def _rate(symbol: Symbol) -> tuple[Affine, Affine] | None:
    """Return the signal and the noise plus interference, if the symbol is a plain rate."""
    if isinstance(symbol, RateOf):
        signal, base = symbol.args
    elif isinstance(symbol, Log):
        signal, base = symbol.args[0] - 1, Affine(1.0)
    else:
        return None
    if signal.constant or base.constant <= 0:
        return None
    return (signal, base) if _is_linear_and_rising(signal) and _is_linear_and_rising(base) else None


def _has_energy_form(symbol: Symbol) -> bool:
    """Whether a share times this symbol can be written in energies."""
    return isinstance(symbol, Scalar | Mark) or _rate(symbol) is not None


def _times(share: Affine, linear: Affine) -> Affine:
    """Return share * linear, where the unknowns of the result are energies."""
    return expanded(linear).without_constant() + share * linear.constant


def _in_energies(algebra: Algebra, share: Affine, other: Affine) -> Affine:
    """Return share * other in energies."""
    rates = {symbol: rate for symbol in other.terms if (rate := _rate(symbol))}
    parts = [_times(share, other.without(rates))]
    for symbol, (signal, base) in rates.items():
        in_energies = algebra.atom(RateOf, (_times(share, signal), _times(share, base)))
        parts.append(algebra.multiply(share, in_energies) * other.terms[symbol])
    return total(parts)


def _scaled(solution: Solution, powers: Powers, factor: float) -> Solution:
    factors = {m: v * math.sqrt(factor) if m in powers else v for m, v in solution.factors.items()}
    scalars = {s: x * factor if s in powers else x for s, x in solution.scalars.items()}
    return Solution(factors, scalars)
