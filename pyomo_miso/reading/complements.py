"""Find the continuous variables z that carry a big M as M (1 - z).

A row's tolerance follows the sizes of its terms. Near z = 1, the terms M and M z are both large
though they cancel, so the row could be missed by more than its noise. Such a variable is read as
1 - w / stretch instead, where the stretch makes w as large as the row's ordinary terms. Binary
variables need none of this, because their terms are folded into the constant exactly.
"""

import math
from collections.abc import Iterator

from pyomo_miso.reading.algebra import Affine, total
from pyomo_miso.reading.form import GAINS, Form

_BIG = 100
"""A coefficient is a big M if it is this many times the row's ordinary ones."""
_HARMFUL = 1e5
"""From this multiple on, a big M that stays in a row's tolerance is worth a warning."""


def to_complement(form: Form) -> dict[int, float]:
    """Return each such variable's stretch by its symbol, and note any that cannot be helped."""
    candidates = _only_in_linear_terms(form)
    relieves_at_zero: dict[int, float] = {}  # the largest M in M (1 - z), over the ordinary terms
    relieves_at_one: dict[int, float] = {}  # the same for M z
    for margin in _margins(form, candidates):
        for s in candidates & margin.terms.keys():
            coefficient = margin.terms[s]
            multiple = _multiple(form, margin, s)
            cancels = any(
                abs(c + coefficient) * _BIG <= abs(coefficient) for c in margin.constants()
            )
            if multiple >= _BIG and cancels == (coefficient < 0):
                found = relieves_at_zero if cancels else relieves_at_one
                found[s] = max(found.get(s, 0.0), multiple)
    for s in sorted(relieves_at_zero.keys() & relieves_at_one.keys()):
        if min(relieves_at_zero[s], relieves_at_one[s]) >= _HARMFUL:
            form.notes.append(
                f"The continuous variable '{form.algebra.symbols[s].name}' carries a big M both as "
                "M*z and as M*(1 - z). Unless an equation makes it a copy of a binary variable, "
                "those rows can be missed by 1e-9 M. Put M on the binary variable itself."
            )
    return {
        s: 2.0 ** round(math.log2(multiple))  # a power of two scales without rounding
        for s, multiple in relieves_at_zero.items()
        if multiple > relieves_at_one.get(s, 0.0)
    }


def _only_in_linear_terms(form: Form) -> set[int]:
    """Return the continuous variables that are in no function, and are no interfering power."""
    algebra = form.algebra
    found = {s for s, own in form.scalars.items() if own.variable is not None and not own.binary}
    for symbol in algebra.symbols if found else ():
        for argument in symbol.args:
            inside = found & algebra.expanded(argument).terms.keys()
            if symbol.kind == "level":
                inside = {s for s in inside if _multiple(form, argument, s) < _BIG}
            found -= inside
    return found


def _margins(form: Form, symbols: set[int]) -> Iterator[Affine]:
    """Yield each side of the rows that hold one of the symbols, as a sum that is at least zero."""
    for row in form.rows if symbols else ():
        body = form.algebra.expanded(row.body)
        for sign, limit in ((1, row.lower), (-1, row.upper)):
            if math.isfinite(limit) and not symbols.isdisjoint(body.terms):
                yield total([body, Affine(-limit)]).times(sign)


def _multiple(form: Form, affine: Affine, symbol: int) -> float:
    """Return how many times the ordinary coefficients a scalar's own is, or zero if it is alone.

    Other scalars may carry a big M too. So they count only in a row that has nothing else.
    """
    others = {s: abs(c) for s, c in affine.terms.items() if s != symbol}
    sizes = [c * _strength(form, s) for s, c in others.items() if s not in form.scalars]
    ordinary = max(sizes, default=0.0) or min(others.values(), default=math.inf)
    return abs(affine.terms[symbol]) / ordinary


def _strength(form: Form, symbol: int) -> float:
    """A large covariance keeps the size of a channel in its symbol, and not in the coefficient."""
    return abs(form.owner(symbol)[1]) if symbol <= GAINS else 1.0
