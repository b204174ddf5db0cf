"""Checks of the data that users pass in."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.errors import InputError


def _detached(data: Any) -> Any:
    """With each tensor of a learning framework replaced by its numbers."""
    if hasattr(data, "detach"):
        return data.detach().cpu().tolist()
    return [_detached(part) for part in data] if isinstance(data, list | tuple) else data


def finite_array(data: Any, name: str, dtype: type = complex) -> Array:
    """A copy as an array of finite numbers."""
    try:
        try:
            array = np.array(_detached(data) if hasattr(data, "detach") else data, dtype=complex)
        except (TypeError, RuntimeError):
            array = np.array(_detached(data), dtype=complex)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{name} must be a regular array of plain numbers ({error}). For a tensor, pass "
            "tensor.detach().cpu().numpy()."
        ) from None
    if not np.isfinite(array).all():
        place = f" at {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} holds NaN or an infinite value{place}; give finite numbers.")
    if dtype is float and array.imag.any():
        raise InputError(f"{name} must be real, not complex.")
    return array.real.copy() if dtype is float else array


def input_shape(data: Any, name: str) -> tuple[int, ...]:
    """Return the shape that `finite_array` would give. An array of numbers is not copied for it."""
    is_array = isinstance(data, np.ndarray) and data.dtype.kind in "iufc"
    is_tensor = hasattr(data, "detach") and hasattr(data, "shape")
    return tuple(data.shape if is_array or is_tensor else finite_array(data, name).shape)


def per_user(data: Any, name: str, shape: tuple[int, ...], positive: bool = False) -> Array:
    """Nonnegative numbers: one for all, one a user, or the whole [user, carrier] table."""
    array = finite_array(data, name, float)
    if array.shape not in ((), (1,), shape[:1], shape):
        raise InputError(f"{name} has shape {array.shape}; give one number or shape {shape}.")
    if (array < 0).any() or (positive and (array == 0).any()):
        kind = "positive" if positive else "zero or positive, not negative"
        raise InputError(f"{name} must be {kind} (linear units, not dB); got {array.min():g}.")
    return np.broadcast_to(array.reshape(array.shape + (1,) * (len(shape) - array.ndim)), shape)


def hermitian(data: Any, name: str, size: int, tolerance: float = 1e-10) -> Array:
    matrix = finite_array(data, name)
    if matrix.shape != (size, size) and not (size == 1 == matrix.size):
        raise InputError(f"{name} has shape {matrix.shape}; it must be {size} x {size}.")
    matrix = matrix.reshape(size, size)
    if abs(matrix - adjoint(matrix)).max() > tolerance * abs(matrix).max():
        raise InputError(f"{name} is not Hermitian; if that is rounding, pass (A + A.conj().T)/2.")
    return (matrix + adjoint(matrix)) / 2


def whole_number(number: Any, name: str, least: int = 1) -> int:
    if not isinstance(number, int | np.integer) or number < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {number!r}.")
    return int(number)


def check_writable(path: Path, name: str) -> None:
    """Before long work, and without touching the file."""
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{name}: cannot write {path}. Name a file in a folder that exists.")


def nats_in(unit: str) -> float:
    if unit not in ("bit", "nat"):
        raise InputError(f"unit must be 'bit' or 'nat', not {unit!r}.")
    return math.log(2) if unit == "bit" else 1.0
