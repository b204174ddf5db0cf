"""A model that has been read in the designed form, with the way between their points."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.design import Design
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.selection import Selection
from pyomo_miso.forms.designed.engine.surface import Surface
from pyomo_miso.forms.designed.reading.goals import Goals, MinimumRow, goals_of
from pyomo_miso.forms.designed.reading.switches import switches_of
from pyomo_miso.forms.designed.reading.users import User, users_of
from pyomo_miso.reading import chains
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.denominators import unproved_denominators
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Applied, Bounds, Program, Solution
from pyomo_miso.reading.refusal import NotDesigned, NotLinks
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.symbols import Matrix, Scalar, SurfaceGain
from pyomo_miso.scenarios.limits import MOST_DESIGNED_USERS, MOST_SURFACE_GAINS


@dataclass(frozen=True)
class DesignedModel:
    """A `Solution` is a point of the model's program, and a `Point` one of the problem."""

    rewritten: Rewritten
    numerical: Problem  # what the engine searches
    names: list[str]  # [user] the component that it was first met in
    streams: list[Matrix]  # any other matrix is nobody's signal, and stays silent
    parts: list[Scalar]  # the angles or the binary variables behind a choice
    unit: float  # what a choice of 1 stands for in them
    minima: dict[Scalar, list[MinimumRow]]
    caps: tuple[str, ...] = ()  # the rows whose limit on an antenna that is on has been dropped
    fallback = ""
    relaxed_nulls = ()

    @property
    def program(self) -> Program:
        """The model's own program."""
        return self.rewritten.start

    @property
    def applied(self) -> tuple[Applied, ...]:
        """The rewritings that it has gone through."""
        dropped = [Applied("limit on a switched antenna dropped", False, self.caps)]
        return (*self.rewritten.applied(), *(dropped if self.caps else ()))

    def solution(self, point: Point) -> Solution:
        """Return the model's point for one of the problem."""
        last = self.rewritten.program
        beams = self.numerical.design.sent(point.choice, point.beams)
        factors = {matrix: beams[:, :0] for matrix in last.matrices}
        factors |= {matrix: beams[:, [g]] for g, matrix in enumerate(self.streams)}
        scalars = {scalar: bounds.clip(0.0) for scalar, bounds in last.bounds.items()}
        scalars |= dict(zip(self.parts, (self.unit * point.choice).tolist(), strict=True))
        for scalar, rows in self.minima.items():
            limits = [Affine.of(own.link) * own.factor + own.constant for own in rows]
            least = min(evaluate(last, Solution(factors, scalars), limits))
            scalars[scalar] = last.bounds[scalar].clip(least)
        return self.rewritten.backward(Solution(factors, scalars))

    def point(self, solution: Solution) -> Point:
        """Return a point of the problem. Each beam keeps the signal of its stream's first user."""
        problem = self.numerical
        factors, scalars = self.rewritten.forward(solution)
        choice = np.array([scalars.get(part, 0.0) for part in self.parts]) / self.unit
        if isinstance(problem.design, Surface):
            choice = problem.design.nearest(problem.design.step * choice)
        else:
            choice = choice.round().clip(0, 1)
        channels = problem.design.channels(choice)[problem.wants.argmax(0)]
        beams = []
        for channel, matrix in zip(channels, self.streams, strict=True):
            amplitudes = channel @ factors[matrix]
            beams.append(factors[matrix] @ amplitudes.conj() / (np.linalg.norm(amplitudes) or 1.0))
        return Point(np.transpose(beams), choice)

    def single_beams(self, point: Point, enough: float, deadline: float) -> tuple[float, Point]:
        """Return the point with its value, as each of its streams is one beam already."""
        return self.numerical.value(point), point


