"""Check a sweep's inputs, run what its file still lacks, and store the results chunk by chunk."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from pyomo_miso.base.inputs import finite_array, whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.cascades import with_surface
from pyomo_miso.files.channels import Channels, as_channels, of_kind
from pyomo_miso.files.sizes import ChannelDemand
from pyomo_miso.modeling.builders import uplink_channel
from pyomo_miso.scenarios.keywords import KEYWORDS
from pyomo_miso.scenarios.uplink import UPLINK
from pyomo_miso.sweeps import growth
from pyomo_miso.sweeps.cases import axes_of, cases_of, demand_of
from pyomo_miso.sweeps.checks import Method, check_time_limit, default_methods, labelled, rescaled
from pyomo_miso.sweeps.executors import Executor
from pyomo_miso.sweeps.job import SOLVERS, Job, Recipe
from pyomo_miso.sweeps.notices import Notices
from pyomo_miso.sweeps.plan import Plan
from pyomo_miso.sweeps.reruns import Effort, merged
from pyomo_miso.sweeps.results import SweepResults
from pyomo_miso.sweeps.store import Store, writing
from pyomo_miso.sweeps.tasks import MOST_DECIBELS, SETTLED, Finding, Task


def sweep(
    samples: Channels | ArrayLike | int,
    powers_db: ArrayLike,
    methods: Method | Iterable[Method] | Mapping[str, Method] | None = None,
    *,
    store: str | os.PathLike[str],
    axes: str | Sequence[str] | None = None,
    channel: str | None = None,
    cascade: ArrayLike | None = None,
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    over: Mapping[str, Iterable[Any]] | None = None,
    model: Callable[..., pyo.Block] | None = None,
    rescale: bool | Iterable[str] = False,
    certificates: bool = False,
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
    """Run each method on each sample at each power, and keep the results in a file.

    A later call on the same file runs only what is missing, so it resumes or extends the study.

    Args:
        samples: The channels, as an array, a tensor or a `Channels`. With `model`, a count will do.
        powers_db: Each transmitter's power, in dB.
        methods: Each is a name such as "misobb" or "wmmse", a function `(H, power)` that returns
            beamformers, or a `Beamformers`. A mapping gives them labels. The default is "misobb",
            with "full_power" in an uplink, and with those of "wmmse", "bd" and "dpc" that apply
            beside a receive axis.
        store: The study's file.
        axes: The names of an array's axes, as for `read_channels`. The default is
            "sample,user,antenna". With a receive axis, as in "sample,user,receive,antenna", the
            beamformers are precoders [user, antenna, stream].
        channel: With "uplink", the users send to the antennas, as in `uplink_channel`. The beams
            are then the roots of their powers. A `Channels` may be an uplink already.
        cascade: The paths [sample, (transmitter,) user, element, antenna] through a surface. Your
            own methods and `model` then get each sample's as the keyword `cascade`. Beside a
            surface or `chains`, the methods return the pair (beamformers, phases).
        hops: In place of the cascade, the pair of to_users [sample, user, element] and to_surface
            [sample, (transmitter,) element, antenna]. Your functions then get the keyword `hops`.
        over: Further axes of the study, as in `{"users": [2, 3, 4]}`. They can be "users",
            "antennas", "elements", "receive", the builders' keywords, or those of `model`. A method
            of your own gets an axis's value if it has a parameter of that name without a default.
        model: A function `(H or the sample's number, power)` that returns a Pyomo model, in place
            of the builder.
        rescale: Scale the beams of your own methods so that they use the full power. Give True for
            all of them, or some labels.
        certificates: Keep the channels, and a proof for each solve, for `SweepResults.verify`.
        options: Those of misobb, such as `{"backend": "native"}`.
        pricing_options: Those of misopricing.
        time_limit: Seconds for each solve.
        dbm: Whether the powers are in dBm. Linear values are then watts.
        workers: The number of local processes; the default is one for each core. With 0, all runs
            in this process.
        scheduler: The address or the Client of a Dask cluster to run on.
        retry: Run the failed and the unfinished solves again.
        progress: Whether to show a progress bar.
        **keywords: Those of `broadcast_channel`, and `serving` for cells.
    """
    if model is uplink_channel:  # as a function of the user's, it would get no baseline
        if channel not in (None, UPLINK):
            raise InputError(f"model=uplink_channel cannot have channel={channel!r}; leave it out.")
        model, channel = None, UPLINK
    if unknown := keywords.keys() - (KEYWORDS if model is None else {}):
        raise InputError(
            f"sweep cannot use {', '.join(sorted(unknown))}. The solver's go in options={{...}}; "
            f"the builder, unless `model` replaces it, takes {', '.join(KEYWORDS)}."
        )
    check_time_limit(time_limit)
    by_label = labelled("misobb" if methods is None else methods)
    by_label |= (to_rescale := rescaled(by_label, rescale))
    listed_powers = _powers(powers_db)
    named_axes = axes_of(over)
    names = [method for method in by_label.values() if isinstance(method, str)]
    has_solver = any(name in SOLVERS for name in names)
    solves = len(listed_powers) * len(by_label)
    demand = demand_of(named_axes, keywords.get("serving"), model is not None, solves, has_solver)
    channels, count = _samples(samples, axes, channel, model, demand)
    if cascade is not None or hops is not None:
        channels = with_surface(channels, cascade, hops, demand.check)
    cases = cases_of(named_axes, channels, keywords, model)
    if methods is None and model is None:
        by_label = labelled(default_methods(cases.values()))
        demand = replace(demand, solves_per_sample=demand.solves_per_sample * len(by_label))
        demand.check({"sample": count})
    given = {"misobb": dict(options or {}), "pricing": dict(pricing_options or {})}
    job = Job(
        recipes={name: Recipe.of(case, model) for name, case in cases.items()},
        methods={label: None if isinstance(m, Beamformers) else m for label, m in by_label.items()},
        options={name: given[name] for name in SOLVERS if name in names},
        time_limit=time_limit,
        rescaled=frozenset(label for label, method in to_rescale.items() if callable(method)),
    )
    plan = Plan(cases, count, listed_powers, bool(dbm), by_label, keywords, model, job)
    plan.check()
    executor = Executor(job, workers, scheduler)
    with writing(Path(store)) as file:
        certified = None
        while certified != file.inputs.get("certificates", False):  # another run may turn them on
            growth.declare(file, plan, bool(certificates))
            certified = file.inputs["certificates"]
            with tqdm(total=plan.size, unit="solve", smoothing=0.02, disable=not progress) as bar:
                _run(plan, file, executor, retry, bar.update).sum_up()
    return SweepResults(store)


def _samples(
    samples: Any, axes: Any, channel: str | None, model: Any, demand: ChannelDemand
) -> tuple[Channels | None, int]:
    if not isinstance(samples, int | np.integer):
        channels = of_kind(as_channels(samples, axes, demand.check), channel)
        count = channels._sizes["sample"]
    elif callable(model) and channel is None:
        channels, count = None, whole_number(samples, "samples")
    else:
        raise InputError(
            "samples must be channels: an array, or from read_channels or rayleigh_channels. A "
            "count needs a function model(number, power) beside it, and no `channel`."
        )
    demand.check({"sample": count})
    return channels, count


def _powers(powers_db: ArrayLike) -> list[float]:
    listed_powers: list[float] = finite_array(powers_db, "powers_db", float).ravel().tolist()
    if not listed_powers or len(set(listed_powers)) < len(listed_powers):
        raise InputError(f"powers_db must be distinct numbers of decibels, not {powers_db!r}.")
    if (highest := max(map(abs, listed_powers))) > MOST_DECIBELS:
        raise InputError(
            f"powers_db reaches {highest:g} dB in size, over the limit of {MOST_DECIBELS}."
        )
    return listed_powers


def _run(
    plan: Plan, store: Store, executor: Executor, retry: bool, report: Callable[[int], Any]
) -> Notices:
    """Run the solves that are missing or can be improved. `report` hears of those that are safe."""
    declared = store.inputs
    effort = Effort(plan.job, declared["certificates"], retry)
    notices = Notices()

    def wanted() -> Iterator[Task]:
        for key in plan.keys():
            stored = store.find(key)
            if stored and not effort.can_improve(stored, plan.methods[key.method]):
                report(1)
                continue
            task = plan.task(key)
            assert task is not None
            bound = stored.finding.bound if stored else None
            yield task._replace(certify=declared["certificates"], stored_bound=bound)

    with closing(executor.run(wanted())) as chunks:
        for pairs in chunks:
            with store.changing():
                growth.check_not_overtaken(store, declared, plan)
                for task, finding in pairs:
                    _keep(store, task, finding, effort, notices)
            report(len(pairs))
    return notices


def _keep(store: Store, task: Task, finding: Finding, effort: Effort, notices: Notices) -> None:
    key = task.key
    earlier = store.finding(key)
    is_proved = bool(finding.certificate) and finding.status in SETTLED
    if earlier and is_proved and _has_unproved_bound_of_another_run(earlier, task):
        earlier = earlier._replace(bound=None)
    kept = merged(earlier, finding) if earlier else finding
    store.put(key, kept, task.source, effort.text)
    notices.add(key, finding)
    if finding.status == "failed":
        notices.count(key, "failed", finding.message)
    elif kept.status in SETTLED and finding.status not in SETTLED:
        notices.count(key, "did not finish again, and kept the earlier gap", finding.message)
    elif task.certify and kept.bound is not None and not kept.certificate:
        notices.count(
            key, "got no certificate", finding.message or "the stored bound was not proved"
        )


def _has_unproved_bound_of_another_run(stored: Finding, task: Task) -> bool:
    """Such a bound was stored while the task ran, so the task could not aim to prove it."""
    return not stored.certificate and stored.bound != task.stored_bound
