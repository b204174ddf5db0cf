"""Write the certificate of a solve, or say loudly that there is none."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.endings import Stop
from pyomo_miso.base.whole_files import draft_of
from pyomo_miso.certificate.misocheck.archive import unpacked_size
from pyomo_miso.certificate.misocheck.sizes import most_unpacked
from pyomo_miso.certificate.misocheck.verdict import Rejected
from pyomo_miso.certificate.misocheck.verification import check_arrays
from pyomo_miso.forms.base import Reading
from pyomo_miso.forms.claims import Claim
from pyomo_miso.reading.judge import judge
from pyomo_miso.search.run import Result
from pyomo_miso.solving.judging import confirms
from pyomo_miso.solving.log import SolverLog
from pyomo_miso.solving.outcome import Outcome


def certified(
    path: Path,
    model: BlockData,
    reading: Reading[Any],
    searched: Result[Any],
    outcome: Outcome,
    log: SolverLog,
) -> Outcome:
    """Certify the bound of the search, and its point if the judged `outcome` confirms that.

    The solve is never lost. The extra `certificate` is the path, or None if nothing was written.
    """
    assert searched.record is not None
    if outcome.bound is None or outcome.bound > searched.bound:
        return unwritten(path, outcome, "the model itself contradicts the bound", log)
    claim = Claim(searched.point, searched.value, searched.bound)
    confirmed = outcome.solution and confirms(outcome.value, searched.value, searched.gap)
    if searched.point is not None and not confirmed:
        claim = Claim.of_bound(searched.bound)
        log.warn("The certificate holds only the bound, as the model does not confirm the point.")
    elif searched.point is not None and not _holds_its_point(reading, searched):
        claim = Claim.of_bound(searched.bound)
        log.warn("The certificate holds only the bound, as the point comes from another search.")
    elif outcome.solution and outcome.value > searched.value:
        # The search may leave a stand-in under its expression, and so underrate its own point.
        with np.errstate(all="ignore"):
            point = reading.point(outcome.solution)
            value = reading.value(point)
        if value is not None and searched.value < value <= searched.bound:
            if confirms(outcome.value, value, gap=0.0):
                claim = Claim(point, value, searched.bound)
    try:
        _write(path, model, reading, claim, searched.record, log)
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


def _holds_its_point(reading: Reading[Any], searched: Result[Any]) -> bool:
    """A point that another attempt has found may lose its worth in this reading's form."""
    with np.errstate(all="ignore"):
        value, violations, _ = judge(reading.program, reading.solution(searched.point))
    return not violations and confirms(value, searched.value, searched.gap)


def rehearse(reading: Reading[Any], record: Any, bound: float) -> None:
    """Do the work of a certificate of this bound, without writing it and whatever the verdict."""
    with suppress(Rejected):
        _checked_file(None, reading, Claim.of_bound(bound), record)


def _write(
    path: Path, model: BlockData, reading: Reading[Any], claim: Claim, record: Any, log: SolverLog
) -> None:
    """Write the claim, or only its bound if the checker's rounding rejects its point."""
    doubt = ""
    try:
        content = _checked_file(model, reading, claim, record)
    except Rejected as reason:
        if claim.point is None:
            raise
        doubt = str(reason)
        content = _checked_file(model, reading, Claim.of_bound(claim.bound), record)
    with draft_of(path) as draft:
        draft.write_bytes(content)
    if doubt:
        log.warn(f"The certificate holds only the bound, as the checker finds that {doubt}.")


def _checked_file(
    model: BlockData | None, reading: Reading[Any], claim: Claim, record: Any
) -> bytes:
    """Return the content of the file. Raises Rejected unless the checker accepts it."""
    arrays = reading.certificate(model, claim, record)
    sense = reading.program.sense
    arrays |= {"value": np.array(sense * claim.value), "bound": np.array(sense * claim.bound)}
    check_arrays(arrays)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]
    if unpacked_size(arrays) > most_unpacked(len(stream.getvalue())):  # no checker would open it
        stream = io.BytesIO()
        np.savez(stream, **arrays)  # type: ignore[arg-type]
    return stream.getvalue()


def unwritten(path: Path, outcome: Outcome, cause: str, log: SolverLog) -> Outcome:
    """Return the outcome without a certificate, and warn of that."""
    older = " The file of that name is an older one." if path.exists() else ""
    log.warn(f"The certificate {path} was NOT written; {cause}.{older}")
    return outcome._replace(
        message=f"{outcome.message}, but the certificate was NOT written",
        extra=outcome.extra | {"certificate": None},
    )
