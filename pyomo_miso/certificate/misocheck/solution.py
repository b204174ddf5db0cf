"""Check that the stored point is feasible, and worth what the certificate claims."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .problem import DENOMINATOR, OBJECTIVE, Problem, Rows
from .residuals import residuals_up
from .rounding import EPS, Array, times
from .sizes import need_room
from .verdict import need

TOLERANCE = 1e-8
"""A row may be missed, and the value may differ, by this part of the size of its terms."""
LEAK = 1e-13
"""A row without a constant may be a null, which may leak this part of its unnulled size.

In any other row, only the amplitudes may be off by this part of their unnulled sizes.
"""
FAINT_SINR = 1e-14
"""A signal that is nulled may leak too, so an SINR in the value may be off by up to this much."""


@dataclass(frozen=True)
class Solution:
    beams: list[Array]  # [covariance][antenna, column] W, with Q = W W^H
    scalars: Array


class _RowValues(NamedTuple):
    value: Array  # [row]
    tolerance: Array  # [row] by how much it may be missed
    leak: Array  # [row] and by how much more, which the verdict then mentions


def check_solution(problem: Problem, solution: Solution | None, claimed: float) -> str:
    """Reject the certificate unless its point is feasible and the objective there is `claimed`.

    Returns a sentence on the largest leak that the point needs, or an empty text.
    """
    if solution is None:
        need(claimed == -np.inf, "a value is claimed without a solution")
        return ""
    variables = np.append(sinrs(problem, solution), solution.scalars)
    _check_ranges(problem, variables)
    rows, tolerance, leak = _rows(problem, solution, variables)
    missed = np.where(problem.rows.equal, abs(rows), -rows) * problem.constraints
    for r in np.flatnonzero(problem.constraints):
        overdrawn = problem.power_limits[r] and problem.rows.constant[r] < 0
        met = missed[r] <= tolerance[r] + leak[r] and not overdrawn
        need(met, f"the solution breaks {problem.rows.names[r]!r}")

    # The value is compared in the unit of row 0, so it is multiplied by the denominator.
    value = problem.offset + rows[OBJECTIVE] / rows[DENOMINATOR]
    missed[OBJECTIVE] = abs(value - claimed) * rows[DENOMINATOR]
    tolerance[OBJECTIVE] += TOLERANCE * abs(problem.offset) * rows[DENOMINATOR]
    tolerance[OBJECTIVE] += _tolerance_of_functions(problem, solution, variables)
    worth = f"the solution is worth {problem.sense * value:.9g}"
    need(missed[OBJECTIVE] <= tolerance[OBJECTIVE] + leak[OBJECTIVE], worth)
    return largest_leak(problem.rows.names, missed * (missed > tolerance))


def largest_leak(row_names: list[str], leaks: Array) -> str:
    """Nulls that are nearly dependent can make even a faint leak worth much, so it is reported."""
    if not leaks.any():
        return ""
    r = leaks.argmax()
    return (
        f" The solution is off by {leaks[r]:.3g} in {row_names[r]!r}, which counts as a "
        "leak into a null; with no leak at all, the optimum can be worse than its value."
    )


def sinrs(problem: Problem, solution: Solution) -> Array:
    """Return each link's SINR, with the rounding errors of its amplitudes counted against it."""
    levels, _, _ = problem.by_quantity(_amounts(problem, solution, rounded=1))
    _, signals, _ = problem.by_quantity(_amounts(problem, solution, rounded=-1))
    if problem.uplink.size:
        powers = np.array([(abs(beams) ** 2).sum() for beams in solution.beams])
        levels = residuals_up(problem, powers)
    time = problem.time(np.append(np.zeros(problem.links), solution.scalars))
    need(time > 0, "a scalar of the solution is out of its range")
    sinr = (problem.constant_signal + signals) / (time + levels)[problem.level]
    return np.minimum(sinr, problem.variables.top[: problem.links])


def _amounts(problem: Problem, solution: Solution, rounded: int = 0) -> Array:
    """Return what each term adds to its quantity, with amplitudes rounded up (1) or down (-1)."""
    amounts = []
    for covariance, beams in zip(problem.covariances, solution.beams, strict=True):
        need_room(len(covariance.vectors) * beams.shape[1], "its solution")
        error = (covariance.antennas + 2) * EPS * (abs(covariance.vectors) @ abs(beams))
        amplitudes = np.maximum(abs(covariance.vectors @ beams) + rounded * error, 0.0)
        trace = (abs(beams) ** 2).sum()
        amounts.append(covariance.weight * ((amplitudes**2).sum(1) + covariance.is_trace * trace))
    return np.concatenate(amounts)


