"""Find the continuous switches z that carry a big M as M (1 - z).

A row's tolerance follows the sizes of its terms. Near z = 1, the terms M and M z are both large
though they cancel, so the row could be missed by more than its noise. Such a variable is read as
1 - w / stretch instead, where the stretch makes w as large as the row's ordinary terms. Binary
variables need none of this, because their terms are folded into the constant exactly.

That trades precision near 0 for precision near 1. So it is done only for a true *switch*, to which
a tiny value means nothing: each of its rows either has M (1 - z), or ties it to other switches.
"""

import math
from collections import defaultdict

from pyomo_miso.reading.algebra import Affine, folded, total
from pyomo_miso.reading.form import GAINS, Form

_BIG = 100
"""A coefficient is a big M if it is this many times the row's ordinary ones."""
_HARMFUL = 1e5
"""From this multiple on, a big M that stays in a row's tolerance is worth a warning."""


def to_complement(form: Form) -> dict[int, float]:
    """Return each such switch's stretch by its symbol, and note any big M that has to stay."""
    multiples: dict[int, float] = {}  # the largest M of each variable, over the ordinary terms
    other_rows: dict[int, list[Affine]] = defaultdict(list)
    harmful: dict[int, str] = {}  # the name of a row
    for name, body, symbols in _rows_with_continuous_variables(form):
        for s in symbols:
            multiple = _multiple(form, body, s) if _cancels(body, s) else 0.0
            if multiple < _BIG:
                other_rows[s].append(body)
                continue
            multiples[s] = max(multiples.get(s, 0.0), multiple)
            if multiple >= _HARMFUL and folded([*body.constants(), *body.coefficients(s)]):
                harmful[s] = name  # it has a constant, such as a noise, that M could hide
    switches = _switches(form, set(multiples), other_rows) if multiples else set()
    for s in sorted(harmful.keys() - switches):
        form.notes.append(
            f"'{harmful[s]}' has a big M on the continuous variable "
            f"'{form.algebra.symbols[s].name}', so it can be missed by 1e-9 M unless an equation "
            "makes that a copy of a binary variable. Put M on the binary variable itself."
        )
    # A power of two scales without rounding.
    return {s: 2.0 ** round(math.log2(multiples[s])) for s in switches}


def _rows_with_continuous_variables(form: Form) -> list[tuple[str, Affine, set[int]]]:
    """Return the name, the body less a limit, and those variables, for each limit of such a row."""
    continuous = {s for s, own in form.scalars.items() if not (own.variable is None or own.binary)}
    found = []
    for row in form.rows if continuous else ():
        body = form.algebra.expanded(row.body)
        if symbols := continuous & body.terms.keys():
            for limit in filter(math.isfinite, {row.lower, row.upper}):
                found.append((row.name, total([body, Affine(-limit)]), symbols))
    return found


def _cancels(body: Affine, symbol: int) -> bool:
    """Whether the variable's term, at 1, all but cancels one of the row's constants."""
    coefficient = body.terms[symbol]
    return any(abs(c + coefficient) * _BIG <= abs(coefficient) for c in body.constants())


def _multiple(form: Form, body: Affine, symbol: int) -> float:
    """Return how many times the row's ordinary coefficients a variable's is, or 0 if it is alone.

    The ordinary ones are those of gains and functions. A row of scalars alone may have several
    with a big M, so its least coefficient stands for the ordinary ones.
    """
    others = {s: abs(c) for s, c in body.terms.items() if s != symbol}
    sizes = [c * _strength(form, s) for s, c in others.items() if s not in form.scalars]
    ordinary = max(sizes, default=0.0) or min(others.values(), default=math.inf)
    return abs(body.terms[symbol]) / ordinary


def _strength(form: Form, symbol: int) -> float:
    """A large covariance keeps the size of a channel in its symbol, and not in the coefficient."""
    return abs(form.owner(symbol)[1]) if symbol <= GAINS else 1.0


def _switches(form: Form, candidates: set[int], other_rows: dict[int, list[Affine]]) -> set[int]:
    """Return the candidates that are in no function, and whose other rows only tie switches."""
    algebra = form.algebra
    found = {
        s
        for s in candidates
        if {form.scalars[s].lower, form.scalars[s].upper} <= {-math.inf, 0, 1, math.inf}
    }
    for symbol in algebra.symbols:
        for argument in symbol.args if symbol.kind != "level" else ():
            found -= algebra.expanded(argument).terms.keys()
    binaries = {s for s, own in form.scalars.items() if own.binary}
    while True:
        kept = {s for s in found if all(_only_ties(row, found | binaries) for row in other_rows[s])}
        if kept == found:
            return found
        found = kept


def _only_ties(body: Affine, switches: set[int]) -> bool:
    """Whether the row holds nothing but these switches, and all its numbers are of one size."""
    sizes = [abs(number) for number in (body.constant, *body.terms.values()) if number]
    return body.terms.keys() <= switches and max(sizes) < _BIG * min(sizes)
