"""A model in the link form, and the ways to read one so."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.nulls import VagueNulls
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.base import Outline, Reading, Request
from pyomo_miso.forms.claims import Claim
from pyomo_miso.forms.links import certifying
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.scalars import settled
from pyomo_miso.forms.links.engine.single_beams import single_beams
from pyomo_miso.forms.links.engine.solver import solve_links
from pyomo_miso.forms.links.engine.starts import starting_points
from pyomo_miso.forms.links.engine.uplink.views import NoUplink, view_of
from pyomo_miso.forms.links.outline import outline_of
from pyomo_miso.forms.links.reading.recognition import recognise
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.program import Applied, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.energies import Energies
from pyomo_miso.reading.symbols import InverseTrace, MmseOf, Scalar
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings


@dataclass(frozen=True)
class LinkReading(Reading[Point]):
    """A model in the link form. A `Point` is one of the reduced problem."""

    prepared: Prepared
    on_arrays: tuple[Applied, ...]  # the rewritings that were made after the program's

    certificate_formats = (1, 2, 3, 4, 6)
    has_native_backend = True
    polishes_points = True

    def search(
        self, settings: Settings, resources: Resources, start: Point | None
    ) -> Result[Point]:
        if not start and self.program.all_of(InverseTrace):
            start = self._even_point()  # single beams would give the inverse no value
        return solve_links(self.prepared, settings, resources, start)

    def solution(self, point: Point) -> Solution:
        return self.unreduced_solution(self.prepared.reduced.restore(point.factors), point.scalars)

    def unreduced_solution(self, factors: Array, scalars: Array) -> Solution:
        """Return the model's point for one of the problem before its reduction.

        Args:
            factors: [covariance, antenna, rank] in the model's own antennas.
            scalars: [scalar]
        """
        last = self.rewritten.program
        pairs = zip(last.matrices, factors, strict=True)
        own = {matrix: factor[: matrix.size, factor.any(0)] for matrix, factor in pairs}
        numbers = zip(last.bounds.items(), scalars.tolist(), strict=True)
        within = {scalar: bounds.clip(number) for (scalar, bounds), number in numbers}
        return self.rewritten.backward(Solution(own, within))

    def unreduced_point(self, solution: Solution) -> Point:
        """Return the point of the problem before its reduction, for one of the model."""
        last = self.rewritten.program
        factors, scalars = self.rewritten.forward(solution)
        rank = max(self.prepared.reduced.rank, *(factors[m].shape[1] for m in last.matrices))
        shape = len(last.matrices), self.prepared.problem.vectors.shape[2], rank
        padded = np.zeros(shape, dtype=complex)
        for place, matrix in zip(padded, last.matrices, strict=True):
            place[: matrix.size, : factors[matrix].shape[1]] = factors[matrix]
        return Point(padded, np.nan_to_num([scalars[scalar] for scalar in last.bounds]))

    def point(self, solution: Solution) -> Point:
        """Return a point of the reduced problem that is as good as the model's.

        A beam keeps its signal, and takes no more of any row than its covariance did.
        """
        problem = self.prepared.reduced
        stated = self.unreduced_point(solution)
        factors = problem.project(stated.factors)
        width = factors.shape[2]
        for j in problem.beams:
            amplitudes = problem.direct[j] @ factors[j]
            beam = factors[j] @ amplitudes.conj() / (np.linalg.norm(amplitudes) or 1.0)
            factors[j] = beam[:, None] * np.eye(1, width)
        if width > problem.rank:
            left, values, _ = np.linalg.svd(factors, full_matrices=False)
            factors = (left * values[:, None])[..., : problem.rank]
        with np.errstate(all="ignore"):
            return settled(problem, Point(factors * ~problem.idle[:, None, None], stated.scalars))

    def outline(self) -> Outline:
        return outline_of(self.prepared)

    @property
    def applied(self) -> tuple[Applied, ...]:
        return (*super().applied, *self.on_arrays)

    @property
    def is_refinable(self) -> bool:
        steps = self.rewritten.steps
        return self.prepared.signed_ratio or any(rewriting.refinable for rewriting, _ in steps)

    @property
    def cause_of_stalling(self) -> str:
        return "the search counts a negative ratio as zero" if self.prepared.signed_ratio else ""

    @property
    def relaxed_nulls(self) -> list[str]:
        return [self.prepared.names.covariances[j] for j in self.prepared.reduced.relaxed_nulls]

    def value(self, point: Point) -> float:
        return self.prepared.reduced.value(point)

    def single_beams(self, point: Point, enough: float) -> tuple[float, Point]:
        single = np.flatnonzero([m.is_beamformer for m in self.rewritten.program.matrices])
        ranges = self.prepared.above(self.prepared.assumed_values[-1])
        return single_beams(self.prepared.reduced, ranges, point, single, enough)

    def certificate(self, model: BlockData | None, claim: Claim, record: Any) -> dict[str, Array]:
        return certifying.certificate(self, model, claim.point, record)

    def given_problem(self, model: BlockData) -> GivenProblem:
        return certifying.given_problem(self, model)

    @property
    def powers(self) -> list[Scalar]:
        """The model's scalars that have become covariances of one antenna."""
        return [matrix.power for matrix in self.rewritten.program.matrices if matrix.power]

    @property
    def has_power_limit(self) -> bool:
        return self.prepared.assumed_values[0] == -math.inf

    def starting_points(self) -> list[Solution]:
        with np.errstate(all="ignore"):
            points = starting_points(self.prepared.reduced, self.prepared.finite_ranges)
            return [self.solution(point) for point in points]

    def with_best_scalars(self, solution: Solution, given: list[Scalar]) -> Solution | None:
        """Return the solution with all scalars but the `given` ones at their best.

        It is None unless those are the powers, and each other scalar has only ceilings or floors.
        """
        problem = self.prepared.problem
        arguments = problem.arguments[problem.enforced, problem.links :]
        share_rows = (np.count_nonzero(arguments, axis=1) > 1).any()
        in_equations = arguments[problem.equal[problem.enforced]].any()
        all_own = all(m.block is not None or m.power for m in self.rewritten.program.matrices)
        if share_rows or in_equations or problem.binary.any() or not all_own:
            return None
        in_energies = any(isinstance(rewriting, Energies) for rewriting, _ in self.rewritten.steps)
        if (
            set(given) != set(self.powers)
            or problem.has_shares
            or problem.has_tables
            or in_energies
        ):
            return None
        point = Point(self.unreduced_point(solution).factors, problem.floor[problem.links :])
        with np.errstate(all="ignore"):
            found = self.unreduced_solution(*settled(problem, point))
        return Solution(solution.factors, found.scalars | {s: solution.scalars[s] for s in given})

    def _even_point(self) -> Point | None:
        """Return the point that sends equal power in all directions, if it is feasible.

        Its slack matrices are the best ones, which the engine's own starts lack.
        """
        problem = self.prepared.reduced
        with np.errstate(all="ignore"):
            ranges = self.prepared.finite_ranges
            even = problem.present[..., None] * np.eye(problem.vectors.shape[2]) + 0j
            factors = problem.fit(even * np.sqrt(ranges.power.clip(0, 1e100))[:, None, None])
            point = self.point(self.solution(Point(factors, ranges.floor[problem.links :])))
            return point if problem.value(point) > -np.inf else None


