"""A clock that counts its readings, so that no test depends on the machine's speed."""

import threading
import time
from contextlib import ContextDecorator

TICK = 1e-4


class _CountedTime(ContextDecorator):
    """Within it, `time.perf_counter` moves on by one tick at each reading.

    It can be nested, and entered by several threads at once.
    """

    def __init__(self):
        self._lock = threading.Lock()
        self._depth = 0

    def __enter__(self):
        with self._lock:
            if not self._depth:
                self._real, self._now = time.perf_counter, 0.0
                time.perf_counter = self._read
            self._depth += 1
        return self

    def __exit__(self, *_):
        with self._lock:
            self._depth -= 1
            if not self._depth:
                time.perf_counter = self._real

    def _read(self):
        self._now += TICK
        return self._now

    def skip(self, seconds):
        """Let this much time pass at once."""
        self._now += seconds


counted_time = _CountedTime()
