"""One solve: read the model, let a solver work on it, and fill the results."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from types import ModuleType
from typing import Any, NoReturn

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoSolutionError,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.suffix import Suffix
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_miso.base import clock
from pyomo_miso.base.clock import GRACE, Clock, OutOfTime, Stopwatch
from pyomo_miso.base.endings import Stop
from pyomo_miso.errors import InputError
from pyomo_miso.forms.base import Reading
from pyomo_miso.plugin.options import limit
from pyomo_miso.reading.components import active_parts
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.solving.log import SolverLog
from pyomo_miso.solving.outcome import ENDINGS, Outcome
from pyomo_miso.solving.route import read

_SHORTEST_SEARCH = 0.7
"""A search that ends at once takes, with its judgement, this part of the time of the reading."""


class _SolutionAndView(Solution):
    """A loader's `solution`. It holds the values, and is also Pyomo's method of that name."""

    loader: "Loader"

    def __call__(self, solution_id: object) -> Any:
        return SolutionLoader.solution(self.loader, solution_id)


class Loader(SolutionLoader):
    """It gives or loads the one solution of a solve, if there is one."""

    def __init__(self, model: BlockData, program: Program, solution: Solution | None) -> None:
        self._pyomo_model = model
        self._program = program
        self._solution = solution

    @property
    def solution(self) -> _SolutionAndView | None:
        """None if there is no solution. Otherwise `solution(id)` gives a view of it."""
        if self._solution is None:
            return None
        found = _SolutionAndView(*self._solution)
        found.loader = self
        return found

    def get_number_of_solutions(self) -> int:
        return int(self._solution is not None)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        if self._solution is None:
            raise NoSolutionError()
        if vars_to_load is None:
            self._program.make_variables_for(self._solution)
            for matrix in self._program.matrices:
                getattr(matrix.block, "real")  # noqa: B009 (it makes its entries too)
        found = ComponentMap(self._program.assignments(self._solution))
        if vars_to_load is None:
            return found
        return ComponentMap((v, found[v]) for v in vars_to_load if v in found)

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        if vars_to_load is not None or self._solution is None:
            return super().load_vars(vars_to_load)
        StaleFlagManager.mark_all_as_stale()
        self._program.load(self._solution)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_duals(self, cons_to_load: object = None) -> NoReturn:
        raise NoDualsError("This solver gives no duals or reduced costs.")

    get_reduced_costs = get_duals

    def load_import_suffixes(self) -> None:
        """There is nothing to import, but an earlier solution's duals do not fit this one."""
        for suffix in self._pyomo_model.component_objects(Suffix, active=True):
            if suffix.import_enabled():
                suffix.clear()


def run(
    solver: ModuleType, model: BlockData, config: ConfigDict
) -> tuple[Results, Program, Outcome]:
    """Solve a model with the module of a solver, which `plugin.solver.Solver` describes."""
    with Clock(limit(config.time_limit)), clock.never_overdue():
        return _run(solver, model, config)


def _run(
    solver: ModuleType, model: BlockData, config: ConfigDict
) -> tuple[Results, Program, Outcome]:
    """Only misobb's reading and its searches are given up, each in a view that has an end."""
    is_global = "bound" in config
    results = Results()
    if is_global:
        with clock.uncounted(is_loading=lambda: True):
            solver.import_backend(config)
    wall_time = Stopwatch(clock.counted())
    read_time = Stopwatch()
    results.timing_info.start_timestamp = datetime.now(UTC)
    with PauseGC(), _timed(config, "read"):
        reading = _read_in_time(model, config) if is_global else read(model)
    program = reading.program if reading else _only_the_sense(model)
    results.timing_info.read_time = read_time.seconds
    with ExitStack() as stack:
        streams = list(config.tee)
        if config.logfile:
            try:
                streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
            except OSError as error:
                raise InputError(f"Option 'logfile': {error}. Name a writable file.") from None
        log = SolverLog(streams, program.sense, wall_time, shown=bool(config.tee))
        log.read_seconds = results.timing_info.read_time
        for note in (*program.notes, *_unused_options(config, is_global)):
            log.warn(note)
        _say_axes(program, log)
        stack.enter_context(_timed(config, "solve"))
        if reading:
            outcome = solver.optimise(model, reading, config, log)
        else:
            outcome = solver.unread(program.sense, config, log)
        log.say(
            outcome.message
            + "".join(
                f": {outcome.extra[n]} {n}" for n in ("nodes", "iterations") if n in outcome.extra
            )
        )
    results.solution_loader = Loader(model, program, outcome.solution)
    results.termination_condition = ENDINGS[outcome.stop].condition
    if outcome.stop is Stop.UNBOUNDED and outcome.solution is None:
        results.termination_condition = TerminationCondition.infeasibleOrUnbounded
    if outcome.stop is Stop.OPTIMAL and not (program.matrices or program.bounds):
        results.termination_condition = TerminationCondition.emptyModel
    if outcome.value > -math.inf:
        optimal = outcome.stop is Stop.OPTIMAL
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.incumbent_objective = (
            program.sense * outcome.value if program.has_objective else None
        )
    if outcome.bound is not None and program.has_objective:
        results.objective_bound = program.sense * outcome.bound
    results.solver_config, results.solver_log = config, "\n".join(log.lines)
    for name, value in (outcome.extra | {"message": outcome.message}).items():
        results.extra_info.declare(name, ConfigValue()).set_value(value)
    if config.timer is not None:
        results.timing_info.timer = config.timer
    results.timing_info.wall_time = wall_time.seconds
    return results, program, outcome


@contextmanager
def _timed(config: ConfigDict, step: str) -> Iterator[None]:
    """Record a step in the user's HierarchicalTimer, if there is one."""
    if config.timer is not None:
        config.timer.start(step)
    try:
        yield
    finally:
        if config.timer is not None:
            config.timer.stop(step)


def _say_axes(program: Program, log: SolverLog) -> None:
    """Say how a builder has read its channel, since three axes can mean two things."""
    components = (
        matrix.block.parent_component() for matrix in program.matrices if matrix.block is not None
    )
    for own in {id(own): vars(own) for own in components}.values():
        if "_axes" in own:
            log.say(f"The channel was read as {own['_axes']}")
        if "_other_axes" in own:
            log.say(f"For receive antennas in place of carriers, give axes={own['_other_axes']!r}")


def _unused_options(config: ConfigDict, is_global: bool) -> Iterator[str]:
    """Yield a warning for each option of Pyomo's that was given and has no effect."""
    if config.working_dir is not None:
        yield "Option 'working_dir' is not used: files are written only where an option names them."
    if not is_global and (config.threads or 1) > 1:
        yield "Option 'threads' is not used: this solver works in one thread."


def _read_in_time(model: BlockData, config: ConfigDict) -> Reading[Any] | None:
    """Return the first reading, unless the time runs out or would leave no room for a search."""
    stopwatch = Stopwatch()
    try:
        with clock.ending_in(clock.left()):
            reading = read(model, config.bound, bool(config.certificate))
    except OutOfTime:
        return None
    return reading if _SHORTEST_SEARCH * stopwatch.seconds <= clock.left() + 2 * GRACE else None


def _only_the_sense(model: BlockData) -> Program:
    """Return what the results need of a model that has not been read."""
    objective = active_parts(model).objective
    return (
        Program() if objective is None else Program(sense=-int(objective.sense), has_objective=True)
    )
