"""What a rewriting is, and how a chain of them is run. docs/extending.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from pyomo_miso.base.clock import check_time
from pyomo_miso.reading.program import Applied, Program, Solution

Found = TypeVar("Found")
PointMap = Callable[[Solution], Solution]
_SPARE_STEPS = 200
"""A stage needs one step for each scalar and a few for each depth of nesting, and no more."""


def _unchanged(solution: Solution) -> Solution:
    return solution


@dataclass(frozen=True)
class Step:
    """The outcome of one rewriting: a new program, and the way between the two programs' points.

    `forward` maps each feasible point of the old program to one of the new that is worth no less.
    So a bound on the new program is one on the old. If the rewriting is exact, `backward` does the
    same in the other direction.
    """

    program: Program
    forward: PointMap = _unchanged
    backward: PointMap = _unchanged
    components: Sequence[str] = ()  # the names of those that were rewritten, for `inspect`
    looseness: Callable[[Solution], str] = lambda solution: ""
    """For a relaxation, it says why the new program overrates a point of the old, if it does."""


class Rewriting(ABC, Generic[Found]):
    """One way to restate a program. It must not apply again and again to its own result."""

    name: ClassVar[str]
    """What it does, in the words that `inspect` prints."""
    exact: ClassVar[bool] = True
    """Whether the new program has the old one's optimum. Otherwise it is a relaxation."""
    once: ClassVar[bool] = False
    """Whether it is applied at most once, whatever `find` would say of its result."""
    refinable: ClassVar[bool] = False
    """Whether a careful reading replaces it by something tighter, and so is worth a try."""
    last_resort: ClassVar[bool] = False
    """Whether the general form may be better for such a model. The reader then decides."""

    @abstractmethod
    def find(self, program: Program) -> Found:
        """Return the places in the program where it applies; something false if there are none."""

    @abstractmethod
    def apply(self, program: Program, found: Found) -> Step:
        """Rewrite the program at the places that `find` has returned."""


Stage = Sequence[Rewriting[Any]]
"""Rewritings in the order of preference. The first that applies is applied, until none does."""


@dataclass(frozen=True)
class Rewritten:
    """A program, and the steps that lead from it to another."""

    start: Program
    steps: tuple[tuple[Rewriting[Any], Step], ...] = ()

    @property
    def program(self) -> Program:
        """The program after all steps."""
        return self.steps[-1][1].program if self.steps else self.start

    @property
    def exact(self) -> bool:
        """Whether all the rewritings were exact."""
        return all(rewriting.exact for rewriting, _ in self.steps)

    def through(self, *stages: Stage) -> "Rewritten":
        """Return it with the further steps of these stages, one stage after the other."""
        program = self.program
        steps = list(self.steps)
        for stage in stages:
            most_steps = len(steps) + _SPARE_STEPS + len(program.bounds)
            while first := _first_step(stage, program):
                steps.append(first)
                rewriting, step = first
                program = step.program
                if rewriting.once:
                    stage = [other for other in stage if other is not rewriting]
                if len(steps) > most_steps:
                    raise RuntimeError(f"The rewriting {rewriting.name!r} applies without end.")
        return Rewritten(self.start, tuple(steps))

    def forward(self, solution: Solution) -> Solution:
        """Map a point of the first program to the last."""
        for _, step in self.steps:
            solution = step.forward(solution)
        return solution

    def backward(self, solution: Solution) -> Solution:
        """Map a point of the last program to the first."""
        for _, step in reversed(self.steps):
            solution = step.backward(solution)
        factors = {matrix: solution.factors[matrix] for matrix in self.start.matrices}
        return Solution(factors, {scalar: solution.scalars[scalar] for scalar in self.start.bounds})

    def looseness(self, solution: Solution) -> str:
        """Return why some relaxation overrates a point of the first program, or an empty text."""
        if self.exact:
            return ""
        for _, step in self.steps:
            reason = step.looseness(solution)
            if reason:
                return reason
            solution = step.forward(solution)
        return ""

    def applied(self) -> list[Applied]:
        """Return each rewriting once, in the order of first use, with all its components."""
        components = {(a.name, a.exact): dict.fromkeys(a.components) for a in self.start.applied}
        for rewriting, step in self.steps:
            known = components.setdefault((rewriting.name, rewriting.exact), {})
            known.update(dict.fromkeys(step.components))
        return [Applied(*key, tuple(names)) for key, names in components.items()]


def _first_step(stage: Stage, program: Program) -> tuple[Rewriting[Any], Step] | None:
    for rewriting in stage:
        check_time()
        found = rewriting.find(program)
        if found:
            return rewriting, rewriting.apply(program, found)
    return None
