"""Check a certificate, and that it is about a given model."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.certificate.misocheck import format2, format3, verification
from pyomo_miso.certificate.misocheck.archive import validated
from pyomo_miso.certificate.misocheck.designed import format5
from pyomo_miso.certificate.misocheck.designed.problem import Point as StoredPoint
from pyomo_miso.certificate.misocheck.solution import Solution
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict
from pyomo_miso.certificate.misocheck.verification import AnyProblem, Confirm, GivenProblem
from pyomo_miso.files.formats import is_database
from pyomo_miso.forms.designed import certifying as designed
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.forms.designed.form import DesignedModel, designed_form
from pyomo_miso.forms.links.certifying import Statement, state
from pyomo_miso.forms.links.engine.problem import OBJECTIVE
from pyomo_miso.forms.links.engine.ranges import objective_reach
from pyomo_miso.forms.links.form import LinkModel
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.program import Applied, Program
from pyomo_miso.reading.program import Solution as ModelSolution
from pyomo_miso.reading.refusal import NotDesigned
from pyomo_miso.solving.route import has_own_marks, is_shrunk, link_reading, read, stated_program

_NOT_LINKS = "it is of the designed form, and the file is not"
_ANY_RANK = Applied("single beam as a covariance of any rank", False, ())
_SHORTFALL = 1e-5
"""By this part, rounding may make the stored point worth less in the model."""
_ROUNDING = 1e-13
_TABLE_ERROR = 3e-7
"""So may these parts of the objective's whole range, up to half the gap."""
_FAINT = 1e-6
"""The least size of a rate or a utility in the objective, so that one near zero may round too."""


def verify(path: str | PathLike[str], against: BlockData | None = None) -> Verdict:
    """Check a certificate of optimality.

    Args:
        path: The file that the solver's option `certificate` wrote.
        against: A Pyomo model. The verdict is then true only if the certificate is about that
            problem, and its claim holds on the model's own numbers, with the present values of its
            parameters and fixed variables. It names the rewritings of the model that it trusts.

    Returns:
        A verdict, which is true only if the certificate's claim holds. A missing or damaged file
        gives a false one.

    Raises:
        ModelError: `against` is no model that misobb can solve.
    """
    if is_database(Path(path)):
        return Verdict(False, f"{path} is a whole study; call miso.SweepResults(path).verify().")
    if against is None:
        return verification.verify(path)
    first = read(against, certify=True)
    try:
        arrays = verification.read_file(path)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    if first.program.surface or arrays["version"] == designed.FORMAT:
        try:
            given = _given_design(designed_form(first.program))
        except (NotDesigned, Rejected) as reason:
            return Verdict(False, f"the certificate is about another problem than yours: {reason}.")
        return verification.verify_against_any(arrays, [given])
    if isinstance(first, DesignedModel):  # its search may have gone on in the link form
        first = link_reading(first.program, careful=False) or first
    try:
        if not isinstance(first, LinkModel):
            raise Rejected(first.fallback or _NOT_LINKS)
        given = _given_links(against, first)
    except Rejected as reason:
        return Verdict(False, f"no certificate can be about this model: {reason}.")
    return verification.verify_against_any(arrays, chain([given], _other_givens(against, first)))


def _given(problem: AnyProblem, confirm: Confirm, applied: Iterable[Applied]) -> GivenProblem:
    exact = {rewriting.name: rewriting.exact for rewriting in applied}
    return GivenProblem(
        problem, confirm, tuple(exact), tuple(name for name in exact if not exact[name])
    )


def _given_design(reading: DesignedModel) -> GivenProblem:
    arrays = validated(designed.problem_arrays(reading), format5.PROBLEM | format5.NAMES)
    problem = format5.read_problem(arrays)

    def doubt(stored: StoredPoint, claimed: float, bound: float) -> str:
        with np.errstate(all="ignore"):
            solution = reading.solution(Point(stored.beams, stored.choice))
        return _judged(reading.program, solution, claimed, _FAINT * problem.weight.sum(), 0.0)

    return _given(problem, doubt, reading.applied)


def _given_links(model: BlockData, reading: LinkModel) -> GivenProblem:
    statement = state(model, reading)
    arrays = validated(statement.arrays, format2.PROBLEM | format2.NAMES | format3.ADDED)
    applied = list(reading.applied)
    if any(matrix.is_beamformer and matrix.size > 1 for matrix in reading.program.matrices):
        applied.append(_ANY_RANK)
    return _given(format3.read_problem(arrays), partial(_doubt, reading, statement), applied)


def _other_givens(model: BlockData, first: LinkModel) -> Iterator[GivenProblem]:
    for reading in _other_readings(model, first):
        with suppress(Rejected):  # no certificate can be about that one
            yield _given_links(model, reading)


def _other_readings(model: BlockData, first: LinkModel) -> Iterator[LinkModel]:
    """Each of these is a relaxation of the model too, so a bound on it holds for the model."""
    if first.refinable:
        yield from filter(None, [link_reading(first.program, careful=True)])
    if is_shrunk(first):
        # Certificates of formats 2 and 3 may have been written in all the antennas.
        yield from filter(None, [link_reading(first.program, careful=False, shrink=False)])
    if has_own_marks(first.program):
        # Certificates of format 2 may have been written without these marks.
        yield from filter(None, [link_reading(stated_program(model, mark=False), careful=False)])


def _doubt(
    given: LinkModel, statement: Statement, stored: Solution, claimed: float, bound: float
) -> str:
    """Judge the stored point on the model itself, of which the link form can be a relaxation."""
    prepared = given.prepared
    problem = prepared.problem
    columns = stored.beams[0].shape[1]
    factors = np.zeros((len(problem.size), problem.vectors.shape[2], columns), dtype=complex)
    for j, beams in zip(statement.covariances, stored.beams, strict=True):
        factors[j, : len(beams)] = beams
    with np.errstate(all="ignore"):  # a value near zero can be the difference of large terms
        solution = given.unreduced_solution(factors, stored.scalars)
        reach = objective_reach(
            problem, prepared.ranges if prepared.signed_ratio else prepared.finite_ranges
        )
    error = reach * (_TABLE_ERROR if problem.has_tables else _ROUNDING)
    least_size = _FAINT * problem.values[OBJECTIVE].sum()
    return _judged(
        given.program, solution, claimed, least_size, min(error, abs(bound - claimed) / 2)
    )


def _judged(
    program: Program, solution: ModelSolution, claimed: float, least_size: float, error: float
) -> str:
    """Say why a point is not worth the claim in the model. Rounding may cost it `error` more."""
    with np.errstate(all="ignore"):
        value, violations, size = judge(program, solution)
    for name in violations:
        return f"its solution breaks your {name!r}"
    if not value >= program.sense * claimed - _SHORTFALL * (size + least_size) - error:
        return f"its solution is worth only {program.sense * value:.9g} in your model"
    return ""
