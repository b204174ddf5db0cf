"""Write the certificate of a solve, or say loudly that there is none."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.endings import Stop
from pyomo_miso.certificate.misocheck.verdict import Rejected
from pyomo_miso.forms.links.form import LinkModel
from pyomo_miso.search.run import Result
from pyomo_miso.solving.judging import confirms
from pyomo_miso.solving.log import Log
from pyomo_miso.solving.outcome import Outcome
from pyomo_miso.solving.writer import Certifiable, Claim, checked_file, write_certificate


def certified(
    path: Path,
    model: BlockData,
    problem: Certifiable,
    searched: Result[Any],
    outcome: Outcome,
    log: Log,
) -> Outcome:
    """Certify the bound of the search, and its point if the judged `outcome` confirms that.

    The solve is never lost. The extra `certificate` is the path, or None if nothing was written.
    """
    assert searched.record is not None
    if outcome.bound is None or outcome.bound > searched.bound:
        return unwritten(path, outcome, "the model itself contradicts the bound", log)
    claim = Claim(searched.point, searched.value, searched.bound)
    confirmed = outcome.solution and confirms(outcome.value, searched.value, searched.gap)
    if searched.point and not confirmed:
        claim = Claim(None, -math.inf, searched.bound)
        log.warn("The certificate holds only the bound, as the model does not confirm the point.")
    elif isinstance(problem, LinkModel) and outcome.solution and outcome.value > searched.value:
        # The search may leave a stand-in under its expression, and so underrate its own point.
        with np.errstate(all="ignore"):
            point = problem.point(outcome.solution)
            value = problem.prepared.reduced.value(point)
        if searched.value < value <= searched.bound and confirms(outcome.value, value, gap=0.0):
            claim = Claim(point, value, searched.bound)
    try:
        _write(path, model, problem, claim, searched.record, log)
    except Rejected as reason:
        cause = f"the checker rejects it: {reason}. Do not rely on this result, and report it"
    except (OSError, MemoryError) as error:
        cause = f"{type(error).__name__}: {error}"
    except KeyboardInterrupt:
        cause = "its check was interrupted"
        outcome = outcome._replace(stop=Stop.INTERRUPTED)
    else:
        log.say(f"The certificate {path} was checked and written")
        return outcome._replace(extra=outcome.extra | {"certificate": str(path)})
    return unwritten(path, outcome, cause, log)


def rehearse(problem: Certifiable, record: Any, bound: float) -> None:
    """Do the work of a certificate of this bound, without writing it and whatever the verdict."""
    with suppress(Rejected):
        checked_file(None, problem, Claim(None, -math.inf, bound), record)


def _write(
    path: Path, model: BlockData, problem: Certifiable, claim: Claim, record: Any, log: Log
) -> None:
    """Write the claim, or only its bound if the checker's rounding rejects its point."""
    try:
        write_certificate(path, model, problem, claim, record)
    except Rejected as reason:
        if claim.point is None:
            raise
        write_certificate(path, model, problem, Claim(None, -math.inf, claim.bound), record)
        log.warn(f"The certificate holds only the bound, as the checker finds that {reason}.")


def unwritten(path: Path, outcome: Outcome, cause: str, log: Log) -> Outcome:
    """Return the outcome without a certificate, and warn of that."""
    older = " The file of that name is an older one." if path.exists() else ""
    log.warn(f"The certificate {path} was NOT written; {cause}.{older}")
    return outcome._replace(
        message=f"{outcome.message}, but the certificate was NOT written",
        extra=outcome.extra | {"certificate": None},
    )
