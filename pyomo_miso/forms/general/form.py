"""A model in the general form, and the ways to read one so."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import Factored, adjoint
from pyomo_miso.base.nulls import VagueNulls
from pyomo_miso.forms.base import Outline, Reading, Request, Term
from pyomo_miso.forms.general.engine.feasible import single_beams
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.engine.solver import solve_general
from pyomo_miso.forms.general.engine.structure import Structure
from pyomo_miso.forms.general.reading.checks import check
from pyomo_miso.forms.general.reading.layout import lay_out
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewritings.products import Products
from pyomo_miso.reading.symbols import MatrixRate, MmseOf
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings


@dataclass(frozen=True)
class GeneralReading(Reading[Point]):
    """A model in the general form."""

    structure: Structure

    def search(
        self, settings: Settings, resources: Resources, start: Point | None
    ) -> Result[Point]:
        return solve_general(self.structure, settings, resources, start)

    def solution(self, point: Point) -> Solution:
        last = self.rewritten.program
        parts = zip(last.matrices, self.structure.problem.blocks, point.matrices, strict=True)
        factors = {matrix: block.basis @ Factored.of(x).columns() for matrix, block, x in parts}
        scalars = dict(zip(last.bounds, point.scalars.tolist(), strict=True))
        return self.rewritten.backward(Solution(factors, scalars))

    def point(self, solution: Solution) -> Point:
        last = self.rewritten.program
        solution = self.rewritten.forward(solution)
        pairs = zip(last.matrices, self.structure.problem.blocks, strict=True)
        factors = [adjoint(block.basis) @ solution.factors[matrix] for matrix, block in pairs]
        scalars = np.array([solution.scalars[scalar] for scalar in last.bounds])
        return Point([factor @ adjoint(factor) for factor in factors], scalars)

    def outline(self) -> Outline:
        structure = self.structure
        terms = []
        for atom, nonconvex in zip(structure.problem.atoms, structure.nonconvex, strict=True):
            if atom.kind != "level":
                bound = "envelope" if atom.kind == "rate" else "monotone"
                terms.append(Term(atom.name, atom.kind, bound if nonconvex else "exact"))
        name = "convex problem" if self.is_convex else "general problem"
        name = "ratio" if structure.problem.denominator else name
        return Outline(name, len(structure.levels), tuple(terms))

    @property
    def is_convex(self) -> bool:
        """Whether there is no level to branch on."""
        return not self.structure.levels

    @property
    def relaxed_nulls(self) -> list[str]:
        return [block.name for block in self.structure.problem.blocks if block.relaxed_nulls]

    def single_beams(self, point: Point, enough: float) -> tuple[float, Point]:
        single = [j for j, m in enumerate(self.rewritten.program.matrices) if m.is_beamformer]
        return single_beams(self.structure, point, single, enough)


def if_asked_for(request: Request) -> GeneralReading | None:
    """Read a program if the option `bound` asks for this form."""
    if request.bound != "monotone":
        return None
    return read(request.program, f"the option 'bound' is {request.bound!r}")


def as_fallback(request: Request) -> GeneralReading:
    """Read a program that an earlier form has objected to."""
    try:
        return read(request.program, str(request.objections[0]))
    except ModelError as refusal:
        raise Unfit(str(refusal)) from None


def again(request: Request) -> GeneralReading | None:
    """Read a program again, unless a certificate is wanted."""
    return None if request.certify else read(request.program)


def in_place_of(other: Reading[Any]) -> GeneralReading | None:
    """Read a program again if this form is better than a last resort of the other reading.

    It solves a convex model exactly, and it bounds those products that it takes more tightly.
    """
    rough = {type(r): step.components[0] for r, step in other.rewritten.steps if r.last_resort}
    if not rough:
        return None
    name = rough.get(Products) or next(iter(rough.values()))
    reason = f"'{name}' is better solved in the general form, unless a certificate is asked for"
    try:
        reading = read(other.program, reason)
    except ModelError:
        return None
    return reading if Products in rough or reading.is_convex else None


def read(program: Program, why_not_links: str = "") -> GeneralReading:
    """Return a program in the general form. `why_not_links` says why it is no link problem.

    Raises:
        ModelError: The assumptions A1 to A3 cannot be proved.
    """
    if program.surface:
        raise ModelError(
            f"Only misobb can choose '{program.surface.name}'. Fix them, or use the baseline "
            "miso.alternating_optimization."
        )
    for sinr in program.all_of(MmseOf):
        raise ModelError(f"'{sinr.name}' has an MMSE SINR, which only misobb can take. Use that.")
    for rate in program.all_of(MatrixRate):
        raise ModelError(
            f"'{rate.name}' has a log_det, which only misobb can take. Use that, or the baseline "
            "miso.wmmse."
        )
    rewritten = chains.with_slack_matrices(chains.shrunk(program))
    _refuse_binaries(program, why_not_links)
    try:
        structure = check(*lay_out(rewritten.program))
    except VagueNulls as reason:
        raise ModelError(str(reason)) from None
    return GeneralReading(rewritten, structure, why_not_links=why_not_links)


def _refuse_binaries(program: Program, why_not_links: str) -> None:
    for name in (scalar.name for scalar in program.bounds if scalar.binary):
        if why_not_links:
            raise ModelError(
                f"This model is not of the link form, because {why_not_links}. Only that form "
                f"can have integer variables such as the binary '{name}'."
            )
        raise ModelError(
            f"'{name}' is an integer variable, and only misobb branches on binary ones. Use that "
            "solver, or fix the variable and solve once for each value."
        )