def designed_form(program: Program) -> DesignedModel:
    """Return a program in the designed form. Raises NotDesigned."""
    if not program.matrices:
        raise NotDesigned("it has no beams")
    with np.errstate(all="ignore"):
        try:
            rewritten = Rewritten(program).through(*chains.DESIGNED)
            last = rewritten.program
            goals = goals_of(last)
            users = users_of(last, goals.demands)
            if (factored_terms(unproved_denominators(last), last.matrices).weight < 0).any():
                raise NotDesigned("it has a denominator that may not be positive")
        except NotLinks as reason:
            raise NotDesigned(str(reason)) from None
    streams = list(dict.fromkeys(user.stream for user in users))
    paths = np.stack([user.paths for user in users], axis=1)
    caps: list[str] = []
    design: Design
    if program.surface:
        _check_beside_surface(last, goals)
        design = Surface(paths, program.surface.levels)
        parts, unit = list(program.surface.angles), _conjugation_sign(last, goals) * design.step
    else:
        switches = switches_of(last, [*goals.of_switches, *goals.of_antennas])
        design = Selection(paths[0], *switches[:3])
        parts, unit = switches.binaries, 1.0
        caps = [
            name for name, cap in switches.caps.items() if cap < goals.budget * (1 - FEASIBILITY)
        ]
        if caps and goals.rewards:
            raise NotDesigned(f"'{caps[0]}' also limits the power of an antenna that is on")
    for scalar, bounds in last.bounds.items():
        if bounds.lower > bounds.upper and not scalar.binary:
            raise NotDesigned(f"the bounds of '{scalar.name}' leave it no value")
    problem = _problem(design, users, streams, goals)
    _check_size(problem)
    names = [user.name for user in users]
    return DesignedModel(rewritten, problem, names, streams, parts, unit, goals.minima, tuple(caps))


def _check_size(problem: Problem) -> None:
    """Beyond these sizes, one Newton step would take many seconds or gigabytes."""
    users = problem.users
    if users * (problem.streams if problem.is_multicast else users) > MOST_DESIGNED_USERS**2:
        raise NotDesigned(f"it has {users} users, and the limit is {MOST_DESIGNED_USERS}")
    if isinstance(problem.design, Surface) and problem.design.paths[0].size > MOST_SURFACE_GAINS:
        raise NotDesigned(
            f"its users times its antennas exceed the limit of {MOST_SURFACE_GAINS:,}"
        )


def _check_beside_surface(program: Program, goals: Goals) -> None:
    """Check that nothing else holds a surface's angles, and that nothing is switched."""
    assert program.surface
    for row in goals.of_switches:
        raise NotDesigned(f"'{row.name}' holds binary variables")
    for scalar in program.bounds:
        if scalar.binary:
            raise NotDesigned(f"'{scalar.name}' is a binary variable")
    for angle in program.surface.angles:
        if angle in goals.minima or program.bounds.get(angle) != Bounds():
            raise NotDesigned(f"'{angle.name}' has a bound or a constraint")


def _conjugation_sign(program: Program, goals: Goals) -> float:
    """Return -1 if the channels hold the conjugates of the phases, and otherwise 1."""
    surface = program.surface
    assert surface
    sides = (side for d in goals.demands for side in (d.receiver.signal, d.receiver.interference))
    conjugated = {s.conjugated for side in sides for s in side.linear if isinstance(s, SurfaceGain)}
    if len(conjugated) > 1:
        raise NotDesigned(f"some channels hold '{surface.name}' and others its conjugate")
    return -1.0 if True in conjugated else 1.0


def _problem(design: Design, users: list[User], streams: list[Matrix], goals: Goals) -> Problem:
    def of_users(name: str) -> Array:
        return np.array([getattr(user, name) for user in users])

    return Problem(
        design=design,
        stream=np.array([streams.index(user.stream) for user in users]),
        floor=of_users("floor"),
        reward=of_users("reward"),
        scale=of_users("scale"),
        exponent=of_users("exponent"),
        rewards=tuple(goals.rewards),
        budget=goals.budget,
        price=goals.price,
        constant=goals.constant,
    )
