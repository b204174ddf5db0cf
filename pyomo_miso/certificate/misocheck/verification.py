"""Check a certificate file from start to end, and give a verdict whatever the file holds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike

import numpy as np

from . import format1, format2, format3
from .archive import Certificate, read_arrays
from .bound import check_bound
from .comparison import Different, compare
from .printing import describe
from .problem import Problem
from .rounding import Array
from .solution import Solution, check_solution
from .verdict import Rejected, Verdict, need

FORMATS = {1: format1.read, 2: format2.read, 3: format3.read, 4: format3.read}
CHECKER_FAULT = "the checker itself failed"


Confirm = Callable[[Solution, float, float], str]
"""Says why a solution of the given problem is not worth a value, or returns an empty text.

Its last argument is the bound.
"""


def verify(
    path: str | PathLike[str], against: Problem | None = None, confirm: Confirm | None = None
) -> Verdict:
    """Check the certificate at `path`, and that it is about the problem `against` if given."""
    try:
        arrays = read_arrays(path)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    return verify_arrays(arrays, against, confirm)


def verify_arrays(
    arrays: Mapping[str, Array], against: Problem | None = None, confirm: Confirm | None = None
) -> Verdict:
    """Do the same for the arrays of a file."""
    try:
        with _strict_arithmetic():
            certificate = _read(arrays)
            caveat = _check_claim(certificate)
            problem = describe(certificate.problem)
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


def _read(arrays: Mapping[str, Array]) -> Certificate:
    version = arrays.get("version", np.zeros(0))
    known = version.shape == () and version.dtype.kind in "iu" and int(version) in FORMATS
    need(known, f"this checker knows only the formats 1 to {max(FORMATS)}")
    return FORMATS[int(version)](arrays)


def _check_claim(certificate: Certificate) -> str:
    """Raise Rejected unless the claim holds. Returns what a reader should know of the solution."""
    problem = certificate.problem
    value = problem.sense * certificate.value
    bound = problem.sense * certificate.bound
    caveat = check_solution(problem, certificate.solution, value)
    check_bound(problem, certificate.search, bound)
    need(value <= bound, "the solution beats the claimed bound")
    return caveat


def _difference(certificate: Certificate, given: Problem, confirm: Confirm | None) -> str:
    try:
        solution = compare(certificate.problem, given, certificate.solution)
    except Different as difference:
        if certificate.version == 1:
            return f"{difference} (format 1 can be compared only for a sum rate with no floors)"
        return str(difference)
    return confirm(solution, certificate.value, certificate.bound) if confirm and solution else ""


def _proved(certificate: Certificate) -> str:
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
