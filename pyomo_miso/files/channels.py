"""Sets of channels, from a file or from a seed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.axes import describe, in_order, parse_axes
from pyomo_miso.files.reader import MAX_MEGABYTES, Source, read_named
from pyomo_miso.inputs import whole_number
from pyomo_miso.network import check_size

AXES = ("sample", "transmitter", "user", "carrier", "antenna")


@dataclass(frozen=True)
class Channels:
    """A sequence of samples, each shaped as the builders' H; print it to see how it was read."""

    kind: str  # "bc", or "ic" where there are several transmitters
    description: str
    _count: int = field(repr=False)
    _sample: Callable[[int], Array] = field(repr=False)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Array:
        return self._sample(range(self._count)[index])

    def __iter__(self) -> Iterator[Array]:
        return map(self._sample, range(self._count))

    def __str__(self) -> str:
        return self.description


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
) -> Channels:
    """Channels from a file or an array, whose axes are named in order as in "user,antenna".

    A user receives |h @ v|^2; `conjugate` is for data meant as |h^H v|^2. `gains` is "amplitude",
    "power" or "db". `users` and `samples` keep only the first so many.
    """
    names = parse_axes(axes, AXES)
    if gains not in ("amplitude", "power", "db"):
        raise InputError(f"gains must be 'amplitude', 'power' or 'db', not {gains!r}.")
    array, text = read_named(source, names, variable, max_megabytes)
    array, notes = in_order(array, names, AXES), [text]
    for name, count, axis in (("samples", samples, 0), ("users", users, 2)):
        if count is not None:
            if whole_number(count, name) > array.shape[axis]:
                raise InputError(f"{text}; that is fewer than the {count} {name} asked for.")
            array = (
                array[:count]
                if axis == 0
                else array[:, : count if array.shape[1] == array.shape[2] else None, :count]
            )
            notes.append(f"the first {count} {name}")
    if gains != "amplitude":
        if array.imag.any() or (gains == "power" and (array.real < 0).any()):
            raise InputError(f"{text}; it has complex or negative entries, so no power gains.")
        if array.shape[-1] > 1:
            raise InputError(f"{text}; power gains have no phases, so they need a single antenna.")
        array = np.sqrt(array) if gains == "power" else 10 ** (array / 20)
        notes.append("power gains" + " in dB" * (gains == "db"))
    if conjugate:
        array = array.conj()
        notes.append("conjugated")
    kind = "ic" if array.shape[1] > 1 else "bc"
    array = array if "carrier" in names else array[..., 0, :]
    array = array if kind == "ic" else array[:, 0]
    return Channels(kind, "; ".join(notes), len(array), lambda index: array[index].copy())


def rayleigh_channels(
    samples: int,
    users: int,
    antennas: int,
    *,
    carriers: int = 1,
    channel: str = "bc",
    seed: int = 0,
    transmitters: int | None = None,
) -> Channels:
    """Independent CN(0, 1) entries. A sample depends only on the seed and on its own number.

    `transmitters` gives the channels of cells, for a sweep with `serving`.
    """
    channel = channel if transmitters is None else "ic"
    if channel not in ("bc", "ic"):
        raise InputError(f"channel must be 'bc' or 'ic', not {channel!r}.")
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
    shape, seed = [sizes[name] for name in names], whole_number(seed, "seed", 0)

    def draw(index: int) -> Array:
        parts = np.random.default_rng([seed, index]).normal(size=(2, *shape[1:]))
        return (parts[0] + 1j * parts[1]) / np.sqrt(2)

    return Channels(channel, f"Rayleigh, seed {seed}: {describe(names, shape)}", shape[0], draw)
