"""Compiler settings, and the plain-Python functions that compiled code may call."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from pyomo_miso.links import brackets, branching, functions, scalars

F = TypeVar("F", bound=Callable[..., object])

# Inner functions allocate nothing, so they go without numba's reference counting, whose atomic
# updates would cost more than the arithmetic and make threads contend. Nor does Python call them,
# and the wrappers for that would take most of the time to compile.
_INNER = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def inner(function: F) -> F:
    """Compile a function that allocates nothing. Infinities and NaN keep their meaning."""
    return cast(F, numba.njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)(function))


def _branches(method: str, kind: int = 0) -> Any:
    """A method of the functions from `kind` on, as one compiled function."""
    own = numba.njit(forceinline=True, **_INNER)(getattr(functions.FUNCTIONS[kind], method))
    if kind + 1 == len(functions.FUNCTIONS):
        return numba.njit(**_INNER)(lambda asked, x, a: own(x, a))
    later = _branches(method, kind + 1)
    return numba.njit(forceinline=True, **_INNER)(
        lambda asked, x, a: own(x, a) if asked == kind else later(asked, x, a)
    )


def _dispatch(function: Callable[..., object]) -> None:
    compiled = _branches(function.__name__)
    overload(function, jit_options=_INNER | {"forceinline": True}, strict=False)(
        lambda kind, x, a: lambda kind, x, a: compiled(kind, x, a)
    )


for _method in (functions.value, functions.slopes, functions.best):
    _dispatch(_method)
for _small in (
    brackets.highest,
    brackets.best_within,
    brackets.peak,
    brackets.sized_bracket,
    branching.middle,
):
    register_jitable(forceinline=True, **_INNER)(_small)
for _shared in (
    brackets.set_box,
    brackets.set_knees,
    brackets.envelope,
    branching._variable_axis,
    brackets.bracket,
    brackets.bracket_sum,
    branching._edge,
    branching._split_point,
    branching.branch,
    scalars.settle,
):
    register_jitable(**_INNER)(_shared)
