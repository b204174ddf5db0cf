"""How much memory a search may take if the user sets no limit."""

import math
import multiprocessing
import os
from pathlib import Path

_PART = 0.5
"""The searches on one machine may take this part of its memory together."""
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def default_memory_limit() -> float:
    """Return the bytes for one search. A worker process expects another one on each core."""
    import psutil

    is_worker = multiprocessing.parent_process() is not None
    searches = (os.cpu_count() or 1) if is_worker else 1
    return _PART * min(psutil.virtual_memory().total, _container_memory()) / searches


def _container_memory() -> float:
    try:
        return int(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):  # there is no container, or its limit is "max"
        return math.inf
