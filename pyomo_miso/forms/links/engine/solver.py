"""Solve a link problem by the quickest method that applies to it."""

import math
from dataclasses import replace
from functools import partial

from pyomo_miso.backends.registry import NATIVE
from pyomo_miso.base import clock
from pyomo_miso.base.endings import Stop
from pyomo_miso.certificate.misocheck.tree import LAGRANGIAN, TANGENTS
from pyomo_miso.forms.links.engine.capacity.results import (
    recorded_under_capacity,
    time_for_capacity,
)
from pyomo_miso.forms.links.engine.carriers import worth_splitting
from pyomo_miso.forms.links.engine.conic import ConicBounding
from pyomo_miso.forms.links.engine.heuristics import Heuristics
from pyomo_miso.forms.links.engine.local import lowest_rank, without_useless_signals
from pyomo_miso.forms.links.engine.log_convex import LogConvex, is_log_convex
from pyomo_miso.forms.links.engine.nodes import LinkNodes, MakeBounding
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.engine.rivals import rival_points
from pyomo_miso.forms.links.engine.searches import search_carriers, search_whole
from pyomo_miso.forms.links.engine.unreachable import floors_unreachable
from pyomo_miso.search.gaps import INSIDE
from pyomo_miso.search.recording import with_room_for_the_checker
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings

NEWTON_STEPS = 100
"""The native backend's default for `max_iters`."""
_LARGEST_CLIMB = 300
"""With more links, one Newton system over all carriers is too large."""
_RIVAL_SECONDS = 6e-4
"""Zero forcing and WMMSE are given this long for each beam, before the time limit if need be."""
_RIVAL_GRACE = 0.35
"""They may go on for this long after it, which is enough for a small problem."""
_LONGEST_RIVALS = 3.0


def solve_links(
    prepared: Prepared, settings: Settings, resources: Resources, start: Point | None
) -> Result[Point]:
    """Return the result of a search that is offered `start`, with a `Record` if that is wanted."""
    conic_bounding: MakeBounding = partial(ConicBounding, resources=resources)
    bounding = conic_bounding
    problem = prepared.reduced
    is_uplink = bool(problem.uplink.size)  # of the bounds here, only its own knows its interference
    if settings.backend == NATIVE and not is_uplink:
        from pyomo_miso.forms.links.engine.native.bounding import NativeBounding, load_kernel

        load_kernel(settings.warn)
        iterations = settings.backend_options.get("max_iters", NEWTON_STEPS)
        bounding = partial(NativeBounding, resources=resources, iterations=iterations)
    result = None
    may_be_tangents = settings.node_limit and not (prepared.ranges.empty or is_uplink)
    if prepared.assumed_values[0] > -math.inf and not prepared.signed_ratio:
        result = _by_unreachable_floors(prepared)
    elif may_be_tangents and settings.bound != "uplink" and is_log_convex(problem):
        result, start = _by_tangents(prepared, settings, start)
    if result is None:
        kept = time_for_capacity(prepared.problem, prepared.ranges)
        with clock.ending_in(clock.left() - kept):
            with clock.ending_in(clock.left() - _time_for_rivals(prepared)):
                whole, result = _by_search(
                    prepared, settings, resources, bounding, conic_bounding, start
                )
            result = _finished(whole, result)
        result = recorded_under_capacity(prepared, settings, kept, result)
    return with_room_for_the_checker(result) if settings.record else replace(result, record=None)


def _by_unreachable_floors(prepared: Prepared) -> Result[Point] | None:
    """Without a budget, no search over finite ranges could prove the problem infeasible."""
    proof = floors_unreachable(prepared.reduced)
    if proof is None:
        return None
    record = Record.of_root(prepared, proof, LAGRANGIAN)
    return Result(Stop.INFEASIBLE, -math.inf, -math.inf, None, gap=0.0, nodes=1, record=record)


