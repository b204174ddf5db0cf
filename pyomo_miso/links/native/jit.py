"""Compiler settings, and the plain-Python functions that compiled code may call."""

import inspect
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
_INLINED = _INNER | {"forceinline": True}
_SMALL = brackets.highest, brackets.maximiser, brackets.peak, branching.middle


def inner(function: F) -> F:
    """Compile a function that allocates nothing. Infinities and NaN keep their meaning."""
    return cast(F, numba.njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)(function))


def _branches(method: str, kind: int = 0) -> Any:
    """Return a method of the functions from `kind` on, as one compiled function."""
    own = numba.njit(**_INLINED)(getattr(functions.FUNCTIONS[kind], method))
    if kind + 1 == len(functions.FUNCTIONS):
        return numba.njit(**_INNER)(lambda asked, x, a: own(x, a))
    later = _branches(method, kind + 1)
    return numba.njit(**_INLINED)(
        lambda asked, x, a: own(x, a) if asked == kind else later(asked, x, a)
    )


def _dispatch(function: Callable[..., object]) -> None:
    """Let compiled code call one of the dispatchers in `functions`."""
    compiled = _branches(function.__name__)

    def implementation(data: Any, v: int, x: float) -> Any:
        return compiled(data.kind[v], x, data.parameter[v])

    overload(function, jit_options=_INLINED, strict=False)(lambda data, v, x: implementation)


for _dispatcher in (functions.value, functions.slopes, functions.best):
    _dispatch(_dispatcher)
for _module in (brackets, branching):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            register_jitable(**(_INLINED if _function in _SMALL else _INNER))(_function)
register_jitable(**_INNER)(scalars.settle)
