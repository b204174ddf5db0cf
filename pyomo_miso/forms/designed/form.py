"""A model in the designed form, and the ways to read one so."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Stop
from pyomo_miso.base.rank import strongest
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.attempt import Attempt
from pyomo_miso.forms.base import Outline, Reading, Request, Term
from pyomo_miso.forms.claims import Claim
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.solver import solve_designed
from pyomo_miso.forms.designed.prospects import (
    cause_of_gap,
    cause_of_poor_points,
    hardware_in,
    may_close_in_link_form,
    suits_link_form,
)
from pyomo_miso.forms.designed.reading.layout import Layout, lay_out
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.symbols import Matrix, is_switch
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings

_COVERED = (
    "Beside free hardware, misobb takes concave functions of the users' SINRs, linear terms in the "
    "powers and an energy efficiency, with floors and linear limits; docs/designed.md has the "
    "details, and says why active surfaces are not covered. With the hardware fixed, it takes any "
    "other model too."
)


@dataclass(frozen=True)
class DesignedReading(Reading[Point]):
    """A model in the designed form."""

    layout: Layout

    certificate_formats = certifying.FORMATS

    @property
    def problem(self) -> Problem:
        """What the engine searches."""
        return self.layout.problem

    def search(
        self, settings: Settings, resources: Resources, start: Point | None
    ) -> Result[Point]:
        result = solve_designed(self.problem, settings, start)
        is_unexplained = result.stop in (Stop.NODES, Stop.TIME, Stop.STALLED)
        if is_unexplained and result.point is None and self.program.surface:
            if cause := cause_of_poor_points(self.layout):
                settings.warn(f"No feasible point was found; {cause}.")
        return result

    def solution(self, point: Point) -> Solution:
        layout, design = self.layout, self.problem.design
        last = self.rewritten.program
        beams = self.problem.sent(point) * ~layout.is_silent
        if isinstance(design, Network):
            beams = design.on_chains(point.choice, point.beams)
        factors = {m: beams[: m.size, self._streams_of(m)] for m in last.matrices}
        scalars = {scalar: bounds.clip(0.0) for scalar, bounds in last.bounds.items()}
        if last.surface:
            scalars |= last.surface.scalars(self._conjugated(point.choice))
        else:
            scalars |= dict(zip(layout.binaries, point.choice.tolist(), strict=True))
        for scalar, rows in layout.minima.items():
            limits = [Affine.of(own.link) * own.factor + own.constant for own in rows]
            least = min(evaluate(last, Solution(factors, scalars), limits))
            scalars[scalar] = last.bounds[scalar].clip(least)
        return self.rewritten.backward(Solution(factors, scalars))

    def point(self, solution: Solution) -> Point:
        """Return a point of the problem. Each beam keeps the signal of its stream's first user."""
        problem, design = self.problem, self.problem.design
        factors, scalars = self.rewritten.forward(solution)
        if hardware := self.program.surface:
            choice = design.nearest(self._conjugated(hardware.coefficients(scalars)))
        else:
            choice = (
                np.array([scalars.get(b, 0.0) for b in self.layout.binaries]).round().clip(0, 1)
            )
        channels = design.channels(choice)
        beams = np.zeros((design.shape[-1], problem.streams), dtype=complex)
        for matrix in dict.fromkeys(self.layout.streams):
            own, factor = self._streams_of(matrix), factors[matrix]
            if isinstance(design, Network):
                factor = design.matrix(choice) @ factor
            if (users := problem.wants[:, own[0]]).any():
                heard = channels[problem.site[own[0]], users.argmax(), : len(factor)] @ factor
                factor = factor @ heard.conj()[:, None] / (np.linalg.norm(heard) or 1.0)
            elif factor.shape[1] > len(own):
                factor = strongest(factor)[:, : len(own)]
            beams[: len(factor), own[: factor.shape[1]]] = factor
        return Point(beams * ~self.layout.is_silent, choice)

    def _streams_of(self, matrix: Matrix) -> list[int]:
        return [j for j, own in enumerate(self.layout.streams) if own is matrix]

    def _conjugated(self, coefficients: Array) -> Array:
        """Map the hardware's coefficients to a choice, or back."""
        return np.where(self.layout.is_conjugated, coefficients.conj(), coefficients)

    def outline(self) -> Outline:
        problem = self.problem
        terms = tuple(
            Term(self.layout.names[members.argmax()], reward.function.name, "envelope")
            for reward, members in zip(problem.rewards, problem.members, strict=True)
        )
        return Outline(f"designed form ({hardware_in(problem)})", len(Region(problem).top), terms)

    @property
    def cause_of_stalling(self) -> str:
        of_bound = cause_of_gap(self.problem, self.layout.row_names)
        return "; ".join(filter(None, [of_bound, cause_of_poor_points(self.layout)]))

    def single_beams(self, point: Point, enough: float) -> tuple[float, Point]:
        """Return the point with its value, as each of its streams is one beam already."""
        return self.problem.value(point), point

    def certificate(self, model: BlockData | None, claim: Claim, record: Any) -> dict[str, Array]:
        return certifying.certificate(self, claim.point, record)

    def given_problem(self, model: BlockData) -> GivenProblem:
        return certifying.given_problem(self)


def beside_surface(request: Request) -> DesignedReading | None:
    """Read a program that has a surface, or refuse it, as no other form takes one."""
    surface = request.program.surface
    if not surface:
        return None
    try:
        if request.bound == "monotone":
            raise Unfit(f"the option 'bound' is {request.bound!r}")
        return read(request.program)
    except Unfit as reason:
        raise ModelError(
            f"The bound for '{surface.name}' does not cover this model: {reason}. {_COVERED}"
        ) from None


def of_selection(request: Request) -> DesignedReading | None:
    """Read an antenna selection, unless the link form is the better."""
    if not _may_select(request.program):
        return None
    try:
        reading = read(request.program)
    except Unfit:
        return None
    return None if suits_link_form(reading.problem) else reading


def of_multicast(request: Request) -> DesignedReading | None:
    """Read a program with each stream as one beam, if some stream has several users."""
    reading = read(request.program)
    return reading if len(reading.problem.followers) else None


def needs_link_form(attempt: Attempt) -> bool:
    """Whether a search in this form leaves work for the link form, which always converges."""
    reading, stop = attempt.reading, attempt.result.stop
    if stop is Stop.LOOSE and isinstance(reading, DesignedReading):
        return attempt.solution is None or may_close_in_link_form(reading.problem)
    return stop is Stop.STALLED


def read(program: Program) -> DesignedReading:
    """Return a program in the designed form. Raises Unfit."""
    if not program.matrices:
        raise Unfit("it has no beams")
    with np.errstate(all="ignore"):
        rewritten = Rewritten(program).through(*chains.DESIGNED)
    return DesignedReading(rewritten, lay_out(rewritten.program))


def _may_select(program: Program) -> bool:
    """Return whether some row ties a power to one binary variable, and to no other scalar."""
    bodies = (row.body for row in program.rows if row.body.linear and len(row.body.terms) == 1)
    return any(is_switch(Affine(0.0, body.terms)) for body in bodies)
