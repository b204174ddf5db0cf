"""The limits of a surface, and how one sample of a batch holds its arrays.

A sample is always one array, and the kind of its `Channels` says how to read it. `as_sample` makes
it, and `sample_arrays` takes it apart. With several transmitters, that axis comes first.

- SURFACE: [(transmitter,) user, 1 + element, antenna] has the direct paths, and then the cascade.
- HOPS: [(transmitter,) user + 1, 1 + element, antenna + 1] has the direct paths in the same place.
  The last antenna holds to_users, the last user holds to_surface, and the rest is zero. Only a
  connected surface needs this kind, but any surface can have it.

So in both, `sample[..., : 1 + n, :]` has the first n elements. A hybrid array has no arrays of its
own: its samples are those of a broadcast channel, and the keyword `chains` states it.
"""

from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.errors import InputError

SURFACE = "surface"
HOPS = "hops"
SURFACE_KINDS = (SURFACE, HOPS)
MOST_ELEMENTS = 2048
"""With more, one Newton step of the bound would take many seconds."""
MOST_LEVELS = 2**16
MOST_SIDES = 16


def as_sample(H: Array, cascade: Array | None = None, hops: Any = None) -> Array:
    """Return a sample of the kind SURFACE or HOPS, from a builder's arrays that fit each other."""
    if cascade is not None:
        return np.concatenate([H[..., None, :], cascade], axis=-2)
    to_users, to_surface = hops
    *transmitters, users, antennas = H.shape
    sample = np.zeros((*transmitters, users + 1, 1 + to_users.shape[1], antennas + 1), complex)
    sample[..., :-1, 0, :-1] = H
    sample[..., :-1, 1:, -1] = to_users
    sample[..., -1, 1:, :-1] = to_surface
    return sample


def sample_arrays(held: str, sample: Array) -> tuple[Array, dict[str, Any]]:
    """Return views of a sample's direct channel, and of any `cascade` or `hops`, by that name."""
    if held == SURFACE:
        return sample[..., 0, :], {"cascade": sample[..., 1:, :]}
    if held == HOPS:
        first = sample if sample.ndim == 3 else sample[0]
        return sample[..., :-1, 0, :-1], {"hops": (first[:-1, 1:, -1], sample[..., -1, 1:, :-1])}
    return sample, {}


def check_surface(elements: Any, levels: Any) -> None:
    """Raise InputError unless a surface can have these numbers of elements and phase levels."""
    if whole_number(elements, "The number of elements") > MOST_ELEMENTS:
        raise InputError(
            f"The surface has {elements:,} elements, over the limit of {MOST_ELEMENTS:,}. Check "
            "the order of the axes, or add up the paths of neighbours that share a phase."
        )
    check_levels(levels)


def check_levels(levels: Any) -> None:
    """Raise InputError unless an element can have this number of phases. None allows any."""
    if levels is not None and whole_number(levels, "The number of phase levels") > MOST_LEVELS:
        raise InputError(f"The number of phase levels is at most {MOST_LEVELS}; give None for any.")
