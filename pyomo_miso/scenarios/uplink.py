"""The channels and the keywords that an uplink can have."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.axes import RECEIVE, Sizes
from pyomo_miso.scenarios.keywords import DEFAULTS
from pyomo_miso.scenarios.limits import check_size

UPLINK = "uplink"
"""The kind of the channels [user, antenna] of users who send to one array."""
_TAKEN = {"noise", "weights", "alpha", "min_rate", "unit", "circuit_power", "amplifier_efficiency"}


def check_uplink_axes(sizes: Sizes) -> None:
    """Raise InputError if channels of these sizes are more than users and one array."""
    if sizes.get("transmitter", 1) > 1:
        raise InputError(
            "An uplink has no axis transmitter. Name the axis of those who send user, and that of "
            "the array antenna, in axes (--axes)."
        )
    if RECEIVE in sizes:
        raise InputError(
            "An uplink has no axis receive. Its users have one antenna each, and the axis of the "
            "array that receives is named antenna, in axes (--axes)."
        )
    if sizes.get("carrier", 1) > 1:
        raise InputError("An uplink has no axis carrier. Give the channel of one carrier.")


def uplink_sizes(shape: tuple[int, ...], keywords: Mapping[str, Any]) -> Sizes:
    """Return the sizes of the demands, if an uplink can have this shape and these keywords.

    Each user is a transmitter with one antenna.
    """
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"The channel H has shape {shape}; that of an uplink must be [user, antenna], with no "
            "carriers and no empty axis."
        )
    users, antennas = shape
    check_size(users, 1, antennas)
    for name, value in keywords.items():
        if name not in _TAKEN and not np.array_equal(value, DEFAULTS[name]):
            raise InputError(
                f"{name} has no meaning in an uplink, where each user sends one stream from one "
                "antenna to the one array. Leave it out."
            )
    if finite_array(keywords.get("noise", 1), "noise", float).size != 1:
        raise InputError(
            "In an uplink, noise is one number: the power on each antenna of the array. If the "
            "antennas differ, divide each one's channels by the root of its noise."
        )
    return {"transmitter": users, "user": users, "carrier": 1, "antenna": 1}
