"""One variable of a file, listed before it is loaded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array

_FIELDS = (("re", "im"), ("r", "i"), ("real", "imag"))


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Array]
    fault: str = ""  # why it is no array of numbers
    matlab: bool = False  # MATLAB drops trailing axes of length one
    note: str = ""
    container: bool = False  # it cannot be read, but a channel could be in it

    @classmethod
    def of(cls, name: str, array: Array, matlab: bool = False, note: str = "") -> "Entry":
        return cls(name, array.shape, lambda: array, fault_of(array.dtype), matlab, note)

    @classmethod
    def unreadable(cls, name: str, shape: tuple[int, ...], fault: str, container: bool) -> "Entry":
        return cls(name, shape, lambda: np.zeros(0), fault, container=container)


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[a], names[b]) for a, b in _FIELDS if names.keys() == {a, b}), None)


def fault_of(dtype: np.dtype[Any]) -> str:
    if dtype.hasobject:
        return "holds Python objects or references, and pickles are never loaded"
    parts = _parts(dtype)
    kinds = {dtype[part].kind for part in parts} if parts else {dtype.kind}
    return "" if kinds <= set("iufc") else f"holds {dtype}, not numbers"


def as_complex(array: Array) -> Array:
    parts = _parts(array.dtype)
    return array[parts[0]] + 1j * array[parts[1]].astype(float) if parts else array.astype(complex)


def too_large(size: float, max_bytes: float) -> str:
    return (
        f"it would take {math.ceil(size / 1e6)} MB, over the limit of {max_bytes / 1e6:g} MB. "
        "Raise --max-megabytes (max_megabytes in Python), or split the file"
    )
