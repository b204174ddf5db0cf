"""`bounding.expand`, compiled. Importing this needs numba."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.compiling import cached
from pyomo_miso.base.linking import OnlyLinked
from pyomo_miso.base.sources import sources_of
from pyomo_miso.forms.links.engine.native import jit
from pyomo_miso.forms.links.engine.uplink import (
    bounding,
    brackets,
    budget,
    cells,
    gains,
    newton,
    peaks,
    problem,
    shifts,
    splitting,
    trials,
)
from pyomo_miso.functions.table import stacked
from pyomo_miso.search.nodes import Batch, Expansion


def _subtract_outer(matrix: Array, j: int, factor: float) -> None:
    for i in range(len(matrix)):
        if i != j:
            own = factor * matrix[i, j]
            for k in range(len(matrix)):
                matrix[i, k] -= own * matrix[j, k]


def _scaled(matrix: Array, rows: Array, columns: Array) -> Array:
    found = np.empty(matrix.shape, matrix.dtype)
    for i in range(len(rows)):
        for j in range(len(columns)):
            found[i, j] = matrix[i, j] * (rows[i] * columns[j])
    return found


_AS_LOOPS = {gains.subtract_outer: _subtract_outer, gains.scaled: _scaled}
"""NumPy is quick with these two as they stand, and numba only with loops."""
_ALLOCATING = {
    "problem": "prices_in",
    "gains": "receivers_at gains_of leaks_of squared scaled tangents_at height",
    "shifts": "improve_shifts",
    "brackets": "priced",
    "trials": "trial_at",
    "newton": "descend _lifted _deflated _moved _newton_step _concavity _solved",
    "bounding": "expand _box_of _proves_infeasible proved_bound",
}
"""Of the functions that compiled code calls, only these make arrays. All others go without
numba's reference counting, as in native/jit.py. So they must not return an array to any of these,
nor a tuple with one."""
_SMALL = brackets, peaks
"""The functions of these modules are inlined, as their arguments take longer than their work."""


def _register(function: Callable[..., Any], options: dict[str, Any]) -> None:
    own = _AS_LOOPS.get(function, function)
    overload(function, jit_options=options, strict=False)(lambda *arguments: own)


for _module in (
    problem,
    gains,
    shifts,
    brackets,
    budget,
    cells,
    peaks,
    trials,
    newton,
    splitting,
    bounding,
):
    _allocating = _ALLOCATING.get(_module.__name__.rpartition(".")[2], "").split()
    for _name, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            _options = {
                "_nrt": _name in _allocating,
                "forceinline": _module in _SMALL or _function is cells.knot_at,
                "fastmath": {"contract"},
                "pipeline_class": OnlyLinked,
            }
            _register(_function, jit.INNER | _options)


def _expand(uplink: Any, aim: Any, inherited: Array, cells: Any, out: Any, promise: Array) -> None:
    bounding.expand(uplink, aim, inherited, cells, out, promise)


expand: Callable[..., None] = cached(_expand, sources_of(bounding.expand, _register).digest())


def no_work() -> tuple[Any, ...]:
    """Return arguments for `expand` that have the usual types, and no node."""
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    functions = problem.Functions(vector.astype(int), vector, stacked([]))
    of_items = vector, vector, functions, vector, vector
    uplink = problem.Uplink(matrix + 0j, *of_items, vector, matrix, matrix, vector.astype(bool))
    out = Expansion.blank(Batch(vector, vector, matrix, matrix, matrix))
    return uplink, problem.Aim(0.0, 0.0, 0), vector, cells.blank_cells(0), out, vector
