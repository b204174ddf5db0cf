"""Sets of channels with a reflecting surface.

Such a set is a `Channels` of the kind SURFACE. Each sample is one array
[user, 1 + element, antenna], which has the direct path first and then the cascade.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, input_shape, whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import Channels
from pyomo_miso.files.reader import Source, read_named
from pyomo_miso.files.sizes import any_size
from pyomo_miso.scenarios.axes import SizeCheck, describe, in_order, parse_axes
from pyomo_miso.scenarios.surface import SURFACE, Surface, check_surface

AXES = ("sample", "user", "element", "antenna")


class Cascades(NamedTuple):
    """The paths through a surface, for each sample."""

    elements: int
    of: Callable[[int, int, int], Array]
    """It gives the cascade [user, element, antenna] for a sample's number, users and antennas."""


def with_cascade(
    direct: Channels | None, cascade: ArrayLike, check: SizeCheck = any_size
) -> Channels:
    """Return channels with the cascade [sample, user, element, antenna] of a sweep or a batch."""
    shape = input_shape(cascade, "The cascade")
    if direct is None or len(shape) != len(AXES):
        raise InputError(
            f"The cascade has shape {shape}; it must be [{', '.join(AXES)}], and stand "
            "beside the direct channels."
        )
    sizes = dict(zip(AXES, shape, strict=True))
    if any(sizes[axis] != direct._sizes[axis] for axis in ("sample", "user", "antenna")):
        raise InputError(f"{direct}; but the cascade has {describe(AXES, shape)}.")
    check(sizes)
    cascades = factors_of([finite_array(cascade, "The cascade")])
    return joined(direct, cascades, f"a cascade of {sizes['element']} elements")


def read_part(
    source: Source,
    axes: str | Sequence[str],
    variable: str | None,
    max_megabytes: float,
    check: SizeCheck,
) -> tuple[Array, str]:
    """Return a cascade or one of its hops with all the `AXES`, and a text on how it was read."""
    names = parse_axes(axes, AXES)
    array, text = read_named(source, names, variable, max_megabytes, check=check)
    return in_order(array, names, AXES), text


def factors_of(parts: list[Array]) -> Cascades:
    """Return the cascades that are the product of some arrays with all the `AXES`."""

    def cascade(sample: int, users: int, antennas: int) -> Array:
        own = [part[sample % len(part), :users, :, :antennas] for part in parts]
        return np.asarray(own[0] if len(own) == 1 else own[0] * own[1])

    return Cascades(parts[0].shape[2], cascade)


def rayleigh_hops(elements: int, seed: int) -> Cascades:
    """Return the cascades of two hops with independent CN(0, 1) entries."""
    elements = whole_number(elements, "elements")
    check_surface(elements, None)

    def cascade(sample: int, users: int, antennas: int) -> Array:
        rng = np.random.default_rng([seed, sample, 1])
        hops = rng.normal(size=(elements, users + antennas, 2)) @ np.array([1, 1j]) / np.sqrt(2)
        return np.asarray(hops[:, :users].T[..., None] * hops[:, users:])

    return Cascades(elements, cascade)


def joined(direct: Channels, cascades: Cascades, text: str) -> Channels:
    """Return direct channels together with their cascades, which `text` describes."""
    if direct._held != "bc":
        raise InputError(
            f"{direct}; but the bound for a surface covers only one transmitter, no uplink and no "
            "receive axis. Leave the cascade out."
        )

    def sample(index: int) -> Array:
        H = direct[index]
        return Surface.of(H, cascades.of(index, len(H), H.shape[-1])).paths

    def resize(users: int | None, antennas: int | None, cells: bool) -> Channels:
        return joined(direct._variant(users, antennas, cells), cascades, text)

    sizes = {**direct._sizes, "element": cascades.elements}
    return Channels(SURFACE, f"{direct}; {text}", sizes, sample, resize)


def first_elements(channels: Channels, elements: int) -> Channels:
    """Return channels of the kind SURFACE with only the first so many of their elements."""
    if whole_number(elements, "elements") > channels._sizes["element"]:
        raise InputError(f"{channels}; that is fewer than the {elements} elements asked for.")
    sizes = {**channels._sizes, "element": elements}
    return replace(
        channels, _sizes=sizes, _sample=lambda n: channels[n][:, : 1 + elements], _resize=None
    )
