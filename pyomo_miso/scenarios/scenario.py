"""A standard scenario, checked. The builders, the baselines and the sweeps all start from it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base import mmse
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.inputs import finite_array, input_shape
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.axes import (
    CHANNEL_AXES,
    MIMO_AXES,
    RECEIVE,
    Sizes,
    describe,
    in_order,
    named_array,
    parse_axes,
)
from pyomo_miso.scenarios.equipment import hardware_of
from pyomo_miso.scenarios.hardware import Hardware
from pyomo_miso.scenarios.keywords import Demands, is_joint
from pyomo_miso.scenarios.limits import HIGHEST_SNR_DB, check_mimo_size, check_size
from pyomo_miso.scenarios.surface import sample_arrays
from pyomo_miso.scenarios.uplink import UPLINK, check_uplink_axes, uplink_sizes

MIMO_KINDS = {"mimo-bc": "bc", "mimo-ic": "ic"}
"""The kinds of `Channels` with a receive axis, each with its like for users with one antenna."""
_NO_BATCH = {
    "sample": "The axes name sample, but H is a single channel here. Pass one sample and leave "
    "that name out, or give the whole batch to miso.optima or miso.sweep."
}


class Kind(Enum):
    """Which builder states a scenario. The value is the name of its model."""

    BROADCAST = "broadcast channel"
    INTERFERENCE = "interference channel"
    CELLS = "cellular network"
    UPLINK = "uplink channel"

    @classmethod
    def of_channel(cls, word: str) -> "Kind":
        """Return the kind that the baselines, the flags and `Channels` call "bc" or "ic"."""
        if word not in ("bc", "ic"):
            raise InputError(
                f"channel must be 'bc' (broadcast) or 'ic' (interference), not {word!r}."
            )
        return cls.BROADCAST if word == "bc" else cls.INTERFERENCE


@dataclass(frozen=True)
class Scenario:
    """A channel, any hardware that can change it, and what is demanded of the beams.

    Each user has one stream on each carrier, so beams are [user, carrier, antenna]. In a joint
    transmission, the antennas are those of all transmitters, one transmitter after the other.
    In a hybrid array, the chains stand in place of the antennas in the beams and in `channel`.
    """

    kind: Kind
    channel: Array  # [stream, receiver, carrier, antenna] from the stream's own transmitter
    demands: Demands
    hardware: Hardware | None = None
    has_carriers: bool = True  # whether the user's arrays have that axis
    phases: Array | None = None  # the hardware's setting in `channel`; with None it is at rest

    @classmethod
    def of(
        cls,
        kind: Kind,
        H: ArrayLike,
        power: ArrayLike,
        *,
        axes: str | Sequence[str] | None = None,
        cascade: ArrayLike | None = None,
        hops: tuple[ArrayLike, ArrayLike] | None = None,
        **keywords: Any,
    ) -> "Scenario":
        """Check the arguments of a builder, and return their scenario."""
        is_mimo = False
        if axes is not None:
            names = parse_axes(axes, (*CHANNEL_AXES, RECEIVE), _NO_BATCH)
            H, is_mimo = _in_usual_order(kind, H, names, keywords.get("serving")), RECEIVE in names
        sizes = _sizes(kind, input_shape(H, "The channel H"), keywords, is_mimo)
        direct = finite_array(H, "The channel H")
        demands = Demands.of(sizes, power, keywords)
        return cls._under(demands, kind, direct, {"cascade": cascade, "hops": hops}, is_mimo)

    @classmethod
    def of_sample(
        cls, held: str, sample: ArrayLike, power: ArrayLike, keywords: Mapping[str, Any]
    ) -> "Scenario":
        """Do the same for one sample of a `Channels`, whose kind is `held`.

        That kind and the keyword `serving` choose the builder. `surface.py` says how a sample
        holds a cascade or two hops.
        """
        kind, H, arrays = _parts(held, sample, keywords.get("serving") is not None)
        demands = Demands.of(_sizes(kind, H.shape, keywords, held in MIMO_KINDS), power, keywords)
        if demands.rate_splitting and kind is not Kind.BROADCAST:
            raise InputError("rate_splitting is for a broadcast channel, with one transmitter.")
        return cls._under(demands, kind, H, arrays, held in MIMO_KINDS)

    @classmethod
    def of_further_sample(cls, held: str, sample: ArrayLike, demands: Demands) -> "Scenario":
        """Do as `of_sample`, but with the checked demands of another sample of the same shape."""
        parts = _parts(held, sample, "serving" in demands.changed)
        return cls._under(demands, *parts, held in MIMO_KINDS)

    @classmethod
    def of_streams(cls, channel: Array, power: Array, serving: Array, weights: Array) -> "Scenario":
        """Return a weighted sum rate in nats with a noise of 1, from an engine's own arrays."""
        sizes = dict(zip(CHANNEL_AXES, (len(power), *channel.shape[1:]), strict=True))
        demands = replace(
            Demands.of(sizes, 1, {"unit": "nat"}),
            power=power,
            serving=serving,
            weights=weights,
            changed=frozenset({"unit", "serving", "weights"}),
        )
        return cls(Kind.CELLS, channel, demands)

    @classmethod
    def _under(
        cls, demands: Demands, kind: Kind, H: Array, arrays: Mapping[str, Any], is_mimo: bool
    ) -> "Scenario":
        """`H` has the axes that its builder takes by default. `arrays` has any cascade or hops."""
        if kind is Kind.UPLINK:
            return UplinkScenario(kind, H[:, :, None, None], demands, has_carriers=False)
        has_carriers = H.ndim + (kind is Kind.BROADCAST) == len(CHANNEL_AXES)
        for name, value in {**arrays, "chains": demands.chains}.items():
            if value is not None:
                _check_beside(name, demands, has_carriers, is_mimo)
        hardware = hardware_of(H, demands, **arrays)
        H = H if hardware is None else hardware.channel_at(hardware.at_rest())
        channel = _by_stream(kind, H, demands.serving)
        if is_mimo:
            return MimoScenario(kind, channel, demands, has_carriers=False)
        return cls(kind, channel, demands, hardware, has_carriers)

    def at_phases(self, phases: Array) -> "Scenario":
        """Return the scenario with its hardware at `phases`, which have the hardware's shape."""
        assert self.hardware is not None
        channel = _by_stream(self.kind, self.hardware.channel_at(phases), self.serving)
        return replace(self, channel=channel, phases=phases)

    def at_unit_noise(self) -> "Scenario":
        """Return the scenario with a noise of 1, and with channels that give the same SINRs."""
        demands = self.demands
        if "noise" not in demands.changed:
            return self
        root = np.sqrt(demands.noise)[..., None]
        ones = np.ones_like(demands.noise)
        return replace(
            self,
            channel=self.channel / root,
            demands=replace(demands, noise=ones, changed=demands.changed - {"noise"}),
            hardware=self.hardware and self.hardware.scaled(1 / root[:, 0]),
        )

    @property
    def serving(self) -> Array | None:
        """[user] Each user's transmitter. It is None if all transmitters send together."""
        return self.demands.serving

    @property
    def transmitters(self) -> int:
        """Their number."""
        return len(self.demands.power)

    @property
    def antennas(self) -> int:
        """The number of antennas of one transmitter."""
        if self.hardware:
            return int(self.hardware.direct.shape[-1])
        return int(self.channel.shape[3] // (self.transmitters if self.serving is None else 1))

    @property
    def axes_read(self) -> str:
        """Such a text as "3 users x 2 carriers x 4 antennas"."""
        sizes = {} if self.kind is Kind.BROADCAST else {"transmitter": self.transmitters}
        sizes |= {"user": len(self.channel), **self._user_axes(), "antenna": self.antennas}
        return describe(list(sizes), list(sizes.values()))

    def _user_axes(self) -> Sizes:
        return {"carrier": self.channel.shape[2]} if self.has_carriers else {}

    @property
    def masks(self) -> Array:
        """[transmitter, antenna] Ones at its own antennas, among those of a joint beam."""
        return np.eye(self.transmitters).repeat(self.antennas, 1)

    @property
    def senders(self) -> list[tuple[list[int], Array]]:
        """Each set of transmitters that send beams together, with the streams that they send."""
        serving = self.serving
        if serving is None:
            return [(list(range(self.transmitters)), np.arange(len(self.channel)))]
        return [([t], np.flatnonzero(serving == t)) for t in np.unique(serving).tolist()]

    @cached_property
    def direct(self) -> Array:
        """[user, carrier, antenna] Each user's own channel."""
        return np.einsum("kkca->kca", self.channel)

    @cached_property
    def sites(self) -> tuple[Array, Array]:
        """The distinct channels [site, carrier, receiver, antenna], and each stream's site."""
        known: dict[bytes, int] = {}
        site = np.array([known.setdefault(own.tobytes(), len(known)) for own in self.channel])
        return self.channel[np.unique(site, return_index=True)[1]].swapaxes(1, 2), site

    def check_snr(self) -> None:
        """Raise InputError if the noise would be lost in the rounding of the interference."""
        with np.errstate(all="ignore"):
            snr = 10 * np.log10(self._highest_snr())
        if snr > HIGHEST_SNR_DB:
            raise InputError(
                f"The power gives an SNR of {snr:.0f} dB, over the limit of "
                f"{HIGHEST_SNR_DB:.0f} dB. Check the units of the power, noise and channel."
            )

    def _highest_snr(self) -> float:
        gain = ((abs(self.channel) ** 2).sum(3) / self.demands.noise).max()
        return float(self.demands.power.max() * gain)

    def pooled(self, amounts: Array) -> Array:
        """Return [user] the sum of `amounts` [user, ...] over the users of the same transmitter."""
        serving = self.serving
        assert serving is not None
        return np.bincount(serving, amounts.reshape(len(amounts), -1).sum(1))[serving]

    def spent(self, beams: Array) -> Array:
        """Return [transmitter, antenna] the power that `beams` send from it."""
        if self.hardware:
            phases = self.hardware.at_rest() if self.phases is None else self.phases
            beams = self.hardware.sent(phases, beams)
        powers = (abs(beams) ** 2).sum(1)
        if self.serving is None:
            return powers.sum(0).reshape(self.transmitters, -1)
        return (self.serving == np.arange(self.transmitters)[:, None]) @ powers

    def received(self, beams: Array) -> tuple[Array, Array]:
        """Return [user, carrier] the own amplitude, and the noise plus the interference."""
        amplitudes = np.einsum("jkca,jca->jkc", self.channel, beams)
        leaks = abs(amplitudes) ** 2
        np.einsum("kkc->kc", leaks)[...] = 0.0
        return np.einsum("kkc->kc", amplitudes), self.demands.noise + leaks.sum(0)

    def rates(self, beams: Array) -> Array:
        """Return [user] the rate over all carriers, in the unit of the demands."""
        own, disturbance = self.received(beams)
        return np.log1p(abs(own) ** 2 / disturbance).sum(1) / self.demands.nats

    def in_phase(self, beams: Array) -> Array:
        """Return `beams` [stream, carrier, antenna], turned so that h @ v is real and nonnegative.

        A common stream, which comes last, goes by the first user.
        """
        direct = self.direct
        amplitudes = (direct[np.arange(len(beams)) % len(direct)] * beams).sum(2, keepdims=True)
        return beams * np.exp(-1j * np.angle(amplitudes))

    def as_given(self, beams: Array) -> Array:
        """Return `beams` as users see them: with a carrier axis only if their channel has one."""
        return beams if self.has_carriers else beams[:, 0]


class MimoScenario(Scenario):
    """Users with several antennas, on one carrier.

    The receive axis stands in place of the carriers' in `channel`, `direct`, `sites` and the noise.
    Beams are precoders [user, antenna, stream], in which an unused stream is a column of zeros.
    """

    @property
    def receive(self) -> int:
        """The number of a user's antennas."""
        return int(self.channel.shape[2])

    @property
    def streams(self) -> Array:
        """[user] The number of streams that is given, or else the most that a channel carries."""
        given = self.demands.streams
        return np.full(len(self.channel), min(self.channel.shape[2:])) if given is None else given

    @property
    def width(self) -> int:
        """The usual length of the precoders' last axis."""
        return int(self.streams.max())

    def _user_axes(self) -> Sizes:
        return {RECEIVE: self.receive}

    def _highest_snr(self) -> float:
        gain = (abs(self.at_unit_noise().channel) ** 2).sum((2, 3)).max()
        return float(self.demands.power.max() * gain)

    def spent(self, beams: Array) -> Array:
        return super().spent(beams.swapaxes(1, 2))

    def received(self, beams: Array) -> tuple[Array, Array]:
        """Return H V [user, receive, stream], and the covariance of noise plus interference."""
        own, root = self._heard(beams)
        return own, root @ adjoint(root)

    def whitened(self, beams: Array) -> tuple[Array, Array]:
        """Return T H V and T, where T [user, receive, receive] whitens noise plus interference."""
        own, root = self._heard(beams)
        whitener = np.linalg.inv(root)
        return whitener @ own, whitener

    def _heard(self, beams: Array) -> tuple[Array, Array]:
        """Do as `received`, but return a factor of the covariance, which keeps a weak noise."""
        amplitudes = self.channel @ beams[:, None]  # [sender, receiver, receive, stream]
        is_own = np.eye(len(beams), dtype=bool)
        leaks = np.where(is_own[..., None, None], 0.0, amplitudes)
        noise = np.sqrt(self.demands.noise)[..., None] * np.eye(self.receive)
        triangle = np.linalg.qr(adjoint(np.concatenate([*leaks, noise], 2)), mode="r")
        return amplitudes[is_own], adjoint(np.asarray(triangle))

    def rates(self, beams: Array) -> Array:
        own, _ = self.whitened(beams)
        if not np.isfinite(own).all():
            return np.full(len(own), np.nan)
        return np.log1p(np.linalg.svd(own, compute_uv=False) ** 2).sum(1) / self.demands.nats

    def combiners(self, beams: Array) -> Array:
        """Return the MMSE combiners U [user, receive, stream], which are applied as U^H y."""
        return mmse.combiners(*self.received(beams))

    def in_phase(self, beams: Array) -> Array:
        """Return the `mmse.decoupled` precoders, with the unused streams last."""
        turned = np.zeros(beams.shape, dtype=complex)
        for k, own in enumerate(self.whitened(beams)[0]):
            used = beams[k].any(0)
            precoder, _ = mmse.decoupled(beams[k][:, used], self.direct[k], own[:, used])
            turned[k, :, : used.sum()] = precoder
        return turned

    def as_given(self, beams: Array) -> Array:
        return beams


class UplinkScenario(Scenario):
    """Users with one antenna each send to an array, which has an MMSE receiver for each of them.

    The receivers of its `channel` are the array's antennas. A beam is the root of a user's power.
    """

    @property
    def rows(self) -> Array:
        """[user, antenna] The channel to the array, at a noise of 1."""
        return self.channel[:, :, 0, 0] / np.sqrt(self.demands.noise)

    @property
    def axes_read(self) -> str:
        return describe(("user", "antenna"), self.channel.shape[:2])

    @cached_property
    def direct(self) -> Array:
        """[user, 1, 1] The length of each user's channel, which a matched receiver would see."""
        return np.linalg.norm(self.channel, axis=1)

    def _highest_snr(self) -> float:
        return float((self.demands.power * mmse.strengths(self.rows)).max())

    def rates(self, beams: Array) -> Array:
        rows, powers = self.rows, abs(beams[:, 0, 0]) ** 2
        sinrs = powers * mmse.strengths(rows) / (1 + mmse.residuals(rows, powers))
        return np.log1p(sinrs) / self.demands.nats

    def in_phase(self, beams: Array) -> Array:
        return abs(beams) + 0j


def arguments_of(function: Callable[..., Any], variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return a function's arguments from its `locals()`, to which a debugger may have added."""
    return {name: variables[name] for name in inspect.signature(function).parameters}


def _parts(held: str, sample: ArrayLike, has_cells: bool) -> tuple[Kind, Array, dict[str, Any]]:
    """Return the builder's kind, the direct channel, and any cascade or hops of a sample."""
    whole = finite_array(sample, "The channel H")
    H, arrays = sample_arrays(held, whole)
    if arrays:
        kind = Kind.BROADCAST if H.ndim == 2 else Kind.INTERFERENCE
    else:
        kind = Kind.UPLINK if held == UPLINK else Kind.of_channel(MIMO_KINDS.get(held, held))
    if not has_cells or kind is Kind.UPLINK:
        return kind, H, arrays
    if kind is Kind.BROADCAST:
        H, arrays = sample_arrays(held, whole[None])
    return Kind.CELLS, H, arrays


def _by_stream(kind: Kind, H: Array, serving: Array | None) -> Array:
    """Return a builder's channel as [stream, receiver, carrier, antenna]."""
    H = H[None] if kind is Kind.BROADCAST else H
    H = H if H.ndim == len(CHANNEL_AXES) else H[:, :, None]
    if serving is not None:
        return H[serving]
    _, users, carriers, _ = H.shape
    joined = H.transpose(1, 2, 0, 3).reshape(users, carriers, -1)
    return np.broadcast_to(joined, (users, *joined.shape))


class NotCovered(InputError):
    """The arguments state a sound problem, but one that no bound covers."""


def _check_beside(name: str, demands: Demands, has_carriers: bool, is_mimo: bool) -> None:
    """Raise NotCovered if the hardware that the argument of this name states cannot stand here."""
    if is_mimo:
        other, cure = "a receive axis", "Give each user one antenna"
    elif has_carriers:
        other = "carriers"
        cure = "Give H no carrier axis (for transmitters, a baseline needs channel='ic')"
    elif demands.rate_splitting:
        other, cure = "rate_splitting", "Leave that out"
    else:
        return
    raise NotCovered(
        f"{name} cannot stand beside {other}: the bound for a surface or a hybrid array covers one "
        f"stream for each user. {cure}, or choose the phases yourself and pass the channel that "
        "they give."
    )


def _in_usual_order(kind: Kind, H: ArrayLike, names: list[str], serving: Any) -> Array:
    """Return a channel whose axes have these `names`, as its builder takes it without them.

    A receive axis stands in place of the carriers'.
    """
    check = check_uplink_axes if kind is Kind.UPLINK else partial(_check_size, serving)
    array, text = named_array(H, names, check)
    array = in_order(array, names, ("carrier", *MIMO_AXES) if RECEIVE in names else CHANNEL_AXES)
    if RECEIVE in names:
        array = array[0]
    elif "carrier" not in names:
        array = array[:, :, 0]
    array = np.ascontiguousarray(array)
    if kind not in (Kind.BROADCAST, Kind.UPLINK):
        return array
    if len(array) > 1:
        raise InputError(
            f"The {text}, but a broadcast channel has one transmitter. Use interference_channel or "
            "cellular_network, or give a precoder channel='ic' or `serving`."
        )
    return array[0]


def _sizes(kind: Kind, shape: tuple[int, ...], keywords: Mapping[str, Any], is_mimo: bool) -> Sizes:
    """Return the lengths of all `CHANNEL_AXES` or `MIMO_AXES`, if a builder takes this shape."""
    if kind is Kind.UPLINK:
        return uplink_sizes(shape, keywords)
    serving = keywords.get("serving")
    is_broadcast = kind is Kind.BROADCAST
    lengths = [1] * is_broadcast + list(shape)
    if len(lengths) == len(CHANNEL_AXES) - 1 and not is_mimo:
        lengths.insert(CHANNEL_AXES.index("carrier"), 1)
    if len(lengths) != len(CHANNEL_AXES) or 0 in lengths:
        first = "user" if is_broadcast else "transmitter, receiver"
        usual = f"[{first}, antenna] or [{first}, carrier, antenna]"
        wanted = f"[{first}, receive, antenna]" if is_mimo else usual
        raise InputError(
            f"The channel H has shape {shape}; it must be {wanted}, with no empty axis."
        )
    sizes = dict(zip(MIMO_AXES if is_mimo else CHANNEL_AXES, lengths, strict=True))
    _check_size(serving, sizes)
    if serving is None and not is_broadcast and sizes["transmitter"] != sizes["user"]:
        raise InputError(
            f"The channel H has shape {shape}: {sizes['transmitter']} transmitters but "
            f"{sizes['user']} receivers. An interference channel has as many of each; for cells, "
            "give `serving` (--serving) or use cellular_network."
        )
    return sizes


def _check_size(serving: Any, sizes: Sizes) -> None:
    transmitters, users, carriers, antennas = (sizes.get(axis, 1) for axis in CHANNEL_AXES)
    antennas *= transmitters if is_joint(serving) else 1
    if RECEIVE not in sizes:
        check_size(users, carriers, antennas)
    elif carriers == 1:
        check_mimo_size(users, sizes[RECEIVE], antennas)
    else:
        raise InputError(
            "The axis carrier cannot stand beside a receive axis. Give the channel of one carrier."
        )
