"""List the arrays in a file without loading them. The content tells the format, not the name."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.text import read_table

_FIELDS = (("re", "im"), ("r", "i"), ("real", "imag"))
_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


class Entry(NamedTuple):
    """One variable of a file."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Array]
    fault: str = ""  # why it is no array of numbers
    matlab: bool = False  # MATLAB drops trailing axes of length one
    note: str = ""


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[a], names[b]) for a, b in _FIELDS if names.keys() == {a, b}), None)


def _fault(dtype: np.dtype[Any]) -> str:
    if dtype.hasobject:
        return "holds Python objects or references, and pickles are never loaded"
    parts = _parts(dtype)
    kinds = {dtype[part].kind for part in parts} if parts else {dtype.kind}
    return "" if kinds <= set("iufc") else f"holds {dtype}, not numbers"


def as_complex(array: Array) -> Array:
    parts = _parts(array.dtype)
    return array[parts[0]] + 1j * array[parts[1]].astype(float) if parts else array.astype(complex)


def _npy(name: str, opener: Callable[[], IO[bytes]]) -> Entry:
    with opener() as stream:
        first = np.lib.format.read_magic(stream) == (1, 0)
        reader = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = reader(stream)

    def load() -> Array:
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Entry(name, shape, load, _fault(dtype))


def _mat(path: Path) -> list[Entry]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Array:
        return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    return [
        Entry(name, shape, partial(load, name), _matlab_fault(kind), matlab=True)
        for name, shape, kind in whosmat(str(path), appendmat=False)
    ]


def _matlab_fault(kind: str) -> str:
    return "" if kind in _MATLAB_NUMBERS else f"is a MATLAB {kind}; save a plain numeric array"


def _hdf5(file: Any, from_matlab: bool) -> list[Entry]:
    entries = []

    def visit(name: str, node: Any) -> None:
        if not hasattr(node, "dtype") or not hasattr(node, "shape") or name.startswith("#"):
            return
        kind = node.attrs.get("MATLAB_class")
        shape, fault = (*(node.shape or ()), *node.dtype.shape), _fault(node.dtype.base)
        if kind is not None:
            fault = _matlab_fault(kind.decode() if isinstance(kind, bytes) else kind) or fault
        if node.shape is None or "MATLAB_empty" in node.attrs:
            fault = "is empty"
        if "MATLAB_sparse" in node.parent.attrs:
            fault = _matlab_fault("sparse")
        if node.external or node.is_virtual:
            fault = "keeps its data in other files"
        if from_matlab or kind is not None:  # stored column by column
            entries.append(Entry(name, shape[::-1], lambda: np.asarray(node[()]).T, fault, True))
        else:
            entries.append(Entry(name, shape, lambda: np.asarray(node[()]), fault))

    file.visititems(visit)
    return entries


@contextmanager
def entries_in(path: Path, max_bytes: float) -> Iterator[list[Entry]]:
    import h5py

    with path.open("rb") as stream:
        start = stream.read(128)
    named_mat = path.suffix.lower() == ".mat"
    if not start:
        raise InputError("it is empty")
    if start.startswith(b"\x93NUMPY"):
        yield [_npy("", lambda: path.open("rb"))]
    elif start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            if not members:
                raise InputError("it is an archive but no .npz; export CSV or use numpy.savez")
            yield [_npy(name[:-4], partial(archive.open, name)) for name in members]
    elif h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield _hdf5(file, named_mat or start.startswith(b"MATLAB 7.3"))
    elif start[126:] in (b"IM", b"MI") or (named_mat and b"\0" in start[:4]):
        yield _mat(path)
    elif start[0] == 0x80:
        raise InputError("it is a pickle, and those are never loaded; use numpy.save")
    elif start.startswith(b"\x1f\x8b"):
        raise InputError("it is compressed with gzip; unpack it first")
    else:
        if path.stat().st_size > max_bytes / 16:  # parsed cells take far more than their text
            raise InputError(too_large(16 * path.stat().st_size, max_bytes))
        table, titles = read_table(path.read_bytes())
        note = f"line {', '.join(map(str, titles))} taken as a title" if titles else ""
        yield [Entry("", table.shape, lambda: table, note=note)]


def too_large(size: float, max_bytes: float) -> str:
    return (
        f"it would take {math.ceil(size / 1e6)} MB, over the limit of {max_bytes / 1e6:g} MB. "
        "Raise --max-megabytes (max_megabytes in Python), or split the file"
    )
