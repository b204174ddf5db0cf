"""A model in the MIMO form, and the way to read one so."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.rank import strongest
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.base import Outline, Reading, Request, Term
from pyomo_miso.forms.claims import Claim
from pyomo_miso.forms.mimo import certifying
from pyomo_miso.forms.mimo.engine.levels.boxes import box_axes
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.forms.mimo.engine.solver import solve_mimo
from pyomo_miso.forms.mimo.reading.layout import Layout, lay_out
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.program import Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.symbols import MatrixRate
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings


@dataclass(frozen=True)
class MimoReading(Reading[Array]):
    """A model in the MIMO form. A point is the precoders [user, antenna, stream]."""

    layout: Layout

    certificate_formats = (certifying.FORMAT,)
    has_native_backend = True  # it needs no backend, so nothing falls back to SCS

    @property
    def problem(self) -> Problem:
        """What the engine searches."""
        return self.layout.problem

    @property
    def names(self) -> list[str]:
        """[user] The names of the covariances."""
        return [matrix.name for matrix in self.layout.matrices]

    @property
    def row_names(self) -> list[str]:
        """[row] The names of the components that the problem's rows come from."""
        return self.layout.row_names

    def search(
        self, settings: Settings, resources: Resources, start: Array | None
    ) -> Result[Array]:
        return solve_mimo(self.problem, settings, resources, start)

    def solution(self, point: Array) -> Solution:
        factors = {}
        for matrix, precoder in zip(self.layout.matrices, point, strict=True):
            own = precoder[: matrix.size]
            factors[matrix] = own[:, own.any(0) & (matrix not in self.layout.silent)]
        return Solution(factors, {})

    def point(self, solution: Solution) -> Array:
        """Return the precoders, each with the strongest directions that its streams allow."""
        problem = self.problem
        pairs = zip(self.layout.matrices, problem.streams, strict=True)
        precoders = [strongest(solution.factors[matrix])[:, :most] for matrix, most in pairs]
        width = max(1, *(precoder.shape[1] for precoder in precoders))
        point = np.zeros((problem.users, problem.antennas, width), dtype=complex)
        for own, precoder in zip(point, precoders, strict=True):
            own[: len(precoder), : precoder.shape[1]] = precoder
        return point

    def outline(self) -> Outline:
        receivers = self.layout.receivers.values()
        terms = tuple(Term(own.rate.name, "rate", "envelope") for own in receivers)
        return Outline("MIMO form", box_axes(self.problem), terms)

    def value(self, point: Array) -> float:
        return self.problem.value(point)

    def certificate(self, model: BlockData | None, claim: Claim, record: Any) -> dict[str, Array]:
        return certifying.certificate(self, claim.point, record)

    def given_problem(self, model: BlockData) -> GivenProblem:
        return certifying.given_problem(self)


def of_log_dets(request: Request) -> MimoReading | None:
    """Read a program that has a log_det, or refuse it, as no other form takes one."""
    rates = request.program.all_of(MatrixRate)
    if not rates:
        return None
    if request.bound != "auto":
        raise ModelError(
            f"'{rates[0].name}' has a log_det, for which there is no bound={request.bound!r}. "
            "Leave that option out, and the least of the bounds for such receivers is used."
        )
    try:
        with np.errstate(all="ignore"):
            return MimoReading(Rewritten(request.program), lay_out(request.program))
    except Unfit as reason:
        raise ModelError(
            f"The bound for receivers with several antennas does not cover this model: {reason}. "
            f"{reason.advice}"
        ) from None
