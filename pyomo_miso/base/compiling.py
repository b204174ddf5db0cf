"""What all compiled code shares: the versions of numba, its cache, and the wait for it."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo_miso.base.clock import in_background, uncounted
from pyomo_miso.errors import UnavailableError, require

NUMBA_VERSIONS = (0, 60), (0, 68)
"""The oldest and the newest release of numba that the tests have been run on."""
watchers: list[Callable[[bool], None]] = []
"""Each is told True when this process begins to compile, and False when it has done so."""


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
    """Return a function that is compiled at its first call, and kept in a `CodeCache`."""
    import numba

    from pyomo_miso.base.code_cache import CodeCache

    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True)(function)
    compiled._cache = CodeCache(function, digest)
    return compiled


def loaded(
    function: Any, no_work: Callable[[], tuple[Any, ...]], notice: str, warn: Callable[[str], None]
) -> Any:
    """Return a `cached` function, after a `load` on the arguments of `no_work` if it is new."""
    if not function.signatures:
        load(function, partial(function, *no_work()), notice, warn)
    return function


def load(
    function: Any, first_call: Callable[[], object], notice: str, warn: Callable[[str], None]
) -> None:
    """Make the first call of a `cached` function. No time limit counts the compiling.

    If it is not in the cache, `warn` gets the `notice` before the compiler starts. It also hears of
    any trouble with the cache.
    """
    from numba.core import event

    def tell_troubles() -> None:
        while function._cache.troubles:
            warn(function._cache.troubles.pop(0))

    def tell_watchers(is_compiling: bool) -> None:
        for watcher in watchers:
            watcher(is_compiling)

    class Announce(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                tell_watchers(True)
                tell_troubles()
                warn(f"{notice} No time limit counts that; `pyomo-miso compile` does it ahead.")

        def on_end(self, _: object) -> None:
            pass

    announcer = Announce()
    with (
        uncounted(is_loading=lambda: not announcer.said),
        event.install_listener("numba:compile", announcer),
    ):
        try:
            in_background(first_call)
        finally:
            if announcer.said:
                tell_watchers(False)
    tell_troubles()
