"""Make each `Beamformer` one beam, after a search that took it for a covariance of any rank."""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.attempt import Attempt
from pyomo_miso.reading.excess import with_excess_moved
from pyomo_miso.reading.judge import several_beams
from pyomo_miso.reading.program import Solution


def with_single_beams(attempt: Attempt) -> Attempt:
    """Return the attempt with rank one for each `Beamformer`. That may open its gap again."""
    attempt = replace(attempt, any_rank=False)
    if attempt.solution and several_beams(attempt.solution):
        with clock.never_overdue(), np.errstate(all="ignore"):
            attempt = _with_excess_moved(attempt, attempt.solution)
    names = several_beams(attempt.solution) if attempt.solution else []
    if not names:
        return attempt
    reading = attempt.reading
    result = attempt.result
    is_interrupted = result.stop is Stop.INTERRUPTED
    with clock.never_overdue(), clock.last_call(is_interrupted), np.errstate(all="ignore"):
        value, point = reading.single_beams(result.point, result.bound - result.gap)
    point = point if value > -math.inf else None
    result = replace(result, value=value, point=point, bound=max(result.bound, value))
    attempt = replace(attempt, result=result, solution=point and reading.solution(point))
    if result.stop is not Stop.OPTIMAL or result.bound - value <= result.gap:
        return attempt
    found = "the best single beams that were found fall short of it"
    if result.point is None:
        found = "no single beams were found that meet the constraints"
    message = (
        f"the gap stays open: the bound is that of covariances of any rank, where '{names[0]}' "
        f"takes several beams, and {found}"
    )
    stalled = attempt.with_result(stop=Stop.STALLED)
    return replace(stalled, message=message, needs_several_beams=True)


def _with_excess_moved(attempt: Attempt, solution: Solution) -> Attempt:
    """Return the attempt with single beams for its users, if a radar can take the rest."""
    reading = attempt.reading
    moved = with_excess_moved(reading.program, solution)
    if moved is None:
        return attempt
    point = reading.point(moved)
    value = reading.value(point)
    if value == -math.inf:
        return attempt
    result = attempt.result.with_point(attempt.result.value if value is None else value, point)
    return replace(attempt, result=result, solution=reading.solution(result.point))
