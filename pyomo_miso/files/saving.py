"""Write named arrays as .npz, .mat or HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.inputs import check_writable
from pyomo_miso.whole_files import draft_of

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")


def check_target(path: Path, name: str) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{name} must end in .npz, .mat or .h5, unlike {path}.")
    check_writable(path, name)


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """The file is replaced only once the new one is whole."""
    suffix = path.suffix.lower()
    tables = {name: np.asarray(value) for name, value in arrays.items()}
    try:
        with draft_of(path) as draft, draft.open("w+b") as stream:
            if suffix == ".npz":
                np.savez(stream, **tables)  # type: ignore[arg-type]
            elif suffix == ".mat":
                from scipy.io import savemat

                savemat(
                    stream,
                    {
                        n: a.astype(object) if a.dtype.kind == "U" and a.ndim else a
                        for n, a in tables.items()
                    },
                )
            else:
                import h5py

                with h5py.File(stream, "w") as file:
                    file.update(
                        {n: a.astype("S") if a.dtype.kind == "U" else a for n, a in tables.items()}
                    )
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}.") from None
