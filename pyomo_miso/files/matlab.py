"""The variables of a MATLAB file up to version 7. A struct's field is named as in `data.H`."""

from functools import partial
from pathlib import Path
from typing import Any

from pyomo_miso.errors import InputError
from pyomo_miso.files.entries import Entry, too_large

_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_CONTAINERS = ("cell", "sparse", "struct array")


def fault_of_class(kind: str) -> str:
    return "" if kind in _NUMBERS else f"is a MATLAB {kind}; save a plain numeric array"


def unreadable(name: str, shape: tuple[int, ...], kind: str) -> Entry:
    return Entry.unreadable(name, shape, fault_of_class(kind), kind in _CONTAINERS)


def matlab_entries(path: Path, max_bytes: float) -> list[Entry]:
    from scipy.io import loadmat, whosmat

    def load(name: str | None) -> Any:
        found = loadmat(str(path), appendmat=False, variable_names=name and [name])
        return found[name] if name else found

    def loaded(name: str | None) -> Any:
        if path.stat().st_size > max_bytes:  # what cannot be listed is judged by the file's size
            raise InputError(too_large(path.stat().st_size, max_bytes))
        return load(name)

    try:
        listed = whosmat(str(path), appendmat=False)
    except TypeError:  # at a string, a table or an object, which loading steps over
        return [
            e
            for name, own in loaded(None).items()
            if not name.startswith("__")
            for e in _unfolded(name, own)
        ]
    entries = []
    for name, shape, kind in listed:
        if kind == "struct":
            entries += _unfolded(name, loaded(name))
        elif not name.startswith("__"):  # such as __function_workspace__, MATLAB's own bytes
            plain = Entry(name, shape, partial(load, name), matlab=True)
            entries.append(plain if kind in _NUMBERS else unreadable(name, shape, kind))
    return entries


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