def _check_ranges(problem: Problem, variables: Array) -> None:
    """A link may miss its floor by the tolerance. A scalar meets its bounds exactly."""
    floor, top = problem.variables.floor, problem.variables.top
    links, scalars = slice(problem.links), slice(problem.links, None)
    need(variables[links] >= floor[links] * (1 - TOLERANCE), "the solution misses a rate floor")
    inside = (floor <= variables) & (variables <= top)
    need(inside[scalars], "a scalar of the solution is out of its range")
    binary = variables[problem.variables.binary]
    need((binary == 0) | (binary == 1), "a binary variable is neither 0 nor 1")


def _rows(problem: Problem, solution: Solution, variables: Array) -> _RowValues:
    """Evaluate the rows. Each one's tolerance follows the summed sizes of its terms.

    Binary and fixed variables are folded into the constant first. Otherwise a switched-on row
    with M - M b in it would have the size 2 M, and could be missed by a part of that.
    """
    rows = problem.rows
    exact = _exact(problem)
    worth = times(rows.values, problem.variables.functions.value(variables))
    worth[:, : problem.links] *= problem.time(variables)[problem.level]
    need(np.isfinite(worth), "a utility has no value at the solution")
    constant = _folded_constants(problem, variables, exact)
    terms = np.hstack([constant[:, None], worth * ~exact, rows.arguments * variables * ~exact])

    amounts = _amounts(problem, solution)
    _, _, linear = problem.by_quantity(amounts)
    _, _, linear_size = problem.by_quantity(abs(amounts))
    _, _, blur = problem.by_quantity(abs(_amounts(problem, solution, rounded=1) - amounts))
    rounding = 2 * blur + _rounding_of_switches(rows, variables * exact)
    _, _, unnulled = problem.by_quantity(_unnulled(problem, solution))
    may_be_null = (constant == 0) | ~problem.constraints
    leak = LEAK * np.where(may_be_null, unnulled, np.sqrt(unnulled) * np.sqrt(linear_size))
    return _RowValues(
        value=linear + terms.sum(1),
        tolerance=TOLERANCE * (linear_size + abs(terms).sum(1)) + rounding,
        leak=leak,
    )


def _rounding_of_switches(rows: Rows, exact_values: Array) -> Array:
    """Return by how much a folded constant can differ from its sum in floating point.

    Two terms that nearly cancel have an exact sum, so M - M b gets no allowance here.
    """
    terms = abs(np.column_stack([rows.constant, rows.arguments * exact_values]))
    further_terms = np.maximum(np.count_nonzero(terms, axis=1) - 2, 0)
    return further_terms * EPS * terms.sum(1)


def _exact(problem: Problem) -> Array:
    """Return for each variable whether it is a binary or a fixed scalar."""
    exact = problem.variables.binary | (problem.variables.floor == problem.variables.top)
    exact[: problem.links] = False
    return exact


def _folded_constants(problem: Problem, variables: Array, exact: Array) -> Array:
    """Return each row's constant plus its terms in the `exact` variables, summed as fractions."""
    rows = problem.rows
    constants = rows.constant.copy()
    _, _, covariance_terms = problem.by_quantity(np.ones(len(problem.term_quantity)))
    present = (rows.values != 0) | (rows.arguments != 0)
    has_more = (covariance_terms > 0) | present[:, ~exact].any(1)
    worth = problem.variables.functions.value(variables)
    for r in np.flatnonzero(present[:, exact].any(1)):
        terms = [Fraction(rows.constant[r])]
        for v in np.flatnonzero(exact & present[r]):
            terms.append(Fraction(rows.arguments[r, v]) * Fraction(variables[v]))
            if rows.values[r, v]:
                terms.append(Fraction(rows.values[r, v]) * Fraction(worth[v]))
        constants[r] = float(sum(terms))
        # A row of such variables alone holds up to the rounding of its data: 0.1 + 0.2 <= 0.3.
        least_term = min((abs(term) for term in terms if term), default=0)
        if not has_more[r] and abs(constants[r]) <= TOLERANCE * least_term:
            constants[r] = 0.0
    return constants


def _tolerance_of_functions(problem: Problem, solution: Solution, variables: Array) -> float:
    """Return how much row 0 moves if each inexact variable moves by its own tolerance.

    That matters for a logarithm that happens to be near zero, and for a signal that is nulled.
    """
    _, unnulled, _ = problem.by_quantity(_unnulled(problem, solution))
    moves = TOLERANCE * abs(variables)
    moves[: problem.links] += np.minimum(LEAK * unnulled, FAINT_SINR)
    slopes = problem.variables.functions.slope(moves / TOLERANCE)  # at the variable, but not at 0
    slopes[(slopes == np.inf) | _exact(problem)] = 0.0
    return float(problem.rows.values[OBJECTIVE] @ (moves * slopes))


def _unnulled(problem: Problem, solution: Solution) -> Array:
    """Return the size that each term could have with the same power."""
    pairs = zip(problem.covariances, solution.beams, strict=True)
    return np.concatenate([own.strength * (abs(beams) ** 2).sum() for own, beams in pairs])
