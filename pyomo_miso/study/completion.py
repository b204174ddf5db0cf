"""Give a model's scalar variables their best values beside given covariances."""

import math
from typing import Any

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.general import general
from pyomo_miso.reading.judge import Values, judge
from pyomo_miso.reading.links.model import LinkModel
from pyomo_miso.reading.program import Program, Row, Solution
from pyomo_miso.reading.reader import Model
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.symbols import Scalar, Symbol, symbols_under
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.solve import solve

_GAP = Gap(relative=1e-8)
_MOST_NODES = 2000
_MOST_CHOICES = 1024
"""Choices of the binary variables. If all that depends on them is linear, a few are enough."""


def complete(
    problem: Model, solution: Solution, given: list[Scalar], tolerance: float
) -> tuple[Solution, list[Scalar]]:
    """Keep the covariances and the scalars in `given`. Also returns those that found no values."""
    program = problem.program
    free = [s for s in program.bounds if s not in given]
    if all(s.variable is None and not s.binary for s in free):
        return solution, []
    if isinstance(problem, LinkModel) and (settled := problem.with_best_scalars(solution, given)):
        if not judge(program, settled, tolerance).violations:
            return settled, []
    if switched := _tied_to_binaries(program, free):
        solution, unset = complete(problem, solution, [*given, *switched], tolerance)
        settled_apart = [s for s in program.bounds if s not in switched]
        solution, also_unset = _with_switches(problem, solution, settled_apart, tolerance)
        return solution, unset + also_unset
    values = Values(program, solution, [program.objective, *(row.body for row in program.rows)])
    for slack in (0.0, tolerance / 2):
        try:
            smooth = general(_remaining(program, values, free, slack))
        except (ValueError, ArithmeticError) as error:  # the given point is outside a domain
            if isinstance(error, ModelError) and slack:
                raise
            continue
        result: Result[Any] = solve(smooth.structure, Settings(gap=_GAP, node_limit=_MOST_NODES))
        if point := result.point:
            found = smooth.solution(point).scalars
            return Solution(solution.factors, solution.scalars | found), []
    return solution, free


def _tied_to_binaries(program: Program, free: list[Scalar]) -> set[Scalar]:
    """Return the free binary variables, and the free scalars whose best values depend on them."""
    tied = {s for s in free if s.binary}
    if not tied:
        return tied
    parts = [row.body for row in program.rows] + [
        Affine(0.0, {s: 1.0}) for s in program.objective.terms
    ]
    groups = [set(free).intersection(symbols_under([part])) for part in parts]
    while further := set().union(*(group - tied for group in groups if group & tied)):
        tied |= further
    return tied


def _with_switches(
    problem: Model, solution: Solution, given: list[Scalar], tolerance: float
) -> tuple[Solution, list[Scalar]]:
    """Complete the point for each choice of the binary variables that could be the best."""
    from pyomo_miso.study.switches import Switches  # SciPy's optimisers are slow to import

    program = problem.program
    free = [s for s in program.bounds if s not in given]
    switches = Switches(program, solution, free, tolerance)
    switched_rows = program.rows_holding(free)
    best, best_value = None, -math.inf
    for _ in range(_MOST_CHOICES + 1):
        chosen = switches.propose(best_value)
        if chosen is None:
            return (solution, free) if best is None else (best, [])
        start = Solution(solution.factors, solution.scalars | chosen)
        completed, unset = complete(problem, start, [*given, *chosen], tolerance)
        value, violations, _ = judge(program, completed, tolerance)
        if unset or not switched_rows.isdisjoint(violations):
            continue
        if switches.all_worthless:
            return completed, []
        if math.isnan(value):
            value = -math.inf
        if best is None or value > best_value:
            best, best_value = completed, value
    first = next(s.name for s in free if s.binary)
    raise ModelError(
        f"The best values of the binary variables, such as '{first}', are not settled after "
        f"{_MOST_CHOICES} choices. Fix them at the values that go with your precoder."
    )


def _remaining(program: Program, values: Values, free: list[Scalar], slack: float) -> Program:
    """Return the program in the free scalars, with all else at its values.

    Each row is widened by `slack` times the size of its other terms.
    """
    algebra = Algebra()
    images: dict[Symbol, Affine] = {scalar: Affine.of(scalar) for scalar in free}

    def image(affine: Affine) -> Affine:
        moving = [images[symbol] * c for symbol, c in affine.terms.items() if symbol in images]
        return total([Affine(values.of(affine, without=images)[0]), *moving])

    for symbol in program.symbols:
        if any(inner in images for arg in symbol.args for inner in arg.terms):
            algebra.where = symbol.name
            images[symbol] = symbol.rebuilt(algebra, *map(image, symbol.args))
    objective = algebra.with_rates(image(program.objective))
    rows = []
    for row in program.rows:
        if not images.keys().isdisjoint(row.body.terms):
            body = image(row.body)
            if not math.isfinite(body.constant):
                raise ArithmeticError
            room = slack * values.of(row.body, without=images)[1]
            rows.append(Row(body, row.name, row.lower - room, row.upper + room))
    return Program(
        bounds={scalar: program.bounds[scalar] for scalar in free},
        rows=tuple(rows),
        objective=objective if math.isfinite(objective.constant) else objective.without_constant(),
        objective_name=program.objective_name,
        positive=tuple(algebra.positive),
    )
