"""The problem that is left of a model once its beams are given: that of its free scalars."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import entries_of
from pyomo_miso.forms.base import Reading
from pyomo_miso.modeling.components import Covariance
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.judge import Values
from pyomo_miso.reading.program import Bounds, Program, Row, Solution
from pyomo_miso.reading.pushes import UP, push_of
from pyomo_miso.reading.symbols import Eigenvalue, Matrix, Scalar, Symbol, symbols_under
from pyomo_miso.solving.route import of_scalars

_WIDEST = 25.0
"""A multiplier is sought up to sinh of this times its likely size."""
_DUMMY_COVARIANCE = Matrix("the given beams", 1, Covariance(antennas=1))
"""Only the general form takes a problem without a covariance, so the others get this one."""


def remainders(
    program: Program, solution: Solution, free: list[Scalar], slack: float
) -> Iterator[Reading[Any]]:
    """Yield that problem in each form that takes it, the most promising first.

    Each row is widened by `slack` times the size of its other terms.

    Raises:
        ModelError: It fits no form.
    """
    remaining = _remaining(program, solution, free, slack, Affine(1.0))
    variants = _as_received_powers(program, solution, free, slack)
    try:
        yield from of_scalars(remaining, _with_power(remaining), variants)
    except ModelError as refusal:
        names = ", ".join(f"'{scalar.name}'" for scalar in free[:3])
        raise ModelError(
            f"The best values of variables such as {names} cannot be found beside given "
            f"beams: {refusal} Fix them at the values that go with your precoder."
        ) from None


def best_multipliers(
    program: Program, solution: Solution, free: list[Scalar]
) -> dict[Scalar, float]:
    """Return the best values of the scalars that are alone in a matrix inequality, and only there.

    Such are the S-lemma's multipliers. A good precoder leaves each just one value, which a conic
    solver is slow to find. But the smallest eigenvalue is concave in it, so a line search does.
    """
    if not program.all_of(Eigenvalue):
        return {}
    try:
        remaining = _remaining(program, solution, free, 0.0, Affine(1.0))
    except (ValueError, ArithmeticError):  # the given point is outside a domain
        return {}
    held = [symbols_under([affine]) for affine, _ in remaining.expressions()]
    uses = Counter(chain.from_iterable(held))
    found = {}
    for row, symbols in zip(remaining.rows, held[1:], strict=True):
        match symbols:
            case [Scalar(binary=False) as scalar, Eigenvalue() as least] if uses[scalar] == 1:
                if push_of(row) == UP and row.body.single() == (least, 1.0):
                    found[scalar] = _highest_point(least, scalar, remaining.bounds[scalar])
    return found


def _highest_point(least: Eigenvalue, scalar: Scalar, bounds: Bounds) -> float:
    from scipy.optimize import minimize_scalar  # SciPy's optimisers are slow to import

    constants, slopes = np.transpose([(a.constant, a.terms.get(scalar, 0.0)) for a in least.args])
    unit = 1 / abs(slopes).max()
    ends = np.arcsinh(np.divide(bounds, unit)).clip(-_WIDEST, _WIDEST)
    found = minimize_scalar(
        lambda y: -least.value(*(constants + slopes * unit * np.sinh(y))),
        bounds=np.sort(ends),
        options={"xatol": 1e-12},
    )
    return bounds.clip(float(unit * np.sinh(found.x)))


def _with_power(program: Program) -> Program:
    limit = Row(1 - _DUMMY_COVARIANCE.entry(), _DUMMY_COVARIANCE.name)
    return replace(program, matrices=(_DUMMY_COVARIANCE,), rows=(*program.rows, limit))


def _as_received_powers(
    program: Program, solution: Solution, free: list[Scalar], slack: float
) -> Iterator[Program]:
    """Yield the problem with what the beams give as multiples of `_DUMMY_COVARIANCE`.

    A fixed scalar holds that at 1. Some rewritings know a term only as a received power that can be
    zero, and not as a number.
    """
    unit = _DUMMY_COVARIANCE.entry()
    remaining = _with_power(_remaining(program, solution, free, slack, unit))
    one = Scalar("one")
    rows = (*remaining.rows, Row(unit - Affine.of(one), _DUMMY_COVARIANCE.name))
    yield replace(remaining, bounds=remaining.bounds | {one: Bounds(1.0, 1.0)}, rows=rows)


def _remaining(
    program: Program, solution: Solution, free: list[Scalar], slack: float, unit: Affine
) -> Program:
    """Return the program in the free scalars, with all other terms as multiples of `unit`."""
    values = Values(program, solution, [affine for affine, _ in program.expressions()], slack)
    algebra = Algebra()
    images: dict[Symbol, Affine] = {scalar: Affine.of(scalar) for scalar in free}

    def image(affine: Affine) -> Affine:
        moving = [images[symbol] * c for symbol, c in affine.terms.items() if symbol in images]
        given = values.of(affine, without=images)[0]
        if unit.count and math.isfinite(given):
            return total([Affine(affine.constant), unit * (given - affine.constant), *moving])
        return total([Affine(given), *moving])

    for symbol in program.symbols:
        if any(inner in images for arg in symbol.args for inner in arg.terms):
            algebra.where = symbol.name
            arguments = list(map(image, symbol.args))
            if isinstance(symbol, Eigenvalue):
                for place in np.flatnonzero(symbol.on_diagonal):
                    arguments[place] += slack * values.of(symbol.args[place], without=images)[1]
            images[symbol] = symbol.rebuilt(algebra, *arguments)
    objective = algebra.with_rates(image(program.objective))
    rows = []
    for row in program.rows:
        if not images.keys().isdisjoint(row.body.terms):
            body = image(row.body)
            if not math.isfinite(body.constant):
                raise ArithmeticError
            room = slack * values.of(row.body, without=images)[1]
            widened = Row(body, row.name, row.lower - room, row.upper + room)
            rows.append(_in_even_units(widened, algebra))
    return Program(
        bounds={scalar: program.bounds[scalar] for scalar in free},
        rows=tuple(rows),
        objective=objective if math.isfinite(objective.constant) else objective.without_constant(),
        objective_name=program.objective_name,
        positive=tuple(algebra.positive),
        written=tuple(algebra.made),
    )


def _in_even_units(row: Row, algebra: Algebra) -> Row:
    """Scale a matrix inequality M >= 0 to D M D with a diagonal of about 1.

    Return any other constraint unchanged.
    """
    push = push_of(row)
    margin = (row.body - (row.lower if push == UP else row.upper)) * push if push else Affine()
    functions = [s for s in margin.terms if not isinstance(s, Scalar)]
    if len(functions) != 1 or not isinstance(least := functions[0], Eigenvalue):
        return row
    if margin.terms[least] < 0:
        return row
    shift = margin.without({least}) / margin.terms[least]
    pairs = list(zip(least.args, least.on_diagonal, strict=True))
    diagonal = [entry + shift for entry, is_on in pairs if is_on]
    scale = np.sqrt(_diagonal_sizes(diagonal))
    # An entry's real and imaginary parts are listed apart, and 1 + 1j gives both the same divisor.
    divisors = entries_of(np.outer(scale, scale) * (1 + 1j)).tolist()
    entries = [(entry + shift if is_on else entry) for entry, is_on in pairs]
    scaled = tuple(entry / divisor for entry, divisor in zip(entries, divisors, strict=True))
    algebra.where = row.name
    return Row(algebra.atom(Eigenvalue, scaled), row.name)


def _diagonal_sizes(diagonal: list[Affine]) -> list[float]:
    """Return each entry's likely size. A scalar counts as large as the numbers beside it."""
    beside: dict[Symbol, list[float]] = defaultdict(list)
    for entry in (entry for entry in diagonal if entry.constant):
        for scalar, coefficient in entry.terms.items():
            beside[scalar].append(abs(entry.constant / coefficient))
    units = {scalar: max(sizes) for scalar, sizes in beside.items()}
    sizes = [
        abs(entry.constant) + sum(abs(c) * units.get(s, 1.0) for s, c in entry.terms.items())
        for entry in diagonal
    ]
    return [size or 1.0 for size in sizes]
