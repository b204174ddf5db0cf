"""Check a certificate file from start to end, and give a verdict whatever the file holds."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from . import format1, format2, format3, format6
from .against import against_design, against_links, against_mimo
from .archive import Certificate, read_arrays
from .bound import check_bound
from .designed import bound as designed_bound
from .designed import format5, format8
from .designed import printing as designed_printing
from .designed import problem as designed_problem
from .designed import solution as designed_solution
from .mimo import bound as mimo_bound
from .mimo import format7
from .mimo import printing as mimo_printing
from .mimo import problem as mimo_problem
from .mimo import solution as mimo_solution
from .printing import describe
from .problem import Problem
from .rounding import Array
from .solution import check_solution
from .verdict import Different, Rejected, Verdict, need

AnyCertificate = Certificate | format8.Certificate | format7.Certificate
AnyProblem = Problem | designed_problem.Problem | mimo_problem.Problem
FORMATS = {
    1: format1,
    2: format2,
    3: format3,
    4: format3,
    5: format5,
    6: format6,
    7: format7,
    8: format8,
}
"""For each version, the module that has its `FIELDS` and can `read` them."""
CHECKER_FAULT = "the checker itself failed"


class _Form(NamedTuple):
    """The steps of a check, for one class of problems."""

    subject: str
    check_point: Callable[[Any, Any, float], str | None]  # it may return a caveat
    check_bound: Callable[[Any, Any, float], None]
    check_against: Callable[[Any, Any], tuple[Any, str]]
    describe: Callable[[Any], str]


_FORMS = {
    Problem: _Form(
        "SINRs of covariances on a fixed channel",
        check_solution,
        check_bound,
        against_links,
        describe,
    ),
    designed_problem.Problem: _Form(
        "a surface, chains, switches or the single beams of multicast",
        designed_solution.check_point,
        designed_bound.check_bound,
        against_design,
        designed_printing.describe,
    ),
    mimo_problem.Problem: _Form(
        "the log-det rates of receivers with several antennas",
        mimo_solution.check_point,
        mimo_bound.check_bound,
        against_mimo,
        mimo_printing.describe,
    ),
}

Confirm = Callable[[Any, float, float], str]
"""Says why a solution of the given problem is not worth a value, or returns an empty text.

Its last argument is the bound.
"""


class GivenProblem(NamedTuple):
    """The problem that a certificate is checked against, and what was done to get it."""

    problem: AnyProblem
    confirm: Confirm | None = None
    rewritings: tuple[str, ...] = ()  # those that lead to it from the user's model
    relaxations: tuple[str, ...] = ()  # those of them that are not exact


def verify(
    path: str | PathLike[str], against: AnyProblem | None = None, confirm: Confirm | None = None
) -> Verdict:
    """Check the certificate at `path`, and that it is about the problem `against` if given."""
    try:
        arrays = read_file(path)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    return verify_arrays(arrays, against, confirm)


def read_file(path: str | PathLike[str]) -> dict[str, Array]:
    """Return the arrays that the file's format has, and unpack no others. Raises Rejected."""
    return read_arrays(path, lambda version: _format_of(version).FIELDS)


def verify_arrays(
    arrays: Mapping[str, Array], against: AnyProblem | None = None, confirm: Confirm | None = None
) -> Verdict:
    """Do the same as `verify` for the arrays of a file."""
    return verify_against_any(arrays, [] if against is None else [GivenProblem(against, confirm)])


def verify_against_any(arrays: Mapping[str, Array], candidates: Iterable[GivenProblem]) -> Verdict:
    """Check the claim, and that it holds for one of the candidates if there are any."""
    try:
        with _strict_arithmetic():
            certificate = _read(arrays)
            caveat = _check_claim(certificate)
            problem = _described(certificate)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    proved = Verdict(True, _proved(certificate), problem, certificate.value, certificate.bound)
    differences = []
    for given in candidates:
        try:
            return _with_trusted_rewritings(
                given, proved, _check_on_given(certificate, given) or caveat
            )
        except Different as difference:
            differences.append(str(difference))
    if not differences:
        return replace(proved, message=proved.message + caveat)
    message = f"the certificate is about another problem, which is printed above: {differences[0]}"
    if arrays["version"] == 1:
        message += " (format 1 can be compared only for a sum rate with no floors)"
    return Verdict(False, f"{message}.", problem)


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
    except (Rejected, Different):
        raise
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
        raise Rejected(f"its numbers are too extreme to compute with ({error})") from None
    except MemoryError:
        raise Rejected("it is too large for this machine's memory") from None
    except Exception as error:
        raise Rejected(f"{CHECKER_FAULT} with {error!r}; please report this file") from error


