"""Run tasks in a child process, so that a crash or a hang costs one task and no more.

Each child has a loky executor to itself, because loky can only kill all of an executor's workers.
Unlike multiprocessing, loky needs no main guard in the user's script.

loky replaces a child that has grown by 300 MB without telling us, so each child prepares itself.
It asks for the job over a pipe, and says there when it begins a chunk.
The job is no argument of the initializer: loky hangs if a child dies before it has read a long one.
"""

import concurrent.futures
import contextlib
import math
import multiprocessing
import os
import pickle
import re
import shutil
import signal
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from pyomo_miso.base.compiling import watchers
from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.chunks import LONGEST_SECONDS, Done, lost
from pyomo_miso.sweeps.muting import muted
from pyomo_miso.sweeps.runner import Runner
from pyomo_miso.sweeps.solving import scratch_folder
from pyomo_miso.sweeps.tasks import Task

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
GRACE = 5.0
"""A task is killed this many seconds after twice its time limit."""
_POLL_SECONDS = 0.05
_WANTS_JOB = b"job"
_BEGINS = b"begins"
_COMPILES = b"compiles"
_HAS_COMPILED = b"has compiled"

# These are set in a child.
_runner: Runner
_to_parent: Connection
_failure: BaseException | None = None  # why the child could not prepare itself


class Worker:
    """The parent's handle on one child, which is replaced when it dies."""

    def __init__(self, job: bytes, time_limit: float | None) -> None:
        self._job, self._closed = job, False
        self._patience = (
            LONGEST_SECONDS + 2 * (math.inf if time_limit is None else time_limit) + GRACE
        )
        self._lock = threading.Lock()  # another thread may close it at any time
        self._cleanup = contextlib.ExitStack()  # what is undone once the child has ended
        self._executor: Any = None
        self._to_child: Connection
        self._idle = False  # an idle child ends by itself, and releases what it holds

    def run(self, chunk: list[Task]) -> Done:
        self._idle = False
        try:
            future = (self._executor or self._start()).submit(_run, chunk)
            self._wait_until_begun(future)
            done: Done = _result(future, self._patience, self._to_child)
            self._idle = True
            return done
        except concurrent.futures.TimeoutError:
            self._end()
            return lost(chunk, "timeout", "stopped long after the time limit")
        except concurrent.futures.BrokenExecutor as error:
            self._end()
            code = re.search(r"\{\w+\((-?\d+)\)\}", str(error))
            with_code = f" with exit code {code[1]}" if code else ""
            return lost(chunk, "failed", f"its process died{with_code}")
        except SystemExit as stop:
            return lost(chunk, "failed", f"it called exit with code {stop.code}")

    def close(self) -> None:
        self._closed = True
        self._end()

    def _start(self) -> Any:
        try:
            with self._lock:
                if self._closed:
                    raise RuntimeError("the sweep has ended")
                executor = self._executor = self._new_executor()
                future = executor.submit(_begin)
            self._wait_until_begun(future)
            _result(future, math.inf, self._to_child)
        except InputError:
            self._end()
            raise
        except Exception as error:
            self._end()
            raise _could_not_start(error) from None
        return executor

    def _new_executor(self) -> Any:
        from loky import ProcessPoolExecutor

        # A Dask worker is a daemon, which may have no children lest they outlive it. These cannot.
        multiprocessing.current_process()._config.pop("daemon", None)  # type: ignore[attr-defined]
        # Under `-W error`, loky's warning about a replaced child would kill its manager thread.
        self._cleanup.enter_context(muted(r"loky\.", "A worker (was restarted|stopped)"))
        scratch = self._cleanup.enter_context(_removed_afterwards(scratch_folder()))
        self._to_child, childs_end = multiprocessing.Pipe()
        self._cleanup.callback(childs_end.close)  # till then, a replacement may need it
        unset = {name: value for name, value in _ONE_THREAD.items() if name not in os.environ}
        return ProcessPoolExecutor(
            1, env=unset, initializer=_prepare, initargs=(childs_end, os.getpid(), scratch)
        )

    def _wait_until_begun(self, future: concurrent.futures.Future[Any]) -> None:
        """Serve a new child until it begins the call, so that its start is not timed."""
        pipe = self._to_child
        with contextlib.suppress(EOFError, OSError):  # the future tells what became of the child
            while not future.done() or pipe.poll():
                if not pipe.poll(_POLL_SECONDS):
                    continue
                message = pipe.recv_bytes()
                if message == _BEGINS:
                    return
                # Sending blocks if the child dies meanwhile, until `_end` closes the other end.
                if message == _WANTS_JOB:
                    threading.Thread(target=_send, args=(pipe, self._job), daemon=True).start()

    def _end(self) -> None:
        with self._lock, self._cleanup:
            executor, self._executor = self._executor, None
            if executor is not None:
                executor.shutdown(kill_workers=not self._idle)


def _result(future: concurrent.futures.Future[Any], patience: float, pipe: Connection) -> Any:
    """Return a future's result, or raise TimeoutError after so many seconds.

    The time starts anew once the child has compiled some code, which no limit counts.
    """
    deadline = monotonic() + patience
    while not future.done():
        with contextlib.suppress(EOFError, OSError):
            if patience < math.inf and pipe.poll():
                deadline = math.inf if pipe.recv_bytes() == _COMPILES else monotonic() + patience
        if monotonic() > deadline:
            raise TimeoutError
        with contextlib.suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
    return future.result()


@contextlib.contextmanager
def _removed_afterwards(folder: Path) -> Iterator[Path]:
    """Remove what a killed child has left. If this process is killed too, loky's tracker does."""
    from loky.backend import resource_tracker

    resource_tracker.register(str(folder), "folder")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        resource_tracker.unregister(str(folder), "folder")


def _send(pipe: Connection, job: bytes) -> None:
    with contextlib.suppress(OSError):
        pipe.send_bytes(job)


def _could_not_start(error: BaseException) -> InputError:
    return InputError(
        f"A worker could not start ({type(error).__name__}: {error}). Your functions must "
        "be importable or picklable; workers=0 runs them in this process."
    )


def _prepare(to_parent: Connection, parent: int, scratch: Path) -> None:
    """Set up a child. An error is kept for `_begin`, because loky would only log it."""
    global _runner, _to_parent, _failure
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    os.dup2(2, 1)  # what the user's code prints must not mix with the sweep's table
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _to_parent = to_parent
    try:
        to_parent.send_bytes(_WANTS_JOB)
        _runner = Runner(pickle.loads(to_parent.recv_bytes()), scratch)
    except (Exception, SystemExit) as error:
        _failure = error
    watchers.append(lambda begins: to_parent.send_bytes(_COMPILES if begins else _HAS_COMPILED))


def _end_with(parent: int) -> None:
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            sleep(0.5)
    finally:
        os._exit(0)


def _begin() -> None:
    if _failure is not None:
        raise _could_not_start(_failure)
    _to_parent.send_bytes(_BEGINS)


def _run(chunk: list[Task]) -> Done:
    _begin()
    return _runner.run_chunk(chunk)
