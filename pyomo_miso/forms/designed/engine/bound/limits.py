"""What the rows of a problem say by themselves: how much power each stream can have."""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.rows import CONSUMED, Rows

_ROUNDING = 1e-11
"""An eigenvalue is lowered by this part of the largest one."""


def is_signed(rows: Rows) -> Array:
    """Return whether [row] it has a negative weight on some power."""
    return np.asarray((rows.on_antennas < 0).any((1, 2)) | (rows.on_probes < 0).any((1, 2)))


def highest_usage(rows: Rows) -> Array:
    """Return the most [row] that the powers can use of each limit, with its switches at best."""
    return np.asarray(rows.limit - rows.on_switches.clip(None, 0).sum(1))


def least_price(rows: Rows, multipliers: Array, stream: int) -> float:
    """Return the least that a unit of the stream's power uses of these multiples of the rows."""
    on_antennas = multipliers @ rows.on_antennas[:, stream]
    on_probes = multipliers @ rows.on_probes[:, stream]
    if not on_probes.any() or (on_probes.min() >= 0 and on_antennas.min() > 0):
        return float(on_antennas.min())
    matrix = np.diag(on_antennas) + (adjoint(rows.probes) * on_probes) @ rows.probes
    values = np.linalg.eigvalsh(matrix)
    return float(values[0] - _ROUNDING * abs(values).max())


def budget_of(rows: Rows) -> Array:
    """Return multipliers [stream, row] of the limits, which give that stream a Z of at least I.

    They are those of one row, or of several that make up for each other's gaps, as the limits on
    single antennas do. They are zero where the limits leave a stream's power unbounded.
    """
    count, streams, antennas = rows.on_antennas.shape
    is_bounding = ~is_signed(rows) & (np.arange(count) > CONSUMED)
    limits = highest_usage(rows)
    on_probes = rows.on_probes * (abs(rows.probes) ** 2).sum(1)
    budget = np.zeros((streams, count))
    for stream in range(streams):
        weights = np.hstack([rows.on_antennas[:, stream], on_probes[:, stream]])
        weights *= is_bounding[:, None]
        units = np.where(weights.any(1), 1 / weights.max(1).clip(1e-300), 0.0)
        may_suffice = (weights > 0).sum(1) >= antennas
        of_antennas = weights[:, :antennas].any(1) & ~may_suffice
        tried = [*np.diag(units)[may_suffice], units * of_antennas, units]
        prices = [least_price(rows, multipliers, stream) for multipliers in tried]
        scaled = [own / price for own, price in zip(tried, prices, strict=True) if price > 0]
        budget[stream] = min(scaled, key=lambda own: own @ limits, default=0.0)
    return budget
