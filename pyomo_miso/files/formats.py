"""List the arrays in a file without loading them. The content tells the format, not the name."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.entries import Entry, fault_of, too_large
from pyomo_miso.files.matlab import fault_of_class, matlab_entries, unreadable
from pyomo_miso.files.octave import is_octave_text, octave_entries
from pyomo_miso.files.text import decode, read_table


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

    return Entry(name, shape, load, fault_of(dtype), container=dtype.hasobject and shape != ())


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _hdf5(group: Any, prefix: str, from_matlab: bool, depth: int = 0) -> list[Entry]:
    import h5py

    entries: list[Entry] = []
    for key in group if depth < 30 else ():
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node, name = group[key], prefix + key
        if isinstance(node, h5py.Dataset):
            entries.append(_dataset(name, node, from_matlab))
        elif not isinstance(node, h5py.Group):
            continue
        elif "MATLAB_sparse" in node.attrs:
            entries.append(unreadable(name, (), "sparse"))
        elif "OCTAVE_NEW_FORMAT" not in node.attrs:
            entries += _hdf5(node, f"{name}/", from_matlab, depth + 1)
        elif (kind := _text(node["type"][()])) == "scalar struct":
            entries += _hdf5(node["value"], f"{name}/", True, depth + 1)
        elif isinstance(node["value"], h5py.Dataset) and kind.endswith(("matrix", "scalar")):
            entries.append(_dataset(name, node["value"], True))
        else:
            entries.append(
                Entry.unreadable(
                    name, (), f"is an Octave {kind}", isinstance(node["value"], h5py.Group)
                )
            )
    return entries


def _dataset(name: str, node: Any, by_columns: bool) -> Entry:
    shape, fault = (*(node.shape or ()), *node.dtype.shape), fault_of(node.dtype.base)
    if "MATLAB_class" in node.attrs:
        by_columns = True
        if fault_of_class(kind := _text(node.attrs["MATLAB_class"])):
            return unreadable(name, shape[::-1], kind)
    if node.shape is None or "MATLAB_empty" in node.attrs:
        fault = "is empty"
    if node.external or node.is_virtual:
        fault = "keeps its data in other files"
    if by_columns:  # a struct array's field is an array of references
        return Entry(
            name,
            shape[::-1],
            lambda: np.asarray(node[()]).T,
            fault,
            True,
            container=node.dtype.hasobject,
        )
    return Entry(name, shape, lambda: np.asarray(node[()]), fault)


def _is_hdf5(path: Path) -> bool:
    """The signature stands at the start, or after a header of 512, 1024, 2048, ... bytes."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        for place in (0, *(2**power for power in range(9, size.bit_length()))):
            stream.seek(place)
            if stream.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


@contextmanager
def entries_in(path: Path, max_bytes: float) -> Iterator[list[Entry]]:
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
    elif _is_hdf5(path):
        import h5py

        with h5py.File(path, "r") as file:
            yield _hdf5(file, "", start.startswith(b"MATLAB 7.3"))
    elif start[126:] in (b"IM", b"MI") or (named_mat and b"\0" in start[:4]):
        yield matlab_entries(path, max_bytes)
    elif start.startswith(b"Octave-1-"):
        raise InputError("it is in Octave's binary format; save it with -v7 or as text")
    elif start[0] == 0x80:
        raise InputError("it is a pickle, and those are never loaded; use numpy.save")
    elif start.startswith(b"\x1f\x8b"):
        raise InputError("it is compressed with gzip; unpack it first")
    else:
        if path.stat().st_size > max_bytes / 16:  # parsed cells take far more than their text
            raise InputError(too_large(16 * path.stat().st_size, max_bytes))
        text = decode(path.read_bytes())
        if is_octave_text(text):
            yield octave_entries(text)
        else:
            table, note = read_table(text)
            yield [Entry.of("", table, note=note)]


def is_database(path: Path) -> bool:
    """Return whether a file is an SQLite database, as a sweep's file is."""
    try:
        with path.open("rb") as stream:
            return stream.read(16) == b"SQLite format 3\0"
    except (OSError, ValueError):
        return False
