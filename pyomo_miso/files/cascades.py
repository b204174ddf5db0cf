"""Sets of channels with a surface.

Such a set is a `Channels` of one of the `SURFACE_KINDS`. Each sample is one array, as
`scenarios/surface.py` describes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, input_shape, whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import Channels
from pyomo_miso.files.reader import Source, read_named
from pyomo_miso.files.sizes import any_size
from pyomo_miso.scenarios.axes import SizeCheck, describe, in_order, parse_axes
from pyomo_miso.scenarios.surface import HOPS, SURFACE, as_sample, check_surface

AXES = ("sample", "transmitter", "user", "element", "antenna")
CASCADE, TO_SURFACE, TO_USERS = "cascade", "station_to_surface", "surface_to_user"
PARTS = {
    CASCADE: AXES,
    TO_SURFACE: ("sample", "transmitter", "element", "antenna"),
    TO_USERS: ("sample", "user", "element"),
}
"""The arrays that a surface can be given by, each with the axes that it can have."""


class Cascades(NamedTuple):
    """The paths through a surface, for each sample."""

    elements: int
    of: Callable[[int, int, int, int], dict[str, Array]]
    """It takes a sample's number and its transmitters, users and antennas. It gives the cascade or
    the hops as `PARTS`, which broadcast to [transmitter, user, element, antenna]. Stored digests
    rest on the order and the shapes of the hops, which decide how their product is rounded."""
    has_hops: bool


def usual_axes(part: str, has_samples: bool, has_transmitters: bool) -> list[str]:
    """Return the axes that one of the `PARTS` has unless others are named."""
    has = {"sample": has_samples, "transmitter": has_transmitters}
    return [axis for axis in PARTS[part] if has.get(axis, True)]


def with_surface(
    direct: Channels | None,
    cascade: ArrayLike | None,
    hops: Any,
    check: SizeCheck = any_size,
    keeps_hops: bool = True,
) -> Channels:
    """Return channels with the argument `cascade` or `hops` of a sweep or a batch."""
    if direct is None:
        raise InputError("A cascade or hops must stand beside the direct channels.")
    if hops is None:
        given = {CASCADE: cascade}
    elif cascade is None and isinstance(hops, tuple | list) and len(hops) == 2:
        given = {TO_SURFACE: hops[1], TO_USERS: hops[0]}
    else:
        raise InputError("Give either the cascade, or hops as the pair (to_users, to_surface).")
    _check_direct(direct)
    axes = {part: usual_axes(part, True, direct.kind == "ic") for part in given}
    elements = {_elements(direct, part, given[part], axes[part], check) for part in given}
    if len(elements) > 1:
        raise InputError(f"The two hops have different numbers of elements: {sorted(elements)}.")
    parts = {
        part: in_order(finite_array(given[part], f"The {part}"), axes[part], AXES) for part in given
    }
    text = f"{'a cascade' if hops is None else 'two hops'} of {elements.pop()} elements"
    return joined(direct, factors_of(parts), text, keeps_hops)


def _elements(direct: Channels, part: str, given: Any, axes: list[str], check: SizeCheck) -> int:
    """Return their number in one of the `PARTS`, if it fits the direct channels."""
    name = part if part == CASCADE else f"{'first' if part == TO_USERS else 'second'} of the hops"
    shape = input_shape(given, f"The {name}")
    if len(shape) != len(axes) or 0 in shape:
        raise InputError(f"The {name} has shape {shape}; it must be [{', '.join(axes)}].")
    sizes = dict(zip(axes, shape, strict=True))
    if any(direct._sizes.get(axis, size) != size for axis, size in sizes.items()):
        raise InputError(f"{direct}; but the {name} has {describe(axes, shape)}.")
    check({**direct._sizes, **sizes})
    return sizes["element"]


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


def factors_of(parts: Mapping[str, Array]) -> Cascades:
    """Return the cascades that are the product of some `PARTS` with all the `AXES`."""

    def first(sample: int, transmitters: int, users: int, antennas: int) -> dict[str, Array]:
        sizes = {"transmitter": transmitters, "user": users, "antenna": antennas}
        for part, array in parts.items():
            for axis, held in zip(AXES, array.shape, strict=True):
                if axis in PARTS[part] and held < sizes.get(axis, 0):
                    raise InputError(f"The {part} has fewer than the {sizes[axis]} {axis}s needed.")
        return {
            part: array[sample % len(array), :transmitters, :users, :, :antennas]
            for part, array in parts.items()
        }

    return Cascades(next(iter(parts.values())).shape[-2], first, CASCADE not in parts)


def rayleigh_hops(elements: int, seed: int) -> Cascades:
    """Return the cascades of two hops with independent CN(0, 1) entries."""
    elements = whole_number(elements, "elements")
    check_surface(elements, None)

    def draw(sample: int, transmitters: int, users: int, antennas: int) -> dict[str, Array]:
        rng = np.random.default_rng([seed, sample, 1])
        size = elements, users + transmitters * antennas, 2
        hops = rng.normal(size=size) @ np.array([1, 1j]) / np.sqrt(2)
        to_surface = hops[:, users:].reshape(elements, transmitters, antennas).swapaxes(0, 1)
        return {TO_USERS: hops[:, :users].T[..., None], TO_SURFACE: to_surface[:, None]}

    return Cascades(elements, draw, has_hops=True)


def joined(direct: Channels, cascades: Cascades, text: str, keeps_hops: bool) -> Channels:
    """Return direct channels together with their cascades, which `text` describes.

    Unless it `keeps_hops`, a sample holds only their product.
    """
    _check_direct(direct)
    kind = HOPS if keeps_hops and cascades.has_hops else SURFACE
    shape = [direct._sizes.get(axis, 1) for axis in ("transmitter", "user", "antenna")]

    def sample(index: int) -> Array:
        H, parts = direct[index].reshape(shape), cascades.of(index, *shape)
        if kind == HOPS:
            whole = as_sample(
                H, hops=(parts[TO_USERS].reshape(H.shape[1], -1), parts[TO_SURFACE][:, 0])
            )
        else:
            whole = as_sample(H, reduce(np.multiply, parts.values()))
        return whole if direct.kind == "ic" else np.asarray(whole[0])

    def resize(users: int | None, antennas: int | None, cells: bool) -> Channels:
        return joined(direct._variant(users, antennas, cells), cascades, text, keeps_hops)

    sizes = {**direct._sizes, "element": cascades.elements}
    return Channels(kind, f"{direct}; {text}", sizes, sample, resize)


def _check_direct(direct: Channels) -> None:
    if direct._held not in ("bc", "ic") or direct._sizes.get("carrier", 1) > 1:
        raise InputError(
            f"{direct}; but the bound for a surface covers only one carrier, no uplink and no "
            "receive axis. Leave the cascade or the hops out."
        )


def first_elements(channels: Channels, elements: int) -> Channels:
    """Return channels with only the first so many elements of their surface."""
    if whole_number(elements, "elements") > channels._sizes["element"]:
        raise InputError(f"{channels}; that is fewer than the {elements} elements asked for.")
    sizes = {**channels._sizes, "element": elements}
    return replace(
        channels, _sizes=sizes, _sample=lambda n: channels[n][..., : 1 + elements, :], _resize=None
    )
