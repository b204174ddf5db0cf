"""Keep SCS from losing a press of Ctrl-C.

SCS counts its running calls. The first to begin clears a flag, and installs a handler of SIGINT
that only sets that flag. The last to end puts the old handler back. SCS does not look at the flag
after its setup or its last iterations, so a press then is lost. It has no setting against this, but
it publishes the flag and the count in a capsule, whose name gives the version of the layout.

During a search the count is held one too high. No call is then the first or the last, and Python's
handler stays. Python raises KeyboardInterrupt only once a running call has returned, so a thread
sets the flag at each press, which makes SCS return.
"""

import ctypes
import os
import platform
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_REGISTRY = "_scs_interrupt_registry"
_CAPSULE = "scs_interrupt_state_v1"
_END = b"\0"  # no signal has this number


class Listener(ctypes.Structure):
    """The content of the capsule on Linux for x86-64. Elsewhere only `flag` may be used."""

    _fields_ = [
        ("flag", ctypes.c_int),
        ("old_handler", ctypes.c_uint64 * 19),  # a struct sigaction
        ("mutex", ctypes.c_uint64 * 5),  # a pthread_mutex_t
        ("calls", ctypes.c_int),
    ]


def find_listener() -> Listener | None:
    """Return SCS's listener, or None if SCS is not imported or publishes none."""
    capsule = getattr(sys.modules.get(_REGISTRY), _CAPSULE, None)
    if capsule is None or os.name != "posix":
        return None
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    return Listener.from_address(get_pointer(capsule, _CAPSULE.encode()))


def layout_is_known() -> bool:
    return (sys.platform, platform.machine()) == ("linux", "x86_64") and sys.maxsize > 2**32


@contextmanager
def hearing_ctrl_c() -> Iterator[None]:
    """Leave SIGINT to Python during the block, and let a press stop the running calls of SCS."""
    listener = find_listener()
    if listener is None or not layout_is_known():
        yield
        return
    watcher = _Watcher(listener)
    try:
        watcher.begin()
        yield
    finally:
        watcher.end()


class _Watcher(threading.Thread):
    """It makes and undoes the changes to SCS, because no KeyboardInterrupt can strike it.

    It hears of signals through Python's wakeup descriptor, which only the main thread may set.
    """

    def __init__(self, listener: Listener) -> None:
        super().__init__(name="pyomo-miso Ctrl-C", daemon=True)
        self._listener = listener
        self._libc = ctypes.CDLL(None)
        self._reading, self._writing = os.pipe()
        os.set_blocking(self._writing, False)
        self._in_main = threading.current_thread() is threading.main_thread()
        self._earlier_wakeup = -1  # asyncio, for one, relies on such a descriptor
        self._ready = threading.Event()

    def begin(self) -> None:
        if self._in_main:
            self._earlier_wakeup = signal.set_wakeup_fd(self._writing)
        self.start()
        self._ready.wait()

    def end(self) -> None:
        if self._in_main:
            signal.set_wakeup_fd(self._earlier_wakeup)
        os.write(self._writing, _END)
        if self.is_alive():
            self.join()

    def run(self) -> None:
        self._raise_the_count()
        self._ready.set()
        for number in iter(lambda: os.read(self._reading, 1), _END):
            if self._earlier_wakeup >= 0:
                with suppress(OSError):
                    os.write(self._earlier_wakeup, number)
            python_raises = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            if number[0] == signal.SIGINT and python_raises:
                self._listener.flag = 1
        self._lower_the_count()
        os.close(self._reading)
        os.close(self._writing)

    def _raise_the_count(self) -> None:
        listener = self._listener
        self._libc.pthread_mutex_lock(listener.mutex)
        if listener.calls:  # other code is inside SCS, so its handler is installed
            self._libc.sigaction(signal.SIGINT, listener.old_handler, None)
        else:
            self._libc.sigaction(signal.SIGINT, None, listener.old_handler)
        listener.flag = 0
        listener.calls += 1
        self._libc.pthread_mutex_unlock(listener.mutex)

    def _lower_the_count(self) -> None:
        listener = self._listener
        self._libc.pthread_mutex_lock(listener.mutex)
        # A call that is still running will be the last, and will install `old_handler`.
        self._libc.sigaction(signal.SIGINT, None, listener.old_handler)
        listener.calls -= 1
        self._libc.pthread_mutex_unlock(listener.mutex)
