"""Restate the continuous switches z that carry a big M as M (1 - z).

A row's tolerance follows the sizes of its terms. Near z = 1, the terms M and M z are both large
though they cancel, so the row could be missed by more than its noise. Such a variable is read as
1 - w / stretch instead, where the stretch makes w as large as the row's ordinary terms. Binary
variables need none of this, because their terms are folded into the constant exactly.

That trades precision near 0 for precision near 1. So it is done only for a true *switch*, to which
a tiny value means nothing: each of its rows either has M (1 - z), or ties it to other switches.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_miso.reading.affine import Affine, folded
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Gain, Mark, Scalar, Symbol, expanded

_BIG = 100
"""A coefficient is a big M if it is this many times the row's ordinary ones."""
_HARMFUL = 1e5
"""From this multiple on, a big M that stays in a row's tolerance is worth a warning."""


class _BigM(NamedTuple):
    """A term M (1 - z) in a row."""

    switch: Scalar
    multiple: float  # M over the row's ordinary coefficients
    body: Affine  # less its limit
    row: str


class Complements(Rewriting[dict[Scalar, float]]):
    """Each such switch z is replaced by the scalar w = stretch (1 - z)."""

    name = "big M on a continuous switch"

    def find(self, program: Program) -> dict[Scalar, float]:
        """Return each switch's stretch. That is a power of two, which scales without rounding."""
        multiples: dict[Scalar, float] = {}
        for big in _big_terms(program):
            multiples[big.switch] = max(multiples.get(big.switch, 0.0), big.multiple)
        switches = _switches(program, set(multiples)) if multiples else set()
        return {s: 2.0 ** round(math.log2(m)) for s, m in multiples.items() if s in switches}

    def apply(self, program: Program, found: dict[Scalar, float]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for switch, stretch in found.items():
            editor.at(switch.name)
            lower, upper = program.bounds[switch]
            name = f"{stretch:.17g} (1 - {switch.name})"
            complement = editor.add_scalar(
                Scalar(name, variable=switch.variable, stretch=stretch),
                Bounds(stretch * (1 - upper), stretch * (1 - lower)),
                value=(1 - Affine.of(switch)) * stretch,
            )
            images[switch] = 1 - complement / stretch
            editor.remove_scalar(switch, value=images[switch])
        editor.substitute(images)
        return editor.step()


def big_m_warnings(program: Program) -> list[str]:
    """Return a warning for each variable whose big M stays, and could hide its row's constant."""
    harmful = {
        big.switch: big.row
        for big in _big_terms(program)
        if big.multiple >= _HARMFUL
        and folded([*big.body.constants(), *big.body.coefficients(big.switch)])
    }
    return [
        f"'{row}' has a big M on the continuous variable '{switch.name}', so it can be missed by "
        "1e-9 M unless an equation makes that a copy of a binary variable. Put M on the binary "
        "variable itself."
        for switch, row in harmful.items()
    ]


def _continuous_terms(program: Program) -> Iterator[tuple[Scalar, Affine, str]]:
    """Yield each continuous variable of each row, with the body less a limit, and the name."""
    continuous = {s for s in program.bounds if s.variable is not None and not s.binary}
    if not continuous:
        return
    for row in program.rows:
        body = expanded(row.body)
        for limit in filter(math.isfinite, {row.lower, row.upper}):
            scalars = [s for s in body.terms if isinstance(s, Scalar) and s in continuous]
            shifted = body - limit if scalars else body
            yield from ((scalar, shifted, row.name) for scalar in scalars)


def _big_terms(program: Program) -> Iterator[_BigM]:
    for scalar, body, name in _continuous_terms(program):
        multiple = 0.0 if scalar.stretch else _multiple(body, scalar)
        if multiple >= _BIG:
            yield _BigM(scalar, multiple, body, name)


def _multiple(body: Affine, scalar: Scalar) -> float:
    """Return how many times the row's ordinary coefficients a variable's is.

    It is zero unless the variable's term, at 1, all but cancels one of the row's constants. The
    ordinary coefficients are those of gains and functions. A row of scalars alone may have several
    with a big M, so its least coefficient stands for the ordinary ones.
    """
    coefficient = body.terms[scalar]
    if not any(abs(c + coefficient) * _BIG <= abs(coefficient) for c in body.constants()):
        return 0.0
    others = body.without({scalar}).terms
    sizes = [abs(c) for symbol, c in others.items() if not isinstance(symbol, Scalar)]
    # A gain keeps the size of its channel in the symbol, and not in the coefficient.
    sizes += [abs(c * (s.trace if isinstance(s, Gain) else 1.0)) for s, c in body.linear.items()]
    ordinary = max(sizes, default=0.0) or min(map(abs, others.values()), default=math.inf)
    return abs(coefficient) / ordinary


def _switches(program: Program, candidates: set[Scalar]) -> set[Scalar]:
    """Return the candidates that are in no function, and whose other rows only tie switches."""
    found = {s for s in candidates if set(program.bounds[s]) <= {-math.inf, 0, 1, math.inf}}
    for symbol in program.written:
        for argument in () if isinstance(symbol, Mark) else symbol.args:
            found.difference_update(expanded(argument).terms)
    other_rows = defaultdict(list)
    for scalar, body, _ in _continuous_terms(program):
        if scalar in found and _multiple(body, scalar) < _BIG:
            other_rows[scalar].append(body)
    binaries = {scalar for scalar in program.bounds if scalar.binary}
    while True:
        kept = {s for s in found if all(_only_ties(row, found | binaries) for row in other_rows[s])}
        if kept == found:
            return found
        found = kept


def _only_ties(body: Affine, switches: set[Scalar]) -> bool:
    """Whether the row holds nothing but these switches, and all its numbers are of one size."""
    sizes = [abs(number) for number in (body.constant, *body.terms.values()) if number]
    return not body.linear and body.terms.keys() <= switches and max(sizes) < _BIG * min(sizes)
