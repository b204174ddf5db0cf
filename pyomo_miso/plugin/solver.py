"""misobb for the `pyomo.contrib.solver` factory."""

import math
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)

from pyomo_miso.backends.registry import NATIVE, make_backend
from pyomo_miso.errors import InputError, UnavailableError, require
from pyomo_miso.plugin import options
from pyomo_miso.plugin.engine import Outcome, search
from pyomo_miso.plugin.log import Log
from pyomo_miso.reading.form import Form
from pyomo_miso.reading.report import classify, describe
from pyomo_miso.reading.walker import read
from pyomo_miso.search.tree import Stop
from pyomo_miso.version import __version__

_CONDITION = {
    Stop.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Stop.INFEASIBLE: TerminationCondition.provenInfeasible,
    Stop.UNBOUNDED: TerminationCondition.unbounded,
    Stop.TIME: TerminationCondition.maxTimeLimit,
    Stop.NODES: TerminationCondition.iterationLimit,
    Stop.MEMORY: TerminationCondition.interrupted,
    Stop.INTERRUPTED: TerminationCondition.interrupted,
    Stop.STALLED: TerminationCondition.unknown,
}


class Loader(SolutionLoader):
    def __init__(self, model: Any, values: list[tuple[Any, float]] | None) -> None:
        self._pyomo_model, self.values = model, values

    def get_number_of_solutions(self) -> int:
        return int(self.values is not None)

    def get_vars(self, vars_to_load: Any = None) -> Any:
        if self.values is None:
            raise NoSolutionError("misobb found no feasible point.")
        found = ComponentMap(self.values)
        if vars_to_load is None:
            return found
        return ComponentMap((v, found[v]) for v in vars_to_load if v in found)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        raise NoDualsError("misobb gives no duals or reduced costs.")

    get_reduced_costs = get_duals

    def load_import_suffixes(self) -> None:
        """There is nothing to import, and a solve leaves suffixes as they are."""


class MisoBB(SolverBase):
    """Branch-and-bound in interference space. docs/options.md lists options and results."""

    CONFIG = options.declare()
    config: Any

    def __init__(self, **kwds: Any) -> None:
        super().__init__(name=kwds.pop("name", "misobb"))
        self.config = options.configure(self.config, kwds)

    def available(self) -> Any:
        return self._availability(options.configure(self.config))

    def _availability(self, config: Any) -> Any:
        try:
            if config.backend == NATIVE:
                require("numba", "native", "backend='native'")
            else:
                make_backend(config.backend)
        except UnavailableError as error:
            missing = isinstance(error.__cause__, ImportError)
            return Availability.NotFound if missing else Availability.BadLicense
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: Any, **kwds: Any) -> Any:
        config = options.configure(self.config, kwds)
        results = self._run(model, config)[0]
        optimal = results.solution_status == SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise NoOptimalSolutionError(
                f"misobb: {results.extra_info.message}. Pass "
                "raise_exception_on_nonoptimal_result=False to get the results all the same."
            )
        if config.load_solutions:
            if results.incumbent_objective is None:
                raise NoFeasibleSolutionError()
            results.solution_loader.load_vars()
        return results

    def _run(self, model: Any, config: Any) -> tuple[Any, Form, Outcome]:
        started, results = time.perf_counter(), Results()
        results.timing_info.start_timestamp = datetime.now(UTC)
        form = read(model)
        problem = classify(form, config.bound)
        results.timing_info.read_time = time.perf_counter() - started
        with ExitStack() as stack:
            streams = list(config.tee)
            if config.logfile:
                try:
                    streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
                except OSError as error:
                    raise InputError(f"Option 'logfile': {error}. Name a writable file.") from None
            log, report = Log(streams, form.sense, started), describe(problem, config.bound)
            log.say(f"misobb {__version__}, backend {config.backend}, bound {config.bound}")
            log.say(f"{report.form}; branching dimension {report.dimension}")
            outcome = search(problem, config, log, started)
            log.say(f"{outcome.stop.value}: {outcome.nodes} nodes")
        values = outcome.solution and form.assignments(outcome.solution)
        results.solution_loader = Loader(model, values)
        results.termination_condition = _CONDITION[outcome.stop]
        if outcome.stop is Stop.UNBOUNDED and values is None:
            results.termination_condition = TerminationCondition.infeasibleOrUnbounded
        if outcome.stop is Stop.OPTIMAL and not (form.matrices or form.scalars):
            results.termination_condition = TerminationCondition.emptyModel
        if outcome.value > -math.inf:
            optimal = outcome.stop is Stop.OPTIMAL
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
            results.incumbent_objective = form.sense * outcome.value
        results.objective_bound = form.sense * outcome.bound
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, "\n".join(log.lines)
        results.extra_info.nodes, results.extra_info.open_nodes = outcome.nodes, outcome.open_nodes
        results.extra_info.message = outcome.stop.value
        results.timing_info.wall_time = time.perf_counter() - started
        return results, form, outcome
