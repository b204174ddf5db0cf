"""Block diagonalisation: each user's streams lie in the null space of all other users."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.modes import FAINT, mode_channels
from pyomo_miso.baselines.precoding import Precoding, precoding, prepared, stated_scenario
from pyomo_miso.baselines.selection import filled_beams
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.scenario import MimoScenario, Scenario, arguments_of


def block_diagonalization(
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
    """Send to each user where no other user hears it, and fill the power like water.

    If that leaves a user fewer directions than its `streams`, only the `streams` strongest receive
    modes of each user are kept free of interference. If a transmitter has too few antennas for
    that too, the call is refused. `zero_forcing` then still works, as it selects among the users.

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
    arguments = arguments_of(block_diagonalization, locals())
    return block_diagonalization_of(stated_scenario(**arguments))


def block_diagonalization_of(scenario: Scenario) -> Precoding:
    """Do as `block_diagonalization`, for a scenario."""
    scenario = prepared(scenario)
    with one_blas_thread():
        if isinstance(scenario, MimoScenario):
            beams = filled_beams(scenario, _mimo_channels(scenario).conj())
            return precoding(scenario, beams.swapaxes(1, 2))
        rows, room = _free_channels(scenario.channel.transpose(2, 0, 1, 3)[..., None, :])
        _check_room(scenario, room, 1)
        return precoding(scenario, filled_beams(scenario, rows[:, :, 0].swapaxes(0, 1).conj()))


def _mimo_channels(scenario: MimoScenario) -> Array:
    """Return [user, stream, antenna] the orthogonal channels of the streams, or zeros."""
    given = scenario.demands.streams
    needed = 1 if given is None else np.minimum(given, scenario.antennas)
    rows, room = _free_channels(scenario.channel)
    if (room < needed).any():
        rows, room = _free_channels(mode_channels(scenario))
    _check_room(scenario, room, needed)
    rows = np.pad(rows, ((0, 0), (0, scenario.width), (0, 0)))[:, : scenario.width]
    return rows * (np.arange(scenario.width) < scenario.streams[:, None])[..., None]


def _free_channels(channel: Array) -> tuple[Array, Array]:
    """Return the part of each user's channel that no other user hears.

    Args:
        channel: [..., stream owner, receiver, receive, antenna].

    Returns:
        That part as orthogonal rows [..., user, mode, antenna], with the strongest first, and the
        dimension [..., user] of the others' null space.
    """
    *batch, users, _, _, antennas = channel.shape
    parts, room = [], []
    for k in range(users):
        own = channel[..., k, k, :, :]
        others = np.delete(channel[..., k, :, :, :], k, -3).reshape(*batch, -1, antennas)
        lengths = np.linalg.norm(others, axis=-1, keepdims=True)  # weak rows count like strong ones
        _, values, right = np.linalg.svd(others / np.where(lengths > 0, lengths, 1.0), False)
        is_heard = values > FAINT
        heard = right * is_heard[..., None]
        free = own - own @ adjoint(heard) @ heard
        _, values, right = np.linalg.svd(free, full_matrices=False)
        values *= values > FAINT * np.linalg.norm(own, axis=(-2, -1))[..., None]
        rows = values[..., None] * right
        parts.append(rows - rows @ adjoint(heard) @ heard)  # weak rows have lost their digits
        room.append(antennas - is_heard.sum(-1))
    return np.stack(parts, -3), np.stack(room, -1)


def _check_room(scenario: Scenario, room: Array, needed: Array | int) -> None:
    """Raise InputError if a null space [..., user] has fewer dimensions than are `needed`."""
    is_short = room < needed
    if is_short.any():
        fewer = "fewer streams (--streams) or " * isinstance(scenario, MimoScenario)
        raise InputError(
            f"Block diagonalisation needs more antennas than in {scenario.axes_read}: the other "
            f"users leave no room for the streams of user {np.argwhere(is_short)[0, -1]}. Give "
            f"{fewer}fewer users, or take zero_forcing (zf), which selects among them."
        )
