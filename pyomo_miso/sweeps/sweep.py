"""Check a sweep's inputs, run what its file still lacks, and store each result."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels
from pyomo_miso.inputs import finite_array, whole_number
from pyomo_miso.modeling.builders import build
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.sweeps import executors
from pyomo_miso.sweeps.fingerprint import fingerprint
from pyomo_miso.sweeps.growth import KEYWORDS, Study
from pyomo_miso.sweeps.job import CAPACITY, NAMES, PRECODERS, SOLVERS, Job, Task
from pyomo_miso.sweeps.results import SweepResults
from pyomo_miso.sweeps.store import open_store

MOST_SAMPLES, MOST_SOLVES, MOST_DECIBELS = 1_000_000, 20_000_000, 300
_WARNINGS_SHOWN = 10
Method = str | Callable[[Any, float], ArrayLike] | Beamformers


def sweep(
    samples: Channels | int,
    powers_db: ArrayLike,
    methods: Method | Iterable[Method] | Mapping[str, Method] = ("misobb",),
    *,
    store: str | os.PathLike[str],
    model: Callable[[Any, float], pyo.Block] | None = None,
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
    """Run each method on each sample at each power; a later call resumes or extends it.

    `samples` is a Channels, or a count for `model(number, power)`. A method is a name, a function
    `(H, power) -> beamformers` or a Beamformers; a mapping labels them. Other keywords go to the
    builder. docs/sweeps.md describes the rest.
    """
    count, kind = _source(samples, model, keywords)
    levels = finite_array(powers_db, "powers_db", float).ravel().tolist()
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"powers_db must be distinct numbers of decibels, not {powers_db!r}.")
    if (highest := max(map(abs, levels))) > MOST_DECIBELS:
        raise InputError(
            f"powers_db reaches {highest:g} dB in size, over the limit of {MOST_DECIBELS}."
        )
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
    total = count * len(levels) * len(labelled)
    for name, size, limit in (("samples", count, MOST_SAMPLES), ("solves", total, MOST_SOLVES)):
        if size > limit:
            raise InputError(
                f"The sweep has {size:,} {name}, over the limit of {limit:,}. Split it."
            )
    _check(job, labelled, samples, count, powers)
    processes = whole_number(_cores() if workers is None else workers, "workers", 0)
    packed = executors.packed(job) if processes or scheduler is not None else b""
    fingerprint(
        (job.model, [m for m in job.methods.values() if callable(m)])
    )  # before the file is made
    with open_store(Path(store), create=True) as file:
        study = Study(file, Path(store), job, labelled, samples, levels, "dBm" if dbm else "dB")

        def tasks(labels: Iterable[str]) -> Iterator[Task]:
            for sample in range(count):
                item = samples[sample] if isinstance(samples, Channels) else sample
                for index, label in ((i, label) for i in range(len(levels)) for label in labels):
                    beams, source = None, study.sources[label]
                    if isinstance(method := labelled[label], Beamformers):
                        beams = method.at(sample, index, powers[index], job.network(item))
                        source = fingerprint(beams)
                    yield Task(sample, levels[index], label, item, powers[index], beams, source)

        def missing() -> Iterator[Task]:
            for task in tasks(labelled):
                stored = file.find(*task[:3])
                if stored is None or study.needs_more(stored, labelled[task.method], retry):
                    yield task
                else:
                    bar.update()

        study.set_aside_outdated(file, tasks)
        if scheduler is not None:
            findings = executors.on_dask(packed, time_limit, missing(), scheduler)
        elif processes:
            findings = executors.on_processes(packed, time_limit, missing(), processes)
        else:
            findings = executors.in_process(job, missing())
        bar, warned = (
            tqdm(total=total, unit="solve", smoothing=0.02, disable=not progress),
            set[str](),
        )
        with bar, closing(findings):
            for task, finding in findings:
                file.add(task, finding, study.effort)
                for warning in (
                    set(finding.warnings) - warned if len(warned) < _WARNINGS_SHOWN else ()
                ):
                    warned.add(warning)
                    LOGGER.warning(warning)
                bar.update()
    return SweepResults(store)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _source(samples: Any, model: Any, keywords: dict[str, Any]) -> tuple[int, str]:
    if unknown := keywords.keys() - (KEYWORDS if model is None else {}):
        raise InputError(
            f"sweep cannot use {', '.join(sorted(unknown))}. The solver's go in options={{...}}; "
            f"the builder, unless `model` replaces it, takes {', '.join(KEYWORDS)}."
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
        build(samples[0], powers[0], job.kind, **job.keywords)
        if network := job.network(samples[0]):
            network.check_snr(max(powers), job.keywords.get("noise", 1))
            shape, plain = network.direct.shape, ", ".join(sorted(named & {*PRECODERS}))
            if plain and (network.serving is None or job.keywords.get("antenna_power") is not None):
                limit = (
                    "the transmitters' limits in a joint transmission"
                    if network.serving is None
                    else "antenna_power"
                )
                raise InputError(
                    f"{plain} cannot honour {limit}. Leave it out, or pass a function that does."
                )
    elif blind := named & {*PRECODERS, CAPACITY}:
        raise InputError(
            f"{', '.join(sorted(blind))} would not know the noise and limits of your model. Pass "
            "a function instead, such as lambda H, power: miso.wmmse(H, power, noise=...)."
        )
    other = any(job.keywords.get(name) is not None for name in ("antenna_power", "circuit_power"))
    if CAPACITY in named and (job.kind != "bc" or job.keywords.get("alpha", 0) != 0 or other):
        raise InputError(
            "dpc is the weighted sum capacity of a broadcast channel under a total power, and "
            "cannot honour anything else; leave it out."
        )
    for name, settings in job.options.items():
        if clash := {"certificate", "logfile"} & settings.keys():
            raise InputError(f"Every solve would overwrite the one {clash.pop()}; leave it out.")
        solver = SOLVERS[name](**settings)
        solver._module().require(solver.config)
    for method in methods.values():
        if isinstance(method, Beamformers):
            method.check(count, len(powers), shape, bool(job.keywords.get("rate_splitting")))