def plain(request: Request) -> LinkReading:
    """Read a program with the relaxations that are quick, and usually lose nothing."""
    return read(request.shrunk)


def of_uplink(request: Request) -> LinkReading | None:
    """Read a program with MMSE receivers, which no other form can take."""
    sinrs = request.program.all_of(MmseOf)
    if not sinrs:
        return None
    if request.bound not in ("auto", "uplink"):
        raise ModelError(
            f"'{sinrs[0].name}' has an MMSE SINR, for which there is no bound={request.bound!r}. "
            "Leave that option out."
        )
    try:
        return plain(request)
    except Unfit as reason:
        advice = reason.advice or "Only the link form has MMSE receivers, so no other can take it."
        raise ModelError(f"This uplink cannot be solved, because {reason} (A3). {advice}") from None


def if_uplink_is_asked_for(request: Request) -> LinkReading | None:
    """Read a program for the option bound="uplink", or refuse it if it has no dual uplink."""
    if request.bound != "uplink":
        return None
    try:
        reading = plain(request)
        if not reading.prepared.ranges.empty:
            with np.errstate(all="ignore"):
                view_of(reading.prepared, reading.prepared.finite_ranges)
    except (Unfit, NoUplink) as reason:
        raise ModelError(
            "bound='uplink' is for a broadcast channel on one carrier, under a total power limit. "
            f"This model is none, because {reason}. Leave that option out."
        ) from None
    return reading


def tightest(request: Request) -> LinkReading:
    """Read a program without the relaxations of `plain`."""
    return read(request.shrunk, careful=True)


def careful(request: Request) -> LinkReading | None:
    """Return the `tightest` reading, if it would be tighter than an earlier one."""
    return tightest(request) if any(other.is_refinable for other in request.earlier) else None


def unshrunk(request: Request) -> LinkReading | None:
    """Read a program in all its antennas, if an earlier reading has shrunk it."""
    was_shrunk = any(other.is_shrunk for other in request.earlier)
    return read(Rewritten(request.program)) if was_shrunk else None


def read(start: Rewritten, careful: bool = False) -> LinkReading:
    """Return a program in the link form. `careful` is as in `chains.link_stages`.

    Raises:
        Unfit: It is not of this form.
        ModelError: No form can give it a true bound.
    """
    if start.program.surface:
        raise Unfit(f"'{start.program.surface.name}' is a surface")
    try:
        return LinkReading(*recognise(chains.with_slack_matrices(start), careful))
    except VagueNulls as reason:
        raise ModelError(str(reason)) from None
