"""Run tasks here, on local processes or on Dask. Few are in flight, so memory stays flat."""

import contextlib
import itertools
import threading
import uuid
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from pyomo_miso.errors import InputError, require
from pyomo_miso.sweeps.job import Finding, Job, Task
from pyomo_miso.sweeps.worker import Worker

Findings = Generator[tuple[Task, Finding], None, None]
_workers: dict[tuple[str, int], Worker] = {}  # by sweep and thread


def _run(sweep: str, job: bytes, time_limit: float | None, task: Task) -> Finding:
    key = sweep, threading.get_ident()
    if key not in _workers:
        _workers[key] = Worker(job, time_limit)
    return _workers[key].run(task)


def _close(sweep: str) -> None:
    for key in [key for key in list(_workers) if key[0] == sweep]:
        _workers.pop(key).close()


def packed(job: Job) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise InputError(
            f"A method or the model function cannot be sent to other processes ({error}). "
            "Pass workers=0 to run it in this one."
        ) from error


def in_process(job: Job, tasks: Iterator[Task]) -> Findings:
    for number, task in enumerate(tasks):
        if not number:
            job.warm_up()
        yield task, job.run(task)


def on_processes(
    job: bytes, time_limit: float | None, tasks: Iterator[Task], count: int
) -> Findings:
    shared, pending = (uuid.uuid4().hex, job, time_limit), dict[Any, Task]()
    with ThreadPoolExecutor(count) as pool:
        try:
            while True:
                for task in itertools.islice(tasks, 2 * count - len(pending)):
                    pending[pool.submit(_run, *shared, task)] = task
                if not pending:
                    return
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    yield pending.pop(future), future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            _close(shared[0])


def on_dask(
    job: bytes, time_limit: float | None, tasks: Iterator[Task], scheduler: Any
) -> Findings:
    """`scheduler` is an address or a Client. Dask runs a lost worker's tasks again."""
    distributed, sweep = require("distributed", "dask", "A Dask cluster"), uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        shared = client.submit(bytes, job, key=f"miso-job-{sweep}")
        pending, finished = dict[Any, Task](), distributed.as_completed(loop=client.loop)
        try:
            for turn in itertools.count():
                if turn % 20 == 0:  # the cluster may grow or shrink
                    room = 3 * max(sum(client.nthreads().values()), 2)
                for task in itertools.islice(tasks, max(room - len(pending), 0)):
                    future = client.submit(_run, sweep, shared, time_limit, task, pure=False)
                    pending[future] = task
                    finished.add(future)
                if not pending:
                    return
                future = next(finished)
                try:
                    finding = future.result()
                except distributed.KilledWorker:
                    finding = Finding("failed", message="every Dask worker that took it died")
                yield pending.pop(future), finding
        finally:
            with contextlib.suppress(Exception):  # the cluster itself may be gone
                client.cancel(list(pending))
                client.run(_close, sweep, on_error="ignore")
