"""The variables of a MATLAB file up to version 7. A struct's field is named as in `data.H`."""

import math
import struct
import zlib
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_miso.errors import InputError
from pyomo_miso.files.entries import Entry, too_large

_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_CONTAINERS = ("cell", "sparse", "struct array")
_COMPRESSED = 15


def fault_of_class(kind: str) -> str:
    return "" if kind in _NUMBERS else f"is a MATLAB {kind}; save a plain numeric array"


def unreadable(name: str, shape: tuple[int, ...], kind: str) -> Entry:
    return Entry.unreadable(name, shape, fault_of_class(kind), kind in _CONTAINERS)


def matlab_entries(path: Path, max_bytes: float) -> list[Entry]:
    from scipy.io import loadmat, whosmat

    def load(name: str | None) -> Any:
        found = loadmat(str(path), appendmat=False, variable_names=name and [name])
        return found[name] if name else found

    sizes = _unpacked_sizes(path)
    try:
        listed = whosmat(str(path), appendmat=False)
    except TypeError:  # at a string, a table or an object, which loading steps over
        if sum(sizes) > max_bytes:  # what cannot be listed is judged as a whole
            raise InputError(too_large(sum(sizes), max_bytes)) from None
        return [
            e
            for name, own in load(None).items()
            if not name.startswith("__")
            for e in _unfolded(name, own)
        ]
    entries = []
    for place, (name, shape, kind) in enumerate(listed):
        if kind == "struct" and math.prod(shape) != 1:
            entries.append(unreadable(name, shape, "struct array"))
        elif kind == "struct" and sizes[place] > max_bytes:  # its fields are listed by loading it
            fault = f"is a struct; {too_large(sizes[place], max_bytes)}"
            entries.append(Entry.unreadable(name, shape, fault, container=True))
        elif kind == "struct":
            entries += _unfolded(name, load(name))
        elif not name.startswith("__"):  # such as __function_workspace__, MATLAB's own bytes
            plain = Entry(name, shape, partial(load, name), matlab=True)
            entries.append(plain if kind in _NUMBERS else unreadable(name, shape, kind))
    return entries


def _unpacked_sizes(path: Path) -> list[int]:
    """Return the bytes that each variable takes once it is unpacked, as its header states them.

    Each starts with its type and its length. A compressed one has those again within.
    """
    sizes = []
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
        while order and len(tag := stream.read(8)) == 8:  # version 4 has no structs
            kind, length = struct.unpack(f"{order}II", tag)
            end = stream.tell() + length
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(stream.read(min(length, 4096)), 8)
            sizes.append(struct.unpack(f"{order}II", tag)[1])
            stream.seek(end)
    return sizes


def _unfolded(name: str, value: Any) -> list[Entry]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    if isinstance(value, MatlabOpaque | MatlabFunction) or not hasattr(value, "dtype"):
        return [unreadable("a string, table or object" if name == "None" else name, (), "object")]
    if issparse(value):
        return [unreadable(name, value.shape, "sparse")]
    if value.dtype.names and value.size == 1:
        return [
            e
            for field in value.dtype.names
            for e in _unfolded(f"{name}.{field}", value.flat[0][field])
        ]
    if value.dtype.kind in "iufc":
        return [Entry.of(name, value, matlab=True)]
    kind = "struct array" if value.dtype.names else "cell" if value.dtype.hasobject else "char"
    return [unreadable(name, value.shape, kind)]
