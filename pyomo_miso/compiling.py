"""What all compiled code shares: the versions of numba, its cache, and the wait for it."""

import re
import time
from collections.abc import Callable
from typing import Any

from pyomo_miso.clock import in_background, postpone, uncounted_loading
from pyomo_miso.errors import UnavailableError, require

NUMBA_VERSIONS = (0, 60), (0, 68)
"""The oldest and the newest release of numba that the tests have been run on."""


def require_numba(purpose: str) -> None:
    """Raise UnavailableError unless one of those releases is installed.

    The kernel extends numba through its private parts, which any release may change.
    """
    version = require("numba", "native", purpose).__version__
    oldest, newest = NUMBA_VERSIONS
    if not oldest <= tuple(map(int, re.findall(r"\d+", version)[:2])) <= newest:
        first, last = (f"{major}.{minor}" for major, minor in NUMBA_VERSIONS)
        raise UnavailableError(
            f"{purpose} has been tested with numba {first} to {last}, and {version} is installed. "
            f'Run: pip install "numba=={last}.*"'
        ) from ImportError("numba")


def cached(function: Callable[..., Any], digest: int) -> Any:
    """Return a function that is compiled at its first call, and kept on disk where that works.

    The `digest` of its sources becomes part of the cache's file name. So numba never opens the
    file of other sources, whose classes may no longer exist.
    """
    import numba

    function.__qualname__ += f"_{digest:x}"
    options = {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write a cache
        return numba.njit(**options)(function)


def load(first_call: Callable[[], object], notice: str, warn: Callable[[str], None]) -> float:
    """Make the first call of a `cached` function, and return the seconds that no limit counts.

    If it is not in the cache, `warn` gets the `notice` before the compiler starts.
    """
    from numba.core import event

    class Announce(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                warn(f"{notice} No time limit counts that; `pyomo-miso compile` does it ahead.")

        def on_end(self, _: object) -> None:
            pass

    started = time.perf_counter()
    announcer = Announce()
    with event.install_listener("numba:compile", announcer):
        in_background(first_call)
    seconds = time.perf_counter() - started if announcer.said else uncounted_loading(started)
    postpone(seconds)
    return seconds
