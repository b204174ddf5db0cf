"""Drop what SCS prints, and nothing else.

SCS prints through `sys.stdout.write`, on a failure or an interrupt even if it is not verbose. If
that call raises, the exception is discarded and the text goes to file descriptor 1. Any Python code
can raise KeyboardInterrupt, so the text must be dropped without running any.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Stdout(threading.local):
    """Stands in for `sys.stdout`. Each thread has its own `write`, and by default the stream's."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.write = len if stream is None else stream.write

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_lock = threading.Lock()
_silent: set[int] = set()  # the threads that are inside `silenced`
_stand_in = _Stdout(None)
"""It is kept for the next call, also because `print` in another thread may still be using it."""


@contextmanager
def silenced() -> Iterator[None]:
    """Drop what this thread writes to standard output during the block."""
    global _stand_in
    stand_in = _stand_in
    try:
        with _lock:
            _silent.add(threading.get_ident())
            if sys.stdout is not _stand_in and sys.stdout is not _stand_in.stream:
                _stand_in = _Stdout(sys.stdout)
            sys.stdout = stand_in = _stand_in
        stand_in.write = len  # a built-in that takes a text and does nothing with it
        yield
    finally:
        stand_in.write = len if stand_in.stream is None else stand_in.stream.write
        with _lock:
            _silent.discard(threading.get_ident())
            if not _silent and sys.stdout is stand_in:
                sys.stdout = stand_in.stream
