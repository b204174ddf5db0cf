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
    size = sizes[OBJECTIVE] + _sensitivity(problem, variables)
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
    exact = problem.variables.binary | (problem.variables.floor == problem.variables.top)
    exact[: problem.links] = False
    constant = _folded_constants(problem, variables, exact)

    worth = times(rows.values, problem.variables.functions.value(variables))
    need(np.isfinite(worth), "a utility has no value at the solution")
    terms = np.hstack([constant[:, None], worth, rows.arguments * variables * ~exact])

    amounts = _amounts(problem, solution)
    pairs = zip(problem.covariances, solution.beams, strict=True)
    unnulled = np.concatenate([own.strength * (abs(beams) ** 2).sum() for own, beams in pairs])
    _, _, linear = problem.by_form(amounts)
    _, _, linear_size = problem.by_form(abs(amounts) + NULL_DEPTH * unnulled)
    return linear + terms.sum(1), linear_size + abs(terms).sum(1)


def _folded_constants(problem: Problem, variables: Array, exact: Array) -> Array:
    """Return each row's constant plus its terms in the `exact` variables, summed as fractions."""
    rows = problem.rows
    constants = rows.constant.copy()
    _, _, covariance_terms = problem.by_form(np.ones(len(problem.term_form)))
    has_more = (covariance_terms > 0) | rows.values.any(1) | rows.arguments[:, ~exact].any(1)
    for r in np.flatnonzero(rows.arguments[:, exact].any(1)):
        terms = [Fraction(rows.constant[r])]
        for v in np.flatnonzero(exact & (rows.arguments[r] != 0)):
            terms.append(Fraction(rows.arguments[r, v]) * Fraction(variables[v]))
        constants[r] = float(sum(terms))
        # A row of such variables alone holds up to the rounding of its data: 0.1 + 0.2 <= 0.3.
        if not has_more[r] and abs(constants[r]) <= 4 * EPS * float(sum(map(abs, terms))):
            constants[r] = 0.0
    return constants


def _sensitivity(problem: Problem, variables: Array) -> float:
    """Return how much the objective moves with a relative change of all the variables.

    It is the size of a logarithm that happens to be near zero.
    """
    slopes = problem.variables.functions.slope(variables)
    slopes[slopes == np.inf] = 0.0
    return float(problem.rows.values[OBJECTIVE] @ (abs(variables) * slopes))
