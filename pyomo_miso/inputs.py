"""Checks of the data that users pass in."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.errors import InputError


def finite_array(data: Any, name: str, dtype: type = complex) -> Array:
    """A copy as an array of finite numbers."""
    try:
        array = np.array(data, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of plain numbers ({error}).") from None
    if not np.isfinite(array).all():
        place = f" at {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} holds NaN or an infinite value{place}; give finite numbers.")
    if dtype is float and array.imag.any():
        raise InputError(f"{name} must be real, not complex.")
    return array.real.copy() if dtype is float else array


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


def budgets(power: Any, kind: str, users: int) -> Array:
    """The one budget of a broadcast channel, or one for each transmitter."""
    if kind == "bc" and finite_array(power, "power", float).size != 1:
        raise InputError("power must be one number, the total; add other limits as Constraints.")
    return per_user(power, "power", (1 if kind == "bc" else users,))


def links(data: Any, kind: str) -> Array:
    """A builder's H as [stream, receiver, carrier, antenna]."""
    if kind not in ("bc", "ic"):
        raise InputError(f"channel must be 'bc' (broadcast) or 'ic' (interference), not {kind!r}.")
    channel = finite_array(data, "The channel H")
    axes = "user" if kind == "bc" else "transmitter, receiver"
    plain = 2 if kind == "bc" else 3
    if channel.ndim not in (plain, plain + 1) or not channel.size:
        raise InputError(
            f"The channel H has shape {channel.shape}; it must be [{axes}, antenna] or "
            f"[{axes}, carrier, antenna], with no empty axis."
        )
    if channel.ndim == plain:
        channel = channel[..., None, :]
    if kind == "bc":
        return np.broadcast_to(channel, (len(channel), *channel.shape))
    if channel.shape[0] != channel.shape[1]:
        raise InputError(
            f"The channel H has shape {np.shape(data)}: {channel.shape[0]} transmitters but "
            f"{channel.shape[1]} receivers. An interference channel has as many of each."
        )
    return channel
