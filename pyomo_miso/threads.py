"""Keep BLAS to one thread: on matrices this small, more only contend."""

import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_blocks = 0  # of `one_blas_thread` that are open, in all threads
_earlier: dict[str, tuple[LibController, int]] = {}  # each held library with its threads, by path


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold every BLAS to one thread. That affects the whole process, so the last block undoes it."""
    global _blocks
    importlib.import_module("scipy.linalg")  # or else its own BLAS would load in mid-search
    with _lock:
        for library in _libraries(len(sys.modules)):
            _earlier.setdefault(library.filepath, (library, library.num_threads))
            library.set_num_threads(1)
        _blocks += 1
    try:
        yield
    finally:
        with _lock:
            _blocks -= 1
            while _earlier and not _blocks:
                _, (library, threads) = _earlier.popitem()
                library.set_num_threads(threads)


@lru_cache(maxsize=1)
def _libraries(imported_modules: int) -> list[LibController]:
    """Finding them takes milliseconds, so it is done again only after further imports."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
