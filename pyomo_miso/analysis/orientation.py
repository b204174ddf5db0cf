"""Notice a precoder whose matrix is written in another convention than the model's."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError

_FAR_BETTER = 0.3
"""Another orientation of the beams is far better if it gains this part of their value."""
_CURES = {
    "transposed": "The axes must be [user, antenna], with a row for each beam, or for users with "
    "several antennas [user, antenna, stream].",
    "conjugated": "A user receives h @ v; for h^H v, conjugate the channels or the beams.",
    "transposed and conjugated": "A user receives h @ v, for each row v of [user, antenna] or "
    "each stream v of [user, antenna, stream].",
}


def better_orientation(beamformers: Any, worth: Callable[[Array], float]) -> str:
    """Return how the beams could be read to be worth far more, or an empty text.

    Args:
        beamformers: As the user gave them.
        worth: Gives the objective of beams of that shape, maximised; -inf if they are infeasible.
    """
    try:
        beams = finite_array(beamformers, "beamformers")
    except InputError:  # a mapping, or beams of several lengths, leaves no doubt about the axes
        return ""
    is_complex = beams.imag.any()
    orientations = [("conjugated", beams.conj())] if is_complex else []
    for axis in range(beams.ndim - 1):
        if beams.shape[axis] == beams.shape[-1] > 1:
            transposed = np.swapaxes(beams, axis, -1)
            orientations.insert(0, ("transposed", transposed))
            if is_complex:
                orientations.append(("transposed and conjugated", transposed.conj()))
    value = worth(beams)
    best, enough = "", value + _FAR_BETTER * abs(value) if value > -math.inf else value
    for name, other in orientations:
        with suppress(InputError):  # the model may refuse to judge them
            if (found := worth(other)) > enough:
                best, enough = name, found
    return best


def warning_of(orientation: str, whose: str) -> str:
    """Return the warning for a `better_orientation` of the beamformers of some precoder."""
    return (
        f"The beamformers of {whose} do far better when they are {orientation}, but were scored as "
        f"they were given. {_CURES[orientation]}"
    )
