"""Run tasks in a child process, so that a crash or a hang costs one task and no more.

Each child has a loky executor to itself, because loky can only kill all of an executor's workers.
Unlike multiprocessing, loky needs no main guard in the user's script.
"""

import concurrent.futures
import multiprocessing
import os
import pickle
import re
import signal
import threading
import time
from typing import Any

from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.job import Finding, Job, Task

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
GRACE = 5.0
"""A task is killed this many seconds after twice its time limit."""
_job: Job  # in a child


class Worker:
    """The parent's handle on one child, which is replaced when it dies."""

    def __init__(self, job: bytes, time_limit: float | None) -> None:
        self._job, self._closed = job, False
        self._patience = None if time_limit is None else min(2 * time_limit + GRACE, 1e6)
        self._executor: Any = None
        self._idle = False  # an idle child ends by itself, and releases what it holds

    def run(self, task: Task) -> Finding:
        self._idle = False
        try:
            finding: Finding = (
                (self._executor or self._start()).submit(_run, task).result(self._patience)
            )
            self._idle = True
            return finding
        except concurrent.futures.TimeoutError:
            self._end()
            return Finding("timeout", message="stopped long after the time limit")
        except concurrent.futures.BrokenExecutor as error:
            self._end()
            code = re.search(r"\{\w+\((-?\d+)\)\}", str(error))
            return Finding(
                "failed",
                message="its process died" + (f" with exit code {code[1]}" if code else ""),
            )
        except SystemExit as stop:
            return Finding("failed", message=f"it called exit with code {stop.code}")

    def close(self) -> None:
        self._closed = True
        self._end()

    def _start(self) -> Any:
        from loky import ProcessPoolExecutor

        # A Dask worker is a daemon, which may have no children lest they outlive it. These cannot.
        multiprocessing.current_process()._config.pop("daemon", None)  # type: ignore[attr-defined]
        unset = {name: value for name, value in _ONE_THREAD.items() if name not in os.environ}
        executor = self._executor = ProcessPoolExecutor(1, env=unset)
        try:
            if self._closed:
                raise RuntimeError("the sweep has ended")
            executor.submit(_prepare, self._job, os.getpid()).result()
        except Exception as error:
            self._end()
            raise InputError(
                f"A worker could not start ({type(error).__name__}: {error}). Your functions must "
                "be importable or picklable; workers=0 runs them in this process."
            ) from None
        return executor

    def _end(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=not self._idle)


def _prepare(job: bytes, parent: int) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    os.dup2(2, 1)  # what the user's code prints must not mix with the sweep's table
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _job = pickle.loads(job)
    _job.warm_up()


def _end_with(parent: int) -> None:
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    finally:
        os._exit(0)


def _run(task: Task) -> Finding:
    return _job.run(task)
