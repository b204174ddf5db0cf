"""Judge a solver's point on the user's whole model, before anything is reported of it."""

import math
from typing import Any

from pyomo_miso.base.endings import Stop
from pyomo_miso.base.rank import strongest
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.forms.base import Reading
from pyomo_miso.modeling.components import DROPPED_POWER
from pyomo_miso.reading.excess import with_excess_moved
from pyomo_miso.reading.judge import judge, over_their_streams, principal_beams
from pyomo_miso.reading.program import Solution
from pyomo_miso.reading.symbols import MatrixRate
from pyomo_miso.solving.log import SolverLog
from pyomo_miso.solving.outcome import Outcome

_UNNOTICED = 0.005
"""The part of the gap by which rounding may make a point worth less than is reported."""
_SILENT = 1e-12
"""A covariance with this part of the strongest amplitude is switched off, and has no rank."""


def judged(reading: Reading[Any], outcome: Outcome, log: SolverLog) -> Outcome:
    """Return the outcome with only what the model itself confirms, and the covariances' ranks."""
    solution = outcome.solution
    if solution is None:
        return outcome
    value, violations, size = judge(reading.program, solution)
    if violations:
        broken = ", ".join(f"'{name}' by {by:.3g}" for name, by in list(violations.items())[:3])
        return _without_point(reading, solution, outcome, f"breaks {broken}", log)
    if outcome.value > -math.inf and not math.isfinite(value):
        fault = f"gives '{reading.program.objective_name}' no value"
        return _without_point(reading, solution, outcome, fault, log)
    gap = outcome.extra.get("gap", 0.0)
    # What a relaxation adds to a point's worth is never reported, however little it is.
    overrated = value < outcome.value and not reading.rewritten.exact
    if overrated or not confirms(value, outcome.value, gap):
        outcome = _with_lower_value(reading, solution, outcome, value, log)
    elif outcome.bound is not None and value > outcome.bound + TOLERANCE * size + gap:
        message = "the point found beats the bound on the model itself, so no bound is given"
        log.warn(f"{message.capitalize()}. Please report this model.")
        outcome = outcome._replace(stop=Stop.STALLED, message=message, bound=math.inf)
    elif value > outcome.value + TOLERANCE * size:  # a stand-in has stayed under its best
        outcome = outcome._replace(
            value=min(value, math.inf if outcome.bound is None else outcome.bound)
        )
    solution = principal_beams(solution)  # as it was judged
    ranks = {}
    if not reading.program.all_of(MatrixRate):  # such receivers take several streams
        solution = with_excess_moved(reading.program, solution) or solution
        ranks = _high_ranks(solution, log)
    return outcome._replace(solution=solution, extra=outcome.extra | {"high_ranks": ranks})


def confirms(value: float, claimed: float, gap: float) -> bool:
    """Return whether a point's value on the model is the claimed one, as far as rounding tells."""
    return value >= claimed - TOLERANCE * abs(value) - _UNNOTICED * gap


def _without_point(
    reading: Reading[Any], solution: Solution, outcome: Outcome, fault: str, log: SolverLog
) -> Outcome:
    cause = reading.rewritten.looseness(solution)
    for matrix in over_their_streams(solution, TOLERANCE):
        cause = cause or f"the search has given '{matrix.name}' more beams than it has streams"
    message = f"through rounding, the best point found {fault}, so none is returned"
    if cause:
        message = f"no point is returned: {cause}, so that point {fault}"
    log.warn(message)
    return outcome._replace(stop=Stop.STALLED, message=message, value=-math.inf, solution=None)


def _with_lower_value(
    reading: Reading[Any], solution: Solution, outcome: Outcome, value: float, log: SolverLog
) -> Outcome:
    """The point is worth less than the search took it for, as happens near 0 / 0 too."""
    outcome = outcome._replace(value=value)
    closed = outcome.bound is None or outcome.bound - value <= outcome.extra["gap"]
    if outcome.stop is not Stop.OPTIMAL or closed:
        return outcome
    cause = reading.rewritten.looseness(solution)
    cause = cause or "rounding lowers the worth of the best point found"
    message = f"the gap stays open, because {cause}"
    log.warn(message)
    return outcome._replace(stop=Stop.STALLED, message=message)


def _high_ranks(solution: Solution, log: SolverLog) -> dict[str, int]:
    """Return the ranks of the covariances that are more than one beam, and warn of them."""
    ranks = {}
    loudest = max((abs(factor).max(initial=0.0) for factor in solution.factors.values()), default=0)
    for matrix, factor in solution.factors.items():
        if not matrix.streams and factor.shape[1] > 1 and abs(factor).max() > _SILENT * loudest:
            rank = strongest(factor, DROPPED_POWER / factor.shape[1]).shape[1]
            if rank > 1:
                ranks[matrix.name] = rank
    if ranks:
        listed = ", ".join(f"{name} has rank {rank}" for name, rank in list(ranks.items())[:5])
        log.warn(
            f"In the solution {listed}. One beamformer() for each does not reach its value; use "
            "matrix(). The bound also holds for beamformers."
        )
    return ranks
