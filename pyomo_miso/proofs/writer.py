"""Write a certificate in the oldest format that holds it; docs/certificates.md describes them."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.certificate.misocheck import format3
from pyomo_miso.certificate.misocheck.tree import LOG_POWERS, SCHEDULES
from pyomo_miso.certificate.misocheck.verification import check_arrays
from pyomo_miso.links.prepared import Prepared
from pyomo_miso.links.problem import Point
from pyomo_miso.links.record import Record
from pyomo_miso.proofs.statement import Statement
from pyomo_miso.whole_files import draft_of


class Claim(NamedTuple):
    """What a certificate says of the problem as it is maximised."""

    point: Point | None
    value: float
    bound: float


def write_certificate(
    path: Path, statement: Statement, prepared: Prepared, claim: Claim, record: Record
) -> None:
    """Write the file whole, and only if the checker accepts it. Raises Rejected or OSError."""
    content = checked_file(statement, prepared, claim, record)
    with draft_of(path) as draft:
        draft.write_bytes(content)


def checked_file(statement: Statement, prepared: Prepared, claim: Claim, record: Record) -> bytes:
    """Return the content of the file. Raises Rejected unless the checker accepts it."""
    arrays = {"version": np.array(3)} | statement.arrays
    if record.leaf in (LOG_POWERS, SCHEDULES):
        arrays["version"] = np.array(4)
    elif not (prepared.problem.has_tables or prepared.problem.has_shares):
        arrays = {name: array for name, array in arrays.items() if name not in format3.ADDED}
        arrays["version"] = np.array(2)
    arrays |= _claim(statement, prepared, claim)
    arrays |= _search(statement, prepared, record)
    check_arrays(arrays)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]
    return stream.getvalue()


def _claim(statement: Statement, prepared: Prepared, claim: Claim) -> dict[str, Array]:
    beams = np.zeros((0, prepared.problem.vectors.shape[2], 1), dtype=complex)
    scalars = np.zeros(0)
    if claim.point is not None:
        beams = prepared.reduced.restore(claim.point.factors)[statement.covariances]
        scalars = claim.point.scalars
    sense = statement.arrays["sense"]
    return {
        "beams": beams.astype(complex),
        "scalars": scalars,
        "value": np.array(sense * claim.value),
        "bound": np.array(sense * claim.bound),
    }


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
    splits = list(record.splits.values())
    box_shape = len(splits), problem.levels
    return {
        "axes": prepared.reduced.axes if record.axes is None else record.axes,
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
