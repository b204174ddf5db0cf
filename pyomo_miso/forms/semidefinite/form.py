"""A model in the semidefinite form, and the ways to read one so."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_miso.base.rank import strongest
from pyomo_miso.forms.base import Outline, Reading, Request, Term
from pyomo_miso.forms.semidefinite.engine.problem import Point, Problem
from pyomo_miso.forms.semidefinite.reading.layout import lay_out
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.matrix_sizes import is_large
from pyomo_miso.reading.program import Solution
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.symbols import (
    OfMatrix,
)
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings, search

_MOST_CLARABEL_ENTRIES = 1e7


@dataclass(frozen=True)
class SemidefiniteReading(Reading[Point]):
    """A model in the semidefinite form."""

    problem: Problem

    def search(
        self, settings: Settings, resources: Resources, start: Point | None
    ) -> Result[Point]:
        from pyomo_miso.forms.semidefinite.engine.nodes import SemidefiniteNodes  # imports SciPy

        nodes = SemidefiniteNodes(self.problem, resources)
        if start:
            nodes.offer(start)
        return search(nodes, settings)[1]

    def solution(self, point: Point) -> Solution:
        last = self.rewritten.program
        factors = dict(zip(last.matrices, point.factors, strict=True))
        scalars = dict(zip(last.bounds, point.scalars.tolist(), strict=True))
        return self.rewritten.backward(Solution(factors, scalars))

    def point(self, solution: Solution) -> Point:
        last = self.rewritten.program
        factors, scalars = self.rewritten.forward(solution)
        return Point(
            [factors[m] for m in last.matrices], np.array([scalars[s] for s in last.bounds])
        )

    def outline(self) -> Outline:
        functions = self.rewritten.program.all_of(OfMatrix)
        terms = tuple(Term(function.name, function.kind, "exact") for function in functions)
        return Outline("semidefinite form", 0, terms)

    def solve(self, settings: Settings, start: Solution | None = None) -> Result[Point]:
        # For a cone of n rows, Clarabel factorises a dense matrix of about 2 n^2 rows.
        entries = sum((2 * size**2) ** 2 for size in self.problem.cone_sizes)
        if settings.backend == "clarabel" and entries > _MOST_CLARABEL_ENTRIES:
            settings.warn("Clarabel would need gigabytes for matrices of this size; using SCS.")
            settings = replace(settings, backend="scs", backend_options={})
        return super().solve(settings, start)

    def single_beams(self, point: Point, enough: float) -> tuple[float, Point]:
        """Return a value and the point with only the strongest beam of each `Beamformer`."""
        pairs = zip(self.rewritten.program.matrices, point.factors, strict=True)
        factors = [strongest(v)[:, :1] if m.is_beamformer and v.size else v for m, v in pairs]
        point = Point(factors, point.scalars)
        return self.problem.value(point), point


def if_large(request: Request) -> SemidefiniteReading | None:
    """Read a program whose matrix functions are large, unless a certificate is wanted."""
    if request.certify or not is_large(request.shrunk.program):
        return None
    reason = "its matrix functions are large, and quicker in the semidefinite form"
    return _read(request.shrunk, reason)


def as_fallback(request: Request) -> SemidefiniteReading | None:
    """Read a program that the other forms have objected to. This one needs no finite ranges."""
    return _of_any_size(request, str(request.objections[0]))


def again(request: Request) -> SemidefiniteReading | None:
    """Read a program again, unless a certificate is wanted."""
    return None if request.certify else _of_any_size(request, why_not_links="")


def _of_any_size(request: Request, why_not_links: str) -> SemidefiniteReading | None:
    if request.program.all_of(OfMatrix):
        with suppress(ModelError):  # it is too large
            return _read(request.shrunk.through(chains.SEMIDEFINITE), why_not_links)
    return None


def _read(rewritten: Rewritten, why_not_links: str) -> SemidefiniteReading | None:
    problem = lay_out(rewritten.program)
    if problem is None:
        return None
    return SemidefiniteReading(rewritten, problem, why_not_links=why_not_links)
