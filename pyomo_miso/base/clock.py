"""Hear the time limit and Ctrl-C in work that has no deadline of its own.

All times are on the clock of time.perf_counter. A search ends by itself at its deadline, with a
bound. What is still under way `GRACE` seconds later is given up.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")

GRACE = 0.5
"""In this time a small model is read and bounded, so it gets an answer at any limit."""
LONGEST_WAIT = 0.1
"""Some platforms deliver Ctrl-C only between two waits."""
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The time limit and its grace have passed in the middle of some work."""


def give_up_after(deadline: float) -> None:
    """Raise OutOfTime if this deadline and its grace have passed."""
    if time.perf_counter() > deadline + GRACE:
        raise OutOfTime


@contextmanager
def working_until(deadline: float) -> Iterator[None]:
    """Set a deadline during the block, for code that is not handed one."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_overdue() -> bool:
    """Return whether the deadline of `working_until` and its grace have passed."""
    return time.perf_counter() > _deadline.get() + GRACE


def check_time() -> None:
    """Raise OutOfTime if the work `is_overdue`. The reader's loops call this."""
    give_up_after(_deadline.get())


def postpone(seconds: float) -> None:
    """Move the deadline of `working_until`, for some time that does not count."""
    _deadline.set(_deadline.get() + seconds)


def uncounted_loading(started: float, deadline: float | None = None) -> float:
    """Return how much of the time since `started` does not count, if it went into loading code.

    That happens once in a process, and may use up at most half of the time that was left until
    the deadline, which by default is that of `working_until`.
    """
    left = (_deadline.get() if deadline is None else deadline) - started
    return max(time.perf_counter() - started - max(left, 0.0) / 2, 0.0)


def in_background(
    function: Callable[[], T], deadline: float = math.inf, halt: Callable[[], None] = lambda: None
) -> T:
    """Return what a function returns, which spends a long time outside the interpreter.

    It runs in a thread, so that the caller hears Ctrl-C and can raise OutOfTime. The thread is then
    left to end by itself, and nothing that it writes to may be read again. `halt` asks it to
    end soon, and is called from the deadline on and after Ctrl-C.
    """
    future: Future[T] = Future()
    context = copy_context()

    def work() -> None:
        try:
            future.set_result(context.run(function))
        except BaseException as error:
            future.set_exception(error)

    give_up_after(deadline)
    threading.Thread(target=work, name="pyomo-miso background", daemon=True).start()
    try:
        while not wait([future], LONGEST_WAIT).done:
            if time.perf_counter() > deadline:
                halt()
            give_up_after(deadline)
    except KeyboardInterrupt:
        halt()
        raise
    return future.result()
