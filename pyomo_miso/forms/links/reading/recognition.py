"""Rewrite a program until it is a link problem, and prepare that for the search."""

import numpy as np

from pyomo_miso.base.arrays import extended_dot
from pyomo_miso.base.clock import check_time
from pyomo_miso.forms.links.engine.prepared import Prepared, Unbounded, prepare
from pyomo_miso.forms.links.engine.problem import OBJECTIVE
from pyomo_miso.forms.links.reading.layout import Layout, lay_out
from pyomo_miso.forms.links.reading.real_vectors import refuse_real_vectors
from pyomo_miso.forms.links.reading.uplink import check_pushes
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.program import Applied
from pyomo_miso.reading.refusal import NegativeSinr, Unfit
from pyomo_miso.reading.rewriting import Rewritten, Stage
from pyomo_miso.reading.sinr import SharedRate


def recognise(
    lifted: Rewritten, careful: bool = False
) -> tuple[Rewritten, Prepared, tuple[Applied, ...]]:
    """Return the link problem of a program that has been through `chains.CONVEX_PARTS`.

    `careful` is as in `chains.link_stages`.

    Returns:
        The rewritings, the problem, and the rewritings that were made on its arrays.

    Raises:
        Unfit: It is not of the link form.
        VagueNulls: Rounding decides which directions its limits of zero leave.
        ModelError: Its objective is infinite everywhere.
    """
    refuse_real_vectors(lifted.program)
    with np.errstate(all="ignore"):
        try:
            rewritten, layout = _rewritten_and_laid_out(lifted, chains.link_stages(careful))
        except NegativeSinr:
            stages = chains.link_stages(careful, signed=True)
            rewritten, layout = _rewritten_and_laid_out(lifted, stages)
        check_time()
        try:
            prepared = prepare(layout.problem, layout.names)
        except Unbounded as reason:
            raise Unfit(str(reason)) from None
        _check_finite_objective(prepared, lifted.start.objective_name)
    applied = list(layout.applied)
    if prepared.signed_ratio:
        applied.append(Applied("negative ratio counted as zero", False, (layout.names.rows[0],)))
    return rewritten, prepared, tuple(applied)


def _rewritten_and_laid_out(lifted: Rewritten, stages: list[Stage]) -> tuple[Rewritten, Layout]:
    rewritten = lifted.through(stages[0])
    program = rewritten.program
    has_covariances = any(matrix.block is not None for matrix in program.matrices)
    has_powers = len(program.matrices) > len(lifted.program.matrices)
    if not (has_covariances or has_powers or program.all_of(SharedRate)):
        raise Unfit("it has no covariance and no power")
    for stage in stages[1:]:
        rewritten = rewritten.through(stage)
        if stage is chains.RECOGNITION:
            check_pushes(rewritten.program)
    return rewritten, lay_out(rewritten.program)


def _check_finite_objective(prepared: Prepared, name: str) -> None:
    problem = prepared.reduced
    best = problem.function_values(np.maximum(prepared.ranges.highest, problem.floor))
    if extended_dot(best, problem.values[OBJECTIVE]) == -np.inf:
        raise ModelError(
            f"'{name}' is infinite everywhere: a user with zero power has no rate, and the utility "
            "of that is -inf. Check that user's budget and channel."
        )
