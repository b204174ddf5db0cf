"""Check that the stored point is feasible, and worth what the certificate claims."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from .problem import DENOMINATOR, OBJECTIVE, Problem
from .rounding import EPS, Array, times
from .verdict import need

TOLERANCE = 1e-8
"""A row may be missed, and the value may differ, by this part of the size of its terms."""
NULL_DEPTH = 1e-5
"""In the size of a row, a gain counts with at least this part of its strength times the power."""
FAINT_SINR = 1e-6
"""In the size of the value, that rule makes an SINR count as at most this."""


@dataclass(frozen=True)
class Solution:
    beams: list[Array]  # [covariance][antenna, column] V, with Q = V V^H
    scalars: Array


def check_solution(problem: Problem, solution: Solution | None, claimed: float) -> None:
    """Reject the certificate unless its point is feasible and the objective there is `claimed`."""
    if solution is None:
        need(claimed == -np.inf, "a value is claimed without a solution")
        return
    variables = np.append(sinrs(problem, solution), solution.scalars)
    _check_ranges(problem, variables)
    rows, sizes = _rows(problem, solution, variables)
    missed = np.where(problem.rows.equal, abs(rows), -rows)
    for r in np.flatnonzero(problem.constraints):
        need(missed[r] <= TOLERANCE * sizes[r], f"the solution breaks {problem.rows.names[r]!r}")
    value = problem.offset + rows[OBJECTIVE] / rows[DENOMINATOR]
    size = sizes[OBJECTIVE] + _sensitivity(problem, solution, variables)
    size = abs(problem.offset) + size / rows[DENOMINATOR]
    worth = f"the solution is worth {problem.sense * value:.9g}"
    need(abs(value - claimed) <= TOLERANCE * size, worth)


def sinrs(problem: Problem, solution: Solution) -> Array:
    """Return each link's SINR, with the rounding errors of its amplitudes counted against it."""
    levels, _, _ = problem.by_form(_amounts(problem, solution, rounded=1))
    _, signals, _ = problem.by_form(_amounts(problem, solution, rounded=-1))
    sinr = (problem.constant_signal + signals) / (1 + levels[problem.level])
    return np.minimum(sinr, problem.variables.top[: problem.links])


def _amounts(problem: Problem, solution: Solution, rounded: int = 0) -> Array:
    """Return what each term adds to its form, with amplitudes rounded up (1) or down (-1)."""
    amounts = []
    for covariance, beams in zip(problem.covariances, solution.beams, strict=True):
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


def _rows(problem: Problem, solution: Solution, variables: Array) -> tuple[Array, Array]:
    """Return each row's value, and the summed sizes of its terms.

    Binary and fixed variables are folded into the constant first. Otherwise a switched-on row
    with M - M b in it would have the size 2 M, and could be missed by a part of that.
    """
    rows = problem.rows
    exact = _exact(problem)
    worth = times(rows.values, problem.variables.functions.value(variables))
    need(np.isfinite(worth), "a utility has no value at the solution")
    constant = _folded_constants(problem, variables, exact)
    terms = np.hstack([constant[:, None], worth * ~exact, rows.arguments * variables * ~exact])

    amounts = _amounts(problem, solution)
    _, _, linear = problem.by_form(amounts)
    _, _, linear_size = problem.by_form(abs(amounts) + NULL_DEPTH * _unnulled(problem, solution))
    return linear + terms.sum(1), linear_size + abs(terms).sum(1)


def _exact(problem: Problem) -> Array:
    """Return for each variable whether it is a binary or a fixed scalar."""
    exact = problem.variables.binary | (problem.variables.floor == problem.variables.top)
    exact[: problem.links] = False
    return exact


def _folded_constants(problem: Problem, variables: Array, exact: Array) -> Array:
    """Return each row's constant plus its terms in the `exact` variables, summed as fractions."""
    rows = problem.rows
    constants = rows.constant.copy()
    _, _, covariance_terms = problem.by_form(np.ones(len(problem.term_form)))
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


def _sensitivity(problem: Problem, solution: Solution, variables: Array) -> float:
    """Return how much the objective moves with a relative change of all the inexact variables.

    It is the size of a logarithm that happens to be near zero, and of a signal that is nulled.
    """
    _, unnulled, _ = problem.by_form(_unnulled(problem, solution))
    sizes = abs(variables)
    sizes[: problem.links] += np.minimum(NULL_DEPTH * unnulled, FAINT_SINR)
    slopes = problem.variables.functions.slope(sizes)
    slopes[(slopes == np.inf) | _exact(problem)] = 0.0
    return float(problem.rows.values[OBJECTIVE] @ (sizes * slopes))


def _unnulled(problem: Problem, solution: Solution) -> Array:
    """Return the size that each term could have with the same power."""
    pairs = zip(problem.covariances, solution.beams, strict=True)
    return np.concatenate([own.strength * (abs(beams) ** 2).sum() for own, beams in pairs])
