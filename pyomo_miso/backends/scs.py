"""SCS, the default backend. Its conventions are those of ConicProgram."""

import _thread
import operator
import signal
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scs
from scipy.sparse import csc_matrix

from pyomo_miso.backends.interrupts import let_scs_run, presses, watching_ctrl_c
from pyomo_miso.backends.protocol import Cones, ConicProgram, ConicSolution
from pyomo_miso.backends.scs_output import quietly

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
        earlier_presses = presses()
        with watching_ctrl_c():
            let_scs_run()
            answer = _call_scs(program, settings | self._options)
        if presses() > earlier_presses:
            raise KeyboardInterrupt
        status = answer["info"]["status_val"]
        if status == scs.SIGINT:
            _pass_on_ctrl_c()
        return ConicSolution(
            _STATUS.get(status, "unfinished"), np.asarray(answer["x"]), np.asarray(answer["y"])
        )


def _call_scs(program: ConicProgram, settings: dict[str, Any]) -> Any:
    call: Callable[..., Any] = quietly
    if settings["verbose"]:
        call = operator.call
    cones = program.cones
    solver = call(
        scs.SCS,
        {"A": program.A, "b": program.b, "c": program.c},
        {
            "z": cones.zero,
            "l": cones.nonnegative,
            "q": list(cones.second_order),
            "cs": list(cones.hermitian),
            "ep": cones.exponential,
            "p": list(cones.power),
        },
        **settings,
    )
    start = program.start
    if start is None:
        return call(solver.solve, warm_start=False)
    slack = program.b - program.A @ start.x
    return call(solver.solve, warm_start=True, x=start.x, y=start.y, s=slack)


def _pass_on_ctrl_c() -> None:
    """Answer a press that SCS took for itself, as it does where it cannot be disarmed."""
    if signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_DFL):
        raise KeyboardInterrupt
    _thread.interrupt_main()  # this runs the user's handler, and does nothing under SIG_IGN
