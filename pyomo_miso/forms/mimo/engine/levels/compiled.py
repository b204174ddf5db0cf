"""`newton.bound_node`, compiled. Importing this needs numba."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.compiling import cached
from pyomo_miso.base.linking import OnlyLinked
from pyomo_miso.base.sources import sources_of
from pyomo_miso.forms.mimo.engine.levels import (
    atoms,
    derivatives,
    dual,
    newton,
    pairing,
    small,
    smooth_pairing,
    sphere,
)
from pyomo_miso.forms.mimo.engine.levels.data import Data


def _dagger(matrix: Array) -> Array:
    found = np.empty(matrix.shape[::-1], matrix.dtype)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            found[j, i] = matrix[i, j].conjugate()
    return found


def _inverse_of(matrix: Array) -> tuple[Array, float]:
    found, log_det = matrix.copy(), 0.0
    for p in range(len(found)):
        pivot = found[p, p].real
        if not 0 < pivot < math.inf:
            return found, -math.inf
        log_det += math.log(pivot)
        found[p, p] = 1.0
        for j in range(len(found)):
            found[p, j] *= 1 / pivot
        for i in range(len(found)):
            if i != p:
                factor, found[i, p] = found[i, p], 0.0
                for j in range(len(found)):
                    found[i, j] -= factor * found[p, j]
    return found, log_det


def _rows_times(factors: Array, matrix: Array) -> Array:
    found = matrix.copy()
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            found[i, j] *= factors[i]
    return found


def _row_products(left: Array, right: Array) -> Array:
    size = left.shape[1]
    found = np.empty((len(left), size * size), left.dtype)
    for row in range(len(left)):
        for p in range(size):
            for q in range(size):
                found[row, p * size + q] = left[row, p].conjugate() * right[row, q]
    return found


def _real_part(matrix: Array) -> Array:
    found = np.empty(matrix.shape)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            found[i, j] = matrix[i, j].real
    return found


def _add_outer(matrix: Array, factor: float, left: Array, right: Array) -> None:
    for i in range(len(left)):
        if left[i]:
            for j in range(len(right)):
                matrix[i, j] += factor * left[i] * right[j]


def _matrix_of(basis: Array, coordinates: Array) -> Array:
    found = np.zeros(basis.shape[1:], basis.dtype)
    for a, p, q in np.ndindex(basis.shape):
        found[p, q] += coordinates[a] * basis[a, p, q]
    return found


def _coordinates_of(basis: Array, matrix: Array) -> Array:
    found = np.zeros(len(basis))
    for a, p, q in np.ndindex(basis.shape):
        found[a] += (basis[a, p, q].conjugate() * matrix[p, q]).real / 2
    return found


def _times(matrices: Array, vector: Array) -> Array:
    found = np.zeros(matrices.shape[:2], matrices.dtype)
    for i, j in np.ndindex(found.shape):
        for k in range(len(vector)):
            found[i, j] += matrices[i, j, k] * vector[k]
    return found


def _add(vector: Array, into: Array) -> None:
    for i in range(len(vector)):
        into[i] += vector[i]


def _add_crossed(matrix: Array, factor: float, first: Array, second: Array) -> None:
    for i, j in np.ndindex(matrix.shape):
        matrix[i, j] += factor * first[i, j] * second[j, i]


def _copy(matrix: Array, into: Array) -> None:
    for i, j in np.ndindex(matrix.shape):
        into[i, j] = matrix[i, j]


_LIGHT = (
    *(pairing.surplus, smooth_pairing.far_curvature, small.add_outer, small.add, small.copy),
    *(atoms._add, atoms._eigenvalues, atoms._value, atoms._add_stream, atoms._first_like),
)
"""Like those of `sphere`, these make no arrays. They are inlined, and count no references."""
_OPTIONS = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
    "pipeline_class": OnlyLinked,
}


def _register(function: Callable[..., Any]) -> None:
    """Let compiled code call a function, or its twin above if it is one of `small`."""
    module = inspect.getmodule(function)
    own = globals()[f"_{function.__name__}"] if module is small else function
    is_light = module is sphere or function in _LIGHT
    options = _OPTIONS | {"_nrt": not is_light, "forceinline": is_light}
    overload(function, jit_options=options, strict=False)(lambda *arguments: own)


for _module in (small, pairing, smooth_pairing, sphere, atoms, dual, derivatives, newton):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            _register(_function)


def _bound_node(
    data: Any, aim: Any, lower: Array, upper: Array, vector: Array, relaxed: Any, node: int
) -> float:
    return newton.bound_node(data, aim, lower, upper, vector, relaxed, node)


bound_node: Callable[..., float]
bound_node = cached(_bound_node, sources_of(newton.bound_node, _register).digest())


def no_work() -> tuple[Any, ...]:
    """Return arguments for `bound_node` that have the usual types, and no user."""
    vector, table, cube = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 1, 1), dtype=complex)
    indices, rows = vector.astype(np.int64), np.zeros(1)
    of_users = indices, indices, cube, vector, cube, table
    of_sites = cube, cube, table, vector
    data = Data(*of_users, *of_sites, rows, rows, rows, rows, cube, 0.0)
    aim = newton.Aim(math.inf, 1.0, 0)
    return data, aim, table, table, rows, newton.Relaxed.blank(data, 1), 0
