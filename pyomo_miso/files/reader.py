"""The one reader of array files."""

import math
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.files.entries import Entry, as_complex, too_large
from pyomo_miso.files.formats import entries_in
from pyomo_miso.files.sizes import any_size
from pyomo_miso.scenarios.axes import (
    SizeCheck,
    clause,
    describe,
    lengths_of,
    named_array,
    possible_lengths,
    with_lengths,
)

MAX_MEGABYTES = 1000.0
Source = str | PathLike[str] | ArrayLike


def read_array(
    path: str | PathLike[str], variable: str | None = None, *, max_megabytes: float = MAX_MEGABYTES
) -> Array:
    """A complex array from .npy, .npz, .mat, HDF5 or text, with the axes that its author saw.

    `variable` picks one of several arrays; "A,B" joins a real and an imaginary part.
    """
    return read_named(path, None, variable, max_megabytes)[0]


def read_named(
    source: Source,
    names: list[str] | None,
    variable: str | None,
    max_megabytes: float,
    usual: str = "",
    check: SizeCheck = any_size,
) -> tuple[Array, str]:
    """A file's or an array's numbers with exactly the named axes, and how they were understood.

    `usual` is the variable to take, if the file has it and none is asked for. `check` hears the
    lengths of the named axes before anything is loaded.
    """
    if not isinstance(source, str | PathLike):
        if names is None:
            return finite_array(source, "The array"), "array"
        return named_array(source, names, check)
    try:
        with entries_in(Path(source), 1e6 * max_megabytes) as entries:
            if variable is None and usual in (entry.name for entry in entries if entry.name):
                variable = usual
            chosen = _choose(entries, names, variable)
            return _read(chosen, names, 1e6 * max_megabytes, str(source), check)
    except InputError as error:
        raise InputError(f"Cannot read {source}: {clause(error)}.") from None
    except MemoryError:
        raise InputError(
            f"Cannot read {source}: its array does not fit in memory, though it is within the "
            f"limit of {max_megabytes:g} MB. Split the file."
        ) from None
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"Cannot read {source}: {reason}.") from error


def _listing(entries: list[Entry]) -> str:
    return "; ".join(f"{e.name or 'the array'} {e.shape} {e.fault}".strip() for e in entries[:30])


def _choose(entries: list[Entry], names: list[str] | None, variable: str | None) -> list[Entry]:
    if variable is not None:
        by_name = {entry.name.replace("/", "."): entry for entry in entries}
        by_name |= {entry.name: entry for entry in entries}
        wanted = [variable] if variable in by_name else variable.split(",", 1)
        if not all(name.lstrip("/") in by_name for name in wanted):
            raise InputError(f"it has no variable {variable!r}. It holds: {_listing(entries)}")
        return [by_name[name.lstrip("/")] for name in wanted]
    if all(entry.fault for entry in entries):
        raise InputError(f"it has no array of numbers. It holds: {_listing(entries) or 'nothing'}")
    left = [entry for entry in entries if not entry.fault]
    left = [entry for entry in left if math.prod(entry.shape) > 1] or left
    if names is not None:  # a misfit is surely something else only if it has far too few axes
        least = max(2, len(names) / 2)
        tables = [
            e
            for e in left
            if possible_lengths(e.shape, names, e.matlab) or sum(n > 1 for n in e.shape) >= least
        ]
        left = tables or left
    left += [entry for entry in entries if entry.container]
    if len(left) > 1:
        misfits = [
            e.name
            for e in left
            if names and not e.fault and not possible_lengths(e.shape, names, e.matlab)
        ]
        raise InputError(
            f"it has several arrays: {_listing(left)}. "
            + f"{', '.join(misfits[:5])} does not fit the axes, but may be the one you mean. "
            * bool(misfits)
            + "Choose one with --variable (variable in Python); RE,IM joins two real ones"
        )
    return left


def _read(
    parts: list[Entry], names: list[str] | None, max_bytes: float, source: str, check: SizeCheck
) -> tuple[Array, str]:
    first = parts[0]
    if any(part.fault for part in parts):
        raise InputError(_listing([part for part in parts if part.fault]))
    if first.shape != parts[-1].shape or not math.prod(first.shape):
        raise InputError(f"the shape is empty or differs between the parts: {_listing(parts)}")
    if not (size := 16 * math.prod(first.shape)) <= max_bytes:
        raise InputError(f"with shape {first.shape} {too_large(size, max_bytes)}")
    lengths = first.shape if names is None else lengths_of(first.shape, names, first.matlab)
    if names is not None:
        check(dict(zip(names, lengths, strict=True)))
    array = as_complex(first.load())
    if len(parts) > 1:
        imaginary = as_complex(parts[1].load())
        if array.imag.any() or imaginary.imag.any():
            raise InputError("a real and an imaginary part must both be real arrays")
        array = array + 1j * imaginary
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"it holds NaN or an infinite value at {place}, counting from 0")
    label = ", ".join(filter(None, [source, *(part.name for part in parts), first.note]))
    understood = "" if names is None else describe(names, lengths)
    array = with_lengths(array, names or [], lengths)
    return array, f"{label}: shape {first.shape} read as {understood}"
