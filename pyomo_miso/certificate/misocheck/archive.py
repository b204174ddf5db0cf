"""Read a certificate's arrays, and check their types and shapes once."""

import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.lib import format as npy

from .bound import Search
from .problem import Problem
from .rounding import Array
from .sizes import most_unpacked
from .solution import Solution
from .verdict import Rejected, need

_LARGEST = 1e150
"""The square of any stored number is finite."""
_LARGEST_INDEX = 2**31
_LONGEST_HEADER = 4096
_TYPES = {"b": np.bool_, "i": np.int64, "f": np.float64, "c": np.complex128, "U": np.str_}


class Field(NamedTuple):
    """What one array of a format must be."""

    kind: str  # NumPy's letter: boolean, integer, float, complex or Unicode
    axes: str = ""  # their names; axes of the same name have the same length
    may_be_infinite: bool = False


class Header(NamedTuple):
    """What a file says of an array before that is unpacked."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]


class Digests(NamedTuple):
    """Two SHA-256 digests of the arrays that state a problem."""

    whole: str  # of their names, types, shapes and entries
    bare: str  # of their entries alone, which is what earlier releases printed


@dataclass(frozen=True)
class Certificate:
    """What a file of any format says. The value and the bound are in the model's own sense."""

    problem: Problem
    solution: Solution | None
    value: float
    bound: float
    scaled_search: Callable[[Array], Search]  # takes a factor for each row's multipliers
    digests: Digests
    version: int

    @cached_property
    def search(self) -> Search:
        return self.scaled_search(np.ones(len(self.problem.rows.constant)))


def read_arrays(
    path: str | PathLike[str], fields_of: Callable[[Array], Mapping[str, Field]]
) -> dict[str, Array]:
    """Unpack the version, and the arrays that `fields_of` names for it. Raises Rejected."""
    try:
        with open(path, "rb") as stream:
            need(stream.read(2) == b"PK", "it is no .npz file")
            size = os.fstat(stream.fileno()).st_size
            with zipfile.ZipFile(stream) as archive:
                need("version.npy" in archive.namelist(), "it does not say which format it has")
                header = _header(archive, "version")
                is_number = header.shape == () and header.dtype.kind in "iu"
                need(is_number, "it does not say which format it has")
                version = _array(archive, "version")
                return {"version": version} | _unpacked(archive, fields_of(version), size)
    except Exception as error:  # a damaged archive can raise nearly anything
        raise Rejected(f"{path} cannot be read as a certificate: {error}") from None


def _unpacked(archive: zipfile.ZipFile, fields: Mapping[str, Field], size: int) -> dict[str, Array]:
    """Nothing is unpacked unless all the headers fit the format, and the `size` of the file."""
    members = set(archive.namelist())
    headers = {name: _header(archive, name) for name in fields if f"{name}.npy" in members}
    _check_layout(headers, fields)
    needed = unpacked_size(headers)
    need(
        needed <= most_unpacked(size),
        f"its arrays would take {needed // 10**6:,} MB, and the limit for a file of its size is "
        f"{most_unpacked(size) // 10**6:,} MB. If you trust it, store it without compression, "
        "by np.savez(new, **np.load(old))",
    )
    return {name: _array(archive, name) for name in fields}


def _header(archive: zipfile.ZipFile, name: str) -> Header:
    member = archive.getinfo(f"{name}.npy")
    # The other methods cannot unpack only the start of a member.
    is_usual = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    need(is_usual, f"'{name}' is not compressed as NumPy does it")
    with archive.open(member) as stream:
        start = io.BytesIO(stream.read(_LONGEST_HEADER))
    is_first_version = npy.read_magic(start) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(start)
    need(min(shape, default=0) >= 0, f"'{name}' is misshapen")
    return Header(shape, dtype)


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as stream:
        return np.asarray(npy.read_array(stream, allow_pickle=False))


def unpacked_size(arrays: Mapping[str, Array | Header]) -> int:
    """Return the bytes of these arrays in their standard types.

    An empty axis counts as one entry, because the lengths of the others still set some work.
    """
    return sum(
        math.prod(max(length, 1) for length in array.shape)
        * max(array.dtype.itemsize, np.dtype(_TYPES[array.dtype.kind]).itemsize, 1)
        for array in arrays.values()
    )


def _check_layout(arrays: Mapping[str, Array | Header], fields: Mapping[str, Field]) -> None:
    lengths: dict[str, int] = {}
    for name, field in fields.items():
        need(name in arrays, f"the array '{name}' is missing")
        shape, dtype = arrays[name].shape, arrays[name].dtype
        axes = field.axes.split()
        need(len(shape) == len(axes), f"'{name}' is misshapen")
        for axis, length in zip(axes, shape, strict=True):
            need(lengths.setdefault(axis, length) == length, f"'{name}' is misshapen")
        lossless = dtype.kind == field.kind and np.can_cast(dtype, _TYPES[field.kind])
        need(lossless, f"'{name}' has the wrong type")


def validated(arrays: Mapping[str, Array], fields: Mapping[str, Field]) -> dict[str, Array]:
    """Return the fields in standard types, with no NaN, no huge number and no negative zero."""
    _check_layout(arrays, fields)
    with np.errstate(invalid="ignore"):  # a signalling NaN is rejected like any other
        return {
            name: _checked(name, arrays[name].astype(_TYPES[field.kind]), field)
            for name, field in fields.items()
        }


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


def digests(stored: Mapping[str, Array], fields: Mapping[str, Field]) -> Digests:
    """Return the digests of these fields, which have been validated."""
    whole, bare = hashlib.sha256(), hashlib.sha256()
    for name, field in fields.items():
        array: Array = stored[name].astype(_TYPES[field.kind])
        bare.update(array.tobytes())
        array = array.astype(array.dtype.newbyteorder("<"))
        whole.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        whole.update(array.tobytes())
    return Digests(whole.hexdigest(), bare.hexdigest())