def _by_tangents(
    prepared: Prepared, settings: Settings, start: Point | None
) -> tuple[Result[Point] | None, Point | None]:
    """Return the result if the bound of log_convex.py closes the gap, and the best point."""
    problem = prepared.reduced
    convex = LogConvex(problem, prepared.ranges)
    heuristics = Heuristics(problem, prepared.ranges)
    with clock.last_call():
        powers = convex.optimum()
    heuristics.offer(convex.point(powers))
    if start:
        heuristics.offer(start)
    value, point = heuristics.incumbent.best
    if point is None:
        return None, start
    gap = settings.gap.aim(value)
    cutoff = value + INSIDE * gap / 10
    bound, proof = convex.bound(powers, prepared.above(cutoff))
    bound = max(bound, cutoff)
    if not bound <= value + INSIDE * gap:
        return None, point
    record = Record.of_root(prepared, proof, TANGENTS)
    return Result(Stop.OPTIMAL, value, bound, point, gap, nodes=1, record=record), point


def _by_search(
    prepared: Prepared,
    settings: Settings,
    resources: Resources,
    bounding: MakeBounding,
    conic_bounding: MakeBounding,
    start: Point | None,
) -> tuple[LinkNodes, Result[Point]]:
    """Search above each assumed value in turn, until a search finds that the assumption holds.

    `bounding` is that of the chosen backend. The conic one copes with any number of links.
    The result comes after the node solver of that last search.
    """
    problem = prepared.reduced
    by_carrier = settings.node_limit > problem.links and worth_splitting(problem, prepared.ranges)
    by_carrier &= not problem.uplink.size
    too_large = by_carrier and problem.links > _LARGEST_CLIMB
    assumed_values = list(prepared.assumed_values)
    nodes = 0
    while True:
        assumed = assumed_values.pop(0)
        ranges = prepared.above(assumed)
        whole = LinkNodes(problem, ranges, conic_bounding if too_large else bounding)
        if start and not ranges.empty:
            whole.heuristics.offer(start)
        remaining = replace(settings, node_limit=settings.node_limit - nodes)
        if by_carrier:
            result = search_carriers(prepared, whole, bounding, remaining, assumed)
        else:
            result = search_whole(prepared, whole, remaining, resources, assumed)
        nodes += result.nodes
        assumption_failed = result.stop is Stop.STALLED and result.value < assumed == result.bound
        if prepared.signed_ratio or not assumption_failed:
            break
        start = result.point
        if start:  # the optimum is now known to be worth at least this point
            assumed_values = [result.value - 1e-6 * abs(result.value)]
        elif not assumed_values:
            result = replace(result, too_costly=True)
            break
    return whole, replace(result, nodes=nodes)


def _time_for_rivals(prepared: Prepared) -> float:
    """Return how long before the time limit a search ends. A small problem needs only the grace."""
    needed = _RIVAL_SECONDS * len(prepared.reduced.beams) - _RIVAL_GRACE / 2
    return max(min(needed, clock.left() / 3), 0.0)


def _finished(whole: LinkNodes, result: Result[Point]) -> Result[Point]:
    """Return a search's result after the short steps that follow it, even after Ctrl-C."""
    try:
        with clock.ending_in(0.0 if result.stop is Stop.INTERRUPTED else math.inf):
            is_open = result.stop not in (Stop.OPTIMAL, Stop.INFEASIBLE)
            if is_open and not (whole.ranges.empty or whole.problem.uplink.size):
                result = _with_rivals(whole, result)
            return _tidied(whole, result)
    except KeyboardInterrupt:
        return replace(result, stop=Stop.INTERRUPTED)


def _with_rivals(whole: LinkNodes, result: Result[Point]) -> Result[Point]:
    """Give a search that has stopped early the best of its own point and the usual heuristics'."""
    seconds = max(clock.left() + _RIVAL_GRACE, _RIVAL_GRACE / 2)
    heuristics = whole.heuristics
    with clock.allowing(min(seconds, _LONGEST_RIVALS)):
        improved = [heuristics.offer(p) for p in rival_points(whole.problem, whole.ranges)]
        is_small = whole.problem.links <= _LARGEST_CLIMB
        if any(improved) and is_small and heuristics.incumbent.point:
            heuristics.polish(heuristics.incumbent.point)
    value, point = heuristics.incumbent.best
    return result.with_point(value, point) if point else result


def _tidied(whole: LinkNodes, result: Result[Point]) -> Result[Point]:
    """Give the point the fewest beams, and no signals that are worthless."""
    problem = whole.problem
    scales = whole.heuristics.ranges
    with clock.last_call():
        if result.point and problem.rank > 1:
            result = result.with_point(*lowest_rank(problem, scales, result.point))
        if result.point and problem.nonconcave.any():
            result = result.with_point(*without_useless_signals(problem, scales, result.point))
    return result
