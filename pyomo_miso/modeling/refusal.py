"""The error for a model that cannot be solved with a true bound, and the refused channels."""

from collections.abc import Callable
from dataclasses import is_dataclass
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
PRODUCT_OF_PHASES = (
    "A product of phases, as in a double reflection or a surface beside a hybrid array, is not "
    "covered. Give one factor as numbers, such as its vector(), and optimise the other."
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
        refuse_variables(given, name)
        if pyomo_values(given):
            raise InputError(f"{name()} holds mutable Params; pass their values.") from None
        if isinstance(error.__context__, InputError):  # what was given has said why it is no number
            raise error.__context__ from None
        raise InputError(f"{name()}{error}") from None


def refuse_variables(given: Any, name: Callable[[], str]) -> None:
    """Raise a ModelError if a channel, or a factor of one, holds Pyomo's variables."""
    if any(value.is_potentially_variable() for value in pyomo_values(given)):
        raise ModelError(f"{name()} holds Pyomo variables. {VARYING_CHANNEL}") from None


def pyomo_values(given: Any) -> list[NumericValue]:
    """Return the variables, Params and expressions in an array, or in what stands for one."""
    parts: Any = ()
    if isinstance(given, NumericValue):
        return [given]
    if isinstance(given, np.ndarray) and given.dtype == object:
        parts = given.flat
    elif isinstance(given, IndexedComponent) and given.is_indexed():
        parts = given.values()
    elif isinstance(given, list | tuple):
        parts = given
    elif is_dataclass(given):  # a `Complex`
        parts = vars(given).values()
    return [value for part in parts for value in pyomo_values(part)]
