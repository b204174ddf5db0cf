"""Bring Ctrl-C to the places where Python's KeyboardInterrupt does not reach.

Python raises it in the main thread only, and only once a running call of SCS has returned.
So a watcher thread counts the presses and tells SCS to stop. It hears of them in two ways.

While the main thread solves, Python's handler stays in place.
It writes the number of each signal to the "wakeup" file descriptor, which the watcher reads.

Only the main thread may choose that descriptor.
While other threads solve without it, SCS's handler stands in for Python's default one.
The watcher then finds each press in SCS's flag, and sends it on to the main thread.
"""

import os
import select
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from pyomo_miso.backends import scs_listener

_POLL_MILLISECONDS = 50
_NO_SIGNAL = b"\0"  # it only wakes the watcher
_ORDER_TO_STOP = 1  # in SCS's flag, where SCS's own handler writes the number of SIGINT

_presses = 0
_watcher: "_Watcher | None" = None
_membership = threading.Lock()  # it guards `_watcher` and its users
_duty = threading.Lock()  # a new watcher waits here until the last one has tidied up


def presses() -> int:
    """Count the watched presses of Ctrl-C that Python answers with KeyboardInterrupt."""
    return _presses


def let_scs_run() -> None:
    """Withdraw the order to stop that an earlier press gave to SCS."""
    listener = _watcher.listener if _watcher else None
    if listener is not None and listener.stop == _ORDER_TO_STOP:
        listener.stop = 0


@contextmanager
def watching_ctrl_c() -> Iterator[None]:
    """Watch for Ctrl-C during the block, which may be in any thread.

    Blocks that overlap share one watcher, so a block inside another costs almost nothing.
    """
    global _watcher
    if os.name != "posix":
        yield
        return
    user = object()
    in_main = threading.current_thread() is threading.main_thread()
    owns_wakeup = False
    watcher = None
    try:
        with _membership:
            if _watcher is not None and _watcher.users:
                watcher = _watcher
                owns_wakeup = in_main and not watcher.serves_main()
                watcher.users[user] = in_main
            else:
                watcher = _watcher = _Watcher({user: in_main})
                owns_wakeup = in_main
                watcher.begin()
        if owns_wakeup:
            watcher.take_wakeup()
        yield
    finally:
        if watcher is not None:
            with _membership:
                del watcher.users[user]
            if owns_wakeup:
                watcher.return_wakeup()
            watcher.end_if_unused()


class _Watcher(threading.Thread):
    """It makes and undoes the changes to SCS, because no KeyboardInterrupt can strike it."""

    def __init__(self, users: dict[object, bool]) -> None:
        super().__init__(name="pyomo-miso Ctrl-C", daemon=True)
        self.users = users  # for each open block, whether it is in the main thread
        self.listener: scs_listener.Listener | None = None
        self._earlier_wakeup = -1  # asyncio, for one, relies on such a descriptor
        self._scs_handler: int | None = None
        self._python_handler: int | None = None  # it is set while SCS's handler stands in
        self._ready = threading.Event()

    def serves_main(self) -> bool:
        return any(self.users.values())

    def begin(self) -> None:
        with suppress(RuntimeError):  # where no thread can start, the solve goes unwatched
            self.start()
            self._ready.wait()

    def end_if_unused(self) -> None:
        if not self.users and self.is_alive():
            os.write(_pipe()[1], _NO_SIGNAL)
            self.join()

    def take_wakeup(self) -> None:
        earlier = signal.set_wakeup_fd(_pipe()[1])
        self._earlier_wakeup = -1 if earlier == _pipe()[1] else earlier
        self.return_handler()

    def return_wakeup(self) -> None:
        current = signal.set_wakeup_fd(-1)
        with suppress(OSError, ValueError):  # its owner may have closed the descriptor
            signal.set_wakeup_fd(self._earlier_wakeup if current == _pipe()[1] else current)

    def return_handler(self) -> None:
        """Put Python's handler back, unless other code has installed one since."""
        handler, self._python_handler = self._python_handler, None
        if handler is not None and scs_listener.installed_handler() == self._scs_handler:
            scs_listener.install_handler(handler)

    def run(self) -> None:
        with _duty, ExitStack() as undo:
            try:
                _read_signals()  # these are from before the watch
                self._disarm_scs(undo)
                self._choose_handler()
            finally:
                self._ready.set()
            arrivals = select.poll()
            arrivals.register(_pipe()[0], select.POLLIN)
            while self.users:
                arrivals.poll(_POLL_MILLISECONDS)
                self._choose_handler()
                self._answer_signals()
            self.return_handler()
            self._answer_signals()
            self.listener = None

    def _disarm_scs(self, undo: ExitStack) -> None:
        listener = scs_listener.find_listener()
        if listener is not None:
            listener.stop = 0
            self._scs_handler = scs_listener.scs_handler()
            undo.enter_context(scs_listener.disarmed(listener))
            self.listener = listener

    def _choose_handler(self) -> None:
        if self._scs_handler is None or self.serves_main() or not _python_raises():
            self.return_handler()
        elif self.users and scs_listener.installed_handler() != self._scs_handler:
            self._python_handler = scs_listener.install_handler(self._scs_handler)

    def _answer_signals(self) -> None:
        numbers = _read_signals()
        if numbers and self._earlier_wakeup >= 0:
            with suppress(OSError):
                os.write(self._earlier_wakeup, numbers)
        if self.listener is not None and self.listener.stop == signal.SIGINT:
            self.listener.stop = 0
            self._count_press()
            self.return_handler()
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        elif signal.SIGINT in numbers:
            self._count_press()

    def _count_press(self) -> None:
        global _presses
        if _python_raises():
            _presses += 1
            if self.listener is not None:
                self.listener.stop = _ORDER_TO_STOP


def _python_raises() -> bool:
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


@cache
def _pipe() -> tuple[int, int]:
    """Return the ends to read and to write. They stay open, as other code may have noted one."""
    ends = os.pipe()
    for end in ends:
        os.set_blocking(end, False)
    return ends


def _read_signals() -> bytes:
    try:
        return os.read(_pipe()[0], 65536).replace(_NO_SIGNAL, b"")
    except BlockingIOError:
        return b""


def _forget_the_parent() -> None:
    """A forked child has no watcher, and its signals must not reach the parent's."""
    global _watcher, _membership, _duty
    if _watcher is not None:
        _watcher.return_handler()
        _watcher.return_wakeup()
    _pipe.cache_clear()
    _watcher = None
    _membership = threading.Lock()
    _duty = threading.Lock()


if os.name == "posix":
    os.register_at_fork(after_in_child=_forget_the_parent)
