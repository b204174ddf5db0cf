"""Keep SCS from replacing the process's handler of SIGINT.

SCS counts its running calls, and has no setting that turns its handler off.
The first call to begin clears a flag and installs a handler that only sets that flag.
The last call to end puts the old handler back.
SCS does not look at the flag after its setup or its last iterations, so such a press is lost.
While the count is one too high, no call is the first or the last, and the old handler stays.

SCS publishes the count and the flag in a capsule, whose name gives the version of its layout.
"""

import ctypes
import platform
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_REGISTRY = "_scs_interrupt_registry"
_CAPSULE = "scs_interrupt_state_v1"


class Listener(ctypes.Structure):
    """The content of the capsule, as it is laid out on Linux for x86-64."""

    _fields_ = [
        ("stop", ctypes.c_int),  # every running call ends soon after this is set
        ("old_handler", ctypes.c_uint64 * 19),  # a struct sigaction
        ("mutex", ctypes.c_uint64 * 5),  # a pthread_mutex_t
        ("calls", ctypes.c_int),
    ]


def find_listener() -> Listener | None:
    """Return SCS's listener, or None if SCS is not imported or the layout is not known."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or sys.maxsize < 2**32:
        return None
    capsule = getattr(sys.modules.get(_REGISTRY), _CAPSULE, None)
    if capsule is None:
        return None
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    return Listener.from_address(get_pointer(capsule, _CAPSULE.encode()))


@contextmanager
def disarmed(listener: Listener) -> Iterator[None]:
    """Count one call too many. Other code may be inside SCS when the block begins or ends.

    Use this outside the main thread, where no KeyboardInterrupt can leave the mutex locked.
    """
    with _locked(listener):
        if listener.calls:
            _libc().sigaction(signal.SIGINT, listener.old_handler, None)
        listener.calls += 1
    try:
        yield
    finally:
        with _locked(listener):
            # A call that is still running will be the last, and will install `old_handler`.
            _libc().sigaction(signal.SIGINT, None, listener.old_handler)
            listener.calls -= 1


def installed_handler() -> int:
    """Return the address of the real handler of SIGINT, which the signal module does not know."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int)
    return int(prototype(("PyOS_getsig", ctypes.pythonapi))(signal.SIGINT))


def install_handler(address: int) -> int:
    """Install a handler of SIGINT from any thread, and return the one that it replaces."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int, ctypes.c_size_t)
    return int(prototype(("PyOS_setsig", ctypes.pythonapi))(signal.SIGINT, address))


@cache
def scs_handler() -> int | None:
    """Return the address of SCS's handler. SCS exports none, so look while it prints a line."""
    from pyomo_miso.backends.scs_output import when_scs_prints

    seen: list[int] = []
    when_scs_prints(lambda: seen.append(installed_handler()))
    return seen[0] if seen else None


@contextmanager
def _locked(listener: Listener) -> Iterator[None]:
    _libc().pthread_mutex_lock(listener.mutex)
    try:
        yield
    finally:
        _libc().pthread_mutex_unlock(listener.mutex)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
