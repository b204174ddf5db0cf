"""The solvers' side toward `pyomo.environ.SolverFactory` and the `pyomo solve` command."""

import math
import re
import shlex
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.common.enums import SolverAPIVersion
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.results import TerminationCondition as NewCondition
from pyomo.core import SymbolMap, maximize, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolutionStatus, SolverResults, TerminationCondition
from pyomo.opt.results.solution import Solution

from pyomo_miso.base.endings import Stop
from pyomo_miso.errors import InputError
from pyomo_miso.plugin.solver import Solver
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.solving.outcome import ENDINGS, Outcome

if TYPE_CHECKING:
    from pyomo_miso.reading.program import Program

_ABOUT_FILES = ("keepfiles", "solnfile", "solver_io", "file_determinism", "suffixes")
"""Keywords that Pyomo passes to any solver. They mean nothing to one that writes no files."""
_RAISE = "raise_exception_on_nonoptimal_result"


def _parsed(given: Any) -> dict[str, Any]:
    """Options from a mapping or from "name=value name=value"."""
    if not isinstance(given, str):
        return {name: value for name, value in (given or {}).items() if value is not None}
    # A backslash escapes only a quote or a space. Any other is part of a Windows path.
    words = shlex.split(re.sub(r"""\\(?![\s"'])""", "\0", given))
    pairs = [word.replace("\0", "\\").partition("=") for word in words]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f"Write solver options as name=value, not {given!r}.")
    return {name: value for name, _, value in pairs}


class Legacy(Solver):
    def __init__(self, **kwds: Any) -> None:
        self.options = Bunch(**_parsed(kwds.pop("options", None)))
        super().__init__(**{k: v for k, v in kwds.items() if k not in _ABOUT_FILES})

    @classmethod
    def api_version(cls) -> Any:
        return SolverAPIVersion.V1

    def available(self, exception_flag: bool = False) -> bool:
        status = self._availability(self._configure(_parsed(self.options)))
        if exception_flag and not status:
            raise ApplicationError(f"The backend of {self.NAME} is not available: {status}.")
        return bool(status)

    def license_is_valid(self) -> bool:
        return self.available()

    def warm_start_capable(self) -> bool:
        return True

    def default_variable_value(self) -> None:
        """A solution has a value for every variable of the problem."""

    def set_options(self, given: Any) -> None:
        self.options.update(_parsed(given))

    def config_block(self, init: bool = False) -> Any:
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def solve(self, model: BlockData, **kwds: Any) -> SolverResults:
        timing = kwds.pop("report_timing", False)
        call = _parsed(kwds.pop("options_string", None)) | _parsed(kwds.pop("options", None))
        direct = {k: v for k, v in _parsed(kwds).items() if k not in _ABOUT_FILES}
        config = self._configure(_parsed(self.options), call, direct)
        if kwds.get("suffixes"):
            LOGGER.warning(f"{self.NAME} gives no duals or other suffixes ({kwds['suffixes']}).")
        if kwds.get("solnfile"):
            LOGGER.warning(
                f"{self.NAME} writes no solnfile; use model.solutions.store_to(results)."
            )
        found, program, outcome = self._run(model, config)
        if config.load_solutions:
            StaleFlagManager.mark_all_as_stale()
        if config.get(_RAISE)._userSet and config[_RAISE]:  # in this interface it is off by default
            self._require_optimum(found)
        results = SolverResults()
        solver, problem, value = results.solver, results.problem, program.sense * outcome.value
        solver.name, solver.termination_message = self.name, outcome.message
        solver.status, solver.termination_condition = ENDINGS[outcome.stop][1:]
        if found.termination_condition == NewCondition.infeasibleOrUnbounded:
            solver.termination_condition = TerminationCondition.infeasibleOrUnbounded
        solver.time = solver.wallclock_time = found.timing_info.wall_time
        if (nodes := outcome.extra.get("nodes")) is not None:
            tree = solver.statistics.branch_and_bound
            tree.number_of_bounded_subproblems = nodes
            tree.number_of_created_subproblems = nodes + outcome.extra["open_nodes"]
        bound = math.inf if outcome.bound is None else outcome.bound
        problem.name, problem.sense = model.name, maximize if program.sense > 0 else minimize
        problem.lower_bound, problem.upper_bound = (value, program.sense * bound)[:: program.sense]
        problem.number_of_variables = sum(m.size**2 for m in program.matrices) + len(program.bounds)
        problem.number_of_constraints = len(program.rows)
        results.__dict__.update(
            extra_info=Bunch(**outcome.extra, message=outcome.message),
            timing_info=Bunch(**found.timing_info.value()),
        )
        results._smap_id = None
        if outcome.solution is not None:
            if config.load_solutions:
                found.solution_loader.load_vars()
                found.solution_loader.load_import_suffixes()
            _hand_over(model, config, program, outcome, results)
        if timing:
            print(f"{found.timing_info.read_time:10.3f} seconds to read the model")
            print(f"{found.timing_info.wall_time:10.3f} seconds in all")
        return results


def _hand_over(
    model: BlockData,
    config: ConfigDict,
    program: "Program",
    outcome: Outcome,
    results: SolverResults,
) -> None:
    """Put the solution into the results, or into the model's list if it has been loaded."""
    from pyomo_miso.modeling.values import making_no_variables

    assert outcome.solution is not None
    if not config.load_solutions:  # values that are loaded later can only be those of variables
        program.make_variables_for(outcome.solution)
    by_name = config.symbolic_solver_labels
    symbols = SymbolMap()
    symbols.addSymbols(
        (row, row.name if by_name else f"c{k}") for k, row in enumerate(program.constraints)
    )
    solution = Solution()
    is_optimal = outcome.stop is Stop.OPTIMAL
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    solution.gap = (math.inf if outcome.bound is None else outcome.bound) - outcome.value
    for k, (variable, value) in enumerate(program.assignments(outcome.solution)):
        label = variable.name if by_name else f"x{k}"
        symbols.addSymbol(variable, label)
        solution.variable[label] = {"Value": value}
    if not config.load_solutions:
        results.solution.insert(solution)
        results._smap = symbols
    elif hasattr(model, "solutions"):  # where `pyomo solve` looks for the solution
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        with making_no_variables():
            model.solutions.add_solution(solution, id(symbols))
