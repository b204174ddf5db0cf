"""One solve of a sweep, and what comes of it."""

from typing import Any, NamedTuple

from pyomo_miso.base.arrays import Array

COUNTED = ("optimal", "feasible", "capacity")
"""The statuses whose values enter a mean."""
SETTLED = (*COUNTED, "infeasible")
"""The statuses that more time would not change."""
STOPPED = ("timeout", "unfinished")
"""The statuses of a solve that ended early. It has a value only if it found a feasible point."""
NOT_RUN = "not run"
"""Tables and labels show this status for a solve that the file lacks."""
HIGH_RANK = "its beamformers fall short of its value, because covariances have these ranks"
"""It marks a solve in its message. Stored studies hold this text, so it must never change."""
MOST_DECIBELS = 300
ARRAYS = ("beamformers", "phases", "combiners")
"""The fields of a `Finding` that hold its point. Labels have an array of each name."""


class Key(NamedTuple):
    """Names a solve in a sweep's file."""

    case: str  # as in cases.py
    sample: int
    power_db: float
    method: str  # its label


class Task(NamedTuple):
    """All that a solve needs beyond its `Job`."""

    key: Key
    item: Any  # the channel, or the sample's number
    power: Any  # linear
    source: str = ""  # a digest of what makes the result
    beamformers: Array | None = None  # where the method is a stored set
    phases: Array | None = None  # likewise, beside a surface or chains
    certify: bool = False
    stored_bound: float | None = None  # one that the certificate should be at least as tight as


class Finding(NamedTuple):
    """A solve's result. All but the last two fields are stored."""

    status: str
    value: float | None = None
    bound: float | None = None
    sense: int = 1  # +1 if the objective is maximised, and -1 if it is minimised
    seconds: float | None = None
    nodes: int | None = None
    message: str = ""
    beamformers: Array | None = None
    certificate: bytes | None = None  # the content of its file
    phases: Array | None = None  # those of a surface or a hybrid array, in their own shape
    combiners: Array | None = None  # [user, receive, stream]; the beamformers are then precoders
    warnings: tuple[str, ...] = ()
    better_orientation: str | None = None  # as in analysis/orientation.py, if that was looked for


def linear_power(power_db: float, dbm: bool) -> float:
    """Return a power of a sweep in linear units, which are watts beside dBm."""
    return float(10 ** ((power_db - 30 * dbm) / 10))
