"""Check a certificate's claim again, on the numbers of the problem that the user gives.

A problem is not continuous in its numbers, so it proves nothing that two agree to many digits.
"""

from dataclasses import fields, is_dataclass

import numpy as np

from .archive import Certificate
from .bound import check_bound
from .comparison import compare
from .designed import bound as designed_bound
from .designed import comparison as designed_comparison
from .designed import format5
from .designed import pairing as designed_pairing
from .designed import problem as designed_problem
from .pairing import moved_solution, rearranged
from .problem import Problem, check_assumptions
from .solution import Solution, check_solution
from .verdict import Different


def check_against(
    certificate: Certificate | format5.Certificate, given: Problem | designed_problem.Problem
) -> tuple[Solution | designed_problem.Point | None, str]:
    """Raise Different or Rejected unless a claim that holds for its own problem holds for `given`.

    Returns the stored point as one of the given problem, and a caveat on it.
    """
    if isinstance(certificate, Certificate) and isinstance(given, Problem):
        return _check_against_links(certificate, given)
    if not isinstance(certificate, Certificate) and not isinstance(given, Problem):
        return _check_against_design(certificate, given), ""
    raise Different("only one of the two has a surface, switches or the single beams of multicast")


def _check_against_links(certificate: Certificate, given: Problem) -> tuple[Solution | None, str]:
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


def _check_against_design(
    certificate: format5.Certificate, given: designed_problem.Problem
) -> designed_problem.Point | None:
    designed_problem.check_assumptions(given)
    pairing = designed_comparison.compare(certificate.problem, given)
    problem = designed_pairing.rearranged(given, pairing)
    point = designed_pairing.moved_point(certificate.solution, pairing)
    designed_problem.check_point(given, point, given.sense * certificate.value)
    if not _identical(problem, certificate.problem):
        search = designed_pairing.moved_search(certificate.search, problem, pairing)
        designed_bound.check_bound(problem, search, given.sense * certificate.bound)
    return point


def _identical(one: object, other: object) -> bool:
    """Whether two problems agree in every entry, so that one check of the tree serves both."""
    if is_dataclass(one):
        return all(_identical(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_identical, one, other))
    return np.array_equal(np.asarray(one), np.asarray(other))
