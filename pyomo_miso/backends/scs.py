"""SCS, the default backend. Its conventions are those of ConicProgram."""

import _thread
import signal
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import scs
from scipy.sparse import csc_matrix

from pyomo_miso.backends.interrupts import find_listener
from pyomo_miso.backends.protocol import Cones, ConicProgram, ConicSolution
from pyomo_miso.backends.scs_output import silenced

_STATUS: dict[int, Any] = {
    scs.SOLVED: "solved",
    scs.INFEASIBLE: "infeasible",
    scs.INFEASIBLE_INACCURATE: "infeasible",
    scs.UNBOUNDED: "unbounded",
}


class ScsBackend:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._listener = find_listener()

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
        settings |= self._options
        with nullcontext() if settings["verbose"] else silenced():
            solver = _set_up(program, settings)
            pressed = self._flag_is_set()
            answer = None if pressed and _python_raises() else _run(solver, program)
        if answer is None:
            raise KeyboardInterrupt
        status = answer["info"]["status_val"]
        if pressed or status == scs.SIGINT or self._flag_is_set():
            if _python_raises():
                raise KeyboardInterrupt
            _thread.interrupt_main()  # this runs the user's handler, and does nothing if ignored
        return ConicSolution(
            _STATUS.get(status, "unfinished"), np.asarray(answer["x"]), np.asarray(answer["y"])
        )

    def _flag_is_set(self) -> bool:
        """Whether SCS has heard Ctrl-C in its last call, reported or not; see interrupts.py."""
        return self._listener is not None and bool(self._listener.flag)


def _python_raises() -> bool:
    return signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_DFL)


def _set_up(program: ConicProgram, settings: dict[str, Any]) -> Any:
    cones = program.cones
    return scs.SCS(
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


def _run(solver: Any, program: ConicProgram) -> Any:
    start = program.start
    if start is None:
        return solver.solve(warm_start=False)
    slack = program.b - program.A @ start.x
    return solver.solve(warm_start=True, x=start.x, y=start.y, s=slack)
