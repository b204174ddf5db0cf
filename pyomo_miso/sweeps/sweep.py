"""Check a sweep's inputs, run what its file still lacks, and store each result."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels
from pyomo_miso.inputs import finite_array, links, whole_number
from pyomo_miso.modeling.builders import BUILDERS, objective_name
from pyomo_miso.sweeps import executors
from pyomo_miso.sweeps.fingerprint import fingerprint
from pyomo_miso.sweeps.job import CAPACITY, COUNTED, NAMES, PRECODERS, SOLVERS, Job, Task
from pyomo_miso.sweeps.results import SweepResults
from pyomo_miso.sweeps.store import open_store

_SETTLED = (*COUNTED, "infeasible")
"""The statuses that a retry leaves alone."""
_DEFAULTS = {"noise": 1, "weights": None, "alpha": 0, "min_rate": 0, "unit": "bit"}


def sweep(
    samples: Channels | int,
    powers_db: Any,
    methods: Any = ("misobb",),
    *,
    store: str | os.PathLike[str],
    model: Callable[[Any, float], Any] | None = None,
    options: Mapping[str, Any] | None = None,
    pricing_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    dbm: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    retry: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> SweepResults:
    """Run each method on each sample at each power; the same call again resumes it.

    `samples` is a Channels, or a count for `model(number, power)`. A method is a name, a function
    `(H, power) -> beamformers` or a Beamformers; a mapping labels them. Other keywords go to the
    builder. docs/sweeps.md describes the rest.
    """
    count, kind = _source(samples, model, keywords)
    levels = finite_array(powers_db, "powers_db", float).ravel().tolist()
    if not levels or len(set(levels)) < len(levels) or max(map(abs, levels)) > 300:
        raise InputError(f"powers_db must be distinct numbers of decibels, not {powers_db!r}.")
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"time_limit must be zero or positive, not {time_limit!r}.")
    powers, labelled = [10 ** ((level - 30 * dbm) / 10) for level in levels], _labelled(methods)
    given = {"misobb": dict(options or {}), "pricing": dict(pricing_options or {})}
    job = Job(
        {label: None if isinstance(m, Beamformers) else m for label, m in labelled.items()},
        kind,
        model,
        keywords,
        {n: given[n] for n in SOLVERS if n in labelled.values()},
        time_limit,
    )
    _check(job, labelled, samples, count, powers)
    processes = whole_number(_cores() if workers is None else workers, "workers", 0)
    packed = executors.packed(job) if processes or scheduler is not None else b""
    inputs = _inputs(job, labelled, samples, count) | {"powers": levels}
    with open_store(Path(store), inputs | {"power_unit": "dBm" if dbm else "dB"}) as file:
        kept = f"status IN {_SETTLED}" if retry else "1"
        done = file.rows(f"SELECT count(*) FROM solves WHERE {kept}").fetchone()[0]

        def tasks() -> Iterator[Task]:
            for sample, index in np.ndindex(count, len(levels)):
                for label, method in labelled.items():
                    status = file.status(sample, levels[index], label)
                    if status is None or (retry and status not in _SETTLED):
                        item = samples[sample] if isinstance(samples, Channels) else sample
                        stored = isinstance(method, Beamformers)
                        beams = method.at(sample, index, powers[index], kind) if stored else None
                        yield Task(sample, levels[index], label, item, powers[index], beams)

        if scheduler is not None:
            findings = executors.on_dask(packed, time_limit, tasks(), scheduler)
        elif processes:
            findings = executors.on_processes(packed, time_limit, tasks(), processes)
        else:
            findings = executors.in_process(job, tasks())
        total = count * len(levels) * len(labelled)
        bar = tqdm(total=total, initial=done, unit="solve", smoothing=0.02, disable=not progress)
        with bar, closing(findings):
            for task, finding in findings:
                file.add(task, finding)
                bar.update()
    return SweepResults(store)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _source(samples: Any, model: Any, keywords: dict[str, Any]) -> tuple[int, str]:
    if unknown := keywords.keys() - (_DEFAULTS if model is None else {}):
        raise InputError(
            f"sweep cannot use {', '.join(sorted(unknown))}. The solver's go in options={{...}}; "
            f"the builder, unless `model` replaces it, takes {', '.join(_DEFAULTS)}."
        )
    if isinstance(samples, Channels):
        return len(samples), samples.kind
    if not isinstance(samples, int | np.integer) or not callable(model):
        raise InputError(
            "samples must come from read_channels(file or array, axes) or rayleigh_channels, or "
            "be a count, together with a function model(number, power)."
        )
    return whole_number(samples, "samples"), "bc"


def _labelled(methods: Any) -> dict[str, Any]:
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        labels = [m if isinstance(m, str) else getattr(m, "__name__", "own") for m in listed]
        if len(set(labels)) < len(labels):
            raise InputError(f"Two methods have one label in {labels}; give a mapping of labels.")
        methods = dict(zip(labels, listed, strict=True))
    for method in methods.values() or [None]:
        known = method in NAMES if isinstance(method, str) else callable(method)
        if not (known or isinstance(method, Beamformers)):
            raise InputError(
                f"Unknown method {str(method)[:60]!r}. Give {', '.join(NAMES)}, a function "
                "(H, power) or a miso.Beamformers."
            )
    return {str(label): method for label, method in methods.items()}


def _check(
    job: Job, methods: dict[str, Any], samples: Any, count: int, powers: list[float]
) -> None:
    """Refuse now what would make every solve fail."""
    shape, named = None, {m for m in methods.values() if isinstance(m, str)}
    if job.model is None:
        BUILDERS[job.kind](samples[0], powers[0], **job.keywords)
        shape = links(samples[0], job.kind).shape[1:]
    elif plain := named & {*PRECODERS, CAPACITY}:
        raise InputError(
            f"{', '.join(sorted(plain))} would not know the noise and limits of your model. Pass "
            "a function instead, such as lambda H, power: miso.wmmse(H, power, noise=...)."
        )
    if CAPACITY in named and (job.kind != "bc" or job.keywords.get("alpha", 0) != 0):
        raise InputError("dpc is the weighted sum capacity of a broadcast channel; leave it out.")
    for name, settings in job.options.items():
        if clash := {"certificate", "logfile"} & settings.keys():
            raise InputError(f"Every solve would overwrite the one {clash.pop()}; leave it out.")
        SOLVERS[name](**settings)._require()
    for method in methods.values():
        if isinstance(method, Beamformers):
            method.check(count, len(powers), shape)


def _inputs(job: Job, methods: dict[str, Any], samples: Any, count: int) -> dict[str, Any]:
    """What must be the same for a sweep to be resumed."""
    digest, keywords = hashlib.sha256(), _DEFAULTS | job.keywords
    for H in samples if isinstance(samples, Channels) else ():
        digest.update(f"{job.kind}{H.shape}".encode() + H.tobytes())

    def identity(method: Any) -> str:
        stored = isinstance(method, Beamformers)
        return fingerprint((method.array, method.rescale) if stored else method)

    numbers = {
        name: str(np.asarray(value, dtype=float).tolist())
        for name, value in keywords.items()
        if name != "unit" and value is not None
    }
    objective = objective_name(float(keywords["alpha"]), keywords["weights"], keywords["unit"])
    return {
        "samples": count,
        "channels": digest.hexdigest()[:24],
        "methods": {k: m if isinstance(m, str) else identity(m) for k, m in methods.items()},
        "model": fingerprint(job.model) if job.model else numbers,
        "objective": "Objective" if job.model else objective,
        "options": {n: {k: str(v) for k, v in o.items()} for n, o in job.options.items()},
        "time_limit": None if job.time_limit in (None, math.inf) else float(job.time_limit or 0),
    }
