"""What a form is: a class of readings, and functions that try to read a program as one.

The rest of the package knows a form only by this file. docs/architecture.md adds a toy one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.claims import Claim
from pyomo_miso.reading import chains
from pyomo_miso.reading.program import Applied, Program, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.isotropy import Isotropy
from pyomo_miso.reading.symbols import Mark, Scalar, symbols_under
from pyomo_miso.search.resources import Resources, resources_for
from pyomo_miso.search.run import Result, Settings

Point = TypeVar("Point")


class Term(NamedTuple):
    """One nonlinear term of a model, and how it is bounded."""

    component: str
    kind: str
    bound: str  # "envelope", "monotone", or "exact" for a convex term


class Outline(NamedTuple):
    """A form's part of what `inspect` reports."""

    name: str
    dimension: int  # of the tree's boxes
    terms: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Reading(ABC, Generic[Point]):
    """A model in one form. Its optimum is at least the model's, so its bounds hold for the model.

    A `Solution` is a point of the model, and a `Point` one of the form's own problem. A form
    writes the first four methods. All others have defaults.
    """

    rewritten: Rewritten
    """The model's program, and the rewritings that lead from it to this form."""
    why_not_links: str = field(default="", kw_only=True)
    """For a form without certificates, the end of "The link form is not used, because"."""

    certificate_formats: ClassVar[tuple[int, ...]] = ()
    """The versions of the certificate's file that hold this form."""
    has_native_backend: ClassVar[bool] = False
    polishes_points: ClassVar[bool] = False
    """Whether its search has accurate points long before its bound is as accurate."""

    @abstractmethod
    def search(
        self, settings: Settings, resources: Resources, start: Point | None
    ) -> Result[Point]:
        """Run the engine, which is offered `start` as its first incumbent."""

    @abstractmethod
    def solution(self, point: Point) -> Solution:
        """Return the model's point for one of the problem."""

    @abstractmethod
    def point(self, solution: Solution) -> Point:
        """Return the problem's point for one of the model."""

    @abstractmethod
    def outline(self) -> Outline:
        """Return what `inspect` and the log say of the problem."""

    # What it is

    @property
    def program(self) -> Program:
        """The model's own program, on which points are judged."""
        return self.rewritten.start

    @property
    def applied(self) -> tuple[Applied, ...]:
        """The rewritings that it has gone through."""
        return tuple(self.rewritten.applied())

    @property
    def is_shrunk(self) -> bool:
        """Whether the reader has shrunk some of the model's covariances."""
        return any(applied.name == Isotropy.name for applied in self.applied)

    @property
    def is_refinable(self) -> bool:
        """Whether a careful reading of the model would be tighter than this one."""
        return False

    @property
    def cause_of_stalling(self) -> str:
        """The relaxation that is to blame if its search ends with an open gap, or an empty text."""
        return ""

    @property
    def relaxed_nulls(self) -> Sequence[str]:
        """The covariances that may use directions which their nulls receive faintly."""
        return ()

    # Solving

    def solve(self, settings: Settings, start: Solution | None = None) -> Result[Point]:
        """Search on the backend and the threads that the settings name."""
        point = start and self.point(start)
        with resources_for(settings, self.has_native_backend) as resources:
            result = self.search(settings, resources, point)
        return resources.with_notes(result)

    def value(self, point: Point) -> float | None:
        """Return what a point is worth in the problem, if that can differ from the model's view."""
        return None

    def single_beams(self, point: Point, enough: float) -> tuple[float, Point]:
        """Return a value and a point like this one, in which each `Beamformer` has rank one.

        The search ends at a value that is `enough`, or with the time. On failure it is -inf.
        Only a form whose points can have a higher rank is asked.
        """
        raise NotImplementedError

    # Certifying, for a form that has `certificate_formats`

    def certificate(self, model: BlockData | None, claim: Claim, record: Any) -> dict[str, Array]:
        """Return a certificate's arrays, but for its value and its bound.

        Args:
            model: It gives the order of the components. Without it, the order is the reader's.
            claim: Its point is stored.
            record: That of the search's result.
        """
        raise NotImplementedError

    def given_problem(self, model: BlockData) -> GivenProblem:
        """Return what the checker compares a certificate with. Raises Rejected."""
        raise NotImplementedError

    # Shortcuts for scores and for pricing

    @property
    def powers(self) -> list[Scalar]:
        """The model's scalars that are transmit powers."""
        levels = [symbol.args[0] for symbol in self.program.written if isinstance(symbol, Mark)]
        return [symbol for symbol in symbols_under(levels) if isinstance(symbol, Scalar)]

    @property
    def has_power_limit(self) -> bool:
        """Whether constraints limit the power. Otherwise only its cost does."""
        return True

    def starting_points(self) -> list[Solution]:
        """Return some good starts for a local method, if the form knows any."""
        return []

    def with_best_scalars(self, solution: Solution, given: list[Scalar]) -> Solution | None:
        """Return the solution with all scalars but the `given` at their best, if that is easy."""
        return None


@dataclass
class Request:
    """A program that is to be read, and all that bears on the choice of its form."""

    program: Program
    certify: bool = False  # whether a certificate is wanted
    bound: str = "auto"  # the solver's option
    earlier: Sequence[Reading[Any]] = ()  # the readings that the model has had already
    objections: list[Unfit] = field(default_factory=list)  # of the ways that have been tried

    @cached_property
    def shrunk(self) -> Rewritten:
        """The first rewritings, which several forms share."""
        return chains.shrunk(self.program)


Way = Callable[[Request], Reading[Any] | None]
"""A way to read a program in some form. `solving/route.py` says in which order they are tried.

It returns None to let the next way try, and raises ModelError if no other way should be tried.
Unfit lets the next way try too, and gives a reason. Among the first ways, the earliest such reason
is shown as `why_not_links`, so those before the link form's do not raise it.
"""
