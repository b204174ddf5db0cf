"""Write a certificate of the link form in the oldest format that holds it, and compare one."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck import format2, format3, format6
from pyomo_miso.certificate.misocheck.archive import validated
from pyomo_miso.certificate.misocheck.solution import Solution
from pyomo_miso.certificate.misocheck.tree import CAPACITY, LOG_POWERS, SCHEDULES, UPLINK
from pyomo_miso.certificate.misocheck.verification import FORMATS, GivenProblem
from pyomo_miso.forms.claims import FAINT, shortfall, with_rewritings
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import OBJECTIVE, LinkProblem, Point
from pyomo_miso.forms.links.engine.ranges import objective_reach
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.statement import Statement, state
from pyomo_miso.reading.program import Applied

if TYPE_CHECKING:
    from pyomo_miso.forms.links.form import LinkReading


_ANY_RANK = Applied("single beam as a covariance of any rank", False, ())
_ROUNDING = 1e-13
_TABLE_ERROR = 3e-7
"""The stored point may lose these parts of the objective's whole range, up to half the gap."""


def certificate(
    reading: "LinkReading", model: BlockData | None, point: Point | None, record: Record
) -> dict[str, Array]:
    """Return the arrays of the problem, the point and the search."""
    statement = state(model, reading)
    prepared = reading.prepared
    version = _version(prepared.problem, record.leaf)
    arrays = {"version": np.array(version)}
    arrays |= {
        name: own for name, own in statement.arrays.items() if name in FORMATS[version].FIELDS
    }
    beams = np.zeros((0, prepared.problem.vectors.shape[2], 1), dtype=complex)
    scalars = np.zeros(0)
    if point is not None:
        beams = prepared.reduced.restore(point.factors)[statement.covariances]
        scalars = point.scalars
    arrays |= {"beams": beams.astype(complex), "scalars": scalars}
    return arrays | _search(statement, prepared, record)


def _version(problem: LinkProblem, leaf: int) -> int:
    if problem.uplink.size or leaf in (UPLINK, CAPACITY):
        return 6
    if leaf in (LOG_POWERS, SCHEDULES):
        return 4
    return 3 if problem.has_tables or problem.has_shares else 2


def _search(statement: Statement, prepared: Prepared, record: Record) -> dict[str, Array]:
    problem = prepared.problem
    trees = record.trees()
    axis, point, proof = zip(*trees.entries, strict=True)
    rows = len(statement.rows)
    # Each kind of leaf has the rows' multipliers last.
    proofs = [np.append(own[:-rows], own[-rows:][statement.rows]) for own in trees.proofs]

    covariance_carrier = np.zeros(len(problem.size), dtype=int)
    level_carrier = np.zeros(problem.levels, dtype=int)
    for label, carrier in enumerate(record.carriers.carriers if record.carriers else ()):
        covariance_carrier[carrier.covariances] = label
        level_carrier[carrier.levels] = label
    axes = prepared.reduced.axes if record.axes is None else record.axes
    if record.leaf == UPLINK:  # they are covariances, which have another order in the file
        axes = np.argsort(statement.covariances)[axes]
    splits = list(record.splits.values())
    box_shape = len(splits), problem.levels
    return {
        "axes": axes,
        "upper": record.upper,
        "axis": np.array(axis, dtype=np.int32),
        "point": np.array(point),
        "proof": np.array(proof),
        "multipliers": np.concatenate([np.zeros(0), *proofs]),
        "starts": np.cumsum([0, *map(len, proofs)])[:-1],
        "covariance_carrier": covariance_carrier[statement.covariances],
        "level_carrier": level_carrier,
        "split_prices": np.reshape([s.prices[statement.rows] for s in splits], (-1, rows)),
        "split_lower": np.reshape([split.lower for split in splits], box_shape),
        "split_upper": np.reshape([split.upper for split in splits], box_shape),
    }


def given_problem(reading: "LinkReading", model: BlockData) -> GivenProblem:
    """Return the problem as the checker reads it, with a judge of stored points."""
    statement = state(model, reading)
    arrays = validated(
        statement.arrays, format2.PROBLEM | format2.NAMES | format3.ADDED | format6.ADDED
    )
    applied = list(reading.applied)
    if any(matrix.is_beamformer and matrix.size > 1 for matrix in reading.program.matrices):
        applied.append(_ANY_RANK)
    return with_rewritings(
        format6.read_problem(arrays), partial(_doubt, reading, statement), applied
    )


def _doubt(
    reading: "LinkReading", statement: Statement, stored: Solution, claimed: float, bound: float
) -> str:
    """Judge the stored point on the model itself, of which the link form can be a relaxation."""
    prepared = reading.prepared
    problem = prepared.problem
    columns = stored.beams[0].shape[1]
    factors = np.zeros((len(problem.size), problem.vectors.shape[2], columns), dtype=complex)
    for j, beams in zip(statement.covariances, stored.beams, strict=True):
        factors[j, : len(beams)] = beams
    with np.errstate(all="ignore"):  # a value near zero can be the difference of large terms
        solution = reading.unreduced_solution(factors, stored.scalars)
        reach = objective_reach(
            problem, prepared.ranges if prepared.signed_ratio else prepared.finite_ranges
        )
    error = reach * (_TABLE_ERROR if problem.has_tables else _ROUNDING)
    least_size = FAINT * problem.values[OBJECTIVE].sum()
    return shortfall(
        reading.program, solution, claimed, least_size, min(error, abs(bound - claimed) / 2)
    )
