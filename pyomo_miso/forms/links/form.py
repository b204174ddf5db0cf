"""A model that has been read as a link problem, with the way between their points."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array, extended_dot
from pyomo_miso.base.clock import check_time
from pyomo_miso.forms.links.engine.prepared import Prepared, Unbounded, prepare
from pyomo_miso.forms.links.engine.problem import OBJECTIVE, Point
from pyomo_miso.forms.links.engine.scalars import settled
from pyomo_miso.forms.links.engine.single_beams import single_beams
from pyomo_miso.forms.links.reading.layout import Layout, lay_out
from pyomo_miso.forms.links.reading.real_vectors import refuse_real_vectors
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.program import Applied, Program, Solution
from pyomo_miso.reading.refusal import NegativeSinr, NotLinks
from pyomo_miso.reading.rewriting import Rewritten, Stage
from pyomo_miso.reading.rewritings.energies import Energies
from pyomo_miso.reading.sinr import SharedRate
from pyomo_miso.reading.symbols import Scalar


@dataclass(frozen=True)
class LinkModel:
    """A model in the link form.

    A `Solution` is a point of the model's program, and a `Point` one of the link problem.
    """

    rewritten: Rewritten
    prepared: Prepared
    applied: tuple[Applied, ...]  # the rewritings, also those that were made on the arrays

    @property
    def program(self) -> Program:
        """The model's own program."""
        return self.rewritten.start

    @property
    def numerical(self) -> Prepared:
        """What the engine searches."""
        return self.prepared

    @property
    def powers(self) -> list[Scalar]:
        """The model's scalars that have become covariances of one antenna."""
        return [matrix.power for matrix in self.rewritten.program.matrices if matrix.power]

    @property
    def refinable(self) -> bool:
        """Whether a careful reading of the model would be tighter than this one."""
        steps = self.rewritten.steps
        return self.prepared.signed_ratio or any(rewriting.refinable for rewriting, _ in steps)

    @property
    def relaxed_nulls(self) -> list[str]:
        """The covariances that may use directions which their nulls receive faintly."""
        return [self.prepared.names.covariances[j] for j in self.prepared.reduced.relaxed_nulls]

    def solution(self, point: Point) -> Solution:
        """Return the model's point for one of the reduced problem."""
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

    def even_point(self) -> Point | None:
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

    def single_beams(self, point: Point, enough: float, deadline: float) -> tuple[float, Point]:
        """Return a value and a point like this one, in which each `Beamformer` has rank one.

        The search ends at a value that is `enough`, or at the deadline. On failure it is -inf.
        """
        single = np.flatnonzero([m.is_beamformer for m in self.rewritten.program.matrices])
        ranges = self.prepared.above(self.prepared.assumed_values[-1])
        return single_beams(self.prepared.reduced, ranges, point, single, enough, deadline)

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


def recognise(lifted: Rewritten, careful: bool = False) -> LinkModel:
    """Return the link problem of a program that has been through `chains.CONVEX_PARTS`.

    `careful` is as in `chains.link_stages`.

    Raises:
        NotLinks: It is not of the link form.
        VagueNulls: Rounding decides which directions its limits of zero leave.
        ModelError: Its objective is infinite everywhere.
    """
    refuse_real_vectors(lifted.program)
    with np.errstate(all="ignore"):
        try:
            rewritten, layout = _rewritten_and_laid_out(lifted, chains.link_stages(careful))
        except NegativeSinr:
            stages = chains.link_stages(careful, signed=True)
            rewritten, layout = _rewritten_and_laid_out(lifted, stages)
        check_time()
        try:
            prepared = prepare(layout.problem, layout.names)
        except Unbounded as reason:
            raise NotLinks(str(reason)) from None
        _check_finite_objective(prepared, lifted.start.objective_name)
    applied = [*rewritten.applied(), *layout.applied]
    if prepared.signed_ratio:
        applied.append(Applied("negative ratio counted as zero", False, (layout.names.rows[0],)))
    return LinkModel(rewritten, prepared, tuple(applied))


def _rewritten_and_laid_out(lifted: Rewritten, stages: list[Stage]) -> tuple[Rewritten, Layout]:
    rewritten = lifted.through(stages[0])
    program = rewritten.program
    has_covariances = any(matrix.block is not None for matrix in program.matrices)
    has_powers = len(program.matrices) > len(lifted.program.matrices)
    if not (has_covariances or has_powers or program.all_of(SharedRate)):
        raise NotLinks("it has no covariance and no power")
    rewritten = rewritten.through(*stages[1:])
    return rewritten, lay_out(rewritten.program)


def _check_finite_objective(prepared: Prepared, name: str) -> None:
    problem = prepared.reduced
    best = problem.function_values(np.maximum(prepared.ranges.highest, problem.floor))
    if extended_dot(best, problem.values[OBJECTIVE]) == -np.inf:
        raise ModelError(
            f"'{name}' is infinite everywhere: a user with zero power has no rate, and the utility "
            "of that is -inf. Check that user's budget and channel."
        )
