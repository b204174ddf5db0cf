"""Read a certificate's arrays, and check their types and shapes once."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import numpy as np

from .bound import Search
from .problem import Problem
from .rounding import Array
from .solution import Solution
from .verdict import Rejected, need

_LARGEST = 1e150
"""The square of any stored number is finite."""
_LARGEST_INDEX = 2**31
_TYPES = {"b": np.bool_, "i": np.int64, "f": np.float64, "c": np.complex128, "U": np.str_}


class Field(NamedTuple):
    """What one array of a format must be."""

    kind: str  # NumPy's letter: boolean, integer, float, complex or Unicode
    axes: str = ""  # their names; axes of the same name have the same length
    may_be_infinite: bool = False


@dataclass(frozen=True)
class Certificate:
    """What a file of any format says. The value and the bound are in the model's own sense."""

    problem: Problem
    solution: Solution | None
    value: float
    bound: float
    search: Search
    digest: str  # SHA-256 of the arrays that state the problem
    version: int


def read_arrays(path: str | PathLike[str]) -> dict[str, Array]:
    try:
        with open(path, "rb") as stream:
            need(stream.read(2) == b"PK", "it is no .npz file")
            stream.seek(0)
            with np.load(stream, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in archive.files}
    except Exception as error:  # a damaged archive can raise nearly anything
        raise Rejected(f"{path} cannot be read as a certificate: {error}") from None


def validated(arrays: Mapping[str, Array], fields: Mapping[str, Field]) -> dict[str, Array]:
    """Return the fields in standard types, with no NaN, no huge number and no negative zero."""
    lengths: dict[str, int] = {}
    found = {}
    for name, field in fields.items():
        need(name in arrays, f"the array '{name}' is missing")
        array = arrays[name]
        axes = field.axes.split()
        need(array.ndim == len(axes), f"'{name}' is misshapen")
        for axis, length in zip(axes, array.shape, strict=True):
            need(lengths.setdefault(axis, length) == length, f"'{name}' is misshapen")
        wanted = _TYPES[field.kind]
        lossless = array.dtype.kind == field.kind and np.can_cast(array.dtype, wanted)
        need(lossless, f"'{name}' has the wrong type")
        with np.errstate(invalid="ignore"):  # a signalling NaN is rejected like any other
            found[name] = _checked(name, array.astype(wanted), field)
    return found


def _checked(name: str, array: Array, field: Field) -> Array:
    if field.kind == "i":
        need((array > -_LARGEST_INDEX) & (array < _LARGEST_INDEX), f"'{name}' is out of range")
    if field.kind == "b":
        need(array.view(np.uint8) <= 1, f"'{name}' is neither true nor false")
    if field.kind == "U":
        need(array.ravel().view(np.uint32) <= 0x10FFFF, f"'{name}' is no text")
    if field.kind in "fc":
        for part in (array.real, array.imag):
            proper = ~np.isnan(part) if field.may_be_infinite else abs(part) < _LARGEST
            need(proper, f"'{name}' is no number, or too large")
        return np.asarray(array + 0.0)  # this turns -0.0 into 0.0
    return array


def digest(arrays: Mapping[str, Array], fields: Mapping[str, Field]) -> str:
    """Return the SHA-256 of these validated fields, as they are stored."""
    parts = [arrays[name].astype(_TYPES[field.kind]).tobytes() for name, field in fields.items()]
    return hashlib.sha256(b"".join(parts)).hexdigest()
