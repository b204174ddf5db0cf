"""Solve a problem of any form on the chosen backend. Nothing here knows Pyomo."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_miso.backends.interrupts import hearing_ctrl_c
from pyomo_miso.backends.protocol import Backend, ConicProgram, ConicSolution
from pyomo_miso.backends.registry import NATIVE, Guarded, make_backend
from pyomo_miso.base.clock import working_until
from pyomo_miso.base.compiling import require_numba
from pyomo_miso.base.endings import Stop
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.errors import InputError
from pyomo_miso.forms.designed.engine.problem import Problem as Designed
from pyomo_miso.forms.designed.engine.solver import solve_designed
from pyomo_miso.forms.general.engine.feasible import fewer_beams, restore
from pyomo_miso.forms.general.engine.nodes import GeneralNodes
from pyomo_miso.forms.general.engine.problem import Point as GeneralPoint
from pyomo_miso.forms.general.engine.structure import Structure
from pyomo_miso.forms.links.engine.conic import ConicBounding
from pyomo_miso.forms.links.engine.nodes import MakeBounding
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import Point as LinkPoint
from pyomo_miso.forms.links.engine.solver import solve_links
from pyomo_miso.forms.semidefinite.engine.problem import Point as SemidefinitePoint
from pyomo_miso.forms.semidefinite.engine.problem import Problem as Semidefinite
from pyomo_miso.search.conic_nodes import Resources
from pyomo_miso.search.run import Result, Settings, search

NEWTON_STEPS = 100
"""The native backend's default for `max_iters`."""
_MOST_CLARABEL_ENTRIES = 1e7


def solve(
    problem: Prepared | Structure | Semidefinite | Designed, settings: Settings, start: Any = None
) -> Result[Any]:
    """Search for the optimum of a problem.

    Args:
        problem: One of the link form, the general form, the semidefinite form or the designed form.
        settings: The backend, the gap and the limits.
        start: A point of that form, which is offered as the first incumbent.

    Returns:
        The result, whose point is of the same form.
    """
    is_native = settings.backend == NATIVE and isinstance(problem, Prepared)
    backend: Backend
    if settings.backend == NATIVE:
        _check_native(settings.backend_options)
        backend = _OccasionalScs() if is_native else make_backend("scs")
    elif settings.backend == "clarabel" and _is_too_large_for_clarabel(problem):
        settings.warn("Clarabel would need gigabytes for matrices of this size; using SCS.")
        backend = make_backend("scs")
    else:
        backend = make_backend(settings.backend, settings.backend_options)
    threads = settings.threads
    with (
        working_until(settings.deadline),
        nullcontext() if is_native else hearing_ctrl_c(),
        _pool(threads) as pool,
        one_blas_thread(),
        np.errstate(all="ignore"),
    ):
        resources = Resources(Guarded(backend), threads, pool, settings.warn)
        result: Result[Any]
        if isinstance(problem, Structure):
            result = _solve_general(problem, settings, resources, start)
        elif isinstance(problem, Designed):
            result = solve_designed(problem, settings, start)
        elif isinstance(problem, Semidefinite):
            result = _solve_semidefinite(problem, settings, resources, start)
        else:
            result = _solve_links(problem, settings, resources, start)
    notes = [f"{count} {event}" for event, count in resources.counts.items()]
    if resources.backend.complaint:
        notes.append(f"The backend failed on some nodes; last with {resources.backend.complaint}")
    return replace(result, notes=tuple(notes))


class _OccasionalScs:
    """SCS for the nodes that the native backend cannot finish. Most solves have none."""

    def solve(self, program: ConicProgram) -> ConicSolution:
        backend = make_backend("scs")
        with hearing_ctrl_c():
            return backend.solve(program)


def _is_too_large_for_clarabel(problem: object) -> bool:
    """For a cone of n rows, it factorises a dense matrix of about 2 n^2 rows."""
    if not isinstance(problem, Semidefinite):
        return False
    return sum((2 * size**2) ** 2 for size in problem.cone_sizes) > _MOST_CLARABEL_ENTRIES


@contextmanager
def _pool(threads: int) -> Iterator[Executor | None]:
    """After Ctrl-C, it does not wait for the nodes that are still in its threads."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool if threads > 1 else None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _check_native(options: Mapping[str, Any]) -> None:
    """Raise InputError unless the native backend is installed and takes these options."""
    require_numba("backend='native'")
    if options.keys() - {"max_iters"} or not isinstance(options.get("max_iters", 0), int):
        raise InputError(f"native takes only an integer max_iters, not {options}.")


def _solve_links(
    prepared: Prepared, settings: Settings, resources: Resources, start: LinkPoint | None
) -> Result[LinkPoint]:
    conic: MakeBounding = partial(ConicBounding, resources=resources)
    if settings.backend != NATIVE:
        return solve_links(prepared, settings, conic, conic, start)

    from pyomo_miso.forms.links.engine.native.bounding import NativeBounding, load_kernel

    seconds = load_kernel(settings.warn)  # no time limit counts these
    settings = replace(settings, deadline=settings.deadline + seconds)
    iterations = settings.backend_options.get("max_iters", NEWTON_STEPS)
    native = partial(NativeBounding, resources=resources, iterations=iterations)
    return solve_links(prepared, settings, native, conic, start)


def _solve_general(
    structure: Structure, settings: Settings, resources: Resources, start: GeneralPoint | None
) -> Result[GeneralPoint]:
    solver = GeneralNodes(structure, resources, settings.tighten)
    if start and not structure.ranges.empty:
        solver.offer(restore(structure, start))
    _, result = search(solver, settings)
    if result.point is None or result.stop is Stop.INTERRUPTED:
        return result
    return result.with_point(*fewer_beams(structure, result.point))


def _solve_semidefinite(
    problem: Semidefinite, settings: Settings, resources: Resources, start: SemidefinitePoint | None
) -> Result[SemidefinitePoint]:
    from pyomo_miso.forms.semidefinite.engine.nodes import SemidefiniteNodes  # it imports SciPy

    solver = SemidefiniteNodes(problem, resources)
    if start:
        solver.offer(start)
    return search(solver, settings)[1]
