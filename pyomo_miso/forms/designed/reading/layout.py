"""Lay a rewritten program out as a designed problem."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.designs.design import Design
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.reading.goals import Goals, MinimumRow, goals_of
from pyomo_miso.forms.designed.reading.switches import switches_of
from pyomo_miso.forms.designed.reading.users import User, users_of
from pyomo_miso.reading.denominators import unproved_denominators
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix, Scalar, SurfaceGain
from pyomo_miso.scenarios.limits import MOST_DESIGNED_USERS, MOST_SURFACE_GAINS


class Layout(NamedTuple):
    """A designed problem, and the program's symbols behind its arrays."""

    problem: Problem
    names: list[str]  # [user] the component that it was first met in
    streams: list[Matrix]  # any other matrix is nobody's signal, and stays silent
    parts: list[Scalar]  # the angles or the binary variables behind a choice
    unit: float  # what a choice of 1 stands for in them
    minima: dict[Scalar, list[MinimumRow]]
    dropped_limits: tuple[str, ...]  # the rows that also limit an antenna while it is on


def lay_out(program: Program) -> Layout:
    """Return the problem of a program that has been through `chains.DESIGNED`. Raises Unfit."""
    with np.errstate(all="ignore"):
        goals = goals_of(program)
        users = users_of(program, goals.demands)
        if (factored_terms(unproved_denominators(program), program.matrices).weight < 0).any():
            raise Unfit("it has a denominator that may not be positive")
    streams = list(dict.fromkeys(user.stream for user in users))
    paths = np.stack([user.paths for user in users], axis=1)
    dropped_limits: list[str] = []
    design: Design
    if program.surface:
        _check_beside_surface(program, goals)
        design = Surfaces(paths, program.surface.levels)
        parts, unit = list(program.surface.angles), _conjugation_sign(program, goals) * design.step
    else:
        switches = switches_of(program, [*goals.of_switches, *goals.of_antennas])
        design = Selection(paths[0], *switches[:3])
        parts, unit = switches.binaries, 1.0
        dropped_limits = [
            name
            for name, most in switches.allowed.items()
            if most < goals.budget * (1 - FEASIBILITY)
        ]
        if dropped_limits and goals.rewards:
            raise Unfit(f"'{dropped_limits[0]}' also limits the power of an antenna that is on")
    for scalar, bounds in program.bounds.items():
        if bounds.lower > bounds.upper and not scalar.binary:
            raise Unfit(f"the bounds of '{scalar.name}' leave it no value")
    problem = _problem(design, users, streams, goals)
    _check_size(problem)
    names = [user.name for user in users]
    return Layout(problem, names, streams, parts, unit, goals.minima, tuple(dropped_limits))


def _check_size(problem: Problem) -> None:
    """Beyond these sizes, one Newton step would take many seconds or gigabytes."""
    users = problem.users
    if users * (problem.streams if problem.is_multicast else users) > MOST_DESIGNED_USERS**2:
        raise Unfit(f"it has {users} users, and the limit is {MOST_DESIGNED_USERS}")
    if (
        isinstance(problem.design, Surfaces)
        and problem.design.paths[0].size > MOST_SURFACE_GAINS
    ):
        raise Unfit(f"its users times its antennas exceed the limit of {MOST_SURFACE_GAINS:,}")


def _check_beside_surface(program: Program, goals: Goals) -> None:
    """Check that nothing else holds a surface's angles, and that nothing is switched."""
    assert program.surface
    for row in goals.of_switches:
        raise Unfit(f"'{row.name}' holds binary variables")
    for scalar in program.bounds:
        if scalar.binary:
            raise Unfit(f"'{scalar.name}' is a binary variable")
    for angle in program.surface.angles:
        if angle in goals.minima or program.bounds.get(angle) != Bounds():
            raise Unfit(f"'{angle.name}' has a bound or a constraint")


def _conjugation_sign(program: Program, goals: Goals) -> float:
    """Return -1 if the channels hold the conjugates of the phases, and otherwise 1."""
    surface = program.surface
    assert surface
    sides = (side for d in goals.demands for side in (d.receiver.signal, d.receiver.interference))
    conjugated = {s.conjugated for side in sides for s in side.linear if isinstance(s, SurfaceGain)}
    if len(conjugated) > 1:
        raise Unfit(f"some channels hold '{surface.name}' and others its conjugate")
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
