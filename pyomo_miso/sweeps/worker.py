"""Run tasks in a child process, so that a crash or a hang costs one task and no more.

The child is a plain subprocess that talks over its standard streams. Unlike multiprocessing it
needs no main guard in the user's script, may be started by a Dask worker, and ends with its parent.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import IO, Any

from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.job import Finding, Task

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from pyomo_miso.sweeps.worker import serve; serve()"
)
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
GRACE = 5.0
"""A task is killed this many seconds after twice its time limit."""


class Worker:
    """The parent's handle on one child, which is replaced when it dies."""

    def __init__(self, job: bytes, time_limit: float | None) -> None:
        self._job, self._time_limit, self._closed = job, time_limit, False
        self._child: Any = None

    def run(self, task: Task) -> Finding:
        if self._child is None or self._child.poll() is not None:
            self._start()
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self._child.kill()

        timer = threading.Timer(min(2 * (self._time_limit or 0.0) + GRACE, 1e6), expire)
        if self._time_limit is not None:
            timer.start()
        answer = self._ask(task)
        timer.cancel()
        if answer is None or expired.is_set():
            code = self._end()
            if expired.is_set():
                return answer or Finding("timeout", message="stopped long after the time limit")
            return Finding("failed", message=f"its process died with exit code {code}")
        return answer

    def close(self) -> None:
        self._closed = True
        if self._child is not None:
            self._end()

    def _start(self) -> None:
        if self._child is not None:
            self._end()
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | os.environ,
            start_new_session=True,
        )
        if (fault := None if self._closed else self._ask(sys.path, self._job)) != "":
            self._end()
            raise InputError(
                f"A worker could not start ({fault or 'its process died'}). Your functions must "
                "be importable or picklable; workers=0 runs them in this process."
            )

    def _ask(self, *messages: Any) -> Any:
        """The child's answer, or None if it has died."""
        try:
            for message in messages:
                _send(self._child.stdin, message)
            return pickle.load(self._child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return None

    def _end(self) -> int:
        self._child.kill()
        for stream in (self._child.stdin, self._child.stdout):
            with contextlib.suppress(OSError):
                stream.close()
        return int(self._child.wait())


def _send(stream: IO[bytes], message: Any) -> None:
    pickle.dump(message, stream)
    stream.flush()


def serve() -> None:
    """The child's side."""
    answers, inbox = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)  # what the user's code prints must not mix with the answers

    def listen() -> None:
        try:
            while True:
                inbox.put(pickle.load(sys.stdin.buffer))
        finally:  # the parent is gone
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    code = 1
    try:
        try:
            job = pickle.loads(inbox.get())
            job.warm_up()
        except Exception as error:
            _send(answers, f"{type(error).__name__}: {error}")
            return
        _send(answers, "")
        while True:
            finding = job.run(inbox.get())
            sys.stdout.flush()
            _send(answers, finding)
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else code
    finally:  # a normal exit would wait for the lock that `listen` holds on standard input
        os._exit(code)
