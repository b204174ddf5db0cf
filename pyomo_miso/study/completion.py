"""Give a model's scalar variables their best values beside given covariances."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.reading.algebra import Affine, Algebra, Symbol, total
from pyomo_miso.reading.form import Form, Row, Solution
from pyomo_miso.reading.general import general
from pyomo_miso.reading.judge import Values, atom_value, judge
from pyomo_miso.reading.links.model import LinkModel
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.report import Model
from pyomo_miso.search.gaps import Gap
from pyomo_miso.solve import Result, Settings, solve

_GAP = Gap(relative=1e-8)
_MOST_NODES = 2000


def complete(
    problem: Model, solution: Solution, given: list[int], tolerance: float
) -> tuple[Solution, list[int]]:
    """Keep the covariances and the scalars in `given`. Also returns those that found no values."""
    form = problem.form
    free = [s for s in form.scalars if s not in given]
    if all(form.scalars[s].variable is None for s in free):
        return solution, []
    if isinstance(problem, LinkModel) and (settled := problem.with_scalars(solution, given)):
        if not judge(form, settled, tolerance).violations:
            return settled, []
    if binary := [s for s in free if form.scalars[s].binary]:
        return _with_switches(problem, solution, given, binary, tolerance)
    values = Values(form, solution, [form.objective, *(row.body for row in form.rows)])
    for slack in (0.0, tolerance / 2):
        try:
            rest, symbols = _remaining(form, values, free, slack)
            smooth = general(rest)
        except (ValueError, ArithmeticError) as error:  # the given point is outside a domain
            if isinstance(error, ModelError) and slack:
                raise
            continue
        result: Result[Any] = solve(smooth.structure, Settings(gap=_GAP, node_limit=_MOST_NODES))
        if point := result.point:
            found = smooth.solution(point).scalars
            return Solution(
                solution.factors, solution.scalars | {s: found[symbols[s]] for s in free}
            ), []
    return solution, free


def _with_switches(
    problem: Model, solution: Solution, given: list[int], binary: list[int], tolerance: float
) -> tuple[Solution, list[int]]:
    """Choose the binary variables by their linear rows and costs, and then the other scalars."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    form = problem.form
    free = [s for s in form.scalars if s not in given]
    table, least = _switched_rows(form, solution, free, tolerance / 2)
    found = milp(
        [-form.objective.terms.get(s, 0.0) * (s in binary) for s in free],
        integrality=np.isin(free, binary),
        constraints=LinearConstraint(table, lb=least),
        bounds=Bounds(*np.array([form.scalars[s][1:3] for s in free]).T),
    )
    if not found.success:
        return solution, free
    chosen = {s: float(round(x)) for s, x in zip(free, found.x, strict=True) if s in binary}
    return complete(
        problem, Solution(solution.factors, solution.scalars | chosen), given + binary, tolerance
    )


def _switched_rows(
    form: Form, solution: Solution, free: list[int], tolerance: float
) -> tuple[Array, Array]:
    """Return the rows that hold free binary variables, as table @ free >= least.

    Each is measured with its switches at their worst, and a big M is cut to what the row then
    lacks. Otherwise the tolerance of the integer solver would be a part of M.
    """
    is_binary = np.array([form.scalars[s].binary for s in free])
    coefficients, unrelieved = [], []
    for row in form.rows:
        terms = np.array([row.body.terms.get(s, 0.0) for s in free])
        for sign, limit in ((1, row.lower), (-1, row.upper)):
            if math.isfinite(limit) and terms[is_binary].any():
                binding = np.array(free)[is_binary & (sign * terms < 0)].tolist()
                switched_on = [summand for s in binding for summand in row.body.coefficients(s)]
                worst = total([row.body, *map(Affine, [-limit, *switched_on])])
                coefficients.append(sign * terms)
                unrelieved.append(worst.times(sign))
    values = Values(form, solution, unrelieved)
    table = np.reshape(coefficients, (-1, len(free)))
    least = np.zeros(len(table))
    for r, affine in enumerate(unrelieved):
        value, size = values.of(affine, without=free)
        lacking = -value - tolerance * size
        if not table[r, ~is_binary].any():
            table[r] = table[r].clip(-max(lacking, 0.0), max(lacking, 0.0))
        least[r] = lacking + table[r, is_binary].clip(max=0.0).sum()
    unit = abs(table).max(1, initial=0.0) * 1e-6  # HiGHS's tolerances are absolute
    needed = unit > 0
    return table[needed] / unit[needed, None], least[needed] / unit[needed]


def _remaining(
    form: Form, values: Values, free: list[int], slack: float
) -> tuple[Form, dict[int, int]]:
    """The form with all else at its values, and the free scalars' symbols in it."""
    algebra, images, symbols = Algebra(), dict[int, Affine](), {}
    rest = Form(algebra=algebra, objective_name=form.objective_name)

    def image(affine: Affine) -> Affine:
        moving = {s: c for s, c in affine.terms.items() if s in images}
        return total(
            [
                Affine(values.of(affine, without=moving)[0]),
                *(images[s].times(c) for s, c in moving.items()),
            ]
        )

    for index, symbol in enumerate(form.algebra.symbols):
        algebra.where = symbol.name
        if index in free:
            symbols[index] = len(algebra.symbols)
            rest.scalars[symbols[index]] = form.scalars[index]
            images[index] = algebra.new(symbol)
        elif any(s in images for arg in symbol.args for s in arg.terms):
            images[index] = _rebuilt(algebra, symbol, [image(arg) for arg in symbol.args])
    objective = algebra.with_rates(image(form.objective))
    rest.objective = (
        objective if math.isfinite(objective.constant) else Affine(0.0, objective.terms)
    )
    for row in form.rows:
        if not images.keys().isdisjoint(row.body.terms):
            room = slack * values.of(row.body, without=images)[1]
            if not math.isfinite((body := image(row.body)).constant):
                raise ArithmeticError
            rest.rows.append(Row(body, row.lower - room, row.upper + room, row.name))
    return rest, symbols


def _rebuilt(algebra: Algebra, symbol: Symbol, args: list[Affine]) -> Affine:
    """An atom of new arguments, some of which may have become constant."""
    if symbol.kind == "product":
        return algebra.multiply(*args)
    if symbol.kind == "level":
        level = algebra.new(replace(symbol, args=(Affine(0.0, args[0].terms),)))
        return Affine(args[0].constant, level.terms)
    if not any(arg.terms for arg in args):
        return Affine(atom_value(symbol, [arg.constant for arg in args]))
    return algebra.atom(symbol.kind, *args, exponent=symbol.exponent)
