"""A model in the designed form, and the ways to read one so."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Stop
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.attempt import Attempt
from pyomo_miso.forms.base import Outline, Reading, Request, Term
from pyomo_miso.forms.claims import Claim
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.solver import solve_designed
from pyomo_miso.forms.designed.reading.layout import Layout, lay_out
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Applied, Program, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.symbols import is_switch
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings

_FEW_SWITCHES = 16
_COVERED = (
    "Beside a surface, misobb takes sums of concave functions of the users' SINRs, their minimum, "
    "or the least power, with floors and one total power limit; docs/designed.md has the details. "
    "With the phases fixed, it takes any other model too."
)


@dataclass(frozen=True)
class DesignedReading(Reading[Point]):
    """A model in the designed form."""

    layout: Layout

    certificate_formats = (certifying.FORMAT,)

    @property
    def problem(self) -> Problem:
        """What the engine searches."""
        return self.layout.problem

    def search(
        self, settings: Settings, resources: Resources, start: Point | None
    ) -> Result[Point]:
        result = solve_designed(self.problem, settings, start)
        is_cut_short = result.stop not in (Stop.OPTIMAL, Stop.LOOSE, Stop.STALLED)
        if is_cut_short and Attempt.of(self, result).has_infeasible_point():
            # It breaks a dropped limit on an antenna, and no other search will follow.
            return replace(result, value=-math.inf, point=None)
        return result

    def solution(self, point: Point) -> Solution:
        layout = self.layout
        last = self.rewritten.program
        beams = self.problem.design.sent(point.choice, point.beams)
        factors = {matrix: beams[:, :0] for matrix in last.matrices}
        factors |= {matrix: beams[:, [g]] for g, matrix in enumerate(layout.streams)}
        scalars = {scalar: bounds.clip(0.0) for scalar, bounds in last.bounds.items()}
        scalars |= dict(zip(layout.parts, (layout.unit * point.choice).tolist(), strict=True))
        for scalar, rows in layout.minima.items():
            limits = [Affine.of(own.link) * own.factor + own.constant for own in rows]
            least = min(evaluate(last, Solution(factors, scalars), limits))
            scalars[scalar] = last.bounds[scalar].clip(least)
        return self.rewritten.backward(Solution(factors, scalars))

    def point(self, solution: Solution) -> Point:
        """Return a point of the problem. Each beam keeps the signal of its stream's first user."""
        layout = self.layout
        problem = layout.problem
        factors, scalars = self.rewritten.forward(solution)
        choice = np.array([scalars.get(part, 0.0) for part in layout.parts]) / layout.unit
        if isinstance(problem.design, Surfaces):
            choice = problem.design.nearest(problem.design.step * choice)
        else:
            choice = choice.round().clip(0, 1)
        channels = problem.design.channels(choice)[problem.wants.argmax(0)]
        beams = []
        for channel, matrix in zip(channels, layout.streams, strict=True):
            amplitudes = channel @ factors[matrix]
            beams.append(factors[matrix] @ amplitudes.conj() / (np.linalg.norm(amplitudes) or 1.0))
        return Point(np.transpose(beams), choice)

    def outline(self) -> Outline:
        problem = self.problem
        terms = tuple(
            Term(self.layout.names[members.argmax()], reward.function.name, "envelope")
            for reward, members in zip(problem.rewards, problem.members, strict=True)
        )
        design = "reflecting surface" if self.program.surface else "antenna selection"
        if problem.is_multicast and not self.layout.parts:
            design = "multicast"
        return Outline(f"designed form ({design})", len(problem.root_top), terms)

    @property
    def applied(self) -> tuple[Applied, ...]:
        rows = self.layout.dropped_limits
        dropped = [Applied("limit on a switched antenna dropped", False, rows)] if rows else []
        return (*super().applied, *dropped)

    @property
    def has_few_switches(self) -> bool:
        """Whether it is an antenna selection that the link form is likely to close too."""
        return not self.program.surface and len(self.layout.parts) <= _FEW_SWITCHES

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
    """Read an antenna selection, unless the link form is the quicker."""
    if not _may_select(request.program):
        return None
    try:
        reading = read(request.program)
    except Unfit:
        return None
    return None if reading.has_few_switches and _has_too_few_antennas(reading.problem) else reading


def of_multicast(request: Request) -> DesignedReading | None:
    """Read a program with each stream as one beam, if that drops none of its limits."""
    reading = read(request.program)
    return None if reading.layout.dropped_limits else reading


def needs_link_form(attempt: Attempt) -> bool:
    """Whether a search in this form leaves work for the link form, which always converges."""
    reading = attempt.reading
    stop = attempt.result.stop
    is_small = isinstance(reading, DesignedReading) and reading.has_few_switches
    if stop is Stop.STALLED or (stop is Stop.LOOSE and is_small):
        return True
    return stop in (Stop.OPTIMAL, Stop.LOOSE) and attempt.has_infeasible_point()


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


def _has_too_few_antennas(problem: Problem) -> bool:
    """With fewer antennas than beams, interference dominates, and the link form is the quicker."""
    (choice,) = problem.design.first_choices(np.random.default_rng(0))
    return int(np.count_nonzero(problem.design.channels(choice).any(0))) < problem.streams
