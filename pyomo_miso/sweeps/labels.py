"""One method's stored beamformers as arrays, such as optimal labels for training."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.saving import check_fits, layout_of
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.cases import name_of
from pyomo_miso.sweeps.identity import method_of
from pyomo_miso.sweeps.store import Store, from_blob
from pyomo_miso.sweeps.tasks import ARRAYS, HIGH_RANK, NOT_RUN

_CURE = "Unless a solve is infeasible or a capacity, --retry (retry=True) runs it again."


def label_status(status: str, message: str) -> str:
    """Return a solve's status, or "high rank" if it has finished but its beams fall short."""
    return "high rank" if message.startswith(HIGH_RANK) else status


def entered(labels: Array, at: tuple[int, ...], own: Array) -> Array:
    """Return labels with one solve's array at a place. They grow if it has more streams.

    The streams are the last axis, and those that a solve does not use are zero.
    """
    if more := max(own.shape[-1] - labels.shape[-1], 0):
        labels = np.concatenate([labels, np.repeat(0 * labels[..., :1], more, -1)], -1)  # keeps NaN
    labels[at] = 0
    labels[at][..., : own.shape[-1]] = own
    return labels


def _stored_method(method: str, sources: dict[str, str]) -> str:
    """Return the label that is meant by a label, or by the name of a method that has one label."""
    if method in sources:
        return method
    labels = [label for label, source in sources.items() if method_of(source) == method]
    if not labels:
        raise InputError(f"The sweep has no method {method!r}; it has {', '.join(sources)}.")
    if len(labels) > 1:
        raise InputError(
            f"The sweep has {method} under the labels {', '.join(labels)}. Choose one with "
            "`method` (--method)."
        )
    return labels[0]


def labels_of(
    store: Store, method: str, case: dict[str, Any], target: Path | None
) -> dict[str, Any]:
    """Return a method's labels in one case; docs/labels.md lists the arrays.

    Labels that the `target` file could not hold are refused before they fill the memory.
    """
    inputs = store.inputs
    method = _stored_method(method, inputs["methods"])
    powers = sorted(inputs["powers"])
    column = {power: k for k, power in enumerate(powers)}
    shape = inputs["samples"], len(powers)
    value = np.full(shape, np.nan)
    bound = np.full(shape, np.nan)
    status = np.full(shape, NOT_RUN, dtype="U10")
    arrays: dict[str, Array] = {}
    wanted = name_of(case), method
    for row in store.listed_rows():
        if (row.case, row.method) != wanted:
            continue
        at = row.sample, column[row.power_db]
        status[at] = label_status(row.status, row.message)
        value[at] = np.nan if row.value is None else row.value
        bound[at] = np.nan if row.bound is None else row.bound
        for name in ARRAYS:
            if (blob := getattr(row, name)) is None:
                continue
            own = from_blob(blob)
            if name not in arrays:
                if target:
                    check_fits(target, name, 16 * status.size * own.size)
                arrays[name] = np.full((*shape, *own.shape), np.nan, dtype=complex)
            fixed = slice(None if row.combiners is None else -1)  # all axes but the streams
            if own.shape[fixed] != arrays[name].shape[2:][fixed]:
                raise InputError(
                    f"The {name} of {method!r} differ in shape between samples, so they fit no "
                    "array."
                )
            arrays[name] = entered(arrays[name], at, own)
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
    keywords = inputs["model"] | case if isinstance(inputs["model"], dict) else {}
    if keywords.get("rate_splitting"):
        arrays = {"beamformers": beams[:, :, :-1], "common": beams[:, :, -1]}
    return arrays | {
        "value": value,
        "bound": bound,
        "status": status,
        "power_db": np.array(powers),
        "dbm": int(inputs["power_unit"] == "dBm"),
        **layout_of(arrays, keywords, ("sample", "power")),
    }
