"""State a link problem as the arrays of a certificate, in the order of the user's model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import FIRST_CONSTRAINT
from pyomo_miso.functions import FUNCTIONS
from pyomo_miso.functions.table import points_of
from pyomo_miso.modeling.values import making_no_variables

if TYPE_CHECKING:
    from pyomo_miso.forms.links.form import LinkReading


class Statement(NamedTuple):
    arrays: dict[str, Array]  # those that state the problem and name its parts
    covariances: Array  # [covariance of the file] its number in the solver
    rows: Array  # [row of the file] its number in the solver


def state(model: BlockData | None, reading: "LinkReading") -> Statement:
    """Return a reading's arrays. Without the model, the order is the reader's."""
    problem = reading.prepared.problem
    names = reading.prepared.names
    covariances = (
        np.arange(len(problem.size)) if model is None else _covariance_order(model, reading)
    )
    rows = _row_order(reading)
    arrays = {
        "size": problem.size[covariances],
        "vectors": problem.vectors[covariances],
        "whole": problem.is_trace[covariances],
        "weights": problem.weight[covariances],
        "form": _renumbered(problem.quantity[covariances], problem.rows.start, rows),
        "level": problem.level,
        "steady": problem.constant_signal,
        "binary": problem.binary,
        "function": np.array([FUNCTIONS[kind].name for kind in problem.kind], dtype=str),
        "parameter": problem.parameter,
        "floor": problem.floor,
        "top": problem.top,
        "values": problem.values[rows],
        "arguments": problem.arguments[rows],
        "constant": problem.constant[rows],
        "equal": problem.equal[rows],
        "ratio": np.array(problem.ratio),
        "offset": np.array(float(problem.offset)),
        "sense": np.array(reading.program.sense),
        "names": np.array(names.covariances, dtype=str)[covariances],
        "variable_names": np.array(names.receivers + names.variables[problem.links :], dtype=str),
        "row_names": np.array(names.rows, dtype=str)[rows],
    }
    points = [points_of(table) for table in problem.tables]
    arrays |= {
        "uplink": problem.uplink[covariances],
        "share": problem.share,
        "table_starts": np.cumsum([0, *(len(knots) for knots, _ in points)])[:-1],
        "knots": np.concatenate([np.zeros(0), *(knots for knots, _ in points)]),
        "heights": np.concatenate([np.zeros(0), *(heights for _, heights in points)]),
    }
    return Statement(arrays, covariances, rows)


def _covariance_order(model: BlockData, reading: "LinkReading") -> Array:
    """Return the covariances and powers as the model declares them, and then the reader's own."""
    with making_no_variables():
        declared = list(model.component_data_objects((pyo.Block, pyo.Var), descend_into=True))
    place = {id(component): k for k, component in enumerate(declared)}
    places = []
    for matrix in reading.rewritten.program.matrices:
        component = matrix.power.variable if matrix.power else matrix.block
        places.append(place.get(id(component), len(place)))
    return np.argsort(places, kind="stable")


def _row_order(reading: "LinkReading") -> Array:
    """Return the objective's rows, the constraints as they are declared, and then the others."""
    place = {row.name: k for k, row in enumerate(reading.program.rows)}
    names = reading.prepared.names.rows[FIRST_CONSTRAINT:]
    places = [-1] * FIRST_CONSTRAINT + [
        place.get(name, len(reading.program.rows)) for name in names
    ]
    return np.argsort(places, kind="stable")


def _renumbered(quantities: Array, first_row: int, rows: Array) -> Array:
    new_numbers = np.append(np.arange(first_row), first_row + np.argsort(rows))
    return new_numbers[quantities]
