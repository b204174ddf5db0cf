"""One method's stored beamformers as arrays, such as optimal labels for training."""

from typing import Any

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.sweeps.job import HIGH_RANK
from pyomo_miso.sweeps.store import Store

FORMAT = 1


def labels_of(store: Store, method: str) -> dict[str, Any]:
    inputs = store.inputs
    if method not in inputs["methods"]:
        raise InputError(
            f"The sweep has no method {method!r}; it has {', '.join(inputs['methods'])}."
        )
    powers = sorted(inputs["powers"])
    shape, column = (inputs["samples"], len(powers)), {power: k for k, power in enumerate(powers)}
    value, bound = np.full((2, *shape), np.nan)
    status = np.full(shape, "not run", dtype="U10")
    query = "SELECT sample, power_db, status, value, bound, message FROM solves WHERE method = ?"
    for sample, power, *found, message in store.rows(query, (method,)):
        at = sample, column[power]
        status[at], value[at], bound[at] = found[0], *np.array(found[1:], dtype=float)
        if message.startswith(HIGH_RANK):
            status[at] = "high rank"
    beams = None
    for sample, power, own in store.beamformers(method):
        beams = np.full((*shape, *own.shape), np.nan, dtype=complex) if beams is None else beams
        if own.shape != beams.shape[2:]:
            raise InputError(
                f"The beamformers of {method!r} differ in shape between samples, so they fit "
                "no array."
            )
        beams[sample, column[power]] = own
    cure = (
        "Run the sweep again with --retry (retry=True), which also adds them to a file of format 1."
    )
    if beams is None:
        raise InputError(f"The sweep holds no beamformers of {method!r}. {cure}")
    if missing := np.isnan(beams).reshape(*shape, -1).any(2).sum():
        LOGGER.warning(
            f"{missing} of {status.size} solves have no beamformers, and hold NaN. {cure}"
        )
    if short := (status == "high rank").sum():
        LOGGER.warning(
            f"In {short} solves, marked 'high rank', one beam for each stream falls short of "
            "the value."
        )
    common = {"common": beams[:, :, -1]} if inputs.get("common") else {}
    return {
        "beamformers": beams[:, :, : -1 if common else None],
        **common,
        "value": value,
        "bound": bound,
        "status": status,
        "power_db": np.array(powers),
        "version": FORMAT,
        "axes": f"sample,power,user,{'carrier,' * (beams.ndim == 5)}antenna",
    }
