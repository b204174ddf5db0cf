"""Rates and SINRs as text, with a dash for one that is not known."""

import math
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array

MOST_LISTED_CARRIERS = 6
OFF = 1e-6
"""A stream whose SINR is under this is shown as off."""
DASH_NOTE = (
    "A dash means that the model does not say for sure what that beam's SINR is. To name the "
    "SINRs, pass their expressions as sinr=[...], one for each beam."
)


def table_text(
    names: list[Any], rates: Array, powers: Array, sinr: Array, unit: str, axis: str = "carriers"
) -> str:
    """Return a line for each user, under a heading. `axis` is "carriers" or "streams" of `sinr`."""
    width = max(len(str(name)) for name in ("user", *names))
    counted = " streams" * (axis == "streams")
    lines = [f"{'user':>{width}} {f'rate ({unit}/s/Hz)':>16} power (linear){counted}  SINR (dB)"]
    for name, rate, power, own in zip(names, rates, powers, sinr, strict=True):
        shown = "-" if math.isnan(rate) else f"{rate:.4f}"
        count = f"{'-' if math.isnan(rate) else np.sum(own > OFF):>8}" if counted else ""
        lines.append(
            f"{name!s:>{width}} {shown:>16} {power:14.4g}{count}     {sinr_text(own, axis)}"
        )
    return "\n".join(lines)


def sinr_text(sinr: Array, axis: str = "carriers") -> str:
    """Return one user's SINRs along an axis in dB, or a summary of them if they are many."""
    sinr = np.ravel(sinr)
    is_listed = len(sinr) <= MOST_LISTED_CARRIERS
    if np.isnan(sinr).all() or (np.isnan(sinr).any() and not is_listed):
        return "-"
    on = sinr > OFF
    decibels = 10 * np.log10(np.where(on, sinr, 1.0))
    if is_listed:
        return " ".join(
            f"{x:6.2f}" if ratio > OFF else "     -" if math.isnan(ratio) else "   off"
            for x, ratio in zip(decibels, sinr, strict=True)
        )
    if not on.any():
        return f"off on all {len(sinr)} {axis}"
    low, middle, high = np.quantile(decibels[on], [0, 0.5, 1])
    return f"{low:.2f} to {high:.2f}, median {middle:.2f}, on {on.sum()} of {len(sinr)} {axis}"
