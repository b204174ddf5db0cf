"""One solve of a sweep."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.core as pyo

from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity
from pyomo_miso.baselines.linear import matched_filter, regularized_zero_forcing, zero_forcing
from pyomo_miso.baselines.wmmse import wmmse
from pyomo_miso.modeling.builders import BUILDERS
from pyomo_miso.plugin.misobb import LegacyMisoBB
from pyomo_miso.plugin.misopricing import LegacyMisoPricing
from pyomo_miso.reading.report import classify
from pyomo_miso.reading.walker import read
from pyomo_miso.study.evaluation import evaluate_in_place
from pyomo_miso.study.precoders import match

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
    beamformers: Any  # where the method is a stored set


class Finding(NamedTuple):
    status: str
    value: float | None = None
    bound: float | None = None
    sense: int = 1  # +1 if the objective is maximised
    seconds: float | None = None
    nodes: int | None = None
    message: str = ""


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
            LegacyMisoBB().solve(BUILDERS["bc"]([[1]], 1), backend="native")

    def run(self, task: Task) -> Finding:
        try:
            return self._run(task)
        except Exception as error:
            return Finding("failed", message=f"{type(error).__name__}: {error}")

    def _run(self, task: Task) -> Finding:
        method, item, power = self.methods[task.method], task.item, task.power
        plain = {k: v for k, v in self.keywords.items() if k in ("noise", "weights", "unit")}
        if method == CAPACITY:
            started, value = time.perf_counter(), dirty_paper_capacity(item, power, **plain)
            return Finding("capacity", value, seconds=time.perf_counter() - started)
        build = self.model or (lambda H, budget: BUILDERS[self.kind](H, budget, **self.keywords))
        model = build(item, power)
        if isinstance(method, str) and method in SOLVERS:
            return self._solve(method, model)
        started, beams = time.perf_counter(), task.beamformers
        if isinstance(method, str):
            beams = PRECODERS[method](item, power, channel=self.kind, **plain)
        elif method is not None:
            beams = method(item, power)
        seconds = None if method is None else time.perf_counter() - started
        if self.time_limit is not None and (seconds or 0.0) > self.time_limit:
            return Finding("timeout", seconds=seconds, message="it ended after the time limit")
        problem = classify(read(model), "auto")
        found = evaluate_in_place(model, problem, match(model, problem, beams, None), 1e-6, None)
        finding = Finding("failed", sense=problem.form.sense, seconds=seconds)
        if found.feasible and found.value != found.value:
            return finding._replace(message="the objective has no value there")
        broken = ", ".join(f"breaks {name} by {by:.3g}" for name, by in found.violations.items())
        status = "feasible" if found.feasible else "infeasible"
        return finding._replace(status=status, value=found.value, message=broken)

    def _solve(self, name: str, model: Any) -> Finding:
        options = {"time_limit": self.time_limit} | self.options[name]
        results = SOLVERS[name]().solve(model, options=options, load_solutions=False)
        solver, problem = results.solver, results.problem
        if solver.termination_condition == "userInterrupt":  # the solver caught Ctrl-C
            raise KeyboardInterrupt
        sense = 1 if problem.sense == pyo.maximize else -1
        value, bound = (problem.lower_bound, problem.upper_bound)[::sense]
        status = _STATUS.get(str(solver.termination_condition), "unfinished")
        return Finding(
            status,
            value if len(results.solution) else None,
            bound if name == "misobb" else None,
            sense,
            solver.wallclock_time,
            results.extra_info.get("nodes"),
            "" if status in COUNTED else solver.termination_message,
        )
