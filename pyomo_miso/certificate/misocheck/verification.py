"""Check a certificate file from start to end, and give a verdict whatever the file holds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import Any

import numpy as np

from . import format1, format2, format3
from .archive import Certificate, read_arrays
from .bound import check_bound
from .comparison import Different, compare
from .designed import bound as designed_bound
from .designed import comparison as designed_comparison
from .designed import format5
from .designed import printing as designed_printing
from .designed import problem as designed_problem
from .printing import describe
from .problem import Problem
from .rounding import Array
from .solution import check_solution
from .verdict import Rejected, Verdict, need

AnyCertificate = Certificate | format5.Certificate
AnyProblem = Problem | designed_problem.Problem
FORMATS: dict[int, Callable[[Mapping[str, Array]], AnyCertificate]] = {
    1: format1.read,
    2: format2.read,
    3: format3.read,
    4: format3.read,
    5: format5.read,
}
CHECKER_FAULT = "the checker itself failed"


Confirm = Callable[[Any, float, float], str]
"""Says why a solution of the given problem is not worth a value, or returns an empty text.

Its last argument is the bound.
"""


def verify(
    path: str | PathLike[str], against: AnyProblem | None = None, confirm: Confirm | None = None
) -> Verdict:
    """Check the certificate at `path`, and that it is about the problem `against` if given."""
    try:
        arrays = read_arrays(path)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    return verify_arrays(arrays, against, confirm)


def verify_arrays(
    arrays: Mapping[str, Array], against: AnyProblem | None = None, confirm: Confirm | None = None
) -> Verdict:
    """Do the same for the arrays of a file."""
    try:
        with _strict_arithmetic():
            certificate = _read(arrays)
            caveat = _check_claim(certificate)
            problem = _described(certificate.problem)
            problem += f"\nSHA-256 of the problem: {certificate.digest}\n"
            difference = "" if against is None else _difference(certificate, against, confirm)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    if difference:
        message = f"the certificate is about another problem, which is printed above: {difference}."
        return Verdict(False, message, problem)
    message = _proved(certificate) + caveat
    if against is not None:
        message += " It is about the problem that you gave."
    return Verdict(True, message, problem, certificate.value, certificate.bound)


def check_arrays(arrays: Mapping[str, Array]) -> None:
    """Raise Rejected unless these arrays of a certificate prove their claim."""
    with _strict_arithmetic():
        _check_claim(_read(arrays))


@contextmanager
def _strict_arithmetic() -> Iterator[None]:
    """Raise floating-point errors, and turn every failure into a rejection."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except Rejected:
        raise
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
        raise Rejected(f"its numbers are too extreme to compute with ({error})") from None
    except MemoryError:
        raise Rejected("it is too large for this machine's memory") from None
    except Exception as error:
        raise Rejected(f"{CHECKER_FAULT} with {error!r}; please report this file") from error


def _read(arrays: Mapping[str, Array]) -> AnyCertificate:
    version = arrays.get("version", np.zeros(0))
    known = version.shape == () and version.dtype.kind in "iu" and int(version) in FORMATS
    need(known, f"this checker knows only the formats 1 to {max(FORMATS)}")
    return FORMATS[int(version)](arrays)


def _check_claim(certificate: AnyCertificate) -> str:
    """Raise Rejected unless the claim holds. Returns what a reader should know of the solution."""
    value = certificate.problem.sense * certificate.value
    bound = certificate.problem.sense * certificate.bound
    caveat = ""
    if isinstance(certificate, Certificate):
        caveat = check_solution(certificate.problem, certificate.solution, value)
        check_bound(certificate.problem, certificate.search, bound)
    else:
        designed_problem.check_point(certificate.problem, certificate.solution, value)
        designed_bound.check_bound(certificate.problem, certificate.search, bound)
    need(value <= bound, "the solution beats the claimed bound")
    return caveat


def _described(problem: AnyProblem) -> str:
    return (
        describe(problem) if isinstance(problem, Problem) else designed_printing.describe(problem)
    )


def _difference(certificate: AnyCertificate, given: AnyProblem, confirm: Confirm | None) -> str:
    solution: object
    try:
        if isinstance(certificate, Certificate) and isinstance(given, Problem):
            solution = compare(certificate.problem, given, certificate.solution)
        elif not isinstance(certificate, Certificate) and not isinstance(given, Problem):
            solution = designed_comparison.compare(certificate.problem, given, certificate.solution)
        else:
            return "only one of the two has a surface, switches or the single beams of multicast"
    except Different as difference:
        if isinstance(certificate, Certificate) and certificate.version == 1:
            return f"{difference} (format 1 can be compared only for a sum rate with no floors)"
        return str(difference)
    return confirm(solution, certificate.value, certificate.bound) if confirm and solution else ""


def _proved(certificate: AnyCertificate) -> str:
    value, bound = certificate.value, certificate.bound
    found = f"the solution is feasible and worth {value:.9g}"
    if certificate.solution is None:
        found = "no solution"
    if certificate.problem.sense * bound == np.inf:
        return f"{found}; no bound is claimed."
    claim = f"no feasible point beats {bound:.9g} (gap {abs(bound - value):.3g})"
    if certificate.problem.sense * bound == -np.inf:
        claim = "the problem is infeasible"
    leaves = sum(entry.axis < 0 for entry in certificate.search.entries)
    return f"{found}; {claim}. The proof has {leaves} leaves."
