"""Search a problem of either form. Nothing here knows Pyomo."""

import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from pyomo_miso.backends.interrupts import hearing_ctrl_c
from pyomo_miso.backends.registry import NATIVE, Guarded, make_backend
from pyomo_miso.certificate.misocheck.tree import LAGRANGIAN, TANGENTS
from pyomo_miso.endings import Stop
from pyomo_miso.errors import InputError, require
from pyomo_miso.general import problem as general
from pyomo_miso.general.feasible import fewer_beams, restore
from pyomo_miso.general.nodes import GeneralNodes
from pyomo_miso.general.structure import Structure
from pyomo_miso.links import problem as links
from pyomo_miso.links.carriers import CarrierNodes, Maker, worth_splitting
from pyomo_miso.links.local import lowest_rank
from pyomo_miso.links.log_convex import LogConvex, is_log_convex
from pyomo_miso.links.nodes import LinkNodes
from pyomo_miso.links.prepared import Prepared
from pyomo_miso.links.unreachable import floors_unreachable
from pyomo_miso.proofs.record import Record
from pyomo_miso.search.conic_nodes import Resources
from pyomo_miso.search.gaps import INSIDE, Gap
from pyomo_miso.search.nodes import NodeSolver
from pyomo_miso.search.tree import Limits, Tree
from pyomo_miso.threads import one_blas_thread

NEWTON_STEPS = 100
"""The native backend's default for `max_iters`."""
_LARGEST_NATIVE_CLIMB = 300
"""With more links, one Newton system over all carriers is too large."""
_GRACE = 0.1
"""Seconds that a short local step may take past the deadline."""
P = TypeVar("P", links.Point, general.Point)


@dataclass(frozen=True)
class Settings:
    gap: Gap = Gap()
    deadline: float = math.inf  # on the clock of time.perf_counter; compiling moves it
    node_limit: float = math.inf
    memory_limit: float = math.inf  # bytes
    backend: str = "scs"
    backend_options: Mapping[str, Any] = field(default_factory=dict)
    threads: int = 1
    tighten: bool = True  # for the general form: add chords and envelopes to the monotone bound
    record: bool = False  # for the link form: keep what a certificate needs
    watch: Callable[[Tree], None] | None = None
    warn: Callable[[str], None] = lambda message: None


@dataclass(frozen=True)
class Result(Generic[P]):
    """The problem is maximised: value <= optimum <= bound."""

    stop: Stop
    value: float
    bound: float
    point: P | None
    gap: float  # the one that the search ended under, in the objective's unit
    nodes: int
    open_nodes: int
    notes: list[str]
    beyond_floors: bool = False  # no point has a cost under the highest that was assumed
    record: Record | None = None  # if the settings ask for one


def solve(problem: Prepared | Structure, settings: Settings, start: P | None = None) -> Result[P]:
    """`start` is offered as an incumbent."""
    native, threads = settings.backend == NATIVE, settings.threads
    backend = (
        make_backend("scs") if native else make_backend(settings.backend, settings.backend_options)
    )
    iterations = _newton_steps(settings.backend_options) if native else 0
    with (
        hearing_ctrl_c(),
        ThreadPoolExecutor(threads) as pool,
        one_blas_thread(),
        np.errstate(all="ignore"),
    ):
        resources = Resources(
            Guarded(backend), threads, pool if threads > 1 else None, settings.warn
        )
        result: Result[Any]
        if isinstance(problem, Structure):
            result = _solve_general(problem, settings, resources, start)  # type: ignore[arg-type]
        else:
            make = (
                _native(resources, iterations)
                if native
                else partial(LinkNodes, resources=resources)
            )
            result = _solve_links(problem, settings, resources, make, start)  # type: ignore[arg-type]
    result.notes.extend(f"{count} {event}" for event, count in resources.counts.items())
    if resources.backend.complaint:
        result.notes.append(
            f"The backend failed on some nodes; last with {resources.backend.complaint}"
        )
    return result  # type: ignore[return-value]


def _newton_steps(options: Mapping[str, Any]) -> int:
    require("numba", "native", "backend='native'")
    iterations = options.get("max_iters", NEWTON_STEPS)
    if options.keys() - {"max_iters"} or not isinstance(iterations, int):
        raise InputError(f"native takes only an integer max_iters, not {options}.")
    return iterations


def _native(resources: Resources, iterations: int) -> Maker:
    from pyomo_miso.links.native.nodes import NativeNodes

    return partial(NativeNodes, resources=resources, iterations=iterations)


def _search(
    solver: NodeSolver[P], settings: Settings, resources: Resources, floor: float = -math.inf
) -> tuple[Tree, Result[P]]:
    limits = Limits(
        gap=settings.gap,
        deadline=settings.deadline + sum(resources.pauses),
        nodes=settings.node_limit,
        memory=settings.memory_limit,
        floor=floor,
    )
    tree = Tree(solver, limits, settings.watch, [] if settings.record else None)
    stop = tree.run()
    closed = stop is Stop.OPTIMAL and tree.bound - tree.value > tree.gap
    return tree, Result(
        stop=stop,
        value=tree.value,
        bound=tree.bound,
        point=solver.incumbent.point,
        gap=tree.tolerated_gap if closed else tree.gap,
        nodes=tree.nodes,
        open_nodes=tree.open.count,
        notes=[],
    )


