"""What both solvers share in the `pyomo.contrib.solver` interface."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
)
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_miso.errors import UnavailableError
from pyomo_miso.plugin import options
from pyomo_miso.solving.outcome import Outcome
from pyomo_miso.version import __version__

if TYPE_CHECKING:
    from pyomo_miso.reading.program import Program


class Solver(SolverBase):
    """The interface of a solver whose work is in the module `plugin.NAME`.

    That module has `require(config)`, which raises UnavailableError if a package is missing, and
    `optimise(model, problem, config, log)`, which returns an outcome that is `judged` on the model.
    It is imported at the first use, so that registering the solvers costs little.
    """

    NAME: str
    config: ConfigDict

    def __init__(self, **kwds: Any) -> None:
        super().__init__(name=kwds.pop("name", self.NAME))
        if kwds:
            self.config = self._configure(kwds)

    def _configure(self, *layers: Mapping[str, Any]) -> ConfigDict:
        return options.configure(self.NAME, self.config, *layers)

    def _availability(self, config: ConfigDict) -> Availability:
        try:
            self._module().require(config)
        except UnavailableError as error:
            missing = isinstance(error.__cause__, ImportError)
            return Availability.NotFound if missing else Availability.BadLicense
        return Availability.FullLicense

    def available(self) -> Availability:
        return self._availability(self._configure())

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: BlockData, **kwds: Any) -> Results:
        config = self._configure(kwds)
        results = self._run(model, config)[0]
        StaleFlagManager.mark_all_as_stale()
        if config.raise_exception_on_nonoptimal_result:
            self._require_optimum(results)
        if config.load_solutions:
            if not results.solution_loader.get_number_of_solutions():
                raise NoFeasibleSolutionError()
            results.solution_loader.load_vars()
            results.solution_loader.load_import_suffixes()
        return results

    def _require_optimum(self, results: Results) -> None:
        if results.termination_condition not in (
            TerminationCondition.convergenceCriteriaSatisfied,
            TerminationCondition.emptyModel,
        ):
            raise NoOptimalSolutionError(
                f"{self.NAME}: {results.extra_info.message}. Pass "
                "raise_exception_on_nonoptimal_result=False to get the results all the same."
            )

    def _module(self) -> ModuleType:
        return importlib.import_module(f"pyomo_miso.plugin.{self.NAME}")

    def _run(self, model: BlockData, config: ConfigDict) -> tuple[Results, "Program", Outcome]:
        from pyomo_miso.plugin.run import run

        results, program, outcome = run(self._module(), model, config)
        results.solver_name, results.solver_version = self.name, self.version()
        return results, program, outcome
