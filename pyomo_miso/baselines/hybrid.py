"""The usual baseline of a hybrid array."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.baselines.precoding import Precoding, precoding
from pyomo_miso.baselines.steps import first_beams, with_hardware
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.hardware import HybridArray
from pyomo_miso.scenarios.scenario import Kind, Scenario, arguments_of


def phased_zero_forcing(
    H: ArrayLike,
    power: ArrayLike,
    chains: int,
    *,
    axes: str | Sequence[str] | None = None,
    fully_connected: bool = False,
    phase_levels: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
) -> Precoding:
    """Point each chain's phase shifters at one user, and zero-force on the chains.

    Chain k undoes the phases of user k's channel, and the beams on the chains are those of
    `regularized_zero_forcing`. With fewer chains than users, only those with the highest weighted
    rates on their own are served. Spare chains go round the users again, and in a fully connected
    array they follow the part of a channel that the earlier chains miss.

    Args:
        H: The channel [user, antenna].
        power: The limit on the total transmit power, in linear units.
        chains: The number of radio chains.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        fully_connected: Whether each chain feeds every antenna, and not only its own block.
        phase_levels: The number of equally spaced phases that a shifter can take. By default it
            can take any.
        noise: The noise power: one number, or one for each user.
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".

    Returns:
        The beamformers [user, chain], the rates [user], their weighted sum, and the phases
        [antenna], or [antenna, chain] in a fully connected array.
    """
    arguments = arguments_of(phased_zero_forcing, locals())
    return phased_zero_forcing_of(Scenario.of(Kind.BROADCAST, **arguments))


def phased_zero_forcing_of(scenario: Scenario) -> Precoding:
    """Do as `phased_zero_forcing`, for a scenario."""
    if not isinstance(scenario.hardware, HybridArray):
        raise InputError("Phased zero forcing is for a hybrid array; give its chains too.")
    scenario, array = with_hardware(scenario)
    assert isinstance(array, HybridArray)
    is_served = _served(scenario, array)
    rows = np.resize(array.direct[is_served], (array.chains, scenario.antennas))
    scenario = scenario.at_phases(array.aimed(rows))
    served = replace(scenario, channel=scenario.channel * is_served[:, None, None])
    return precoding(scenario, first_beams(served))


def _served(scenario: Scenario, array: HybridArray) -> Array:
    """Return [user] whether it is among the best, of whom there is at most one for each chain."""
    gains = abs(array.direct).sum(1) ** 2 / scenario.antennas
    worth = scenario.demands.weights * np.log1p(scenario.demands.power * gains)
    best = np.argsort(-worth, kind="stable")[: np.clip(np.count_nonzero(worth), 1, array.chains)]
    return np.isin(np.arange(len(worth)), best)
