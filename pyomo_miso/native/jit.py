"""Compiler settings, and the plain-Python functions that compiled code may call."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.extending import register_jitable

from pyomo_miso.bounding import brackets
from pyomo_miso.search import branching

Function = TypeVar("Function", bound=Callable[..., object])

# Inner functions allocate nothing, so they go without numba's reference counting, whose atomic
# updates would cost more than the arithmetic and make threads contend.
_INNER = {"error_model": "numpy", "_nrt": False}


def inner(function: Function) -> Function:
    """Compile a function that allocates nothing. Infinities and NaN keep their meaning."""
    return cast(Function, numba.njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)(function))


for _shared in (
    brackets.best_signal,
    brackets.bracket,
    brackets.rate_bound,
    brackets.conjugate,
    brackets.utility_bound,
    brackets.sinr_target,
    branching.middle,
    branching._edge,
    branching._split_point,
    branching.branch,
):
    register_jitable(**_INNER)(_shared)
