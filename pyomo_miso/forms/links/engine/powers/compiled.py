"""The loops of relaxation.py and branching.py, compiled. Importing this needs numba."""

import inspect
from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.compiling import cached
from pyomo_miso.base.sources import sources_of
from pyomo_miso.forms.links.engine.powers import branching, relaxation
from pyomo_miso.search.nodes import Expansion

# These functions allocate nothing and are not called from Python, as native/jit.py explains.
_inner = register_jitable(
    error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)
for _module in (relaxation, branching):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            _inner(_function)


def _expand(
    control: Any, quotients: Any, work: Any, bounds: Array, out: Expansion, cutoff: Any, gap: Any
) -> None:
    branching.expand(control, quotients, work, bounds, out, cutoff, gap)


expand: Callable[..., None] = cached(_expand, sources_of(branching.expand).digest())
