"""Drop what SCS prints, and nothing else.

SCS prints by calling `sys.stdout.write`, on a failure or an interrupt even if it is not verbose.
If that call raises, Python discards the exception and sends the text to file descriptor 1.
Any Python code can raise KeyboardInterrupt, so SCS's text must be dropped without running any.
"""

import io
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import scs
from scipy.sparse import csc_matrix

T = TypeVar("T")

_lock = threading.Lock()
_callers: set[int] = set()  # the threads that are inside `quietly`
_latest: "_Filter | None" = None
_retained: deque["_Filter"] = deque(maxlen=16)
"""The latest filters are kept, because `print` in another thread holds no reference to its file."""


def quietly(function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
    """Call `scs.SCS` or its method `solve`, and drop what it prints."""
    caller = threading.get_ident()
    try:
        with _lock:
            _callers.add(caller)
            if not isinstance(sys.stdout, _Filter):
                sys.stdout = _filter_for(sys.stdout)
        return function(*arguments, **keywords)
    finally:
        with _lock:
            _callers.discard(caller)
            if not _callers and isinstance(sys.stdout, _Filter):
                sys.stdout = sys.stdout.unfiltered


def when_scs_prints(action: Callable[[], None]) -> None:
    """Set up a tiny program verbosely, and call `action` in place of each of SCS's prints."""
    caller = threading.get_ident()

    class Eavesdropper(_Filter):
        def write(self, text: str) -> int:
            if threading.get_ident() != caller:
                return int(self._target.write(text) or 0)
            action()
            return len(text)

    data = {"A": csc_matrix([[1.0]]), "b": np.ones(1), "c": np.ones(1)}
    with _lock:
        eavesdropper = Eavesdropper(sys.stdout)
        _retained.append(eavesdropper)
        sys.stdout = eavesdropper
        try:
            scs.SCS(data, {"l": 1}, verbose=True, linear_solver="qdldl")
        finally:
            if sys.stdout is eavesdropper:
                sys.stdout = eavesdropper.unfiltered


class _Filter:
    """It stands in for `sys.stdout`, and passes on every attribute that a subclass lacks."""

    def __init__(self, stream: Any) -> None:
        self.unfiltered = stream
        self._target = io.StringIO() if stream is None else stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)


def _filter_for(stream: Any) -> _Filter:
    global _latest
    if _latest is None or _latest.unfiltered is not stream:
        _latest = _new_filter(stream)
        _retained.append(_latest)
    return _latest


def _new_filter(stream: Any) -> _Filter:
    """Make a filter whose `write` depends on who asks for it, out of built-in functions only.

    SCS is asking if the running function is one of SCS's two, and `quietly` has called it.
    SCS gets `len`, which takes a text and does nothing with it.
    Other threads, and signal handlers in this one, get the stream's own `write`.
    """
    for_scs = {
        (method.__code__, quietly.__code__): len for method in (scs.SCS.__init__, scs.SCS.solve)
    }
    for_others = len if stream is None else stream.write
    running_frames = iter(sys._getframe, None)
    askers = map(attrgetter("f_code", "f_back.f_code"), running_frames)
    writers = map(for_scs.get, askers, repeat(for_others))

    class Filter(_Filter):
        write = property(partial(next, writers))

    return Filter(stream)
