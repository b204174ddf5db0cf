"""Run the search that suits a model."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.backends.registry import NATIVE, Guarded, make_backend
from pyomo_miso.certificate.writer import write_certificate
from pyomo_miso.errors import InputError, require
from pyomo_miso.general.feasible import restore
from pyomo_miso.general.nodes import GeneralNodes
from pyomo_miso.plugin.log import Log
from pyomo_miso.plugin.options import limit
from pyomo_miso.plugin.outcome import Outcome
from pyomo_miso.problem.rates import ScaledRates
from pyomo_miso.reading.general import GeneralModel
from pyomo_miso.reading.rates import RateModel
from pyomo_miso.search.carriers import CarrierNodes, worth_splitting
from pyomo_miso.search.conic_nodes import Tools
from pyomo_miso.search.nodes import NodeSolver
from pyomo_miso.search.rate_nodes import RateNodes
from pyomo_miso.search.tree import Limits, Stop, Tree
from pyomo_miso.threads import one_blas_thread


def search(model: RateModel | GeneralModel, config: Any, log: Log) -> Outcome:
    native, threads = config.backend == NATIVE, config.threads or 1
    backend = (
        make_backend("scs") if native else make_backend(config.backend, config.backend_options)
    )
    with ThreadPoolExecutor(threads) as pool, one_blas_thread():
        tools = Tools(Guarded(backend), threads, pool if threads > 1 else None, log.warn)
        make = _native(tools, config) if native else partial(RateNodes, tools=tools)
        before = time.perf_counter()
        solver = _node_solver(model, make, tools, config)
        setup = time.perf_counter() - before  # compiling does not count against the limit
        if native and isinstance(model, GeneralModel):
            log.say("The native backend takes rate utilities under power limits only; using SCS.")
        limits = Limits(
            config.abs_gap or 0.0,
            config.rel_gap or 0.0,
            log.started + setup + limit(config.time_limit),
            np.floor(limit(config.node_limit)),
            1e6 * limit(config.memory_limit),
        )
        tree = Tree(solver, limits, log.progress, None if config.certificate is None else [])
        stop = tree.run()
    log.progress(tree, last=True)
    for event, count in tools.counts.items():
        log.say(f"{count} {event}")
    if tools.backend.complaint:
        log.say(f"The backend failed on some nodes; last with {tools.backend.complaint}")
    if (
        config.backend == "scs"
        and isinstance(model, RateModel)
        and time.perf_counter() > log.started + 5
    ):
        log.say("Hint: backend='native' is much faster on models of this kind.")
    point = solver.incumbent.point
    solution = None if point is None else model.solution(point)
    extra = {"nodes": tree.nodes, "open_nodes": tree.open.count}
    bound = tree.bound
    if tree.steps is not None and isinstance(model, RateModel):
        bound = _certify(model, tree, stop, Path(config.certificate), log)
    return Outcome(stop, stop.value, tree.value, bound, solution, extra)


def _certify(model: RateModel, tree: Tree, stop: Stop, path: Path, log: Log) -> float:
    """Write the certificate. Its bound, returned, leaves room for another machine's rounding."""
    form, solver, gap = model.form, tree.solver, tree.limits.gap(tree.value)
    room = gap - (tree.bound - tree.value) if stop is Stop.OPTIMAL else math.inf
    bound = tree.bound + min(room / 2, 1e-3 * gap + 1e-9 * abs(tree.bound), 1e300)
    beams = model.problem.direct[:0]
    if solver.incumbent.point is not None:
        beams = model.scaled.restore(solver.incumbent.point)
    try:
        write_certificate(
            path,
            model.problem,
            model.scaled,
            tree.steps or [],
            getattr(solver, "splits", None),
            names=[form.matrices[index].name for index in model.matrix],
            sense=form.sense,
            beams=beams,
            value=form.sense * tree.value,
            bound=form.sense * bound,
        )
    except OSError as error:  # the solve itself must not be lost
        log.warn(f"The certificate was NOT written: {error}")
    return bound


def _native(tools: Tools, config: Any) -> Callable[[ScaledRates], RateNodes]:
    require("numba", "native", "backend='native'")
    from pyomo_miso.native.nodes import NativeNodes

    settings = dict(config.backend_options or {})
    iterations = settings.pop("max_iters", 60)
    if settings or not isinstance(iterations, int):
        raise InputError(f"native takes only an integer max_iters, not {config.backend_options}.")
    return partial(NativeNodes, tools=tools, iterations=iterations)


def _node_solver(
    model: RateModel | GeneralModel,
    make: Callable[[ScaledRates], RateNodes],
    tools: Tools,
    config: Any,
) -> NodeSolver:
    start = model.form.present() if config.warmstart else None
    if isinstance(model, GeneralModel):
        general = GeneralNodes(model.structure, tools, tighten=config.bound == "auto")
        if start and not model.structure.ranges.empty:
            with np.errstate(all="ignore"):
                general.offer(restore(model.structure, model.point(start)))
        return general
    problem = model.scaled
    split = worth_splitting(problem) and limit(config.node_limit) > problem.streams
    solver = CarrierNodes(problem, make, config.certificate is not None) if split else make(problem)
    if start:
        beams = model.beams(start)
        solver.incumbent.offer(float(problem.value(beams)), beams)
    return solver
