"""Keep BLAS to one thread: on matrices this small, more only contend.

Some BLAS libraries have one limit for each thread, and others one for the whole process. Two
overlapping solves that each set and reset the latter would leave it at 1. threadpoolctl also lets
only the thread that has set it change it again. So one keeper holds it, from the start of the first
solve to the end of the last.
"""

import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_blocks = 0  # of `one_blas_thread` that are open, in all threads
_kept = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold every BLAS to one thread during the block."""
    global _blocks
    importlib.import_module("scipy.linalg")  # or else its own BLAS would load in mid-search
    libraries = _libraries(len(sys.modules))
    with _lock:
        if not _blocks and any(own.num_threads != 1 for own in libraries.lib_controllers):
            _kept.enter_context(_keeper(libraries))
        _blocks += 1
    try:
        with libraries.limit(limits=1):
            yield
    finally:
        with _lock:
            _blocks -= 1
            if not _blocks:
                _kept.close()


@contextmanager
def _keeper(libraries: Any) -> Iterator[None]:
    """Hold the limit in a thread of its own, so that any thread may end the block."""
    is_held = threading.Event()
    is_over = threading.Event()

    def hold() -> None:
        try:
            with libraries.limit(limits=1):
                is_held.set()
                is_over.wait()
        finally:
            is_held.set()

    thread = threading.Thread(target=hold, name="pyomo-miso BLAS", daemon=True)
    try:
        thread.start()
        is_held.wait()
        yield
    finally:
        is_over.set()
        thread.join()


@lru_cache(maxsize=1)
def _libraries(imported_modules: int) -> Any:
    """Finding them takes milliseconds, so it is done again only after further imports."""
    return ThreadpoolController()
