"""Give a model's scalar variables their best values beside given covariances."""

import math
from collections.abc import Iterable
from typing import Any

from pyomo_miso.analysis.remainder import best_multipliers, remainders
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.forms.base import Reading
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import Scalar, symbols_under
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.run import Settings
from pyomo_miso.solving.log import LOGGER

_THOROUGH = Settings(gap=Gap(relative=1e-8), node_limit=2000)
_SHORT = Settings(gap=Gap(relative=1e-6), node_limit=100)
"""Where points are polished, further nodes would mostly just lower the bound."""
_NEAR = 1e-4
"""Values count as the best if the bound is within this part of the objective's terms."""
_MOST_CHOICES = 1024
"""Choices of the binary variables. If all that depends on them is linear, a few are enough."""


def complete(
    reading: Reading[Any], solution: Solution, given: list[Scalar], tolerance: float
) -> tuple[Solution, list[Scalar]]:
    """Keep the covariances and the scalars in `given`. Also returns those that found no values."""
    program = reading.program
    free = [s for s in program.bounds if s not in given]
    if all(s.variable is None and not s.binary for s in free):
        return solution, []
    if settled := reading.with_best_scalars(solution, given):
        if not judge(program, settled, tolerance).violations:
            return settled, []
    if switched := _tied_to_binaries(program, free):
        solution, unset = complete(reading, solution, [*given, *switched], tolerance)
        settled_apart = [s for s in program.bounds if s not in switched]
        solution, also_unset = _with_switches(reading, solution, settled_apart, tolerance)
        return solution, unset + also_unset
    if multipliers := best_multipliers(program, solution, free):
        solution = Solution(solution.factors, solution.scalars | multipliers)
        return complete(reading, solution, [*given, *multipliers], tolerance)
    for slack in (0.0, tolerance / 2):
        try:
            if found := _best_scalars(remainders(program, solution, free, slack), tolerance):
                return Solution(solution.factors, solution.scalars | found), []
        except (ValueError, ArithmeticError) as error:  # the given point is outside a domain
            if isinstance(error, ModelError) and slack:
                raise
    return solution, free


def _best_scalars(readings: Iterable[Reading[Any]], tolerance: float) -> dict[Scalar, float] | None:
    """Search one reading after the other until the gap is closed, and warn if it stays open."""
    best, best_value, bound = None, -math.inf, math.inf
    for reading in readings:
        settings = _SHORT if reading.polishes_points else _THOROUGH
        result = reading.solve(settings)
        bound = min(bound, result.bound)
        if result.point is not None:
            point = reading.solution(result.point)
            value, violations, size = judge(reading.program, point, max(tolerance, TOLERANCE))
            value = -math.inf if violations else value
            if best is None or value > best_value:
                best, best_value = point.scalars, value
            if not bound - value > _NEAR * size:
                return best
        if bound == -math.inf:
            return best
    if best and best_value > -math.inf:
        LOGGER.warning(
            f"Other values of variables such as '{next(iter(best)).name}' may make the precoder "
            f"better by up to {bound - best_value:.3g}. Fix them if you know the best ones."
        )
    return best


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
    reading: Reading[Any], solution: Solution, given: list[Scalar], tolerance: float
) -> tuple[Solution, list[Scalar]]:
    """Complete the point for each choice of the binary variables that could be the best."""
    from pyomo_miso.analysis.switches import UntriedSwitches  # SciPy's optimisers load slowly

    program = reading.program
    free = [s for s in program.bounds if s not in given]
    switches = UntriedSwitches(program, solution, free, tolerance)
    switched_rows = program.rows_holding(free)
    best, best_value = None, -math.inf
    for _ in range(_MOST_CHOICES + 1):
        chosen = switches.propose(best_value)
        if chosen is None:
            return (solution, free) if best is None else (best, [])
        start = Solution(solution.factors, solution.scalars | chosen)
        completed, unset = complete(reading, start, [*given, *chosen], tolerance)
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
