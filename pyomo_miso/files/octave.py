"""The variables of a file in Octave's own text format, which its `save` writes by default."""

import math
import re
from collections.abc import Iterator

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.files.entries import Entry

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.M)
_FIELD = re.compile(r"^[#%] (\w+): *(.*)$", re.M)
_NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar)")
Blocks = Iterator[tuple[str, str, str]]


def is_octave_text(text: str) -> bool:
    return bool(_START.search(text))


def octave_entries(text: str) -> list[Entry]:
    parts = _START.split(text)[1:]
    blocks = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    return [entry for block in blocks for entry in _variable(*block, blocks)]


def _variable(name: str, kind: str, body: str, later: Blocks) -> list[Entry]:
    """A struct or a cell takes its members from the blocks that follow."""
    fields, words = dict(_FIELD.findall(body)), _FIELD.sub("", body).split()
    shape = tuple(int(fields[key]) for key in ("rows", "columns") if key in fields)
    if "ndims" in fields:
        shape, words = tuple(map(int, words[: int(fields["ndims"])])), words[int(fields["ndims"]) :]
    if kind in ("scalar struct", "struct", "cell"):
        count = math.prod(shape) if kind == "cell" else int(fields["length"])
        members = [entry for _ in range(count) for entry in _variable(*next(later), later)]
        if kind == "scalar struct":
            return [entry._replace(name=f"{name}.{entry.name}") for entry in members]
    if not (numeric := _NUMERIC.fullmatch(kind)):
        container = kind in ("struct", "cell") or "sparse" in kind
        return [
            Entry.unreadable(name, shape, f"is an Octave {kind}; save a plain matrix", container)
        ]
    values = np.array(
        [complex(*map(float, word.strip("()").replace("NA", "nan").split(","))) for word in words]
    )
    if len(values) != (min(shape) if numeric[3] else math.prod(shape)):
        raise InputError(f"its Octave variable {name} of shape {shape} has {len(values)} numbers")
    if numeric[3]:
        return [
            Entry(
                name,
                shape,
                lambda: np.pad(np.diag(values), [(0, n - len(values)) for n in shape]),
                matlab=True,
            )
        ]
    return [
        Entry.of(
            name,
            values.reshape(shape or (1, 1), order="F" if "ndims" in fields else "C"),
            matlab=True,
        )
    ]
