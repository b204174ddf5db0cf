"""Precoders in closed form."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.baselines.modes import on_modes
from pyomo_miso.baselines.precoding import (
    Precoding,
    equal_power,
    own_budgets,
    precoding,
    prepared,
    stated_scenario,
)
from pyomo_miso.baselines.selection import zero_forcing_beams
from pyomo_miso.scenarios.scenario import Scenario, arguments_of


def matched_filter(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
    streams: ArrayLike | None = None,
) -> Precoding:
    """Point each beam along its own channel, with equal power.

    With a receive axis, each of a user's `streams` strongest receive modes counts as a user.

    Args:
        H: The channel [user, (carrier,) antenna]. With `channel="ic"` or with `serving`, it is
            [transmitter, user, (carrier,) antenna].
        power: The limit on each transmitter's power, in linear units: one number, or one for each.
        axes: The names of the axes of `H` if they are others, such as "user,receive,antenna".
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        noise: The noise power: one number, one for each user, or [user, carrier or receive].
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        serving: For cells, each user's transmitter.
        streams: With a receive axis, the most streams of a user: one number, or one for each.

    Returns:
        The beamformers [user, (carrier,) antenna], or with a receive axis the precoders [user,
        antenna, stream], and the rates [user] and their weighted sum.
    """
    arguments = arguments_of(matched_filter, locals())
    return matched_filter_of(stated_scenario(**arguments))


def matched_filter_of(scenario: Scenario) -> Precoding:
    """Do as `matched_filter`, for a scenario."""
    scenario = prepared(scenario)
    return precoding(scenario, on_modes(_matched_beams, scenario))


def _matched_beams(scenario: Scenario) -> Array:
    return equal_power(scenario, scenario.direct.conj())


def regularized_zero_forcing(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
    streams: ArrayLike | None = None,
) -> Precoding:
    """Point the beams along (I + p sum_k h_k^H h_k / n_k)^-1 h^H, each with the equal power p.

    With a receive axis, each of a user's `streams` strongest receive modes counts as a user.

    Args:
        H: The channel [user, (carrier,) antenna]. With `channel="ic"` or with `serving`, it is
            [transmitter, user, (carrier,) antenna].
        power: The limit on each transmitter's power, in linear units: one number, or one for each.
        axes: The names of the axes of `H` if they are others, such as "user,receive,antenna".
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        noise: The noise power: one number, one for each user, or [user, carrier or receive].
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        serving: For cells, each user's transmitter.
        streams: With a receive axis, the most streams of a user: one number, or one for each.

    Returns:
        The beamformers [user, (carrier,) antenna], or with a receive axis the precoders [user,
        antenna, stream], and the rates [user] and their weighted sum.
    """
    arguments = arguments_of(regularized_zero_forcing, locals())
    return regularized_zero_forcing_of(stated_scenario(**arguments))


def regularized_zero_forcing_of(scenario: Scenario) -> Precoding:
    """Do as `regularized_zero_forcing`, for a scenario."""
    scenario = prepared(scenario)
    return precoding(scenario, on_modes(regularized_beams, scenario))


def regularized_beams(scenario: Scenario) -> Array:
    """Return the beams [user, carrier, antenna] of regularised zero forcing."""
    share = own_budgets(scenario) / scenario.pooled(np.ones(scenario.direct.shape[:2]))
    channels, site = scenario.sites
    left, values, right = (part[site] for part in np.linalg.svd(channels, full_matrices=False))
    own = np.einsum("kcks->kcs", left).conj() * values / (1 + share[:, None, None] * values**2)
    directions = (adjoint(right) @ own[..., None])[..., 0]
    return equal_power(scenario, directions * scenario.direct.any(-1, keepdims=True))


def zero_forcing(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
    streams: ArrayLike | None = None,
) -> Precoding:
    """Null the interference among greedily selected users, and fill the power like water.

    From no user and from all, the search switches over one user on one carrier at a time, for
    as long as the weighted sum rate rises.

    With a receive axis, each of a user's `streams` strongest receive modes counts as a user.

    Args:
        H: The channel [user, (carrier,) antenna]. With `channel="ic"` or with `serving`, it is
            [transmitter, user, (carrier,) antenna].
        power: The limit on each transmitter's power, in linear units: one number, or one for each.
        axes: The names of the axes of `H` if they are others, such as "user,receive,antenna".
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        noise: The noise power: one number, one for each user, or [user, carrier or receive].
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        serving: For cells, each user's transmitter.
        streams: With a receive axis, the most streams of a user: one number, or one for each.

    Returns:
        The beamformers [user, (carrier,) antenna], or with a receive axis the precoders [user,
        antenna, stream], and the rates [user] and their weighted sum.
    """
    arguments = arguments_of(zero_forcing, locals())
    return zero_forcing_of(stated_scenario(**arguments))


def zero_forcing_of(scenario: Scenario) -> Precoding:
    """Do as `zero_forcing`, for a scenario."""
    scenario = prepared(scenario)
    return precoding(scenario, on_modes(zero_forcing_beams, scenario))
