"""Search a model that has been read, and search again where the first reading was too loose."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.clock import OutOfTime, working_until
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.designed.form import DesignedModel
from pyomo_miso.forms.general.form import general
from pyomo_miso.forms.links.form import LinkModel
from pyomo_miso.forms.semidefinite.form import SemidefiniteModel
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.excess import with_excess_moved
from pyomo_miso.reading.judge import judge, several_beams
from pyomo_miso.reading.matrix_sizes import fits_slack_matrices
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import InverseTrace
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.solving.certifying import rehearse
from pyomo_miso.solving.engines import solve
from pyomo_miso.solving.log import Log
from pyomo_miso.solving.objective_size import objective_size
from pyomo_miso.solving.route import (
    Model,
    designed_reading,
    has_few_switches,
    is_shrunk,
    link_reading,
    semidefinite_reading,
)
from pyomo_miso.solving.writer import Certifiable


class Attempt(NamedTuple):
    """What the search of one reading has given."""

    model: Model
    result: Result[Any]
    message: str = ""  # if there is more to say than why it stopped
    lacks_single_beams: bool = False

    def solution(self) -> Solution | None:
        """Return the result's point as one of the model."""
        return None if self.result.point is None else self.model.solution(self.result.point)


def best_attempt(model: Model, settings: Settings, start: Solution | None, log: Log) -> Attempt:
    """Return the attempt with the lowest bound. In its point, each `Beamformer` has rank one.

    Args:
        model: The first reading of the user's model.
        settings: The gap, and the limits for all attempts together.
        start: A point to offer as the first incumbent.
        log: It is told of a second search, and of a gap that single beams leave open.
    """
    attempt = _attempt(model, settings, start)
    try:
        if isinstance(model, DesignedModel):
            attempt = _with_link_form_too(attempt, settings, log)
        elif attempt.result.stop is Stop.STALLED and not settings.record:
            attempt = _in_another_form(attempt, settings, log)
        if attempt.result.too_costly:
            attempt = _try_to_prove_infeasible(attempt, settings)
        elif _is_too_loose(attempt):
            attempt = _careful_attempt(attempt, settings, log)
    except OutOfTime:  # in a second reading
        attempt = attempt._replace(result=replace(attempt.result, stop=Stop.TIME))
    attempt = _with_single_beams(attempt, settings)
    with suppress(OutOfTime):
        if attempt.lacks_single_beams:
            attempt = _with_phases_branched(attempt, settings, log)
        if _is_hurt_by_shrinking(attempt):
            attempt = _unshrunk_attempt(attempt, settings, log)
    if attempt.lacks_single_beams:
        log.warn(f"T{attempt.message[1:]}.")
    elif attempt.result.stop is Stop.LOOSE:
        log.warn(f"T{Stop.LOOSE.value[1:]}. The optimum lies between the value and the bound.")
    return attempt


def _attempt(model: Model, settings: Settings, start: Solution | None) -> Attempt:
    settings = replace(
        settings, measure=lambda at: objective_size(model.program, model.solution(at))
    )
    if settings.record and isinstance(model, Certifiable):
        settings = replace(settings, rehearse=partial(rehearse, model))
    point: Any = start and model.point(start)
    if not point and isinstance(model, LinkModel) and model.program.all_of(InverseTrace):
        point = model.even_point()  # single beams would give the inverse no value
    return Attempt(model, solve(model.numerical, settings, point))


def _nodes_left(settings: Settings, first: Attempt) -> Settings:
    """Return the settings of a second search, which has what the first left of the node limit."""
    return replace(settings, node_limit=settings.node_limit - first.result.nodes)


def _better_of(first: Attempt, second: Attempt, second_gains: bool) -> Attempt:
    """Return the second attempt if it has closed or gains, and else the first, with all nodes."""
    is_closed = second.result.stop in (Stop.OPTIMAL, Stop.INFEASIBLE)
    better = second if is_closed or second_gains else first
    nodes = first.result.nodes + second.result.nodes
    return better._replace(result=replace(better.result, nodes=nodes))


def _link_or_general(program: Program, careful: bool, settings: Settings) -> Model | None:
    """Return a program in the link form, or else in the general one if no certificate is wanted."""
    model: Model | None = link_reading(program, careful)
    if model is None and not settings.record:
        with suppress(ModelError):
            model = general(program)
    return model


