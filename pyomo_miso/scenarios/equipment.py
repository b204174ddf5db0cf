"""Check the arrays and keywords that state some hardware, and choose its kind."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, input_shape
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.axes import describe
from pyomo_miso.scenarios.hardware import (
    ConnectedArray,
    ConnectedSurface,
    Hardware,
    Subarrays,
    Surface,
)
from pyomo_miso.scenarios.keywords import HARDWARE_KEYWORDS, Demands
from pyomo_miso.scenarios.limits import check_paths
from pyomo_miso.scenarios.panels import Connected, Elements
from pyomo_miso.scenarios.surface import MOST_ELEMENTS, check_surface

_CONNECTIONS = {"fully_connected", "group_size"}
_NEEDS = {
    "phase_levels": "a reflecting surface or a hybrid array; give its cascade, hops or chains too",
    "sides": "a surface; give its cascade or its hops too",
    "absorbing": "a surface; give its cascade or its hops too",
    "fully_connected": "a surface or a hybrid array; give its hops or its chains too",
    "group_size": "a surface; give its hops too",
    "symmetric": "a connected surface; give its hops, and fully_connected or group_size too",
}


def hardware_of(
    H: Array, demands: Demands, cascade: ArrayLike | None = None, hops: Any = None
) -> Hardware | None:
    """Return the hardware beside a direct channel [(transmitter,) user, antenna], if there is any.

    Nothing large is copied or made before the sizes are checked.
    """
    given = demands.changed & HARDWARE_KEYWORDS
    if cascade is None and hops is None:
        if demands.chains is not None:
            return _hybrid_array(H, demands, demands.chains)
        if given:
            raise InputError(f"{min(given)} is for {_NEEDS[min(given)]}.")
        return None
    if cascade is not None and hops is not None:
        raise InputError("Give a surface either by its cascade or by its hops, and not by both.")
    _refuse(given & {"chains"}, "a surface, as the channel would hold a product of their phases")
    if given & _CONNECTIONS:
        return _connected_surface(H, demands, hops)
    if demands.symmetric:
        raise InputError(f"symmetric is for {_NEEDS['symmetric']}.")
    return _surface(H, demands, cascade, hops)


def _refuse(keywords: frozenset[str], hardware: str) -> None:
    if keywords:
        raise InputError(f"{min(keywords)} cannot stand beside {hardware}. Leave it out.")


def _surface(H: Array, demands: Demands, cascade: ArrayLike | None, hops: Any) -> Surface:
    elements = _elements_of_hops(H, hops) if cascade is None else _elements_of_cascade(H, cascade)
    side = np.zeros(H.shape[-2], dtype=int) if demands.sides is None else demands.sides
    sides = 1 if demands.sides is None else max(2, int(side.max()) + 1)
    panel = Elements(elements, demands.phase_levels, sides, demands.absorbing)
    if cascade is None or sides > 1:
        check_paths(H.size * panel.size)
    if cascade is None:
        to_users, to_surface = _hop_arrays(hops)
        return Surface(H, panel, to_users[..., None] * to_surface[..., None, :, :], side)
    return Surface(H, panel, finite_array(cascade, "The cascade"), side)


def _connected_surface(H: Array, demands: Demands, hops: Any) -> ConnectedSurface:
    if hops is None:
        raise InputError(
            "A connected surface needs hops=(to_users, to_surface) in place of the cascade, which "
            "lacks the paths that enter at one element and leave at another."
        )
    if demands.changed >= _CONNECTIONS:
        raise InputError("Give either fully_connected or group_size, and not both.")
    _refuse(
        demands.changed & {"phase_levels", "sides", "absorbing"},
        "a connected surface, whose matrix may be any unitary one",
    )
    elements = _elements_of_hops(H, hops)
    size = demands.group_size or elements
    if elements % size:
        raise InputError(f"group_size is {size}, but must divide the {elements} elements.")
    panel = Connected(elements // size, size, demands.symmetric)
    check_paths(H.size * panel.size)
    return ConnectedSurface(H, panel, *_hop_arrays(hops))


def _hybrid_array(H: Array, demands: Demands, chains: int) -> Hardware:
    if H.ndim != 2:
        raise InputError(
            "chains is for a broadcast channel, with one transmitter. Leave it out, or leave out "
            "`serving` and the axis transmitter."
        )
    of_surfaces = HARDWARE_KEYWORDS - {"chains", "phase_levels", "fully_connected"}
    _refuse(demands.changed & of_surfaces, "chains, as it is for a surface")
    antennas = H.shape[1]
    if chains > antennas:
        raise InputError(
            f"chains is {chains}, but H has only {antennas} antennas. Give no more chains than "
            "that, or check the order of the axes."
        )
    if antennas > MOST_ELEMENTS:
        raise InputError(
            f"The hybrid array has {antennas:,} antennas, over the limit of {MOST_ELEMENTS:,}."
        )
    if demands.fully_connected:
        check_paths(H.size * chains**2)
        return ConnectedArray(H, Elements(antennas * chains, demands.phase_levels), chains)
    check_paths(H.size * chains)
    return Subarrays(H, Elements(antennas, demands.phase_levels), chains)


def _elements_of_cascade(H: Array, cascade: ArrayLike) -> int:
    """Return their number, if the cascade fits the direct channel."""
    shape = input_shape(cascade, "The cascade")
    if len(shape) != H.ndim + 1 or (*shape[:-2], shape[-1]) != H.shape or 0 in shape:
        raise InputError(
            f"The cascade has shape {shape}; it must be [{_first_axis(H)}user, element, antenna], "
            f"with the {_described(H)} of H. For the two hops, give hops=(to_users, to_surface)."
        )
    check_surface(shape[-2], None)
    return shape[-2]


def _elements_of_hops(H: Array, hops: Any) -> int:
    """Return their number, if the hops fit the direct channel and each other."""
    wanted = f"to_users [user, element] and to_surface [{_first_axis(H)}element, antenna]"
    if not isinstance(hops, tuple | list) or len(hops) != 2:
        raise InputError(f"hops must be a pair of arrays: {wanted}.")
    to_users, to_surface = (input_shape(hop, "Each of the hops") for hop in hops)
    elements = to_users[-1] if to_users else 0
    fitting = (H.shape[-2], elements), (*H.shape[:-2], elements, H.shape[-1])
    if (to_users, to_surface) != fitting or not elements:
        raise InputError(
            f"The hops have the shapes {to_users} and {to_surface}; they must be {wanted}, in "
            f"this order, with the {_described(H)} of H."
        )
    check_surface(elements, None)
    return elements


def _hop_arrays(hops: Any) -> tuple[Array, Array]:
    return finite_array(hops[0], "The hop to_users"), finite_array(hops[1], "The hop to_surface")


def _first_axis(H: Array) -> str:
    return "transmitter, " * (H.ndim == 3)


def _described(H: Array) -> str:
    return describe(("transmitter", "user", "antenna")[-H.ndim :], H.shape)
