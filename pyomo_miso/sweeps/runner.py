"""Run the tasks of a sweep in this process, each by the quickest route that it can take."""

import logging
from contextvars import ContextVar
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from pyomo_miso.analysis.orientation import better_orientation
from pyomo_miso.backends.registry import NATIVE
from pyomo_miso.base.clock import Clock, Stopwatch
from pyomo_miso.base.endings import Stop
from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity_of
from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.errors import InputError
from pyomo_miso.forms.links.direct.sum_rate import SumRateSolver, is_plain_sum_rate
from pyomo_miso.modeling.builders import broadcast_channel
from pyomo_miso.plugin.misobb import settings_of
from pyomo_miso.plugin.options import limit
from pyomo_miso.plugin.registration import LegacyMisoBB
from pyomo_miso.scenarios.keywords import Demands
from pyomo_miso.search.run import Settings
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.cases import taken_by
from pyomo_miso.sweeps.chunks import LONGEST_SECONDS, Done
from pyomo_miso.sweeps.instance import Instance
from pyomo_miso.sweeps.job import CAPACITY, NO_SURFACE, PRECODERS, SOLVERS, WITH_PHASES, Job
from pyomo_miso.sweeps.solving import scratch_folder, solve_model, solve_with_proof
from pyomo_miso.sweeps.tasks import Finding, Task

_DIRECT_OPTIONS = {"backend", "abs_gap", "rel_gap", "time_limit", "timelimit", "node_limit"}
"""Any other option of misobb needs the Pyomo route."""
_DIRECT_STATUS = {
    Stop.OPTIMAL: "optimal",
    Stop.TIME: "timeout",
    Stop.NODES: "unfinished",
    Stop.MEMORY: "unfinished",
}
_ORIENTATION_SAMPLES = 20
"""On so many first samples, a precoder's beams are also tried transposed and conjugated."""
_MOST_SOLVERS = 64
_collected: ContextVar[list[str] | None] = ContextVar("warnings of a task", default=None)


def _collect(record: logging.LogRecord) -> bool:
    """Keep a task's warnings, which the sweep then gives once each.

    Warnings from other threads are logged as usual.
    """
    messages = _collected.get()
    if messages is not None:
        messages.append(record.getMessage())
    return messages is None


LOGGER.addFilter(_collect)