def _in_another_form(first: Attempt, settings: Settings, log: Log) -> Attempt:
    """Search a convex model with matrix functions again, in or out of the semidefinite form.

    That form needs room in each inequality, and the others need well-scaled matrices.
    """
    program = first.model.program
    with working_until(settings.deadline):
        if isinstance(first.model, SemidefiniteModel):
            other = _link_or_general(program, careful=False, settings=settings)
        else:
            other = semidefinite_reading(program)
    if other is None:
        return first
    log.say("The gap stays open, so the model is searched in another form")
    second = _attempt(other, _nodes_left(settings, first), first.solution())
    is_tighter = second.result.point is not None and second.result.bound <= first.result.bound
    return _better_of(first, second, is_tighter)


def _with_link_form_too(first: Attempt, settings: Settings, log: Log) -> Attempt:
    """Search an antenna selection again in the link form, which is slower but always converges."""
    stop = first.result.stop
    is_small = isinstance(first.model, DesignedModel) and has_few_switches(first.model)
    is_overrated = first.result.point is not None and not _has_feasible_point(first)
    is_open = stop is Stop.STALLED or (stop is Stop.LOOSE and is_small)
    if not (is_open or (is_overrated and stop in (Stop.OPTIMAL, Stop.LOOSE))):
        # At a limit, a point that breaks a dropped limit on an antenna is simply no point.
        bare = first._replace(result=replace(first.result, value=-math.inf, point=None))
        return bare if is_overrated else first
    with working_until(settings.deadline):
        links = link_reading(first.model.program, careful=False)
    if links is None:
        return first
    log.say("The gap stays open, so the model is searched again in the link form")
    start = first.solution() if _has_feasible_point(first) else None
    second = _attempt(links, _nodes_left(settings, first), start)
    return _with_tighter_bound(first, second) if start else _better_of(first, second, True)


def _with_phases_branched(first: Attempt, settings: Settings, log: Log) -> Attempt:
    """Search a multicast model again in the designed form, in which each stream is one beam."""
    with working_until(settings.deadline):
        single = designed_reading(first.model.program)
    if single is None or single.caps:
        return first
    log.say("Single beams fall short of the covariances, so the search branches on their phases")
    second = _attempt(single, _nodes_left(settings, first), first.solution())
    return _with_tighter_bound(first, second)


def _with_tighter_bound(first: Attempt, second: Attempt) -> Attempt:
    """Return the tighter bound, with the point of a second attempt that began at the first's."""
    if second.result.bound <= first.result.bound or second.result.stop is Stop.OPTIMAL:
        return _better_of(first, second, second_gains=True)
    nodes = first.result.nodes + second.result.nodes
    kept = replace(first.result, stop=second.result.stop, nodes=nodes)
    solution = second.solution()
    if solution and second.result.value > kept.value:
        kept = replace(kept, value=second.result.value, point=first.model.point(solution))
    return Attempt(first.model, kept)


def _try_to_prove_infeasible(first: Attempt, settings: Settings) -> Attempt:
    """Return the first attempt, as infeasible if the general form can prove that.

    The link form has found no point up to a high cost, but it cannot rule out every cost.
    """
    program = first.model.program
    reached = f"no feasible point is better than {program.sense * first.result.bound:.3g}"
    try:
        with working_until(settings.deadline):
            reading = general(program)
        second = _attempt(reading, replace(settings, record=False, rules=()), None)
    except ModelError:
        return first._replace(message=reached)
    if second.result.stop is not Stop.INFEASIBLE:
        return first._replace(message=reached)
    if settings.record:
        settings.warn(f"The model is infeasible, but the certificate proves only that {reached}.")
    nodes = first.result.nodes + second.result.nodes
    return first._replace(result=replace(first.result, stop=Stop.INFEASIBLE, nodes=nodes))


def _is_too_loose(attempt: Attempt) -> bool:
    """Whether the search has ended by itself, yet a relaxation keeps the model's own gap open."""
    model, result = attempt.model, attempt.result
    if not (isinstance(model, LinkModel) and model.refinable):
        return False
    if result.stop is not Stop.OPTIMAL:
        return result.stop is Stop.STALLED and model.prepared.signed_ratio
    return not _is_confirmed(attempt, any_rank=True)


def _is_confirmed(attempt: Attempt, any_rank: bool) -> bool:
    """Whether the point of a closed search is feasible in the model, and within the gap there."""
    solution = attempt.solution()
    assert solution
    value, violations, _ = judge(attempt.model.program, solution, any_rank=any_rank)
    return not violations and attempt.result.bound - value <= attempt.result.gap


