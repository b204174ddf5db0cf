"""The clock of a solve, by which all of its steps hear the time limit and Ctrl-C.

A solve runs `with Clock(time_limit)`, and the functions here ask the innermost running clock. A
step with a time of its own runs with a view of that clock, such as `ending_in` or `allowing`.
Outside a solve there is no limit. A generator must not yield from within any of these blocks.

Work ends by itself once its time `is_over`, and keeps what it has found. What is still under way
`GRACE` seconds later `is_overdue`, and is given up.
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
_LAST_CALL = 0.1


class OutOfTime(Exception):
    """The time limit and its grace have passed in the middle of some work."""


class Stopwatch:
    """It measures real seconds, whether or not a limit counts them."""

    def __init__(self, seconds: float = 0.0) -> None:
        """It starts at once, from so many seconds."""
        self._started = time.perf_counter() - seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def take_off(self, seconds: float) -> None:
        """Show so many seconds fewer from now on."""
        self._started += seconds


class Clock:
    """A time limit, which holds within one `with` block.

    A new clock starts at once, and owes nothing to one that is running. So `with Clock()` lifts
    the limit.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self._counted = Stopwatch()  # all views share it, and the two times are its readings
        self._end = seconds
        self._grace_from = seconds

    def __enter__(self) -> "Clock":
        self._token = _running.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)

    def _view(self, end: float, grace_from: float) -> "Clock":
        view = Clock()
        view._counted = self._counted
        view._end = end
        view._grace_from = grace_from
        return view


_NO_LIMIT = Clock()
_running: ContextVar[Clock] = ContextVar("clock", default=_NO_LIMIT)


def counted() -> float:
    """Return the seconds that have counted against the limit so far."""
    return _running.get()._counted.seconds


def left() -> float:
    """Return the seconds until the time is over. After that they are negative."""
    return _running.get()._end - counted()


def is_over() -> bool:
    """Return whether no time is left."""
    return left() <= 0


def is_overdue() -> bool:
    """Return whether the grace has passed too."""
    return counted() > _running.get()._grace_from + GRACE


def check_time() -> None:
    """Raise OutOfTime if the work `is_overdue`. Loops that cannot end early call this."""
    if is_overdue():
        raise OutOfTime


def ending_in(seconds: float) -> Clock:
    """Return a view that ends in so many seconds at the latest. Its grace starts at its end."""
    clock = _running.get()
    end = counted() + seconds
    return clock._view(min(end, clock._end), min(end, clock._grace_from))


def allowing(seconds: float) -> Clock:
    """Return a view for a step that gets so many seconds, even if fewer are left.

    The step is overdue when the work around it is.
    """
    clock = _running.get()
    return clock._view(counted() + seconds, clock._grace_from)


def last_call(is_interrupted: bool = False) -> Clock:
    """Return a view for a short local step, which runs after the limit and after Ctrl-C too."""
    return allowing(_LAST_CALL if is_interrupted else max(left(), _LAST_CALL))


def never_overdue() -> Clock:
    """Return a view for work that may end early, but must not be given up."""
    clock = _running.get()
    return clock._view(clock._end, math.inf)


@contextmanager
def uncounted(is_loading: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Let no limit count the time of the block, in any view of the running clock.

    Args:
        is_loading: It is asked afterwards whether the block has only loaded code. That happens
            once in a process, and counts for up to half of the time that was left.
    """
    half = max(left(), 0.0) / 2
    block = Stopwatch()
    with Clock():
        yield
    seconds = block.seconds
    _running.get()._counted.take_off(max(seconds - half, 0.0) if is_loading() else seconds)


def in_background(function: Callable[[], T], halt: Callable[[], None] = lambda: None) -> T:
    """Return what a function returns, which spends a long time outside the interpreter.

    It runs in a thread, so that the caller hears Ctrl-C and can raise OutOfTime. The thread is then
    left to end by itself, and nothing that it writes to may be read again. `halt` asks it to
    end soon, and is called once the time is over and after Ctrl-C.
    """
    future: Future[T] = Future()
    context = copy_context()  # it holds the clock

    def work() -> None:
        try:
            future.set_result(context.run(function))
        except BaseException as error:
            future.set_exception(error)

    check_time()
    threading.Thread(target=work, name="pyomo-miso background", daemon=True).start()
    try:
        while not wait([future], LONGEST_WAIT).done:
            if is_over():
                halt()
            check_time()
    except KeyboardInterrupt:
        halt()
        raise
    return future.result()
