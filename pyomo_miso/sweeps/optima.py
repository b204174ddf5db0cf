"""The optima of a batch of channels, as arrays and without a file."""

import importlib.util
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from pyomo_miso.backends.registry import NATIVE
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import Stopwatch
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.files.cascades import with_surface
from pyomo_miso.files.channels import Channels, as_channels, of_kind
from pyomo_miso.plugin.registration import MisoBB
from pyomo_miso.scenarios.keywords import KEYWORDS
from pyomo_miso.scenarios.scenario import MimoScenario, Scenario
from pyomo_miso.solving.hint import HINT
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.cases import case_at, demand_of
from pyomo_miso.sweeps.checks import (
    check_covered,
    check_options,
    check_problem,
    check_sizes,
    check_time_limit,
)
from pyomo_miso.sweeps.executors import Executor, cores
from pyomo_miso.sweeps.job import Job, Recipe
from pyomo_miso.sweeps.labels import entered, label_status
from pyomo_miso.sweeps.notices import Notices
from pyomo_miso.sweeps.runner import Runner
from pyomo_miso.sweeps.tasks import NOT_RUN, Key, Task

_WORTH_WORKERS_SECONDS = 4.0
"""Starting workers takes about half as long as this."""
_QUICKEST_SECONDS = 1e-3
_TRIAL_SECONDS = 0.5


@dataclass(frozen=True, repr=False)
class Optima:
    """What `optima` returns. Each sample's optimum lies between its `value` and its `bound`.

    Attributes:
        value: [sample] The objective at the beamformers, or NaN where no point was found.
        bound: [sample] No beamformers can do better than this. It is NaN if the solve failed.
        beamformers: [sample, user, (carrier,) antenna] Each user's own amplitude `h @ v` is real
            and nonnegative. A sample without a point holds NaN. With a receive axis, they are the
            `precoders` [sample, user, antenna, stream]. A hybrid array has [sample, user, chain].
        status: [sample] It is "optimal" where the gap is closed. The others are those of a sweep.
        common: [sample, (carrier,) antenna] The common beam with rate splitting, and else None.
        phases: [sample, ...] The complex phases of a surface or a hybrid array, and else None.
        combiners: [sample, user, receive, stream] The MMSE ones with a receive axis, and else None.
    """

    value: Array
    bound: Array
    beamformers: Array
    status: Array
    common: Array | None = None
    phases: Array | None = None
    combiners: Array | None = None

    @property
    def precoders(self) -> Array:
        """The `beamformers`, by the name that they have with a receive axis."""
        return self.beamformers

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        counts = Counter(self.status.tolist())
        text = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        found = ~np.isnan(self.value)
        if found.any():
            text += f"; mean value {self.value[found].mean():.4f}"
            text += f", mean bound {self.bound[found].mean():.4f}"
        return f"Optima({text})"


