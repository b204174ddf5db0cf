"""What a solver found, and how each ending is named in Pyomo's two interfaces."""

from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.contrib.solver.common.results import TerminationCondition as New
from pyomo.opt import SolverStatus as Status
from pyomo.opt import TerminationCondition as Old

from pyomo_miso.base.endings import Halt, Stop

if TYPE_CHECKING:
    from pyomo_miso.reading.program import Solution


class Outcome(NamedTuple):
    """In the sense of the Program: maximised."""

    stop: Stop | Halt
    message: str
    value: float
    bound: float | None
    solution: "Solution | None"
    extra: dict[str, Any]  # for `extra_info`


class Ending(NamedTuple):
    condition: Any
    legacy_status: Any
    legacy_condition: Any


_TIME = Ending(New.maxTimeLimit, Status.aborted, Old.maxTimeLimit)
_COUNT = Ending(New.iterationLimit, Status.aborted, Old.maxIterations)
_INTERRUPTED = Ending(New.interrupted, Status.aborted, Old.userInterrupt)
_OTHER = Ending(New.unknown, Status.warning, Old.other)
ENDINGS: dict[Stop | Halt, Ending] = {
    Stop.OPTIMAL: Ending(New.convergenceCriteriaSatisfied, Status.ok, Old.optimal),
    Stop.INFEASIBLE: Ending(New.provenInfeasible, Status.warning, Old.infeasible),
    Stop.UNBOUNDED: Ending(New.unbounded, Status.warning, Old.unbounded),
    Stop.TIME: _TIME,
    Stop.NODES: _COUNT,
    Stop.MEMORY: Ending(New.interrupted, Status.aborted, Old.resourceInterrupt),
    Stop.INTERRUPTED: _INTERRUPTED,
    Stop.CALLBACK: _INTERRUPTED,
    Stop.STALLED: _OTHER,
    Stop.LOOSE: _OTHER,
    Halt.CONVERGED: Ending(New.convergenceCriteriaSatisfied, Status.ok, Old.locallyOptimal),
    Halt.ITERATIONS: _COUNT,
    Halt.TIME: _TIME,
    Halt.INTERRUPTED: _INTERRUPTED,
    Halt.STALLED: Ending(New.minStepLength, Status.warning, Old.minStepLength),
    Halt.FAILED: _OTHER,
    Halt.NO_START: Ending(New.unknown, Status.warning, Old.noSolution),
}
