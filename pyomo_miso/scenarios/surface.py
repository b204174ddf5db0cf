"""A reflecting surface: its limits, and the phases that its elements can take."""

from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.errors import InputError

MOST_ELEMENTS = 2048
"""With more, one Newton step of the bound would take many seconds."""
MOST_LEVELS = 2**16


def check_surface(elements: Any, levels: Any) -> None:
    """Raise InputError unless a surface can have these numbers of elements and levels."""
    if whole_number(elements, "The number of elements") > MOST_ELEMENTS:
        raise InputError(
            f"The surface has {elements:,} elements, over the limit of {MOST_ELEMENTS:,}. Check "
            "the order of the axes, or add up the paths of neighbours that share a phase."
        )
    if levels is not None and whole_number(levels, "The number of phase levels") > MOST_LEVELS:
        raise InputError(f"The number of phase levels is at most {MOST_LEVELS}; give None for any.")


def nearest_phases(phases: Array, levels: int | None) -> Array:
    """Return the nearest values that elements with these levels can take."""
    turns = np.angle(phases) / (2 * np.pi)
    return np.exp(2j * np.pi * ((turns * levels).round() / levels if levels else turns))
