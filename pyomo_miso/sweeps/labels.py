"""One method's stored beamformers as arrays, such as optimal labels for training."""

from typing import Any

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.sweeps.cases import name_of
from pyomo_miso.sweeps.store import Store, from_blob
from pyomo_miso.sweeps.tasks import HIGH_RANK

FORMAT, WITH_PHASES = 1, 2
"""The format of labels, and that of labels with the phases of a surface."""
_CURE = "Unless a solve is infeasible or a capacity, --retry (retry=True) runs it again."


def label_status(status: str, message: str) -> str:
    """Return a solve's status, or "high rank" if it has finished but its beams fall short."""
    return "high rank" if message.startswith(HIGH_RANK) else status


def labels_of(store: Store, method: str, case: dict[str, Any]) -> dict[str, Any]:
    """Return a method's labels in one case; docs/labels.md lists the arrays."""
    inputs = store.inputs
    if method not in inputs["methods"]:
        raise InputError(
            f"The sweep has no method {method!r}; it has {', '.join(inputs['methods'])}."
        )
    powers = sorted(inputs["powers"])
    column = {power: k for k, power in enumerate(powers)}
    shape = inputs["samples"], len(powers)
    value = np.full(shape, np.nan)
    bound = np.full(shape, np.nan)
    status = np.full(shape, "not run", dtype="U10")
    rows = store.execute(
        "SELECT sample, power_db, status, message, value, bound, beamformers, phases FROM solves "
        "WHERE axes = ? AND method = ?",
        (name_of(case), method),
    )
    arrays: dict[str, Array] = {}
    for sample, power, own_status, message, own_value, own_bound, *blobs in rows:
        at = sample, column[power]
        status[at] = label_status(own_status, message)
        value[at] = np.nan if own_value is None else own_value
        bound[at] = np.nan if own_bound is None else own_bound
        for name, blob in zip(("beamformers", "phases"), blobs, strict=True):
            if blob is None:
                continue
            own = from_blob(blob)
            if name not in arrays:
                arrays[name] = np.full((*shape, *own.shape), np.nan, dtype=complex)
            if own.shape != arrays[name].shape[2:]:
                raise InputError(
                    f"The {name} of {method!r} differ in shape between samples, so they fit no "
                    "array."
                )
            arrays[name][at] = own
    beams = arrays.get("beamformers")
    if beams is None:
        raise InputError(f"The sweep holds no beamformers of {method!r}. {_CURE}")
    if missing := np.isnan(beams).reshape(*shape, -1).any(2).sum():
        LOGGER.warning(
            f"{missing} of {status.size} solves have no beamformers, and hold NaN. {_CURE}"
        )
    if short := (status == "high rank").sum():
        LOGGER.warning(
            f"In {short} solves, marked 'high rank', one beam for each stream falls short of "
            "the value."
        )
    has_common = isinstance(inputs["model"], dict) and (inputs["model"] | case).get(
        "rate_splitting"
    )
    if has_common:
        arrays = {"beamformers": beams[:, :, :-1], "common": beams[:, :, -1]}
    return arrays | {
        "value": value,
        "bound": bound,
        "status": status,
        "power_db": np.array(powers),
        "dbm": int(inputs["power_unit"] == "dBm"),
        "version": WITH_PHASES if "phases" in arrays else FORMAT,
        "axes": f"sample,power,user,{'carrier,' * (beams.ndim == 5)}antenna",
    }