def _with_point(result: Result[P], value: float, point: P) -> Result[P]:
    """Take a point of lower rank, unless the little that it loses would open the gap."""
    if result.stop is Stop.OPTIMAL and result.bound - value > result.gap:
        return result
    return replace(result, value=value, point=point, bound=max(result.bound, value))


def _solve_general(
    structure: Structure, settings: Settings, resources: Resources, start: general.Point | None
) -> Result[general.Point]:
    solver = GeneralNodes(structure, resources, settings.tighten)
    if start and not structure.ranges.empty:
        solver.offer(restore(structure, start))
    result = _search(solver, settings, resources)[1]
    return _with_point(result, *fewer_beams(structure, result.point)) if result.point else result


def _solve_links(
    prepared: Prepared,
    settings: Settings,
    resources: Resources,
    make: Maker,
    start: links.Point | None,
) -> Result[links.Point]:
    problem, floors, earlier = prepared.reduced, list(prepared.floors), 0
    split = settings.node_limit > problem.links and worth_splitting(problem, prepared.ranges)
    if len(floors) > 1 and (proof := floors_unreachable(problem)) is not None:
        none: Result[links.Point] = Result(
            stop=Stop.INFEASIBLE,
            value=-math.inf,
            bound=-math.inf,
            point=None,
            gap=0.0,
            nodes=1,
            open_nodes=0,
            notes=[],
        )
        return _recorded(settings, none, Record.of_root(prepared, proof, LAGRANGIAN))
    if (
        len(floors) == 1
        and settings.node_limit
        and not prepared.ranges.empty
        and is_log_convex(problem)
    ):
        closed, found = _by_tangents(prepared, settings, resources, start)
        if closed:
            return closed
        start = found or start
    while True:
        floor = floors.pop(0)
        ranges = prepared.above(floor)
        large = split and problem.links > _LARGEST_NATIVE_CLIMB
        whole = LinkNodes(problem, ranges, resources) if large else make(problem, ranges)
        carriers = CarrierNodes(whole, make, settings.record) if split else None
        if start and not ranges.empty:
            whole.offer(start)
        tree, result = _search(
            carriers or whole,
            replace(settings, node_limit=settings.node_limit - earlier),
            resources,
            floor,
        )
        result = replace(result, nodes=(earlier := earlier + result.nodes))
        if not (result.stop is Stop.STALLED and result.value < floor == result.bound):
            break
        if start := result.point:
            floors = [result.value - 1e-6 * abs(result.value)]
        elif not floors:
            result = replace(result, beyond_floors=True)
            break
    if result.point and problem.rank > 1:
        deadline = max(settings.deadline, time.perf_counter() + _GRACE)
        result = _with_point(
            result, *lowest_rank(problem, whole.local_ranges, result.point, deadline)
        )
    return _recorded(settings, result, Record(whole.root().upper[0], tree.steps or [], carriers))


def _by_tangents(
    prepared: Prepared, settings: Settings, resources: Resources, start: links.Point | None
) -> tuple[Result[links.Point] | None, links.Point | None]:
    """The result if the convex problem's bound closes the gap, and the best point."""
    convex = LogConvex(prepared.reduced, prepared.ranges)
    nodes = LinkNodes(prepared.reduced, prepared.ranges, resources)
    powers = convex.optimum(max(settings.deadline, time.perf_counter() + _GRACE))
    for point in (convex.point(powers), *[start] * bool(start)):
        nodes.offer(point)  # type: ignore[arg-type]
    value, point = nodes.incumbent.best
    if point is None:
        return None, None
    gap = settings.gap.aim(value, nodes.magnitude())
    cutoff = value + INSIDE * gap / 10
    bound, proof = convex.bound(powers, prepared.above(cutoff))
    if not (bound := max(bound, cutoff)) <= value + INSIDE * gap:
        return None, point
    result = Result(
        stop=Stop.OPTIMAL,
        value=value,
        bound=bound,
        point=point,
        gap=gap,
        nodes=1,
        open_nodes=0,
        notes=[],
    )
    return _recorded(settings, result, Record.of_root(prepared, proof, TANGENTS)), point


def _recorded(
    settings: Settings, result: Result[links.Point], record: Record
) -> Result[links.Point]:
    """Attach the record if it is wanted. The bound then leaves room for the checker's rounding."""
    if not settings.record:
        return result
    if not math.isfinite(result.bound):
        return replace(result, record=record)
    room = 1e-3 * result.gap + 1e-9 * abs(result.bound)
    if result.stop is Stop.OPTIMAL:
        room = min(room, (result.gap - (result.bound - result.value)) / 2)
    return replace(result, bound=result.bound + room, record=record)
