"""A model that has been read as a link problem, with the way between their points."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.arrays import Array, extended_dot
from pyomo_miso.links.prepared import Prepared, Unbounded, prepare
from pyomo_miso.links.problem import OBJECTIVE, Point
from pyomo_miso.links.scalars import settled
from pyomo_miso.reading import chains
from pyomo_miso.reading.links.layout import lay_out
from pyomo_miso.reading.program import Applied, Program, Solution
from pyomo_miso.reading.refusal import ModelError, NotLinks
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.symbols import Scalar


@dataclass(frozen=True)
class LinkModel:
    """A `Solution` is a point of the model's program, and a `Point` one of the link problem."""

    rewritten: Rewritten
    prepared: Prepared
    applied: tuple[Applied, ...]  # the rewritings, also those that were made on the arrays

    @property
    def program(self) -> Program:
        """The model's own program."""
        return self.rewritten.start

    @property
    def powers(self) -> list[Scalar]:
        """The model's scalars that have become covariances of one antenna."""
        return [matrix.power for matrix in self.rewritten.program.matrices if matrix.power]

    @property
    def relaxed_nulls(self) -> list[str]:
        """The covariances that may use directions which their nulls receive faintly."""
        return [self.prepared.names.covariances[j] for j in self.prepared.reduced.relaxed_nulls]

    def solution(self, point: Point) -> Solution:
        """Return the model's point for one of the reduced problem."""
        return self.stated_solution(self.prepared.reduced.restore(point.factors), point.scalars)

    def stated_solution(self, factors: Array, scalars: Array) -> Solution:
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

    def stated_point(self, solution: Solution) -> Point:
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
        stated = self.stated_point(solution)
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
        if set(given) != set(self.powers):
            return None
        point = Point(self.stated_point(solution).factors, problem.floor[problem.links :])
        with np.errstate(all="ignore"):
            found = self.stated_solution(*settled(problem, point))
        return Solution(solution.factors, found.scalars | {s: solution.scalars[s] for s in given})


def recognise(convex: Rewritten) -> LinkModel:
    """Return the link problem of a program that has been through `chains.CONVEX_PARTS`.

    Raises:
        NotLinks: It is not of the link form.
        VagueNulls: Rounding decides which directions its limits of zero leave.
        ModelError: Its objective is infinite everywhere.
    """
    for scalar in convex.program.bounds:
        if scalar.variable is None:
            raise NotLinks(f"it has the {scalar.name}")
    with np.errstate(all="ignore"):
        rewritten = convex.through(*chains.link_stages())
        if not any(m.block is not None or m.power for m in rewritten.program.matrices):
            raise NotLinks("it has no covariance and no power")
        layout = lay_out(rewritten.program)
        try:
            prepared = prepare(layout.problem, layout.names)
        except Unbounded as reason:
            raise NotLinks(str(reason)) from None
        _check_short_packets(prepared)
        _check_finite_objective(prepared, convex.start.objective_name)
    return LinkModel(rewritten, prepared, (*rewritten.applied(), *layout.applied))


def _check_short_packets(prepared: Prepared) -> None:
    problem = prepared.reduced
    for t in np.flatnonzero(problem.nonconcave):
        if t not in problem.beam_link and prepared.ranges.cap[t] > 0:
            raise NotLinks(
                f"'{prepared.names.variables[t]}' has a short-packet rate whose signal is not one "
                "beam",
                "Such a rate is negative at a low SINR. It is taken only where the beam could be "
                "switched off instead, so the beam must help no other term of the model.",
            )


def _check_finite_objective(prepared: Prepared, name: str) -> None:
    problem = prepared.reduced
    best = problem.function_values(np.maximum(prepared.ranges.highest, problem.floor))
    if extended_dot(best, problem.values[OBJECTIVE]) == -np.inf:
        raise ModelError(
            f"'{name}' is infinite everywhere: a user with zero power has no rate, and the utility "
            "of that is -inf. Check that user's budget and channel."
        )