class Runner:
    """It keeps what the samples of one case and one power have in common."""

    def __init__(self, job: Job, scratch: Path | None = None) -> None:
        self._job = job
        self._scratch = scratch
        self._demands: dict[tuple[str, float], Demands] = {}
        self._solvers: dict[tuple[str, float], SumRateSolver | None] = {}
        if job.options.get("misobb", {}).get("backend") == NATIVE:  # so no task times the loading
            LegacyMisoBB().solve(broadcast_channel([[1]], 1), backend=NATIVE)

    def run_chunk(self, tasks: list[Task]) -> Done:
        """Run tasks in order. Once the chunk has taken long enough, the rest are left."""
        stopwatch = Stopwatch()
        findings = []
        for task in tasks:
            findings.append(self.run(task))
            if stopwatch.seconds > LONGEST_SECONDS:
                break
        return Done(findings, stopwatch.seconds)

    def run(self, task: Task) -> Finding:
        """Return a task's finding. An exception makes it a failed one."""
        messages: list[str] = []
        token = _collected.set(messages)
        try:
            return self._run(task)._replace(warnings=tuple(messages))
        except Exception as error:
            return Finding("failed", message=f"{type(error).__name__}: {error}")
        finally:
            _collected.reset(token)

    def _run(self, task: Task) -> Finding:
        method = self._job.methods[task.key.method]
        instance = self._instance(task)
        if isinstance(method, str) and method in SOLVERS:
            return self._solve(method, task, instance)
        if isinstance(method, str) and method == CAPACITY:
            stopwatch = Stopwatch()
            assert instance.stated is not None
            value = dirty_paper_capacity_of(instance.stated)
            return Finding("capacity", value, seconds=stopwatch.seconds)
        return self._score(method, task, instance)

    def _instance(self, task: Task) -> Instance:
        recipe = self._job.recipes[task.key.case]
        place = task.key.case, task.key.power_db
        instance = Instance(recipe, task.item, task.power, self._demands.get(place))
        instance.prefers_arrays = True
        if instance.stated:
            self._demands[place] = instance.stated.demands
        return instance

    def _score(self, method: Any, task: Task, instance: Instance) -> Finding:
        """Run a baseline or the user's function, or take stored beamformers, and judge them."""
        stopwatch = Stopwatch()
        if isinstance(method, str) and method == NO_SURFACE:
            instance, method = instance.without_surface(), "wmmse"
        beams, phases = task.beamformers, task.phases if instance.has_phases else None
        if method is not None:
            beams, phases = _beams_and_phases(_answer_of(method, task, instance), instance)
        seconds = None if method is None else stopwatch.seconds
        if (seconds or 0.0) > limit(self._job.time_limit):
            return Finding("timeout", seconds=seconds, message="it ended after the time limit")
        rescale = task.key.method in self._job.rescaled
        finding = instance.judge(beams, rescale, phases)._replace(seconds=seconds)
        if isinstance(method, str) or task.key.sample >= _ORIENTATION_SAMPLES:
            return finding
        better = better_orientation(beams, partial(instance.worth, rescale=rescale, phases=phases))
        return finding._replace(better_orientation=better)

    def _solve(self, name: str, task: Task, instance: Instance) -> Finding:
        options = {"time_limit": self._job.time_limit} | self._job.options[name]
        if name != "misobb":
            return solve_model(name, instance, options)
        if task.certify:
            return solve_with_proof(
                instance, options, task.stored_bound, self._scratch or scratch_folder()
            )
        stopwatch = Stopwatch()
        solver = self._direct_solver(task, instance)
        if solver is None or instance.stated is None or self._direct is None:
            return solve_model(name, instance, options)
        settings, seconds = self._direct
        with Clock(seconds - stopwatch.seconds):
            result = solver.solve(instance.stated, settings)
        spent = stopwatch.seconds
        if result is None:
            options.pop("timelimit", None)
            return solve_model(name, instance, options | {"time_limit": max(seconds - spent, 0.0)})
        return Finding(
            status=_DIRECT_STATUS[result.stop],
            value=result.value,
            bound=result.bound,
            seconds=spent,
            nodes=result.nodes,
            message="" if result.stop is Stop.OPTIMAL else result.stop.value,
            beamformers=instance.as_labels(result.point),
        )

    def _direct_solver(self, task: Task, instance: Instance) -> SumRateSolver | None:
        """Return the solver that needs no Pyomo model, if this task can take it."""
        scenario = instance.stated
        if not (self._direct and scenario):
            return None
        place = task.key.case, task.key.power_db
        if place not in self._solvers:
            if len(self._solvers) >= _MOST_SOLVERS:
                self._solvers.popitem()
            self._solvers[place] = SumRateSolver(scenario) if is_plain_sum_rate(scenario) else None
        return self._solvers[place]

    @cached_property
    def _direct(self) -> tuple[Settings, float] | None:
        """The direct route's settings and time limit, if misobb's options allow it."""
        given = {name: own for name, own in self._job.options["misobb"].items() if own is not None}
        if given.get("backend") != NATIVE or not given.keys() <= _DIRECT_OPTIONS:
            return None
        config = LegacyMisoBB()._configure({"time_limit": self._job.time_limit}, given)
        return settings_of(config), limit(config.time_limit)


def _answer_of(method: Any, task: Task, instance: Instance) -> Any:
    """Return what a baseline or the user's function gives for a sample."""
    if not isinstance(method, str):
        recipe = instance.recipe
        keywords = taken_by(method, recipe.values, required=True) if recipe.values else {}
        return recipe.call(method, instance.item, task.power, **keywords)
    assert instance.stated is not None
    if method in WITH_PHASES:
        return WITH_PHASES[method](instance.stated, task.key.sample)
    return PRECODERS[method](instance.stated)


def _beams_and_phases(answer: Any, instance: Instance) -> tuple[Any, Any]:
    if not instance.has_phases:
        return answer, None
    if isinstance(answer, Precoding):
        return answer.beamformers, answer.phases
    if not (isinstance(answer, tuple) and len(answer) == 2):
        raise InputError("Beside a surface or chains, a method must return (beamformers, phases).")
    return answer[0], answer[1]
