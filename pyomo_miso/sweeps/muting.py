"""Hide a warning that our own work causes, and leave the user's filters as they are."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def muted(module: str, message: str = "") -> Iterator[None]:
    """Ignore the warnings of one module whose text begins so. Both are regular expressions.

    `warnings.catch_warnings` ends by putting an earlier list of filters back, which undoes what
    other threads have done meanwhile. This adds one filter, and takes the same one out.
    """
    own = ("ignore", re.compile(message), Warning, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user may have reset the filters
            filters.remove(own)
