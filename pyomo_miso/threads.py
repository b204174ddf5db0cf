"""Keep BLAS to one thread: on matrices this small, more only contend."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


def one_blas_thread() -> Any:
    return _libraries().limit(limits=1)
