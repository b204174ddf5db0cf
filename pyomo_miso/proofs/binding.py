"""Check a certificate, and that it is about a given model."""

from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.certificate.misocheck import format3, verification
from pyomo_miso.certificate.misocheck.solution import Solution
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict
from pyomo_miso.files.formats import is_database
from pyomo_miso.links.problem import OBJECTIVE
from pyomo_miso.links.ranges import objective_reach
from pyomo_miso.proofs.statement import Statement, state
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.links.model import LinkModel
from pyomo_miso.reading.reader import has_own_marks, is_shrunk, link_reading, read, stated_program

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
        against: A Pyomo model. The verdict is then true only if the certificate is about that very
            problem, with the present values of its parameters and fixed variables.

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
    if not isinstance(first, LinkModel):
        return Verdict(False, f"no certificate can be about this model: {first.fallback}.")
    verdict = _verdict(path, against, first)
    # A verdict with a printed problem failed only because that is not the one of this reading.
    for other in _other_readings(against, first) if verdict.problem and not verdict else ():
        second = _verdict(path, against, other)
        if second:
            return second
    return verdict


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


def _verdict(path: str | PathLike[str], model: BlockData, given: LinkModel) -> Verdict:
    statement = state(model, given)
    try:
        problem = format3.read_problem(statement.arrays)
    except Rejected as reason:
        return Verdict(False, f"no certificate can be about this model: {reason}.")
    return verification.verify(path, problem, partial(_doubt, given, statement))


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
    with np.errstate(all="ignore"):
        value, violations, size = judge(
            given.program, given.unreduced_solution(factors, stored.scalars)
        )
    for name in violations:
        return f"its solution breaks your {name!r}"
    sense = given.program.sense
    size += _FAINT * problem.values[OBJECTIVE].sum()
    with np.errstate(all="ignore"):  # a value near zero can be the difference of large terms
        reach = objective_reach(
            problem, prepared.ranges if prepared.signed_ratio else prepared.finite_ranges
        )
    error = reach * (_TABLE_ERROR if problem.has_tables else _ROUNDING)
    allowed = _SHORTFALL * size + min(error, abs(bound - claimed) / 2)
    if not value >= sense * claimed - allowed:
        return f"its solution is worth only {sense * value:.9g} in your model"
    return ""
