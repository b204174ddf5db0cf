"""Search a model's first reading, and then those that the route has for what is left open."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_miso.base import clock
from pyomo_miso.base.clock import OutOfTime
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.attempt import Attempt, joined
from pyomo_miso.forms.base import Reading
from pyomo_miso.reading.program import Solution
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.run import Settings
from pyomo_miso.solving import route
from pyomo_miso.solving.certifying import rehearse
from pyomo_miso.solving.hint import with_hint
from pyomo_miso.solving.log import SolverLog
from pyomo_miso.solving.objective_size import objective_size
from pyomo_miso.solving.single_beams import with_single_beams


def best_attempt(
    first: Reading[Any], settings: Settings, start: Solution | None, log: SolverLog
) -> Attempt:
    """Return the join of all attempts at a model. In its point, each `Beamformer` has rank one.

    Args:
        first: The model's first reading.
        settings: The gap, and the limits for all attempts together.
        start: A point to offer as the first incumbent.
        log: It is told of each further search, and of a gap that stays open.
    """
    readings = [first]
    best = _attempt(first, settings, start)
    for retry in route.RETRIES:
        if retry.is_due(first, best):
            best = _retried(best, retry, readings, settings, log)
    if best.result.too_costly:
        best = _infeasible_if_proved(best, settings)
    best = with_single_beams(best)
    for retry in route.RETRIES_WITH_SINGLE_BEAMS:
        if retry.is_due(first, best):
            best = _retried(best, retry, readings, settings, log)
    if best.needs_several_beams and clock.is_over():  # more time may have found better beams
        best = _cut_short(best, Stop.TIME)
    if best.needs_several_beams:
        log.warn(f"T{best.message[1:]}.")
    elif best.result.stop is Stop.LOOSE:
        known = "The optimum lies between the value and the bound"
        if best.solution is None:
            known = "No feasible point was found, and there may be none"
        log.warn(f"T{(best.message or Stop.LOOSE.value)[1:]}. {known}.")
    return best


def _attempt(reading: Reading[Any], settings: Settings, start: Solution | None) -> Attempt:
    settings = replace(
        with_hint(settings, reading),
        measure=lambda point: objective_size(reading.program, reading.solution(point)),
        rehearse=partial(rehearse, reading) if settings.record else None,
    )
    return Attempt.of(reading, reading.solve(settings, start))


def _retried(
    best: Attempt,
    retry: route.Retry,
    readings: list[Reading[Any]],
    settings: Settings,
    log: SolverLog,
) -> Attempt:
    """Return `best` joined with the retry's attempt, whose reading is added to `readings`."""
    try:
        reading = retry.read(readings, certify=settings.record)
        if reading is None:
            return best
        readings.append(reading)
        log.say(retry.says)
        left = replace(
            settings,
            gap=_share_of(settings.gap, retry.gap_share),
            node_limit=settings.node_limit - best.result.nodes,
        )
        further = _attempt(reading, left, best.solution if retry.keeps_point else None)
        if settings.gap.given:  # the result states the gap that the user has asked for
            further = further.with_result(gap=further.result.gap / retry.gap_share)
        return joined(best, further if best.any_rank else with_single_beams(further))
    except OutOfTime:
        return _cut_short(best, Stop.TIME)
    except KeyboardInterrupt:
        return _cut_short(best, Stop.INTERRUPTED)


def _share_of(gap: Gap, share: float) -> Gap:
    return Gap(gap.absolute and share * gap.absolute, gap.relative and share * gap.relative)


def _cut_short(best: Attempt, stop: Stop) -> Attempt:
    """Return the best attempt so far, for a solve whose further search this has prevented."""
    result = replace(best.result, stop=stop, too_costly=False)
    if best.has_infeasible_point():
        return Attempt(best.reading, replace(result, value=-math.inf, point=None), None)
    return Attempt(best.reading, result, best.solution)


def _infeasible_if_proved(best: Attempt, settings: Settings) -> Attempt:
    """Return an attempt that has found no point up to a high cost, as infeasible if that holds.

    It keeps its own bound and record, as the form that proves the rest has no certificate.
    """
    program = best.reading.program
    reached = f"no feasible point is better than {program.sense * best.result.bound:.3g}"
    try:
        reading = route.to_prove_infeasible(program)
        if reading is None:
            return replace(best, message=reached)
        proof = _attempt(reading, replace(settings, record=False, rules=()), None)
    except OutOfTime:
        return _cut_short(best, Stop.TIME)
    except KeyboardInterrupt:
        return _cut_short(best, Stop.INTERRUPTED)
    if proof.result.stop in (Stop.TIME, Stop.INTERRUPTED):
        return _cut_short(best, proof.result.stop)
    if proof.result.stop is not Stop.INFEASIBLE:
        return replace(best, message=reached)
    if settings.record:
        settings.warn(f"The model is infeasible, but the certificate proves only that {reached}.")
    return best.with_result(stop=Stop.INFEASIBLE, nodes=best.result.nodes + proof.result.nodes)
