"""Read the binary variables of a program as switches of antennas."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.program import Bounds, Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Scalar

_NEVER = Scalar("a switch that is fixed at zero", binary=True)


class Switches(NamedTuple):
    """The first three are as in `designed.selection.Selection`."""

    switch: Array
    rows: Array
    limits: Array
    binaries: list[Scalar]  # [switch]
    allowed: dict[str, float]  # for each row that switches antennas, the total power that it allows


def switches_of(program: Program, rows: list[Row]) -> Switches:
    """Return what some rows say, whose only scalars are binary. Raises Unfit."""
    bounds = {scalar: own for scalar, own in program.bounds.items() if scalar.binary}
    if any(not (row.body.terms or row.body.constant) for row in rows):
        bounds[_NEVER] = Bounds(0.0, 0.0)
    binaries = list(bounds)
    place = {scalar: b for b, scalar in enumerate(binaries)}
    table, limits = [], []
    for row in (row for row in rows if not row.body.linear):
        coefficients = np.zeros(len(binaries))
        coefficients[[place[s] for s in row.body.terms]] = list(row.body.terms.values())  # type: ignore[index]
        for sign in (1.0, -1.0) if row.equal else (1.0,):
            table.append(-sign * coefficients)
            limits.append(sign * row.body.constant)
    for b, scalar in enumerate(binaries):
        lower, upper = bounds[scalar]
        for sign, limit in ((-1.0, -lower), (1.0, upper)):
            if limit < max(sign, 0.0) - FEASIBILITY:
                table.append(sign * np.eye(1, len(binaries), b)[0])
                limits.append(limit)

    switching = [row for row in rows if row.body.linear]
    switch = np.full((len(program.matrices), program.matrices[0].size), -1)  # [matrix, antenna]
    allowed: dict[str, float] = {}
    for row in switching:
        binary, is_held, allowed[row.name] = _held_by(program, row)
        if binary is None:
            continue
        if (is_held & (switch >= 0) & (switch != place[binary])).any():
            raise Unfit(f"'{row.name}' gives an antenna a second switch")
        switch[is_held] = place[binary]
    if (switch != switch[0]).any():
        raise Unfit(f"'{switching[0].name}' does not switch an antenna off for all the beams")
    # The switches are put in the order of their antennas, which no spelling of the model changes.
    order = [b for b in dict.fromkeys([*switch[0].tolist(), *range(len(binaries))]) if b >= 0]
    return Switches(
        switch=np.append(np.argsort(order), -1)[switch[0]],
        rows=np.reshape(table, (len(limits), len(binaries)))[:, order] + 0.0,
        limits=np.array(limits) + 0.0,
        binaries=[binaries[b] for b in order],
        allowed=allowed,
    )


def _held_by(program: Program, row: Row) -> tuple[Scalar | None, Array, float]:
    """Return the switch in a row `some antennas' powers <= M switch`, those antennas
    [matrix, antenna], and the total power up to which the row holds while the switch is on.

    A switch that is fixed at 1 has left only the number M, and is returned as None.
    """
    body = row.body
    terms = factored_terms([Affine(linear=body.linear)], program.matrices)
    on_the_right = [*body.terms.items(), *([(None, body.constant)] if body.constant else [])]
    (binary, multiple), *others = on_the_right or [(_NEVER, np.inf)]
    is_plain = not (others or row.equal) and multiple > 0
    on_one_antenna = np.count_nonzero(terms.vectors, axis=1) <= 1
    if not (is_plain and (terms.weight < 0).all() and on_one_antenna.all()):
        raise Unfit(f"'{row.name}' does not just switch antennas off")
    assert binary is None or isinstance(binary, Scalar)
    costs = np.zeros((len(program.matrices), terms.vectors.shape[1]))
    by_term = -terms.weight[:, None] * (abs(terms.vectors) ** 2 + terms.is_trace[:, None])
    np.add.at(costs, terms.matrix, by_term)
    return binary, costs > 0, multiple / costs.max()
