"""Give a model's scalar variables their best values beside given covariances."""

import math
from dataclasses import replace
from typing import Any

from pyomo_miso.reading.algebra import Affine, Algebra, Symbol, total
from pyomo_miso.reading.form import Form, Row, Solution
from pyomo_miso.reading.general import general
from pyomo_miso.reading.judge import Values, atom_value, judge
from pyomo_miso.reading.links.model import LinkModel
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.report import Model
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.solve import solve

_GAP = Gap(relative=1e-8)
_MOST_NODES = 2000
_MOST_CHOICES = 1024
"""Choices of the binary variables. If all that depends on them is linear, a few are enough."""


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
    if switched := _tied_to_binaries(form, free):
        solution, unset = complete(problem, solution, [*given, *switched], tolerance)
        settled_apart = [s for s in form.scalars if s not in switched]
        solution, also_unset = _with_switches(problem, solution, settled_apart, tolerance)
        return solution, unset + also_unset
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


def _tied_to_binaries(form: Form, free: list[int]) -> set[int]:
    """Return the free binary variables, and the free scalars whose best values depend on them."""
    tied = {s for s in free if form.scalars[s].binary}
    if not tied:
        return tied
    parts = [row.body for row in form.rows] + [Affine(0.0, {s: 1.0}) for s in form.objective.terms]
    groups = [form.algebra.under([part]).intersection(free) for part in parts]
    while further := set().union(*(group - tied for group in groups if group & tied)):
        tied |= further
    return tied


def _with_switches(
    problem: Model, solution: Solution, given: list[int], tolerance: float
) -> tuple[Solution, list[int]]:
    """Complete the point for each choice of the binary variables that could be the best."""
    from pyomo_miso.study.switches import Switches  # SciPy's optimisers are slow to import

    form = problem.form
    free = [s for s in form.scalars if s not in given]
    switches = Switches(form, solution, free, tolerance)
    switched_rows = form.rows_holding(free)
    best, best_value = None, -math.inf
    for _ in range(_MOST_CHOICES + 1):
        chosen = switches.propose(best_value)
        if chosen is None:
            return (solution, free) if best is None else (best, [])
        start = Solution(solution.factors, solution.scalars | chosen)
        completed, unset = complete(problem, start, [*given, *chosen], tolerance)
        value, violations, _ = judge(form, completed, tolerance)
        if unset or not switched_rows.isdisjoint(violations):
            continue
        if switches.all_worthless:
            return completed, []
        if math.isnan(value):
            value = -math.inf
        if best is None or value > best_value:
            best, best_value = completed, value
    first = next(form.algebra.symbols[s].name for s in free if form.scalars[s].binary)
    raise ModelError(
        f"The best values of the binary variables, such as '{first}', are not settled after "
        f"{_MOST_CHOICES} choices. Fix them at the values that go with your precoder."
    )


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
