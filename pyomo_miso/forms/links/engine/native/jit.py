"""Compiler settings, and the plain-Python functions that compiled code may call."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from pyomo_miso import functions
from pyomo_miso.base.linking import OnlyLinked
from pyomo_miso.forms.links.engine import brackets, branching, scalars

F = TypeVar("F", bound=Callable[..., object])

# Inner functions allocate nothing, so they go without numba's reference counting, whose atomic
# updates would cost more than the arithmetic and make threads contend. Nor does Python call them,
# and the wrappers for that would take most of the time to compile.
INNER = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_FAST = INNER | {"fastmath": {"contract", "reassoc", "nsz"}}
_INLINED = INNER | {"forceinline": True}
_SMALL = brackets.highest, brackets.maximiser, brackets.peak, branching.middle


def inner(function: F) -> F:
    """Compile a function that allocates nothing. Infinities and NaN keep their meaning."""
    return cast(F, numba.njit(**_FAST)(function))


def steering(function: F) -> F:
    """Do the same for one that mostly calls others. It is optimised only within the whole."""
    return cast(F, numba.njit(pipeline_class=OnlyLinked, **_FAST)(function))


def _branches(method: str, kinds: list[int]) -> Any:
    """Return a method of the functions of these kinds, as one compiled function."""
    kind = kinds[0]
    own = numba.njit(**_INLINED)(getattr(functions.FUNCTIONS[kind], method))
    if len(kinds) == 1:
        return numba.njit(**INNER)(lambda asked, x, a: own(x, a))
    later = _branches(method, kinds[1:])
    return numba.njit(**_INLINED)(
        lambda asked, x, a: own(x, a) if asked == kind else later(asked, x, a)
    )


def _dispatch(function: Callable[..., object]) -> None:
    """Let compiled code call one of the dispatchers in `functions`."""
    table = functions.TABLE
    closed_forms = [kind for kind in range(len(functions.FUNCTIONS)) if kind != table]
    of_closed_form = _branches(function.__name__, closed_forms)
    of_table = numba.njit(**INNER)(getattr(functions.Table, function.__name__))

    @numba.njit(**INNER)
    def look_up(data: Any, v: int, x: float) -> Any:  # apart, to keep the usual path short
        return of_table(x, data.tables[int(data.parameter[v])])

    def implementation(data: Any, v: int, x: float) -> Any:
        if data.kind[v] == table:
            return look_up(data, v, x)
        return of_closed_form(data.kind[v], x, data.parameter[v])

    overload(function, jit_options=_INLINED, strict=False)(lambda data, v, x: implementation)


for _dispatcher in (functions.value, functions.slopes, functions.best):
    _dispatch(_dispatcher)
for _module in (brackets, branching):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            register_jitable(**(_INLINED if _function in _SMALL else INNER))(_function)
register_jitable(**INNER)(scalars.settle)
