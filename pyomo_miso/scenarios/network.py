"""The channels and transmitters of a standard scenario, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, input_shape, per_user
from pyomo_miso.errors import InputError

LIMITS = {
    "users": 256,
    "antennas": 8192,
    "carriers": 4096,
    "users^2 x carriers": 200_000,
    "users^2 x carriers x antennas": 10_000_000,
}
"""Past these sizes a model would need gigabytes, and minutes to build and read."""
MOST_DESIGNED_USERS = 32
MOST_SURFACE_GAINS = 2048
"""The most users, and users times antennas, beside a surface. More make a Newton step slow."""
SURFACE = "surface"
"""The kind of a broadcast channel that is given as `surface_paths`."""
HIGHEST_SNR_DB = 150.0
"""Above this, the noise is lost in the rounding of the interference."""


def check_size(users: int, carriers: int, antennas: int) -> None:
    sizes = users, antennas, carriers, users**2 * carriers, users**2 * carriers * antennas
    for (name, limit), size in zip(LIMITS.items(), sizes, strict=True):
        if size > limit:
            raise InputError(
                f"The problem has {size:,} {name}, over the limit of {limit:,}. Check the order "
                "of the channel's axes, or take a part of it."
            )


def check_size_beside_surface(users: int, antennas: int) -> None:
    for name, size, limit in (
        ("users", users, MOST_DESIGNED_USERS),
        ("users x antennas", users * antennas, MOST_SURFACE_GAINS),
    ):
        if size > limit:
            raise InputError(
                f"The problem has {size:,} {name}, over the limit of {limit:,} beside a surface. "
                "Check the order of the channel's axes, or take a part of it."
            )


def surface_paths(H: ArrayLike, cascade: ArrayLike) -> Array:
    """Return a direct channel and a cascade as one array [user, 1 + element, antenna]."""
    direct, paths = finite_array(H, "The channel H"), finite_array(cascade, "The cascade")
    if direct.ndim != 2:
        raise InputError(
            f"The channel H has shape {direct.shape}; beside a cascade it must be [user, antenna], "
            "because the bound for a surface covers one transmitter on one carrier."
        )
    if paths.ndim != 3 or paths.shape[::2] != direct.shape or not paths.size:
        raise InputError(
            f"The cascade has shape {paths.shape}; it must be [user, element, antenna], with the "
            f"{len(direct)} users and {direct.shape[1]} antennas of H. From the two hops, it is "
            "surface_to_user[:, :, None] * station_to_surface."
        )
    return np.concatenate([direct[:, None], paths], axis=1)


def through_surface(paths: Array, phases: Array | None) -> Array:
    """Return the channel [user, antenna] for some `surface_paths`. By default each phase is 1."""
    return paths.sum(1) if phases is None else paths[:, 0] + phases @ paths[:, 1:]


@dataclass(frozen=True)
class Network:
    channel: Array  # [stream, receiver, carrier, antenna]
    serving: Array | None  # [user] its transmitter; None if all transmit together
    transmitters: int
    has_carriers: bool  # whether H has that axis

    @classmethod
    def of(cls, H: ArrayLike, kind: str, serving: Sequence[int] | str | None = None) -> "Network":
        """H has a transmitter axis if `kind` is "ic"."""
        if kind not in ("bc", "ic"):
            raise InputError(
                f"channel must be 'bc' (broadcast) or 'ic' (interference), not {kind!r}."
            )
        plain = 2 if kind == "bc" else 3
        shape = input_shape(H, "The channel H")
        if len(shape) not in (plain, plain + 1) or 0 in shape:
            axes = "user" if kind == "bc" else "transmitter, receiver"
            raise InputError(
                f"The channel H has shape {shape}; it must be [{axes}, antenna] or "
                f"[{axes}, carrier, antenna], with no empty axis."
            )
        transmitters = 1 if kind == "bc" else shape[0]
        users, antennas = shape[plain - 2], shape[-1]
        carriers = shape[-2] if len(shape) > plain else 1
        together = isinstance(serving, str) and serving == "all"
        check_size(users, carriers, antennas * (transmitters if together else 1))
        channel = finite_array(H, "The channel H").reshape(transmitters, users, carriers, antennas)
        if together:
            joined = channel.transpose(1, 2, 0, 3).reshape(users, carriers, -1)
            return cls(
                np.broadcast_to(joined, (users, *joined.shape)),
                None,
                transmitters,
                len(shape) > plain,
            )
        if serving is None and kind == "ic" and transmitters != users:
            raise InputError(
                f"The channel H has shape {shape}: {transmitters} transmitters but {users} "
                "receivers. An interference channel has as many of each; for cells, give `serving` "
                "(--serving) or use cellular_network."
            )
        owners = np.arange(users) * (kind == "ic") if serving is None else np.array(serving)
        if (
            owners.shape != (users,)
            or owners.dtype.kind not in "iuf"
            or not set(owners.tolist()) <= set(range(transmitters))
        ):
            raise InputError(
                f"serving must be 'all', or a transmitter from 0 to {transmitters - 1} for each of "
                f"the {users} users; got {serving!r}."
            )
        return cls(
            channel[owners.astype(int)], owners.astype(int), transmitters, len(shape) > plain
        )

    @property
    def direct(self) -> Array:
        """[user, carrier, antenna] each user's own channel."""
        return np.einsum("kkca->kca", self.channel)

    @property
    def antennas(self) -> int:
        """Of one transmitter."""
        return int(self.channel.shape[3] // (self.transmitters if self.serving is None else 1))

    @property
    def masks(self) -> Array:
        """[transmitter, antenna] its own among the antennas of a joint transmission."""
        return np.eye(self.transmitters).repeat(self.antennas, 1)

    def budgets(self, power: ArrayLike) -> Array:
        """[transmitter]"""
        if self.transmitters == 1 and finite_array(power, "power", float).size != 1:
            raise InputError(
                "power must be one number, the total; add other limits as Constraints."
            )
        return per_user(power, "power", (self.transmitters,))

    def antenna_budgets(self, power: ArrayLike) -> Array:
        """[transmitter, antenna]"""
        given = finite_array(power, "antenna_power", float)
        shape = self.transmitters, self.antennas
        if given.shape == shape[1:]:
            given = np.broadcast_to(given, shape)
        elif given.size == math.prod(shape):
            given = given.reshape(shape)
        elif given.size != 1:
            raise InputError(
                f"antenna_power has shape {given.shape}; give one number, {shape[1:]} or {shape}."
            )
        return per_user(given, "antenna_power", shape)

    def check_snr(self, power: ArrayLike, noise: ArrayLike) -> None:
        noises = per_user(noise, "noise", self.direct.shape[:2], positive=True)
        with np.errstate(all="ignore"):
            gain = ((abs(self.channel) ** 2).sum(3) / noises).max()
            snr = 10 * np.log10(self.budgets(power).max() * gain)
        if snr > HIGHEST_SNR_DB:
            raise InputError(
                f"The power gives an SNR of {snr:.0f} dB, over the limit of "
                f"{HIGHEST_SNR_DB:.0f} dB. Check the units of the power, noise and channel."
            )

    def usage(self, beams: Array) -> Array:
        """[user, 1, antenna] the power that the transmitter of each entry of the beams spends."""
        if self.serving is not None:
            return np.bincount(self.serving, (abs(beams[: len(self.serving)]) ** 2).sum((1, 2)))[
                self.serving, None, None
            ]
        return ((abs(beams) ** 2).sum((0, 1)) @ self.masks.T @ self.masks)[None, None]

    def spent(self, beams: Array) -> Array:
        """[transmitter, antenna] The power that `beams` [user, carrier, antenna] send from it."""
        powers = (abs(beams) ** 2).sum(1)
        if self.serving is None:
            return powers.sum(0).reshape(self.transmitters, -1)
        return (self.serving == np.arange(self.transmitters)[:, None]) @ powers

    def sinr(self, beams: Array, noise: Array) -> Array:
        """[user, carrier] For `beams` [user, carrier, antenna] and `noise` [user, carrier]."""
        heard = abs(np.einsum("jkca,jca->jkc", self.channel, beams)) ** 2
        users = np.arange(len(beams))
        signal = heard[users, users]
        heard[users, users] = 0.0
        return signal / (noise + heard.sum(0))

    def in_phase(self, beams: Array) -> Array:
        """[stream, carrier, antenna] beams, turned so that h @ v is real and nonnegative.

        A common stream, which comes last, goes by the first user.
        """
        amplitudes = (self.direct[np.arange(len(beams)) % len(self.direct)] * beams).sum(
            2, keepdims=True
        )
        return beams * np.exp(-1j * np.angle(amplitudes))
