"""Run a solver on one sample of a sweep, through its Pyomo model."""

import math
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyomo.core as pyo

from pyomo_miso.analysis.precoders import beams_in, phases_in
from pyomo_miso.base.endings import Stop
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.instance import Instance
from pyomo_miso.sweeps.job import SOLVERS
from pyomo_miso.sweeps.tasks import COUNTED, HIGH_RANK, Finding

_STATUS = {
    "optimal": "optimal",
    "locallyOptimal": "feasible",
    "infeasible": "infeasible",
    "maxTimeLimit": "timeout",
}
_TIGHTER_TRIES = 3
_SMALLEST_GAP = 1e-7
"""A search is not asked for a gap under this part of its value."""


def solve_model(name: str, instance: Instance, options: dict[str, Any]) -> Finding:
    """Return what the solver of this name finds."""
    results = SOLVERS[name]().solve(instance.model, options=options | {"load_solutions": True})
    solver = results.solver
    is_callback = solver.termination_message.startswith(Stop.CALLBACK.value)
    if solver.termination_condition == "userInterrupt" and not is_callback:  # it caught Ctrl-C
        raise KeyboardInterrupt
    sense = 1 if results.problem.sense == pyo.maximize else -1
    value, bound = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    status = _STATUS.get(str(solver.termination_condition), "unfinished")
    notes = [] if status in COUNTED else [solver.termination_message]
    ranks = results.extra_info.get("high_ranks")
    has_point = math.isfinite(value)
    written = results.extra_info.get("certificate")
    finding = Finding(
        status=status,
        value=value if has_point else None,
        bound=bound if name == "misobb" else None,
        sense=sense,
        seconds=solver.wallclock_time,
        nodes=results.extra_info.get("nodes"),
        message="; ".join(notes),
        certificate=Path(written).read_bytes() if written else None,
    )
    if not has_point:
        return finding
    phases = phases_in(instance.model) if instance.has_phases else None
    finding = instance.with_point(finding, beams_in(instance.model), phases)
    if ranks and finding.combiners is None:  # precoders hold all of their covariances
        notes.append(f"{HIGH_RANK}: {ranks}")
    return finding._replace(message="; ".join(notes))


def solve_with_proof(
    instance: Instance, options: dict[str, Any], stored: float | None, folder: Path
) -> Finding:
    """Return what misobb finds, with its certificate if the model can have one.

    A `stored` bound of an earlier run stays if it is the tighter one, and would then lack a proof.
    So the solve is repeated with a smaller gap, until its own bound is as tight. The
    `folder` exists only during this call.
    """
    with _made(folder):
        plain = options
        options = plain | {"certificate": folder / "proof.npz"}
        try:
            found = solve_model("misobb", instance, options)
        except ModelError as reason:
            found = solve_model("misobb", instance, plain)
            LOGGER.warning(f"A model is solved without a certificate: {reason}")
            return found
        for _ in range(_TIGHTER_TRIES):
            if stored is None or found.status != "optimal":
                break
            assert found.value is not None and found.bound is not None
            if found.sense * (found.bound - stored) <= 0:
                break
            gap = max(found.sense * (stored - found.value) / 2, _SMALLEST_GAP * abs(stored))
            tighter = solve_model("misobb", instance, options | {"abs_gap": gap, "rel_gap": 0})
            if tighter.status != "optimal":
                break
            found = tighter
    return found


def scratch_folder() -> Path:
    """Return a new name for the folder of `solve_with_proof`.

    It is chosen ahead, so that whoever outlives a killed solve can remove the folder.
    """
    return Path(tempfile.gettempdir(), f"pyomo-miso-{uuid.uuid4().hex}")


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
