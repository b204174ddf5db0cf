"""Sets of channels, from a file or from a seed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import input_shape, whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.files.reader import MAX_MEGABYTES, Source, read_named
from pyomo_miso.files.sizes import any_size
from pyomo_miso.scenarios.axes import (
    CHANNEL_AXES,
    MIMO_AXES,
    RECEIVE,
    SizeCheck,
    Sizes,
    describe,
    in_order,
    parse_axes,
)
from pyomo_miso.scenarios.limits import check_mimo_size, check_size
from pyomo_miso.scenarios.uplink import UPLINK, check_uplink_axes

AXES = ("sample", *CHANNEL_AXES)
KNOWN_AXES = (*AXES, RECEIVE)
"""A receive axis exists only where it is named. It then stands in place of the carriers'."""
KINDS = ("bc", "ic", UPLINK)
"""What a user can say that channels are. Their axes tell the first two apart."""
Resize = Callable[[int | None, int | None, bool], "Channels"]


@dataclass(frozen=True)
class Channels:
    """A sequence of samples, each shaped as the builders' H; print it to see how it was read."""

    kind: str  # one of KINDS, with "ic" for several transmitters; see also cascades.py
    description: str
    _sizes: Sizes = field(repr=False, hash=False)  # they are known without drawing a sample
    _sample: Callable[[int], Array] = field(repr=False)
    _resize: "Resize | None" = field(default=None, repr=False)
    _is_drawn: bool = field(default=False, repr=False)  # all samples follow from one seed

    def __len__(self) -> int:
        return self._sizes["sample"]

    def __getitem__(self, index: int) -> Array:
        return self._sample(range(self._sizes["sample"])[index])

    def __iter__(self) -> Iterator[Array]:
        return map(self._sample, range(self._sizes["sample"]))

    def __str__(self) -> str:
        return self.description

    def __post_init__(self) -> None:
        """Earlier releases give a count for the sizes, and so does a `_resize` of their pickles."""
        if isinstance(self._sizes, Mapping):
            return
        lengths = [self._sizes, *self._sample(0).shape]
        names = ["sample", *["transmitter"] * (self.kind == "ic"), "user"]
        names += ["carrier"] * (len(lengths) > len(names) + 1) + ["antenna"]
        vars(self).update(
            _sizes=dict.fromkeys(AXES, 1) | dict(zip(names, lengths, strict=True)),
            _is_drawn=self._sample.__qualname__.startswith("rayleigh_channels."),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_count" in state:
            state["_sizes"] = state.pop("_count")
        vars(self).update(state)
        self.__post_init__()

    @property
    def _held(self) -> str:
        """The `kind` as scenarios and studies know it, which also tells of a receive axis."""
        return f"mimo-{self.kind}" if RECEIVE in self._sizes else self.kind

    def _variant(self, users: int | None, antennas: int | None, cells: bool) -> "Channels":
        """Return the same channels with other sizes; None leaves a size as it is.

        With `cells`, the transmitters are not the users' own, so fewer users keep them all.
        """
        if self._resize:
            return self._resize(users, antennas, cells)
        if users is not None or antennas is not None:
            raise InputError("These channels cannot change their size. Pass them as an array.")
        return self


def read_channels(
    source: Source,
    axes: str | Sequence[str],
    *,
    variable: str | None = None,
    conjugate: bool = False,
    gains: str = "amplitude",
    users: int | None = None,
    samples: int | None = None,
    max_megabytes: float = MAX_MEGABYTES,
    channel: str | None = None,
) -> Channels:
    """Read channels from a file, an array or a tensor.

    Args:
        source: The file's path, or the data.
        axes: The names of its axes in order, as in "sample,user,antenna". The others are
            transmitter, carrier, complex, and receive for users with several antennas. Each sample
            is then [(transmitter,) user, receive, antenna], and a builder needs those `axes` too.
        variable: The name of the array, if the file has several.
        conjugate: A user receives `abs(h @ v)**2`. Set this for data that is meant as h^H v.
        gains: "power" or "db" if the entries are squared magnitudes and not amplitudes.
        users: Keep only the first so many. If there are as many transmitters as users, the other
            users' transmitters go too, except in a sweep with `serving`.
        samples: Keep only the first so many.
        max_megabytes: A larger array is refused before it is loaded.
        channel: With "uplink", the users send to the antennas. "bc" and "ic" only check that the
            axes give a broadcast or an interference channel.
    """
    channels = read_checked(
        any_size, source, axes, variable, conjugate, gains, users, samples, max_megabytes
    )
    return of_kind(channels, channel)


def of_kind(channels: Channels, kind: str | None) -> Channels:
    """Return channels as one of the `KINDS`, if they can be of it. None leaves them as they are."""
    if kind in (None, channels.kind):
        return channels
    _check_kind(kind)
    if kind == UPLINK:
        check_uplink_axes(channels._sizes)
        return replace(
            channels,
            kind=UPLINK,
            description=f"{channels}; an uplink",
            _resize=lambda *sizes: of_kind(channels._variant(*sizes), UPLINK),
        )
    if channels.kind == UPLINK:
        raise InputError(f"{channels}. So they cannot have channel={kind!r}; leave that out.")
    if len(channels[0]) > 1:  # a single link is of both kinds
        raise InputError(
            f"{channels}. An interference channel (ic) has a transmitter axis, with a transmitter "
            "for each user, and a broadcast channel (bc) has none. Correct --channel or --axes "
            "(channel= or axes= in Python)."
        )
    return channels


def _check_kind(kind: str | None) -> None:
    if kind not in KINDS:
        raise InputError(f"channel must be 'bc', 'ic' or 'uplink', not {kind!r}.")


def read_checked(
    check: SizeCheck,
    source: Source,
    axes: str | Sequence[str],
    variable: str | None = None,
    conjugate: bool = False,
    gains: str = "amplitude",
    users: int | None = None,
    samples: int | None = None,
    max_megabytes: float = MAX_MEGABYTES,
) -> Channels:
    """Do as `read_channels`, once `check` has accepted the sizes of the whole, uncut array."""
    names = parse_axes(axes, KNOWN_AXES)
    if gains not in ("amplitude", "power", "db"):
        raise InputError(f"gains must be 'amplitude', 'power' or 'db', not {gains!r}.")
    array, text = read_named(source, names, variable, max_megabytes, check=check)
    order = ("sample", *MIMO_AXES) if RECEIVE in names else AXES
    array = in_order(array, names, (*order, "carrier") if RECEIVE in names else order)
    if RECEIVE in names:
        _check_one_carrier(array.shape[-1])
        array = array[..., 0]
    notes = [text]
    if samples is not None:
        array = array[: _at_most(samples, len(array), "samples", text)]
        notes.append(f"the first {samples} samples")
    if gains != "amplitude":
        if array.imag.any() or (gains == "power" and (array.real < 0).any()):
            raise InputError(f"{text}; it has complex or negative entries, so no power gains.")
        if array.shape[-1] > 1 or (RECEIVE in names and array.shape[-2] > 1):
            raise InputError(f"{text}; power gains have no phases, so they need a single antenna.")
        array = np.sqrt(array) if gains == "power" else 10 ** (array / 20)
        notes.append("power gains" + " in dB" * (gains == "db"))
    if conjugate:
        array = array.conj()
        notes.append("conjugated")

    def resize(own_users: int | None, antennas: int | None, cells: bool) -> Channels:
        part, cuts = _first(array, users if own_users is None else own_users, antennas, cells, text)
        sizes = dict(zip(order, part.shape, strict=True))
        kind = "ic" if part.shape[1] > 1 else "bc"
        part = part if {"carrier", RECEIVE} & set(names) else part[..., 0, :]
        part = part if kind == "ic" else part[:, 0]
        return Channels(kind, "; ".join(notes + cuts), sizes, lambda n: part[n].copy(), resize)

    return resize(None, None, False)


def _check_one_carrier(carriers: int) -> None:
    if carriers > 1:
        raise InputError(
            "The axis carrier cannot stand beside a receive axis. Give the channels of one carrier."
        )


def first_receive(channels: Channels, count: int) -> Channels:
    """Return channels with only the first so many antennas of each user."""
    count = _at_most(count, channels._sizes[RECEIVE], "receive antennas", str(channels))
    sizes = {**channels._sizes, RECEIVE: count}
    return replace(
        channels, _sizes=sizes, _sample=lambda n: channels[n][..., :count, :], _resize=None
    )


def _first(
    array: Array, users: int | None, antennas: int | None, cells: bool, text: str
) -> tuple[Array, list[str]]:
    """Return the first users and antennas of an array with all `AXES`, and notes on those cuts."""
    notes = []
    if users is not None:
        users = _at_most(users, array.shape[2], "users", text)
        are_pairs = array.shape[1] == array.shape[2] and not cells
        array = array[:, : users if are_pairs else None, :users]
        notes.append(f"the first {users} users" + " and their transmitters" * are_pairs)
    if antennas is not None:
        array = array[..., : _at_most(antennas, array.shape[4], "antennas", text)]
        notes.append(f"the first {antennas} antennas")
    return array, notes


def _at_most(count: int, held: int, name: str, text: str) -> int:
    if whole_number(count, name) > held:
        raise InputError(f"{text}; that is fewer than the {count} {name} asked for.")
    return int(count)


def rayleigh_channels(
    samples: int,
    users: int,
    antennas: int,
    *,
    carriers: int = 1,
    channel: str = "bc",
    seed: int = 0,
    transmitters: int | None = None,
    receive: int | None = None,
) -> Channels:
    """Independent CN(0, 1) entries. A sample depends only on the seed and on its own number.

    `channel` is "bc", "ic", or "uplink", which has the same entries as "bc". `transmitters` gives
    the channels of cells, for a sweep with `serving`. `receive` gives each user so many antennas,
    so a sample is [(transmitter,) user, receive, antenna]. A further one keeps the earlier ones.
    """
    if channel == UPLINK:
        if transmitters is not None:
            raise InputError("An uplink has one array, so leave out transmitters.")
        drawn = rayleigh_channels(
            samples, users, antennas, carriers=carriers, seed=seed, receive=receive
        )
        return of_kind(drawn, UPLINK)
    channel = channel if transmitters is None else "ic"
    _check_kind(channel)
    given = dict(
        zip(
            AXES,
            (samples, users if transmitters is None else transmitters, users, carriers, antennas),
            strict=True,
        )
    )
    sizes = {name: whole_number(count, f"{name}s") for name, count in reversed(given.items())}
    check_size(max(sizes["user"], sizes["transmitter"]), sizes["carrier"], sizes["antenna"])
    left_out = ["transmitter"] * (channel == "bc") + ["carrier"] * (carriers == 1)
    names = [name for name in AXES if name not in left_out]
    shape, seed = [sizes[name] for name in names[1:]], whole_number(seed, "seed", 0)
    if receive is not None:
        _check_one_carrier(carriers)
        sizes[RECEIVE] = whole_number(receive, RECEIVE)
        check_mimo_size(max(sizes["user"], sizes["transmitter"]), sizes[RECEIVE], sizes["antenna"])
        names.insert(-1, RECEIVE)

    def draw(index: int) -> Array:
        parts = np.random.default_rng([seed, index]).normal(size=(sizes.get(RECEIVE, 1), 2, *shape))
        entries = (parts[:, 0] + 1j * parts[:, 1]) / np.sqrt(2)
        return entries[0] if receive is None else np.stack(list(entries), -2)

    def resize(own_users: int | None, own_antennas: int | None, cells: bool) -> Channels:
        return rayleigh_channels(
            samples,
            users if own_users is None else own_users,
            antennas if own_antennas is None else own_antennas,
            carriers=carriers,
            channel=channel,
            seed=seed,
            transmitters=users if cells and channel == "ic" and not transmitters else transmitters,
            receive=receive,
        )

    held = {name: sizes[name] for name in names}
    description = f"Rayleigh, seed {seed}: {describe(names, list(held.values()))}"
    return Channels(channel, description, held, draw, resize, _is_drawn=True)


def as_channels(
    source: Channels | Source, axes: str | Sequence[str] | None, check: SizeCheck = any_size
) -> Channels:
    """Return a batch as Channels. Without `axes`, an array is [sample, user, antenna].

    `check` hears the sizes of an array or a file before it is loaded.
    """
    if isinstance(source, Channels):
        if axes is not None:
            raise InputError("axes is for an array; these channels have been read already.")
        return source
    if axes is not None:
        return read_checked(check, source, axes)
    if isinstance(source, str | PathLike):
        raise InputError(f"Say what the axes of {source} are, as in axes='sample,user,antenna'.")
    shape = input_shape(source, "The batch of channels")
    if len(shape) != 3:
        raise InputError(
            f"The batch of channels has shape {shape}, so it is not [sample, user, antenna]. "
            "Name its axes, as in axes='sample,transmitter,user,antenna', "
            "axes='sample,user,receive,antenna' or axes='user,antenna'."
        )
    return read_checked(check, source, "sample,user,antenna")
