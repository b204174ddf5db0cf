"""Write named arrays as .npz, .mat or HDF5."""

from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import check_writable
from pyomo_miso.base.whole_files import draft_of
from pyomo_miso.errors import InputError

FORMATS = 1, 2, 3, 4
"""The array `version` of a file of beams or labels: plain, with `phases`, with `combiners`, or
with chains or a matrix of `phases`."""
SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_MOST_MATLAB_BYTES = 2**32 - 1024
"""A .mat file states the length of an array and its header in 32 bits."""
_OTHER_FORMAT = "Name a .h5 file, which MATLAB reads with h5read, or a .npz."


def check_target(path: Path, name: str) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{name} must end in .npz, .mat or .h5, unlike {path}.")
    check_writable(path, name)


def check_fits(path: Path, name: str, size: int) -> None:
    """Raise InputError if the file's format cannot hold an array of so many bytes."""
    if path.suffix.lower() == ".mat" and size > _MOST_MATLAB_BYTES:
        raise InputError(
            f"Cannot write {path}: the array {name} takes {size / 2**30:.1f} GiB, and a .mat file "
            f"holds at most 4 GiB in one. {_OTHER_FORMAT}"
        )


def layout_of(
    arrays: dict[str, Any], keywords: Mapping[str, Any], leading: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Return the `axes` and the `version` of some arrays, whose beams have these `leading` axes.

    The `keywords` are those of the builder.
    """
    if "combiners" in arrays:
        return {"axes": ",".join([*leading, "user,antenna,stream"]), "version": 3}
    if keywords.get("chains"):
        return {"axes": ",".join([*leading, "user,chain"]), "version": 4}
    has_carriers = arrays["beamformers"].ndim == len(leading) + 3
    axes = ",".join([*leading, "user", *["carrier"] * has_carriers, "antenna"])
    if "phases" not in arrays:
        return {"axes": axes, "version": 1}
    return {"axes": axes, "version": 2 if arrays["phases"].ndim == len(leading) + 1 else 4}


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """The file is replaced only once the new one is whole."""
    suffix = path.suffix.lower()
    tables = {name: np.asarray(value) for name, value in arrays.items()}
    for name, table in tables.items():
        check_fits(path, name, table.nbytes)
    try:
        with draft_of(path) as draft, draft.open("w+b") as stream:
            if suffix == ".npz":
                np.savez(stream, **tables)  # type: ignore[arg-type]
            elif suffix == ".mat":
                _save_for_matlab(stream, tables, path)
            else:
                import h5py

                with h5py.File(stream, "w") as file:
                    file.update(
                        {n: a.astype("S") if a.dtype.kind == "U" else a for n, a in tables.items()}
                    )
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}.") from None


def _save_for_matlab(stream: IO[bytes], tables: dict[str, Array], path: Path) -> None:
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    texts = {n: a.astype(object) for n, a in tables.items() if a.dtype.kind == "U" and a.ndim}
    try:
        savemat(stream, tables | texts)
    except MatWriteError as error:  # texts become cells, whose size is not known ahead
        raise InputError(f"Cannot write {path}: {error}. {_OTHER_FORMAT}") from None
