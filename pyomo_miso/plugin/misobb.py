"""misobb: the global solver."""

import importlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core.base.block import BlockData

from pyomo_miso.backends.registry import NATIVE, make_backend
from pyomo_miso.base import clock
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.compiling import require_numba
from pyomo_miso.base.endings import Stop
from pyomo_miso.base.inputs import check_writable
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.forms.base import Reading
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
from pyomo_miso.solving.log import SolverLog
from pyomo_miso.solving.outcome import Outcome
from pyomo_miso.version import __version__

_FINISHING = 0.3
"""Judging and loading a point take about this part of the time that reading the model took."""
_LIMITS = Stop.TIME, Stop.INTERRUPTED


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
def optimise(
    model: BlockData, reading: Reading[Any], config: ConfigDict, log: SolverLog
) -> Outcome:
    outline = reading.outline()
    fallback = reading.why_not_links
    course = Course(reading.program.sense, log.stopwatch, config.callback)
    settings = _settings(config, log, course)
    if config.certificate:
        if not reading.certificate_formats:
            raise ModelError(
                "Option 'certificate' covers the link form, the designed form and the MIMO form, "
                f"and this model is of none of them: {fallback}. Solve it without the option."
            )
        check_writable(Path(config.certificate), "Option 'certificate'")
    log.say(f"misobb {__version__}, backend {config.backend}, bound {config.bound}")
    log.say(f"{outline.name}; branching dimension {outline.dimension}")
    if fallback and config.backend == NATIVE:
        log.warn(f"The native backend cannot take this model, because {fallback}; using SCS.")
    for name in reading.relaxed_nulls:
        log.warn(
            f"The nulls on '{name}' are nearly dependent. A direction that they receive more than "
            "146 dB down counts as nulled, so the value can exceed that of exact nulls."
        )
    start = reading.program.present() if config.warmstart else None
    kept_for_finishing = max(_FINISHING * log.read_seconds - GRACE / 2, 0.0)
    with clock.ending_in(clock.left() - kept_for_finishing):
        attempt = best_attempt(reading, settings, start, log)
    reading, result, message = attempt.reading, attempt.result, attempt.message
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
        "fallback": fallback,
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
        solution=attempt.solution,
        extra=extra,
    )
    outcome = judged(reading, outcome, log)
    assert outcome.bound is not None
    entries = course.finish(result.nodes, result.open_nodes, outcome.value, outcome.bound)
    outcome = outcome._replace(extra=outcome.extra | {"course": entries})
    if config.certificate:
        return certified(Path(config.certificate), model, reading, result, outcome, log)
    return outcome


def unread(sense: int, config: ConfigDict, log: SolverLog) -> Outcome:
    """Return the outcome of a solve whose time ran out while the model was being read."""
    message = f"{Stop.TIME.value} while the model was being read, before any bound was found"
    log.warn(f"The {message}.")
    extra = {
        "nodes": 0,
        "open_nodes": 1,
        "gap": math.inf,
        "gap_rule": str(Gap(config.abs_gap, config.rel_gap)),
        "fallback": "",
        "course": Course(sense, log.stopwatch, config.callback).finish(0, 1, -math.inf, math.inf),
    }
    outcome = Outcome(Stop.TIME, message, -math.inf, math.inf, None, extra)
    if config.certificate:
        return unwritten(Path(config.certificate), outcome, "there is nothing to certify", log)
    return outcome


def _settings(config: ConfigDict, log: SolverLog, course: Course) -> Settings:
    def watch(tree: Tree) -> Stop | None:
        log.progress(tree)
        return course.watch(tree)

    return replace(settings_of(config), rules=(watch,), say=log.say, warn=log.warn)


def settings_of(config: ConfigDict) -> Settings:
    """Return the settings that misobb's options give a solve."""
    nodes = options.limit(config.node_limit)
    megabytes = config.memory_limit
    return Settings(
        gap=Gap(config.abs_gap, config.rel_gap),
        node_limit=math.floor(nodes) if nodes < math.inf else nodes,
        memory_limit=default_memory_limit() if megabytes is None else 1e6 * megabytes,
        backend=config.backend,
        backend_options=config.backend_options or {},
        threads=config.threads or 1,
        bound=config.bound,
        record=bool(config.certificate),
    )
