"""The arrays of a certificate of the MIMO form, which is format 7."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.archive import validated
from pyomo_miso.certificate.misocheck.mimo import format7
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.claims import FAINT, shortfall, with_rewritings
from pyomo_miso.forms.mimo.engine.problem import OBJECTIVE

if TYPE_CHECKING:
    from pyomo_miso.forms.mimo.engine.record import Record
    from pyomo_miso.forms.mimo.form import MimoReading

FORMAT = 7


def certificate(reading: "MimoReading", point: Array | None, record: "Record") -> dict[str, Array]:
    """Return the arrays of the problem, the point and the search."""
    problem = reading.problem
    precoders = np.zeros((0, problem.users, problem.antennas, 1)) if point is None else point[None]
    return (
        {"version": np.array(FORMAT), "precoders": precoders + 0j}
        | _problem_arrays(reading)
        | record.arrays()
    )


def given_problem(reading: "MimoReading") -> GivenProblem:
    """Return the problem as the checker reads it, with a judge of stored points."""
    arrays = validated(_problem_arrays(reading), format7.PROBLEM | format7.NAMES)
    problem = format7.read_problem(arrays)
    least_size = FAINT * problem.rates[OBJECTIVE].sum()

    def doubt(precoders: Array, claimed: float, bound: float) -> str:
        with np.errstate(all="ignore"):
            solution = reading.solution(precoders)
        return shortfall(reading.program, solution, claimed, least_size)

    return with_rewritings(problem, doubt, reading.applied)


def _problem_arrays(reading: "MimoReading") -> dict[str, Array]:
    """Return the arrays that state the problem."""
    problem = reading.problem
    return {
        "channels": problem.channels + 0j,
        "site": problem.site,
        "streams": problem.streams,
        "constant": problem.constant,
        "rates": problem.rates,
        "traces": problem.traces,
        "weights": problem.weights,
        "vectors": problem.vectors + 0j,
        "sense": np.array(reading.program.sense),
        "names": np.array(reading.names, dtype=str),
        "row_names": np.array(reading.row_names, dtype=str),
    }