def _format_of(version: Array) -> ModuleType:
    known = version.shape == () and version.dtype.kind in "iu" and int(version) in FORMATS
    need(known, f"this checker knows only the formats 1 to {max(FORMATS)}")
    return FORMATS[int(version)]


def _read(arrays: Mapping[str, Array]) -> AnyCertificate:
    certificate: AnyCertificate = _format_of(arrays.get("version", np.zeros(0))).read(arrays)
    return certificate


def _check_claim(certificate: AnyCertificate) -> str:
    """Raise Rejected unless the claim holds. Returns a caveat on the solution."""
    value = certificate.problem.sense * certificate.value
    bound = certificate.problem.sense * certificate.bound
    form = _FORMS[type(certificate.problem)]
    caveat = form.check_point(certificate.problem, certificate.solution, value) or ""
    form.check_bound(certificate.problem, certificate.search, bound)
    need(value <= bound, "the solution beats the claimed bound")
    return caveat


def _check_on_given(certificate: AnyCertificate, given: GivenProblem) -> str:
    """Raise Different unless the claim holds for the given problem. Returns a caveat on that."""
    form, given_form = _FORMS[type(certificate.problem)], _FORMS[type(given.problem)]
    if form is not given_form:
        raise Different(f"it has {form.subject}, and yours has {given_form.subject}")
    try:
        with _strict_arithmetic():
            solution, caveat = form.check_against(certificate, given.problem)
            doubt = ""
            if given.confirm and solution is not None:
                doubt = given.confirm(solution, certificate.value, certificate.bound)
    except Rejected as reason:
        raise Different(f"on your own numbers, {reason}") from None
    if doubt:
        raise Different(doubt)
    return caveat


def _described(certificate: AnyCertificate) -> str:
    problem, digests = certificate.problem, certificate.digests
    text = _FORMS[type(problem)].describe(problem)
    return (
        f"{text}\nEarlier releases printed this digest, which another problem can share: "
        f"{digests.bare}\nSHA-256 of the problem: {digests.whole}\n"
    )


def _proved(certificate: AnyCertificate) -> str:
    value, bound = certificate.value, certificate.bound
    found = f"the solution is feasible and worth {value:.9g}"
    if certificate.solution is None:
        found = "no solution"
    if certificate.problem.sense * bound == np.inf:
        return f"no bound is claimed, so this is no proof of optimality; {found}."
    claim = f"no feasible point beats {bound:.9g} (gap {abs(bound - value):.3g})"
    if certificate.problem.sense * bound == -np.inf:
        claim = "the problem is infeasible"
    leaves = np.count_nonzero(certificate.search.entries.axis < 0)
    return f"{found}; {claim}. The proof has {leaves} leaves."


def _with_trusted_rewritings(given: GivenProblem, proved: Verdict, caveat: str) -> Verdict:
    """Return the verdict with what it says of the user's model, and what it trusts for that."""
    exact = [name for name in given.rewritings if name not in given.relaxations]
    text = "It is about the problem that you gave."
    if given.relaxations:
        text = (
            "It is about a relaxation of your model, so a bound on it holds for your model too. "
            f"It trusts these rewritings, each a relaxation: {'; '.join(given.relaxations)}."
        )
    if exact:
        text += f" It trusts these exact rewritings: {'; '.join(exact)}."
    return replace(
        proved,
        message=f"{proved.message}{caveat} {text}",
        rewritings=given.rewritings,
        relaxations=given.relaxations,
    )
