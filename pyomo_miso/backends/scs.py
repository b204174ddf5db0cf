"""SCS, the default backend. Its conventions are those of ConicProgram."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scs
from scipy.sparse import csc_matrix

from pyomo_miso.backends.protocol import Cones, ConicProgram, ConicSolution

_STATUS: dict[int, Any] = {
    scs.SOLVED: "solved",
    scs.INFEASIBLE: "infeasible",
    scs.INFEASIBLE_INACCURATE: "infeasible",
    scs.UNBOUNDED: "unbounded",
}


class ScsBackend:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)

    def solve(self, program: ConicProgram) -> ConicSolution:
        settings: dict[str, Any] = {
            "verbose": False,
            "linear_solver": "qdldl",
            "eps_abs": program.tolerance,
            "eps_rel": program.tolerance,
            "max_iters": 2000 if program.scaled else 20000,
            "time_limit_secs": program.time_limit or 0.0,
        }
        if program.scaled:
            settings |= {"normalize": False, "scale": 1.0}
        if not len(program.b):  # SCS needs a row, so give it 0 <= 1
            padded = replace(
                program,
                A=csc_matrix((1, len(program.c))),
                b=np.ones(1),
                cones=Cones(0, 1),
                start=None,
            )
            return replace(self.solve(padded), y=np.zeros(0))
        cones = program.cones
        solver = scs.SCS(
            {"A": program.A, "b": program.b, "c": program.c},
            {
                "z": cones.zero,
                "l": cones.nonnegative,
                "q": list(cones.second_order),
                "cs": list(cones.hermitian),
                "ep": cones.exponential,
                "p": list(cones.power),
            },
            **settings | self._options,
        )
        if start := program.start:
            slack = program.b - program.A @ start.x
            answer = solver.solve(warm_start=True, x=start.x, y=start.y, s=slack)
        else:
            answer = solver.solve(warm_start=False)
        status = answer["info"]["status_val"]
        if status == scs.SIGINT:  # SCS takes Ctrl-C for itself
            raise KeyboardInterrupt
        return ConicSolution(
            _STATUS.get(status, "unfinished"), np.asarray(answer["x"]), np.asarray(answer["y"])
        )
