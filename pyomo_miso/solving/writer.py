"""Write a certificate in the oldest format that holds it; docs/certificates.md describes them."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.whole_files import draft_of
from pyomo_miso.certificate.misocheck import format3
from pyomo_miso.certificate.misocheck.archive import unpacked_size
from pyomo_miso.certificate.misocheck.sizes import most_unpacked
from pyomo_miso.certificate.misocheck.tree import LOG_POWERS, SCHEDULES
from pyomo_miso.certificate.misocheck.verification import check_arrays
from pyomo_miso.forms.designed import certifying as designed
from pyomo_miso.forms.designed.form import DesignedModel
from pyomo_miso.forms.links.certifying import Statement, state
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.form import LinkModel

Certifiable = LinkModel | DesignedModel


class Claim(NamedTuple):
    """What a certificate says of the problem as it is maximised."""

    point: Any  # of the model's form, or None
    value: float
    bound: float


def write_certificate(
    path: Path, model: BlockData, read: Certifiable, claim: Claim, record: Any
) -> None:
    """Write the file whole, and only if the checker accepts it. Raises Rejected or OSError."""
    content = checked_file(model, read, claim, record)
    with draft_of(path) as draft:
        draft.write_bytes(content)


def checked_file(model: BlockData | None, read: Certifiable, claim: Claim, record: Any) -> bytes:
    """Return the content of the file. Raises Rejected unless the checker accepts it.

    `read` is what the reader made of the model, and `record` is that of the search's result.
    """
    if isinstance(read, LinkModel):
        arrays = _link_arrays(state(model, read), read.prepared, claim.point, record)
    else:
        arrays = {"version": np.array(designed.FORMAT)} | designed.problem_arrays(read)
        arrays |= designed.point_arrays(read.numerical, claim.point)
        arrays |= designed.search_arrays(read.numerical, record)
    sense = read.program.sense
    arrays |= {"value": np.array(sense * claim.value), "bound": np.array(sense * claim.bound)}
    check_arrays(arrays)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]
    if unpacked_size(arrays) > most_unpacked(len(stream.getvalue())):  # no checker would open it
        stream = io.BytesIO()
        np.savez(stream, **arrays)  # type: ignore[arg-type]
    return stream.getvalue()


def _link_arrays(
    statement: Statement, prepared: Prepared, point: Point | None, record: Record
) -> dict[str, Array]:
    arrays = {"version": np.array(3)} | statement.arrays
    if record.leaf in (LOG_POWERS, SCHEDULES):
        arrays["version"] = np.array(4)
    elif not (prepared.problem.has_tables or prepared.problem.has_shares):
        arrays = {name: array for name, array in arrays.items() if name not in format3.ADDED}
        arrays["version"] = np.array(2)
    beams = np.zeros((0, prepared.problem.vectors.shape[2], 1), dtype=complex)
    scalars = np.zeros(0)
    if point is not None:
        beams = prepared.reduced.restore(point.factors)[statement.covariances]
        scalars = point.scalars
    arrays |= {"beams": beams.astype(complex), "scalars": scalars}
    return arrays | _search(statement, prepared, record)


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