def _is_hurt_by_shrinking(attempt: Attempt) -> bool:
    """Whether a shrunk model that could also be solved whole has ended with an open gap.

    A `Beamformer` cannot spread its spare power, for one thing.
    """
    model, stop = attempt.model, attempt.result.stop
    if not (is_shrunk(model) and fits_slack_matrices(model.program)):
        return False
    return stop is Stop.STALLED or (stop is Stop.OPTIMAL and not _is_confirmed(attempt, False))


def _unshrunk_attempt(first: Attempt, settings: Settings, log: Log) -> Attempt:
    """Search the model at its full size. That attempt wins if it closes, or has the only point."""
    with working_until(settings.deadline):
        whole = link_reading(first.model.program, careful=False, shrink=False)
    if whole is None:
        return first
    log.say("The gap stays open, so the model is searched again without shrinking it")
    second = _with_single_beams(_attempt(whole, _nodes_left(settings, first), None), settings)
    has_only_point = second.result.point is not None and not _has_feasible_point(first)
    return _better_of(first, second, has_only_point)


def _has_feasible_point(attempt: Attempt) -> bool:
    solution = attempt.solution()
    return solution is not None and not judge(attempt.model.program, solution).violations


def _careful_attempt(first: Attempt, settings: Settings, log: Log) -> Attempt:
    """Read the model carefully and search again. Return whichever attempt has the better bound."""
    program = first.model.program
    with working_until(settings.deadline):
        careful = _link_or_general(program, careful=True, settings=settings)
    if careful is None:
        stalled = first.result.stop is Stop.STALLED
        reason = "the gap stays open, because the search counts a negative ratio as zero"
        return first._replace(message=reason) if stalled else first
    log.say("A relaxation keeps the gap open, so the model is read carefully and searched again")
    # Half of a given gap is left for the error of the tables.
    given = settings.gap.absolute, settings.gap.relative
    halves = [None if gap is None else gap / 2 for gap in given]
    left = replace(_nodes_left(settings, first), gap=Gap(*halves))
    second = _attempt(careful, left, first.solution())
    result = second.result
    nodes = first.result.nodes + result.nodes
    if result.stop is Stop.OPTIMAL or result.bound <= first.result.bound:
        gap = 2 * result.gap if settings.gap.given else result.gap  # as the user has asked for it
        return second._replace(result=replace(result, nodes=nodes, gap=gap))
    # The first bound stands. It gets the second search's point, which the model confirms.
    solution = second.solution()
    kept = replace(first.result, stop=result.stop, nodes=nodes)
    if solution:
        kept = replace(kept, point=first.model.point(solution))
    return first._replace(result=kept)


def _with_excess_moved(attempt: Attempt, solution: Solution) -> Attempt:
    """Return the attempt with single beams for its users, if a radar can take the rest."""
    model, result = attempt.model, attempt.result
    moved = with_excess_moved(model.program, solution)
    if moved is None:
        return attempt
    point: Any = model.point(moved)
    value = model.prepared.reduced.value(point) if isinstance(model, LinkModel) else result.value
    return (
        attempt._replace(result=result.with_point(value, point)) if value > -math.inf else attempt
    )


def _with_single_beams(attempt: Attempt, settings: Settings) -> Attempt:
    """Return the attempt with rank one for each `Beamformer`, which was searched at any rank."""
    if not any(matrix.is_beamformer for matrix in attempt.model.program.matrices):
        return attempt
    solution = attempt.solution()
    if solution and several_beams(solution):
        with np.errstate(all="ignore"):
            attempt = _with_excess_moved(attempt, solution)
        solution = attempt.solution()
    names = several_beams(solution) if solution else []
    result = attempt.result
    if not names or result.point is None:
        return attempt
    deadline = settings.last_call(result.stop)
    with np.errstate(all="ignore"):
        value, point = attempt.model.single_beams(result.point, result.bound - result.gap, deadline)
    result = replace(result, value=value, point=point if value > -math.inf else None)
    result = replace(result, bound=max(result.bound, value))
    if result.stop is not Stop.OPTIMAL or result.bound - value <= result.gap:
        return attempt._replace(result=result)
    found = "the best single beams that were found fall short of it"
    if result.point is None:
        found = "no single beams were found that meet the constraints"
    message = (
        f"the gap stays open: the bound is that of covariances of any rank, where '{names[0]}' "
        f"takes several beams, and {found}"
    )
    stalled = replace(result, stop=Stop.STALLED)
    return Attempt(attempt.model, stalled, message, lacks_single_beams=True)
