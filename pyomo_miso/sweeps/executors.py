"""Run chunks here, on local processes or on Dask. Few are in flight, so memory stays flat."""

import contextlib
import itertools
import os
import queue
import threading
import uuid
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import cloudpickle

from pyomo_miso.base.clock import LONGEST_WAIT
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.errors import InputError, require
from pyomo_miso.sweeps.chunks import Chunks, Done, Pairs, lost
from pyomo_miso.sweeps.job import Job
from pyomo_miso.sweeps.runner import Runner
from pyomo_miso.sweeps.tasks import Task
from pyomo_miso.sweeps.worker import Worker

Findings = Generator[Pairs, None, None]
_workers: dict[tuple[str, int], Worker] = {}  # those on a Dask worker, by sweep and thread


class Executor:
    """The place where a job runs. Making one checks that the job can be sent there."""

    def __init__(self, job: Job, workers: int | None, scheduler: Any = None) -> None:
        """`workers` counts local processes, and `scheduler` is a Dask address or Client."""
        self._job = job
        self._count = whole_number(cores() if workers is None else workers, "workers", 0)
        self._scheduler = scheduler
        self._packed = _packed(job) if self._count or scheduler is not None else b""

    def run(self, tasks: Iterator[Task]) -> Findings:
        """Yield the findings of each chunk as it ends."""
        chunks = Chunks(tasks)
        if self._scheduler is not None:
            return _on_dask(self._packed, self._job.time_limit, chunks, self._scheduler)
        if self._count:
            return _on_processes(self._packed, self._job.time_limit, chunks, self._count)
        return _in_process(self._job, chunks)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _packed(job: Job) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise InputError(
            f"A method or the model function cannot be sent to other processes ({error}). "
            "Pass workers=0 to run it in this one."
        ) from error


def _run(sweep: str, job: bytes, time_limit: float | None, chunk: list[Task]) -> Done:
    key = sweep, threading.get_ident()
    if key not in _workers:
        _workers[key] = Worker(job, time_limit)
    return _workers[key].run(chunk)


def _close(sweep: str) -> None:
    for key in [key for key in list(_workers) if key[0] == sweep]:
        _workers.pop(key).close()


def _in_process(job: Job, chunks: Chunks) -> Findings:
    runner = None
    while chunk := chunks.take():
        runner = runner or Runner(job)
        yield chunks.settle(chunk, runner.run_chunk(chunk))


def _on_processes(job: bytes, time_limit: float | None, chunks: Chunks, count: int) -> Findings:
    workers = [Worker(job, time_limit) for _ in range(count)]
    free = workers[::-1]  # there is one for each thread; the last to be used is used first

    def run(chunk: list[Task]) -> Done:
        worker = free.pop()
        try:
            return worker.run(chunk)
        finally:
            free.append(worker)

    pending: dict[Any, list[Task]] = {}
    pool = ThreadPoolExecutor(count)
    try:
        while True:
            while len(pending) < 2 * count and (chunk := chunks.take()):
                pending[pool.submit(run, chunk)] = chunk
            if not pending:
                return
            for future in wait(pending, LONGEST_WAIT, FIRST_COMPLETED).done:
                yield chunks.settle(pending.pop(future), future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        _close_all(workers)


def _close_all(workers: list[Worker]) -> None:
    """Close workers in threads, which finish that even if a second Ctrl-C ends the wait."""
    threads = [threading.Thread(target=worker.close) for worker in workers]
    for thread in threads:
        thread.start()
    for thread in threads:
        while thread.is_alive():
            thread.join(LONGEST_WAIT)


def _on_dask(job: bytes, time_limit: float | None, chunks: Chunks, scheduler: Any) -> Findings:
    distributed = require("distributed", "dask", "A Dask cluster")
    with contextlib.ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        try:
            yield from _on_client(job, time_limit, chunks, client)
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise InputError(
                f"The sweep has lost its Dask scheduler ({type(error).__name__}). The finished "
                "solves are stored. Once a scheduler is running, the same call or command resumes "
                "the sweep."
            ) from error


def _on_client(job: bytes, time_limit: float | None, chunks: Chunks, client: Any) -> Findings:
    """Dask itself runs a lost worker's chunks again."""
    from distributed import KilledWorker

    sweep = uuid.uuid4().hex
    shared = client.submit(bytes, job, key=f"miso-job-{sweep}")
    pending: dict[Any, list[Task]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        for turn in itertools.count():
            if turn % 20 == 0:  # the cluster may grow or shrink
                room = 3 * max(sum(client.nthreads().values()), 2)
            while len(pending) < room and (chunk := chunks.take()):
                # A bare list would be searched for futures, entry by entry.
                run = partial(_run, chunk=chunk)
                future = client.submit(run, sweep, shared, time_limit, pure=False)
                pending[future] = chunk
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = _next_finished(finished, client)
            chunk = pending.pop(future)
            try:
                done = future.result()
            except KilledWorker:
                done = lost(chunk, "failed", "every Dask worker that took it died")
            yield chunks.settle(chunk, done)
    finally:
        if client.status == "running":  # otherwise each call would wait for the scheduler
            with contextlib.suppress(Exception):
                client.cancel(list(pending))
                client.run(_close, sweep, on_error="ignore")


def _next_finished(finished: queue.SimpleQueue[Any], client: Any) -> Any:
    while True:
        try:
            return finished.get(timeout=LONGEST_WAIT)
        except queue.Empty:
            if client.status != "running":
                raise CancelledError from None
