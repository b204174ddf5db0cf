"""One solve of a sweep."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from pyomo_miso.arrays import Array
from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity
from pyomo_miso.baselines.linear import matched_filter, regularized_zero_forcing, zero_forcing
from pyomo_miso.baselines.wmmse import wmmse
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import finite_array
from pyomo_miso.modeling.builders import build
from pyomo_miso.network import Network
from pyomo_miso.plugin.log import LOGGER
from pyomo_miso.plugin.registration import LegacyMisoBB, LegacyMisoPricing
from pyomo_miso.reading.judge import TOLERANCE
from pyomo_miso.reading.reader import read
from pyomo_miso.study.evaluation import evaluate_in_place
from pyomo_miso.study.precoders import beams_in, match

SOLVERS = {"misobb": LegacyMisoBB, "pricing": LegacyMisoPricing}
PRECODERS: dict[str, Callable[..., Any]] = {
    "wmmse": wmmse,
    "zf": zero_forcing,
    "rzf": regularized_zero_forcing,
    "mf": matched_filter,
}
CAPACITY = "dpc"
NAMES = (*SOLVERS, *PRECODERS, CAPACITY)
COUNTED = ("optimal", "feasible", "capacity")
"""The statuses whose values enter a mean."""
HIGH_RANK = "its beamformers fall short of its value, because covariances have these ranks"
_STATUS = {
    "optimal": "optimal",
    "locallyOptimal": "feasible",
    "infeasible": "infeasible",
    "maxTimeLimit": "timeout",
}


class Task(NamedTuple):
    sample: int
    power_db: float
    method: str  # its label
    item: Any  # the channel, or the sample's number
    power: float
    beamformers: Array | None  # where the method is a stored set
    source: str  # a digest of what makes the result


class Finding(NamedTuple):
    status: str
    value: float | None = None
    bound: float | None = None
    sense: int = 1  # +1 if the objective is maximised
    seconds: float | None = None
    nodes: int | None = None
    message: str = ""
    beamformers: Array | None = None
    warnings: tuple[str, ...] = ()


class _Collector(logging.Filter):
    """Keeps a solve's warnings, which the sweep then gives once each."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        self.messages.append(record.getMessage())
        return False


@dataclass(frozen=True)
class Job:
    """What all the tasks of a sweep share."""

    methods: dict[str, Any]  # by label: one of NAMES, a callable, or None for stored beamformers
    kind: str
    model: Callable[[Any, float], Any] | None
    keywords: dict[str, Any]  # of the builder
    options: dict[str, dict[str, Any]]  # by solver
    time_limit: float | None

    def warm_up(self) -> None:
        """Compile the native backend now, so that no solve is timed with it."""
        if self.options.get("misobb", {}).get("backend") == "native":
            LegacyMisoBB().solve(build([[1]], 1, "bc"), backend="native")

    def network(self, item: Any) -> Network | None:
        """Of a sample; a model of the user's own need not have one."""
        serving = self.keywords.get("serving")
        try:
            return Network.of(item, self.kind, serving)
        except InputError:
            if self.model is None:
                raise
            return None

    def run(self, task: Task) -> Finding:
        LOGGER.addFilter(collector := _Collector())
        try:
            return self._run(task)._replace(warnings=tuple(collector.messages))
        except Exception as error:
            return Finding("failed", message=f"{type(error).__name__}: {error}")
        finally:
            LOGGER.removeFilter(collector)

    def _labels(self, beams: Array | None, item: Any) -> Array | None:
        """[user, (carrier,) antenna], with fixed phases if the users' channels are known."""
        network = self.network(item)
        if beams is None or network is None or beams.size % network.direct[0].size:
            return beams
        shaped = beams.reshape(-1, *network.direct.shape[1:])
        if self.model is not None and shaped.shape != network.direct.shape:
            return beams
        return network.in_phase(shaped)[:, slice(None) if network.has_carriers else 0]

    def _with_common(self, beams: Any, item: Any) -> Any:
        """For rate splitting, one beam a row; a missing common beam is a silent one."""
        if not self.keywords.get("rate_splitting"):
            return beams
        users, antennas = np.shape(item)[0], np.shape(item)[-1]
        rows = finite_array(beams, "beamformers").reshape(-1, antennas)
        return np.pad(rows, ((0, len(rows) // users if rows.size == np.size(item) else 0), (0, 0)))

    def _run(self, task: Task) -> Finding:
        method, item, power = self.methods[task.method], task.item, task.power
        plain = {k: v for k, v in self.keywords.items() if k in ("noise", "weights", "unit")}
        if method == CAPACITY:
            started, value = time.perf_counter(), dirty_paper_capacity(item, power, **plain)
            return Finding("capacity", value, seconds=time.perf_counter() - started)
        model = (
            self.model(item, power)
            if self.model
            else build(item, power, self.kind, **self.keywords)
        )
        if isinstance(method, str) and method in SOLVERS:
            return self._solve(method, model, item)
        started, beams = time.perf_counter(), task.beamformers
        if isinstance(method, str):
            serving = self.keywords.get("serving") if self.kind == "ic" else None
            beams = PRECODERS[method](item, power, channel=self.kind, serving=serving, **plain)
        elif method is not None:
            beams = method(item, power)
        seconds = None if method is None else time.perf_counter() - started
        if self.time_limit is not None and (seconds or 0.0) > self.time_limit:
            return Finding("timeout", seconds=seconds, message="it ended after the time limit")
        problem = read(model)
        precoder = match(model, problem, self._with_common(beams, item), None)
        found = evaluate_in_place(model, problem, precoder, TOLERANCE, None)
        finding = Finding(
            "failed",
            sense=problem.program.sense,
            seconds=seconds,
            beamformers=self._labels(precoder.beams(), item),
        )
        if found.feasible and found.value != found.value:
            return finding._replace(message="the objective has no value there")
        broken = ", ".join(f"breaks {name} by {by:.3g}" for name, by in found.violations.items())
        status = "feasible" if found.feasible else "infeasible"
        return finding._replace(status=status, value=found.value, message=broken)

    def _solve(self, name: str, model: pyo.Block, item: Any) -> Finding:
        options = {"time_limit": self.time_limit} | self.options[name]
        results = SOLVERS[name]().solve(model, options=options)
        solver, problem = results.solver, results.problem
        if solver.termination_condition == "userInterrupt":  # the solver caught Ctrl-C
            raise KeyboardInterrupt
        sense = 1 if problem.sense == pyo.maximize else -1
        value, bound = (problem.lower_bound, problem.upper_bound)[::sense]
        status = _STATUS.get(str(solver.termination_condition), "unfinished")
        found, ranks = bool(np.isfinite(value)), results.extra_info.get("high_ranks")
        message = "" if status in COUNTED else solver.termination_message
        return Finding(
            status=status,
            value=value if found else None,
            bound=bound if name == "misobb" else None,
            sense=sense,
            seconds=solver.wallclock_time,
            nodes=results.extra_info.get("nodes"),
            message=message or f"{HIGH_RANK}: {ranks}" * bool(ranks),
            beamformers=self._labels(beams_in(model), item) if found else None,
        )
