"""MOSEK, an optional interior-point backend that needs a licence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_miso.backends.embedding import embedding
from pyomo_miso.backends.protocol import ConicProgram, ConicSolution
from pyomo_miso.errors import UnavailableError, require

_STATUS: dict[str, Any] = {
    "solsta.optimal": "solved",
    "solsta.prim_infeas_cer": "infeasible",
    "solsta.dual_infeas_cer": "unbounded",
}
_ABOUT_THE_LICENCE = range(1000, 1030)
"""These error codes are MOSEK's for its licence and its licence manager."""


def lift(program: ConicProgram) -> sparse.csc_matrix:
    """From the program's rows to MOSEK's: lower triangles, and exponential cones reversed."""
    return embedding(program.cones, upper=False, reverse_exponential=True)


class MosekBackend:
    """Options are MOSEK's parameter names, such as MSK_IPAR_INTPNT_MAX_ITERATIONS."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._mosek = require("mosek", "mosek", "backend='mosek'")
        self._options = dict(options)

    def task(self, program: ConicProgram) -> Any:
        """The program as a task with free variables and affine conic constraints."""
        mosek, cones, rows = self._mosek, program.cones, lift(program)
        task, count = mosek.Task(), len(program.c)
        task.appendvars(count)
        task.putvarboundsliceconst(0, count, mosek.boundkey.fr, 0.0, 0.0)
        task.putcslice(0, count, program.c)
        task.putobjsense(mosek.objsense.minimize)
        matrix = (-rows @ program.A).tocoo()
        task.appendafes(matrix.shape[0])
        task.putafefentrylist(matrix.row.astype(np.int64), matrix.col.astype(np.int32), matrix.data)
        task.putafegslice(0, matrix.shape[0], rows @ program.b)
        domains = [
            task.appendrzerodomain(cones.zero),
            task.appendrplusdomain(cones.nonnegative),
            *(task.appendquadraticconedomain(length) for length in cones.second_order),
            *(task.appendsvecpsdconedomain(size * (2 * size + 1)) for size in cones.hermitian),
            *(task.appendprimalexpconedomain() for _ in range(cones.exponential)),
            *(task.appendprimalpowerconedomain(3, [a, 1 - a]) for a in cones.power),
        ]
        first = 0
        for domain in domains:
            if length := task.getdomainn(domain):
                task.appendaccseq(domain, first, None)
                first += length
        task.putintparam(mosek.iparam.num_threads, 1)
        task.putdouparam(mosek.dparam.optimizer_max_time, program.time_limit or -1.0)
        for name, value in self._options.items():
            task.putparam(name, str(int(value) if isinstance(value, int) else value))  # also enums
        return task

    def solve(self, program: ConicProgram) -> ConicSolution:
        mosek = self._mosek
        with self.task(program) as task:
            try:
                task.optimize()
            except mosek.Error as error:
                if int(error.errno) not in _ABOUT_THE_LICENCE:
                    raise
                raise UnavailableError(
                    f"backend='mosek' needs a MOSEK licence, and none is usable ({error.errno}). "
                    "Put mosek.lic in ~/mosek or set MOSEKLM_LICENSE_FILE, or use backend='scs'."
                ) from error
            interior = mosek.soltype.itr
            status = _STATUS.get(str(task.getsolsta(interior)), "unfinished")
            duals = lift(program).T @ np.array(task.getaccdotys(interior))
            return ConicSolution(status, np.array(task.getxx(interior)), duals)
