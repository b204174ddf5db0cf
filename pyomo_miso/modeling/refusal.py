"""The error for a model that cannot be solved with a true bound, and the refused channels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError

ACTIVE_SURFACE = (
    "An active surface is not covered, as its amplified noise and its own power depend on its "
    "setting. For amplitudes of at most 1, declare Phases(elements, absorbing=True)."
)
POSITIONS = (
    "Continuous antenna positions are not covered. Lay a grid of places, compute the channel of "
    "each, and choose among them by antenna selection, as docs/designed.md shows."
)
VARYING_CHANNEL = (
    f"The only unknowns in a channel are Phases, Scattering and Shifters. {POSITIONS} "
    f"{ACTIVE_SURFACE}"
)


class ModelError(InputError, IncompatibleModelError):
    """Names the component, the broken assumption and a way to rewrite it."""


def channel_numbers(given: Any, name: Callable[[], str]) -> Array:
    """Return a channel as finite numbers. Only an error asks for its `name`, which is slow."""
    try:
        return finite_array(given, "")
    except InputError as error:
        if not (values := pyomo_values(given)):
            raise InputError(f"{name()}{error}") from None
    if any(value.is_potentially_variable() for value in values):
        raise ModelError(f"{name()} holds Pyomo variables. {VARYING_CHANNEL}")
    raise InputError(f"{name()} must be plain numbers, and no mutable Params. Pass their values.")


def pyomo_values(given: Any) -> list[NumericValue]:
    """Return the variables, Params and expressions in an array, or in what stands for one."""
    if isinstance(given, NumericValue):
        return [given]
    if isinstance(given, np.ndarray):
        given = given.ravel().tolist() if given.dtype == object else []
    elif isinstance(given, IndexedComponent):
        given = list(given.values()) if given.is_indexed() else []
    elif not isinstance(given, list | tuple):
        given = list(getattr(given, "__dict__", {}).values())  # the parts of a `Complex`
        return [part for part in given if isinstance(part, NumericValue)]
    return [value for part in given for value in pyomo_values(part)]
