"""What both solvers share in the `pyomo.contrib.solver` interface."""

import math
import time
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)

from pyomo_miso.errors import InputError, UnavailableError
from pyomo_miso.plugin import options
from pyomo_miso.plugin.log import Log
from pyomo_miso.plugin.outcome import ENDINGS, Outcome
from pyomo_miso.reading.form import Form
from pyomo_miso.reading.general import GeneralModel
from pyomo_miso.reading.rates import RateModel
from pyomo_miso.reading.report import classify
from pyomo_miso.reading.walker import read
from pyomo_miso.search.tree import Stop
from pyomo_miso.version import __version__


class Loader(SolutionLoader):
    def __init__(self, model: Any, values: list[tuple[Any, float]] | None) -> None:
        self._pyomo_model, self.values = model, values

    def get_number_of_solutions(self) -> int:
        return int(self.values is not None)

    def get_vars(self, vars_to_load: Any = None) -> Any:
        if self.values is None:
            raise NoSolutionError("The solver found no feasible point.")
        found = ComponentMap(self.values)
        if vars_to_load is None:
            return found
        return ComponentMap((v, found[v]) for v in vars_to_load if v in found)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        raise NoDualsError("This solver gives no duals or reduced costs.")

    get_reduced_costs = get_duals

    def load_import_suffixes(self) -> None:
        """There is nothing to import, and a solve leaves suffixes as they are."""


class Solver(SolverBase):
    """Reads the model, lets `_optimise` work on it, and fills the results."""

    NAME: str
    config: Any

    def __init__(self, **kwds: Any) -> None:
        super().__init__(name=kwds.pop("name", self.NAME))
        self.config = self._configure(kwds)

    @abstractmethod
    def _require(self, config: Any = None) -> None:
        """Raise UnavailableError unless what these options need is installed."""

    @abstractmethod
    def _optimise(
        self, model: Any, problem: RateModel | GeneralModel, config: Any, log: Log
    ) -> Outcome: ...

    def _configure(self, *layers: Mapping[str, Any]) -> Any:
        return options.configure(self.NAME, self.config, *layers)

    def _availability(self, config: Any) -> Any:
        try:
            self._require(config)
        except UnavailableError as error:
            missing = isinstance(error.__cause__, ImportError)
            return Availability.NotFound if missing else Availability.BadLicense
        return Availability.FullLicense

    def available(self) -> Any:
        return self._availability(self._configure())

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: Any, **kwds: Any) -> Any:
        config = self._configure(kwds)
        results = self._run(model, config)[0]
        finished = results.termination_condition in (
            TerminationCondition.convergenceCriteriaSatisfied,
            TerminationCondition.emptyModel,
        )
        if config.raise_exception_on_nonoptimal_result and not finished:
            raise NoOptimalSolutionError(
                f"{self.NAME}: {results.extra_info.message}. Pass "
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
        problem = classify(form, config.bound if "bound" in config else "auto")
        results.timing_info.read_time = time.perf_counter() - started
        with ExitStack() as stack:
            streams = list(config.tee)
            if config.logfile:
                try:
                    streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
                except OSError as error:
                    raise InputError(f"Option 'logfile': {error}. Name a writable file.") from None
            log = Log(streams, form.sense, started)
            outcome = self._optimise(model, problem, config, log)
            log.say(
                outcome.message
                + "".join(
                    f": {outcome.extra[n]} {n}"
                    for n in ("nodes", "iterations")
                    if n in outcome.extra
                )
            )
        values = outcome.solution and form.assignments(outcome.solution)
        results.solution_loader = Loader(model, values)
        results.termination_condition = ENDINGS[outcome.stop].condition
        if outcome.stop is Stop.UNBOUNDED and values is None:
            results.termination_condition = TerminationCondition.infeasibleOrUnbounded
        if outcome.stop is Stop.OPTIMAL and not (form.matrices or form.scalars):
            results.termination_condition = TerminationCondition.emptyModel
        if outcome.value > -math.inf:
            optimal = outcome.stop is Stop.OPTIMAL
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
            results.incumbent_objective = form.sense * outcome.value
        if outcome.bound is not None:
            results.objective_bound = form.sense * outcome.bound
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, "\n".join(log.lines)
        for name, value in (outcome.extra | {"message": outcome.message}).items():
            results.extra_info.declare(name, ConfigValue()).set_value(value)
        results.timing_info.wall_time = time.perf_counter() - started
        return results, form, outcome