def optima(
    channels: Channels | ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    channel: str | None = None,
    cascade: ArrayLike | None = None,
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Optima:
    """Find the proven optimum for each channel of a batch.

    A sample that does not end as optimal is reported in a warning, and marked in the result.

    Args:
        channels: An array or a tensor [sample, user, antenna], or a `Channels`.
        power: The limit on each transmitter's power, in linear units and not in dB.
        axes: The names of the array's axes if they are others, as for `read_channels`. For users
            with several antennas, give such as "sample,user,receive,antenna".
        channel: With "uplink", the users send to the antennas, as in `uplink_channel`. The
            beamformers [sample, user, 1] are then the roots of their powers.
        cascade: The paths [sample, (transmitter,) user, element, antenna] through a surface.
        hops: In place of the cascade, the pair of to_users [sample, user, element] and to_surface
            [sample, (transmitter,) element, antenna].
        options: Those of misobb. The backend is "native" if that is installed.
        time_limit: Seconds for each sample.
        workers: The number of processes. By default a batch that takes more than a few seconds uses
            all cores. With 0, all runs in this process.
        progress: Whether to show a progress bar.
        **keywords: Those of `broadcast_channel`, `serving` for cells, and misobb's options.
    """
    keywords, options = _apart(keywords, options)
    check_time_limit(time_limit)
    demand = demand_of({}, keywords.get("serving"), has_own_model=False)
    given = of_kind(as_channels(channels, axes, demand.check), channel)
    if cascade is not None or hops is not None:
        given = with_surface(given, cascade, hops, demand.check)
    case = case_at({}, given, keywords, None)
    check_sizes(case, has_own_model=False)
    batch = case.channels
    assert batch is not None
    recipe = Recipe.of(case, None)
    power = finite_array(power, "power", float)
    scenario = check_problem(recipe, batch[0], [power])
    check_covered(scenario)
    assert scenario is not None
    _check_memory(batch._sizes["sample"], _shapes(scenario))
    check_options({"misobb": options})
    job = Job({"": recipe}, {"misobb": "misobb"}, {"misobb": options}, time_limit)

    def tasks() -> Iterator[Task]:
        return (Task(Key("", n, 0.0, "misobb"), H, power) for n, H in enumerate(batch))

    if workers is None:
        workers = _useful_workers(job, next(tasks()), len(batch))
    found = _collect(Executor(job, workers), tasks(), len(batch), _shapes(scenario), progress)
    if recipe.has_common_beam:
        return replace(
            found, beamformers=found.beamformers[:, :-1], common=found.beamformers[:, -1]
        )
    return found


def _apart(
    keywords: dict[str, Any], options: Mapping[str, Any] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the builder's keywords, and all of the solver's options."""
    others = {name: value for name, value in keywords.items() if name not in KEYWORDS}
    if unknown := [name for name in others if name not in MisoBB.CONFIG]:
        raise InputError(
            f"optima cannot use {', '.join(unknown)}. It takes misobb's options, and the builders' "
            f"keywords {', '.join(KEYWORDS)}."
        )
    options = dict(options or {}) | others
    if "backend" not in options and importlib.util.find_spec("numba"):
        options["backend"] = NATIVE
    elif "backend" not in options:
        LOGGER.warning(f"The batch runs on SCS. {HINT}")
    return {name: value for name, value in keywords.items() if name in KEYWORDS}, options


def _check_memory(samples: int, shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise InputError if the machine could not even hold a batch's arrays of these `_shapes`."""
    import psutil

    entries = samples * sum(map(math.prod, shapes.values()))
    needed, memory = 16 * entries, psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"The labels of {samples:,} samples would take {needed // 10**9:,} GB, "
            f"and this machine has {memory / 1e9:.0f} GB. Split the batch."
        )


def _useful_workers(job: Job, first: Task, count: int) -> int:
    """Return how many workers a batch is worth, from a brief trial of its first sample."""
    most = min(cores(), count)
    if most == 1:
        return 0
    if count * _QUICKEST_SECONDS > _WORTH_WORKERS_SECONDS:
        return most
    options = job.options["misobb"] | {"time_limit": _TRIAL_SECONDS, "callback": None, "tee": None}
    runner = Runner(replace(job, options={"misobb": options}))
    for _ in range(2):  # the first run also prepares what all samples share
        stopwatch = Stopwatch()
        runner.run(first)
        seconds = stopwatch.seconds
        if seconds >= _TRIAL_SECONDS:
            return most
    return most if count * seconds > _WORTH_WORKERS_SECONDS else 0


def _shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the arrays that hold one sample's point, by name."""
    users, carriers, antennas = scenario.direct.shape
    if isinstance(scenario, MimoScenario):
        return {
            "beamformers": (users, antennas, scenario.width),
            "combiners": (users, scenario.receive, scenario.width),
        }
    streams = users + scenario.demands.rate_splitting
    beams = (streams, carriers, antennas) if scenario.has_carriers else (streams, antennas)
    phases = {"phases": scenario.hardware.shape} if scenario.hardware else {}
    return {"beamformers": beams, **phases}


def _collect(
    executor: Executor,
    tasks: Iterator[Task],
    count: int,
    shapes: dict[str, tuple[int, ...]],
    progress: bool,
) -> Optima:
    """Run so many tasks, and return their findings with arrays of these `_shapes`."""
    value, bound = np.full((2, count), np.nan)
    statuses = np.full(count, NOT_RUN, dtype="U10")
    arrays = {name: np.full((count, *own), np.nan, dtype=complex) for name, own in shapes.items()}
    notices = Notices()
    bar = tqdm(total=count, unit="channel", smoothing=0.02, disable=not progress)
    with bar, closing(executor.run(tasks)) as chunks:
        for pairs in chunks:
            for task, finding in pairs:
                sample = task.key.sample
                value[sample] = np.nan if finding.value is None else finding.value
                bound[sample] = np.nan if finding.bound is None else finding.bound
                statuses[sample] = status = label_status(finding.status, finding.message)
                for name in arrays:
                    if (own := getattr(finding, name)) is not None:
                        arrays[name] = entered(arrays[name], (sample,), own)
                notices.add(task.key, finding)
                if status != "optimal":
                    notices.count(task.key, f"ended as {status!r}", finding.message)
            bar.update(len(pairs))
    notices.sum_up()
    return Optima(value=value, bound=bound, status=statuses, **arrays)
