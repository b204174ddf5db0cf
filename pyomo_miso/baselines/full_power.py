"""The baseline of an uplink: no power control at all."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.baselines.precoding import Precoding, precoding
from pyomo_miso.scenarios.scenario import Kind, Scenario, arguments_of


def full_power(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
) -> Precoding:
    """Let every user of an uplink send at its limit, to MMSE receivers.

    Args:
        H: The channel [user, antenna], as for `uplink_channel`.
        power: The limit on each user's power, in linear units: one number, or one for each.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        noise: The noise power on each antenna of the array, which is one number.
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".

    Returns:
        The roots of the powers as beamformers [user, 1], the rates [user] and their weighted sum.
    """
    arguments = arguments_of(full_power, locals())
    return full_power_of(Scenario.of(Kind.UPLINK, **arguments))


def full_power_of(scenario: Scenario) -> Precoding:
    """Do as `full_power`, for a scenario."""
    return precoding(scenario, np.sqrt(scenario.demands.power)[:, None, None] + 0j)
