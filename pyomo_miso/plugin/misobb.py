"""misobb: the global solver."""

import importlib
import math
import time
from dataclasses import replace
from pathlib import Path

from pyomo.common.config import ConfigDict
from pyomo.core.base.block import BlockData

from pyomo_miso.backends.registry import NATIVE, make_backend
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.compiling import require_numba
from pyomo_miso.base.endings import Stop
from pyomo_miso.base.inputs import check_writable
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.forms.designed.engine.nodes import DesignedNodes
from pyomo_miso.forms.links.form import LinkModel
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.plugin import options
from pyomo_miso.plugin.progress import Course
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.memory import default_memory_limit
from pyomo_miso.search.run import Settings
from pyomo_miso.search.tree import Tree
from pyomo_miso.solving.attempts import best_attempt
from pyomo_miso.solving.certifying import certified, unwritten
from pyomo_miso.solving.judging import judged
from pyomo_miso.solving.log import Log
from pyomo_miso.solving.outcome import Outcome
from pyomo_miso.solving.report import describe
from pyomo_miso.solving.route import Model
from pyomo_miso.solving.writer import Certifiable
from pyomo_miso.version import __version__

SLOW_SECONDS = 2.0
"""After this long on SCS, a model that the native backend takes gets a hint."""
HINT = (
    "Hint: backend='native' (--backend native) is much faster on models of this kind. "
    'In a clone of pyomo-miso, pip install ".[native]" brings it.'
)
_FINISHING = 0.3
"""Judging and loading a point take about this part of the time that reading the model took."""
_LIMITS = Stop.TIME, Stop.INTERRUPTED
_hinted = False  # once a process is enough


def require(config: ConfigDict) -> None:
    if config.backend == NATIVE:
        require_numba("backend='native'")
    else:
        make_backend(config.backend)


def import_backend(config: ConfigDict) -> None:
    """Import what a built-in backend needs. That can take a second, once in a process."""
    importlib.import_module("scipy.linalg")  # for `one_blas_thread`
    if config.backend == NATIVE:
        require(config)
    if config.backend in (NATIVE, "scs", "clarabel"):
        name = "scs" if config.backend == NATIVE else config.backend
        importlib.import_module(f"pyomo_miso.backends.{name}")


@one_blas_thread()
def optimise(model: BlockData, problem: Model, config: ConfigDict, log: Log) -> Outcome:
    report = describe(problem, config.bound)
    course = Course(problem.program.sense, log.started, config.callback)
    settings = _settings(problem, config, log, course)
    finishing = _FINISHING * log.read_seconds
    settings = replace(settings, deadline=settings.deadline - max(finishing - GRACE / 2, 0.0))
    if config.certificate:
        if report.fallback:
            raise ModelError(
                f"Option 'certificate' covers the link form and the designed form, and this model "
                f"is of neither: "
                f"{report.fallback}. Solve it without the option."
            )
        check_writable(Path(config.certificate), "Option 'certificate'")
    log.say(f"misobb {__version__}, backend {config.backend}, bound {config.bound}")
    log.say(f"{report.form}; branching dimension {report.dimension}")
    if report.fallback and config.backend == NATIVE:
        log.warn(
            f"The native backend cannot take this model, because {report.fallback}; using SCS."
        )
    for name in problem.relaxed_nulls:
        log.warn(
            f"The nulls on '{name}' are nearly dependent. A direction that they receive more than "
            "146 dB down counts as nulled, so the value can exceed that of exact nulls."
        )
    start = problem.program.present() if config.warmstart else None
    attempt = best_attempt(problem, settings, start, log)
    problem, result, message = attempt.model, attempt.result, attempt.message
    # Where the general form has proved the model infeasible, the certificate proves less.
    bound = -math.inf if result.stop is Stop.INFEASIBLE else result.bound
    log.row(result.nodes, result.open_nodes, result.value, bound)
    for note in result.notes:
        log.say(note)
    log.say(f"The gap used is {result.gap:.3g}, from {settings.gap}")
    if result.stop is Stop.MEMORY:
        log.warn(
            f"The search has run out of memory, under a limit of {settings.memory_limit / 1e6:.6g} "
            "MB. Its bound is true. To go further, raise the option 'memory_limit'."
        )
    extra = {
        "nodes": result.nodes,
        "open_nodes": result.open_nodes,
        "gap": result.gap,
        "gap_rule": str(settings.gap),
        "fallback": report.fallback,
    }
    if not message and bound == math.inf and result.stop in _LIMITS:
        message = f"{result.stop.value} before any bound was found"
    elif not message and result.stop is Stop.OPTIMAL and settings.gap.is_wide(result.value, bound):
        reason = "the objective is zero or its terms cancel"
        message = f"optimal within a gap of {result.gap:.3g}, as {reason}"
    outcome = Outcome(
        stop=result.stop,
        message=message or result.stop.value,
        value=result.value,
        bound=bound,
        solution=attempt.solution(),
        extra=extra,
    )
    outcome = judged(problem, outcome, log)
    assert outcome.bound is not None
    entries = course.finish(result.nodes, result.open_nodes, outcome.value, outcome.bound)
    outcome = outcome._replace(extra=outcome.extra | {"course": entries})
    if config.certificate and isinstance(problem, Certifiable):
        return certified(Path(config.certificate), model, problem, result, outcome, log)
    return outcome


def unread(sense: int, config: ConfigDict, log: Log) -> Outcome:
    """Return the outcome of a solve whose time ran out while the model was being read."""
    message = f"{Stop.TIME.value} while the model was being read, before any bound was found"
    log.warn(f"The {message}.")
    extra = {
        "nodes": 0,
        "open_nodes": 1,
        "gap": math.inf,
        "gap_rule": str(Gap(config.abs_gap, config.rel_gap)),
        "fallback": "",
        "course": Course(sense, log.started, config.callback).finish(0, 1, -math.inf, math.inf),
    }
    outcome = Outcome(Stop.TIME, message, -math.inf, math.inf, None, extra)
    if config.certificate:
        return unwritten(Path(config.certificate), outcome, "there is nothing to certify", log)
    return outcome


def _settings(problem: Model, config: ConfigDict, log: Log, course: Course) -> Settings:
    hint_due = math.inf
    if config.backend == "scs" and isinstance(problem, LinkModel) and not _hinted:
        hint_due = time.perf_counter() + SLOW_SECONDS

    def watch(tree: Tree) -> Stop | None:
        global _hinted
        log.progress(tree)
        is_designed = isinstance(tree.solver, DesignedNodes)  # it needs no backend
        if not (_hinted or is_designed) and time.perf_counter() > hint_due:
            _hinted = True
            log.warn(HINT)
        return course.watch(tree)

    return replace(settings_of(config, log.started), rules=(watch,), warn=log.warn)


def settings_of(config: ConfigDict, started: float) -> Settings:
    """Return the settings that misobb's options give a solve which began at this time."""
    nodes = options.limit(config.node_limit)
    megabytes = config.memory_limit
    return Settings(
        gap=Gap(config.abs_gap, config.rel_gap),
        deadline=started + options.limit(config.time_limit),
        node_limit=math.floor(nodes) if nodes < math.inf else nodes,
        memory_limit=default_memory_limit() if megabytes is None else 1e6 * megabytes,
        backend=config.backend,
        backend_options=config.backend_options or {},
        threads=config.threads or 1,
        tighten=config.bound == "auto",
        record=bool(config.certificate),
    )
