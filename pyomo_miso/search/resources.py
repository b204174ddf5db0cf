"""The conic backend and the threads that a search works with."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pyomo_miso.backends.interrupts import hearing_ctrl_c
from pyomo_miso.backends.protocol import Backend, ConicProgram, ConicSolution
from pyomo_miso.backends.registry import NATIVE, Guarded, make_backend
from pyomo_miso.base.clock import LONGEST_WAIT
from pyomo_miso.base.compiling import require_numba
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.errors import InputError
from pyomo_miso.search.run import Result, Settings

P = TypeVar("P")


@dataclass(frozen=True)
class Resources:
    """What a search may use."""

    backend: Guarded
    threads: int = 1
    pool: Executor | None = None
    warn: Callable[[str], None] = warnings.warn
    counts: Counter[str] = field(default_factory=Counter)  # of events, for the log

    def map(self, function: Callable[[int], Any], items: Iterable[int]) -> list[Any]:
        if self.pool is None:
            return list(map(function, items))
        # The context holds the clock, and each thread needs a copy of its own.
        futures = [self.pool.submit(copy_context().run, function, item) for item in items]
        while wait(futures, LONGEST_WAIT).not_done:
            pass
        return [future.result() for future in futures]

    def with_notes(self, result: Result[P]) -> Result[P]:
        """Return the result with what the log should say of the backend's work."""
        notes = [f"{count} {event}" for event, count in self.counts.items()]
        if self.backend.complaint:
            notes.append(f"The backend failed on some nodes; last with {self.backend.complaint}")
        return replace(result, notes=tuple(notes))


@contextmanager
def resources_for(settings: Settings, has_native_backend: bool) -> Iterator[Resources]:
    """Provide what the settings name. An engine that has no native backend gets SCS for it."""
    is_native = settings.backend == NATIVE and has_native_backend
    backend: Backend
    if settings.backend == NATIVE:
        _check_native(settings.backend_options)
        backend = _OccasionalScs() if is_native else make_backend("scs")
    else:
        backend = make_backend(settings.backend, settings.backend_options)
    with (
        nullcontext() if is_native else hearing_ctrl_c(),
        _pool(settings.threads) as pool,
        one_blas_thread(),
        np.errstate(all="ignore"),
    ):
        yield Resources(Guarded(backend), settings.threads, pool, settings.warn)


class _OccasionalScs:
    """SCS for the nodes that the native backend cannot finish. Most solves have none."""

    def solve(self, program: ConicProgram) -> ConicSolution:
        backend = make_backend("scs")
        with hearing_ctrl_c():
            return backend.solve(program)


@contextmanager
def _pool(threads: int) -> Iterator[Executor | None]:
    """After Ctrl-C, it does not wait for the nodes that are still in its threads."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool if threads > 1 else None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _check_native(options: Mapping[str, Any]) -> None:
    """Raise InputError unless the native backend is installed and takes these options."""
    require_numba("backend='native'")
    if options.keys() - {"max_iters"} or not isinstance(options.get("max_iters", 0), int):
        raise InputError(f"native takes only an integer max_iters, not {options}.")
