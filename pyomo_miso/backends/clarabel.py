"""Clarabel, an interior-point backend."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_miso.backends.embedding import embedding
from pyomo_miso.backends.protocol import ConicProgram, ConicSolution
from pyomo_miso.errors import require

_STATUS: dict[str, Any] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}


class ClarabelBackend:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._clarabel = require("clarabel", "clarabel", "backend='clarabel'")
        self._options = dict(options)

    def solve(self, program: ConicProgram) -> ConicSolution:
        clarabel, cones = self._clarabel, program.cones
        settings = clarabel.DefaultSettings()
        tolerance = min(program.tolerance / 100, 1e-6)
        defaults = {
            "verbose": False,
            "max_threads": 1,
            "chordal_decomposition_enable": False,
            "tol_gap_abs": tolerance,
            "tol_gap_rel": tolerance,
            "tol_feas": tolerance,
            "time_limit": program.time_limit or np.inf,
            "equilibrate_enable": not program.scaled,
        }
        for name, value in (defaults | self._options).items():
            setattr(settings, name, value)
        product = [
            clarabel.ZeroConeT(cones.zero),
            clarabel.NonnegativeConeT(cones.nonnegative),
            *(clarabel.SecondOrderConeT(length) for length in cones.second_order),
            *(clarabel.PSDTriangleConeT(2 * size) for size in cones.hermitian),
            *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
            *(clarabel.PowerConeT(exponent) for exponent in cones.power),
        ]
        lift = embedding(cones, upper=True)
        matrix = (lift @ program.A).sorted_indices()
        quadratic = sparse.csc_matrix((len(program.c),) * 2)
        try:
            answer = clarabel.DefaultSolver(
                quadratic, program.c, matrix, lift @ program.b, product, settings
            ).solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # a Rust panic is no Exception
                raise
            raise RuntimeError(f"Clarabel panicked: {error}") from error
        status = _STATUS.get(str(answer.status), "unfinished")
        return ConicSolution(status, np.array(answer.x), lift.T @ np.array(answer.z))
