"""Compile the native backend ahead of time, so that no solve has to wait for it."""

import argparse
from collections.abc import Callable
from typing import Any

from pyomo_miso.base.clock import Stopwatch
from pyomo_miso.base.compiling import require_numba
from pyomo_miso.errors import InputError

EXAMPLE = "NUMBA_CACHE_DIR=/shared/cache pyomo-miso compile"


def declare(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The cache lies beside the package, or in the folder that NUMBA_CACHE_DIR names. It serves "
        "machines with the same processor and the same installation."
    )


def run(arguments: argparse.Namespace) -> int:
    require_numba("pyomo-miso compile")
    from pyomo_miso.forms.links.engine.native import bounding, kernel
    from pyomo_miso.forms.links.engine.powers import compiled, nodes
    from pyomo_miso.forms.links.engine.uplink import compiled as compiled_uplink
    from pyomo_miso.forms.links.engine.uplink import nodes as uplink_nodes
    from pyomo_miso.forms.mimo.engine.levels import compiled as compiled_levels
    from pyomo_miso.forms.mimo.engine.levels import kernel as levels_kernel

    _compile("The native backend", bounding.load_kernel, kernel.expand)
    _compile("The bound in log powers", nodes.load_kernel, compiled.expand)
    _compile("The bound of the uplink", uplink_nodes.load_kernel, compiled_uplink.expand)
    _compile("The bound of the MIMO form", levels_kernel.load_kernel, compiled_levels.bound_node)
    return 0


def _compile(name: str, load: Callable[[Callable[[str], None]], object], function: Any) -> None:
    print(f"{name} ...", end=" ", flush=True)
    stopwatch = Stopwatch()
    load(lambda notice: None)
    file = function._cache.file
    if file is None:
        raise InputError("No cache can be written. Set NUMBA_CACHE_DIR to a writable folder.")
    took = f"compiled in {stopwatch.seconds:.0f} s"
    done = took if function.stats.cache_misses else "already compiled"
    print(f"{done}; it is kept in {file.parent}")
