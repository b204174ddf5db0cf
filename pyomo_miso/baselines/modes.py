"""The receive modes of users with several antennas, on which precoders for one antenna can work."""

from collections.abc import Callable

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.scenarios.scenario import MimoScenario, Scenario

FAINT = 1e-12
"""A direction of a channel counts as rounding if it has less than this part of its amplitude."""


def mode_channels(scenario: MimoScenario) -> Array:
    """Return the channel [stream owner, receiver, mode, antenna] behind each user's best modes.

    A *mode* is a left singular vector of the user's own channel. Those beyond its streams, and
    those that it does not hear, have channels of zero.
    """
    left, values, _ = np.linalg.svd(scenario.direct, full_matrices=False)
    is_used = np.arange(values.shape[1]) < scenario.streams[:, None]
    is_heard = values > FAINT * values[:, :1]
    return adjoint(left * (is_used & is_heard)[:, None])[:, : scenario.width] @ scenario.channel


def on_modes(beams_of: Callable[[Scenario], Array], scenario: Scenario) -> Array:
    """Return `beams_of(scenario)`. With a receive axis, each mode counts as a user of its own."""
    if not isinstance(scenario, MimoScenario):
        return beams_of(scenario)
    demands = scenario.demands
    assert demands.serving is not None
    modes = mode_channels(scenario)
    user, mode = np.nonzero(np.arange(modes.shape[2]) < scenario.streams[:, None])
    channel = modes[user[:, None], user, mode][:, :, None]
    apart = Scenario.of_streams(
        channel, demands.power, demands.serving[user], demands.weights[user]
    )
    precoders = np.zeros((len(modes), scenario.antennas, scenario.width), dtype=complex)
    precoders[user, :, mode] = beams_of(apart)[:, 0]
    return precoders
