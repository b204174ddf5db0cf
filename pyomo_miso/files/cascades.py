"""Sets of channels with a reflecting surface.

Such a set is a `Channels` of the kind SURFACE. Each sample is one array
[user, 1 + element, antenna], which has the direct path first and then the cascade.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.axes import describe, in_order, parse_axes
from pyomo_miso.files.channels import Channels
from pyomo_miso.files.reader import Source, read_named
from pyomo_miso.inputs import finite_array, whole_number
from pyomo_miso.network import SURFACE, surface_paths

AXES = ("sample", "user", "element", "antenna")
Cascades = Callable[[int, int, int], Array]
"""It gives the cascade [user, element, antenna] for a sample's number, users and antennas."""


def with_cascade(direct: Channels | None, cascade: ArrayLike) -> Channels:
    """Return channels with the cascade [sample, user, element, antenna] of a sweep or a batch."""
    array = finite_array(cascade, "The cascade")
    if direct is None or array.ndim != len(AXES):
        raise InputError(
            f"The cascade has shape {array.shape}; it must be [{', '.join(AXES)}], and stand "
            "beside the direct channels."
        )
    if (len(array), *array.shape[1::2]) != (len(direct), *direct[0].shape):
        raise InputError(f"{direct}; but the cascade has {describe(AXES, array.shape)}.")
    return joined(direct, factors_of([array]), f"a cascade of {array.shape[2]} elements")


def read_part(
    source: Source, axes: str | Sequence[str], variable: str | None, max_megabytes: float
) -> tuple[Array, str]:
    """Return a cascade or one of its hops with all the `AXES`, and a text on how it was read."""
    names = parse_axes(axes, AXES)
    array, text = read_named(source, names, variable, max_megabytes)
    return in_order(array, names, AXES), text


def factors_of(parts: list[Array]) -> Cascades:
    """Return the cascades that are the product of some arrays with all the `AXES`."""

    def cascade(sample: int, users: int, antennas: int) -> Array:
        own = [part[sample % len(part), :users, :, :antennas] for part in parts]
        return np.asarray(own[0] if len(own) == 1 else own[0] * own[1])

    return cascade


def rayleigh_hops(elements: int, seed: int) -> Cascades:
    """Return the cascades of two hops with independent CN(0, 1) entries."""
    elements = whole_number(elements, "elements")

    def cascade(sample: int, users: int, antennas: int) -> Array:
        rng = np.random.default_rng([seed, sample, 1])
        hops = rng.normal(size=(elements, users + antennas, 2)) @ np.array([1, 1j]) / np.sqrt(2)
        return np.asarray(hops[:, :users].T[..., None] * hops[:, users:])

    return cascade


def joined(direct: Channels, cascades: Cascades, text: str) -> Channels:
    """Return direct channels together with their cascades, which `text` describes."""
    if direct.kind != "bc":
        raise InputError(f"{direct}; but the bound for a surface covers only one transmitter.")

    def sample(index: int) -> Array:
        H = direct[index]
        return surface_paths(H, cascades(index, len(H), H.shape[-1]))

    def resize(users: int | None, antennas: int | None, cells: bool) -> Channels:
        return joined(direct._variant(users, antennas, cells), cascades, text)

    return Channels(SURFACE, f"{direct}; {text}", len(direct), sample, resize)


def first_elements(channels: Channels, elements: int) -> Channels:
    """Return channels of the kind SURFACE with only the first so many of their elements."""
    held = channels[0].shape[1] - 1
    if whole_number(elements, "elements") > held:
        raise InputError(f"{channels}; that is fewer than the {elements} elements asked for.")
    return replace(channels, _sample=lambda n: channels[n][:, : 1 + elements], _resize=None)
