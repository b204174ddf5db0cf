"""Check a certificate's claim again, on the numbers of the problem that the user gives.

A problem is not continuous in its numbers, so it proves nothing that two agree to many digits.
Each function raises Different or Rejected unless a claim that holds for its own problem holds for
the given one. It returns the stored point as one of the given problem, and a caveat on it.
"""

from dataclasses import fields, is_dataclass

import numpy as np

from .archive import Certificate
from .bound import check_bound
from .comparison import compare
from .designed import bound as designed_bound
from .designed import comparison as designed_comparison
from .designed import format8
from .designed import pairing as designed_pairing
from .designed import problem as designed_problem
from .designed import solution as designed_solution
from .mimo import bound as mimo_bound
from .mimo import comparison as mimo_comparison
from .mimo import format7
from .mimo import pairing as mimo_pairing
from .mimo import problem as mimo_problem
from .mimo import solution as mimo_solution
from .pairing import moved_solution, rearranged
from .problem import Problem, check_assumptions
from .rounding import Array
from .solution import Solution, check_solution


def against_links(certificate: Certificate, given: Problem) -> tuple[Solution | None, str]:
    stored = certificate.problem
    check_assumptions(given)
    pairing = compare(stored, given)
    problem = rearranged(given, stored, pairing)
    solution = moved_solution(certificate.solution, given, stored, pairing)
    caveat = check_solution(given, solution, given.sense * certificate.value)
    if not _identical(problem, stored):
        search = certificate.scaled_search(pairing.factors)
        check_bound(problem, search, given.sense * certificate.bound)
    return solution, caveat


def against_design(
    certificate: format8.Certificate, given: designed_problem.Problem
) -> tuple[designed_solution.Point | None, str]:
    designed_problem.check_assumptions(given)
    pairing = designed_comparison.compare(certificate.problem, given, certificate.may_lack_limits)
    problem = designed_pairing.rearranged(given, pairing)
    point = designed_pairing.moved_point(certificate.solution, given, pairing)
    designed_solution.check_point(given, point, given.sense * certificate.value)
    if not _identical(problem, certificate.problem):
        search = designed_pairing.moved_search(certificate.search, problem, pairing)
        designed_bound.check_bound(problem, search, given.sense * certificate.bound)
    if len(problem.rows.limit) == len(given.rows.limit):
        return point, ""
    return point, " Its bound does without some of your limits on the power."


def against_mimo(
    certificate: format7.Certificate, given: mimo_problem.Problem
) -> tuple[Array | None, str]:
    mimo_problem.check_assumptions(given)
    pairing = mimo_comparison.compare(certificate.problem, given)
    problem = mimo_pairing.rearranged(given, pairing)
    point = mimo_pairing.moved_point(certificate.solution, pairing)
    caveat = mimo_solution.check_point(given, point, given.sense * certificate.value)
    if not _identical(problem, certificate.problem):
        search = mimo_pairing.moved_search(certificate.search, pairing)
        mimo_bound.check_bound(problem, search, given.sense * certificate.bound)
    return point, caveat


def _identical(one: object, other: object) -> bool:
    """Whether two problems agree in every entry, so that one check of the tree serves both."""
    if is_dataclass(one):
        return all(_identical(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_identical, one, other))
    return np.array_equal(np.asarray(one), np.asarray(other))
