"""Nodes of a link problem on a conic backend."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.links.brackets import set_box
from pyomo_miso.links.branching import branch
from pyomo_miso.links.dual import Proof, blank_terms, prove, repaired
from pyomo_miso.links.local import fitted, polish, principal, repair
from pyomo_miso.links.problem import DENOMINATOR, OBJECTIVE, Point, times
from pyomo_miso.links.ranges import Ranges, objective_reach, objective_weights, propagate
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.links.relaxation import Margin, Patterns, Relaxation
from pyomo_miso.links.starts import starting_points
from pyomo_miso.rank import RANK_LOSS
from pyomo_miso.search.conic_nodes import ConicNodes, Resources, Solved
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, Goal, root_batch

_LEVEL_SHRINKS = (0.0, 1e-7, 1e-5, 1e-3)
"""A level priced above what its floor earns ruins a wide box's proof; these parts are taken off."""

_RESCALINGS = 4
"""How often a convex problem is solved again in the scale of its last solution."""
_SLACK_STAKE = 0.02
_LARGEST_PROGRAM = 1e6
"""Entries of a conic program's matrix."""
_GRACE_SECONDS = 1.0
"""This long after the deadline, the carriers that still lack a bound get a rough one."""
_NEAR = 4.0
"""In a convex problem, the backend sees the levels only up to this multiple of the incumbent's."""


class Focus(NamedTuple):
    """What the nodes bound under one cutoff: weights . e, over the points that beat it."""

    cutoff: float
    ranges: Ranges
    weights: Array  # [row]
    threshold: float  # the cutoff in terms of weights . e


class LinkNodes(ConicNodes[Relaxation, Proof, Point]):
    def __init__(self, problem: Reduced, ranges: Ranges, resources: Resources) -> None:
        super().__init__(resources)
        self.problem, self.ranges = problem, ranges
        self._patterns: tuple[Patterns, Patterns] = {}, {}
        self._next_polish = 0
        self._relaxed: Point | None = None  # the last relaxed solution, for want of an incumbent
        priced = problem.by_form(abs(problem.weight))[problem.rows][: DENOMINATOR + 1].any()
        narrows = (
            priced
            or len(problem.kind) > problem.links
            or np.isinf(problem.worth(problem.floor)).any()
        )
        self._narrows = bool(narrows and not problem.is_part)
        self._least_denominator = problem.least_denominator
        self._reach = objective_reach(problem, ranges)
        self.restart()

    def restart(self) -> None:
        """Forget the incumbent, as when the problem's prices or its box have changed."""
        self.incumbent.best = -np.inf, None
        self._focus = Focus(np.nan, self.ranges, self.problem.prices, np.nan)
        self._sizes = 0.0, self._least_denominator  # of the objective's terms, and the denominator
        self._starts.clear()

    def root(self) -> Batch:
        problem = self.problem
        upper = np.minimum(problem.upper, self.ranges.upper).clip(problem.lower, 1e100)
        lower, upper = (
            np.append(problem.lower, np.zeros(len(problem.axes))),
            np.append(upper, self.ranges.highest[problem.axes]),
        )
        return root_batch(lower, upper, problem.forms, -np.inf if self.ranges.empty else np.inf)

    def focus(self, cutoff: float) -> Focus:
        if cutoff != self._focus.cutoff:
            problem = self.problem
            ranges = (
                propagate(problem, self.ranges, cutoff)
                if self._narrows and cutoff > -np.inf
                else self.ranges
            )
            threshold = 0.0 if problem.ratio and cutoff > -np.inf else cutoff
            self._focus = Focus(cutoff, ranges, objective_weights(problem, cutoff), threshold)
        return self._focus

    def magnitude(self) -> Magnitude:
        return Magnitude(self._sizes[0], self._reach)

    def start(self, deadline: float) -> None:
        if not self.ranges.empty:
            deadline -= (
                max(deadline - time.perf_counter(), 0.0) / 2 if deadline < np.inf else 0.0
            )  # half is for the bound
            for point in starting_points(self.problem, self.local_ranges, deadline):
                self.offer(point)
                if not (self.problem.convex and len(self.problem.matrices)):  # the root does better
                    self.climb(point, deadline)

    def first_point(self) -> Point:
        return starting_points(self.problem, self.local_ranges, np.inf, greedy=False)[0]

    @property
    def local_ranges(self) -> Ranges:
        """Finite ranges, for the scale of local steps."""
        return self.ranges if self._focus.ranges.empty else self._focus.ranges

    def climb(self, point: Point, deadline: float) -> None:
        self.take(*polish(self.problem, self.local_ranges, principal(point), deadline))

    def offer(self, point: Point) -> bool:
        """Offer a point to the incumbent, repaired, and with fewer beams if they do as well."""
        value, repaired_point = repair(self.problem, self.local_ranges, point)
        if self.problem.rank > 1 and not value < self.incumbent.value:
            fewer = repair(self.problem, self.local_ranges, principal(point))
            if fewer[0] >= value - RANK_LOSS * abs(value):
                value, repaired_point = fewer
        return self.take(value, repaired_point)

    def take(self, value: float, point: Point) -> bool:
        """Offer a feasible point whose value is known."""
        if (better := self.incumbent.offer(value, point)) and not self.problem.is_part:
            problem, (_, variables, rows) = self.problem, self.problem.at(point)
            elastic = times(
                np.nan_to_num(abs(variables * problem.slopes(variables))), problem.values[OBJECTIVE]
            )
            size = max(problem.sizes(point.factors, variables)[OBJECTIVE], elastic)
            self._sizes = float(size / rows[DENOMINATOR]), float(rows[DENOMINATOR])
        return better

    def target(self, goal: Goal) -> tuple[float, float]:
        return self.focus(goal.cutoff).threshold, goal.gap * self._sizes[1]

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out, focus = Expansion.blank(batch), self.focus(goal.cutoff)
        # The checker derives these ranges too, so what they rule out needs no multipliers.
        levels, axes = np.s_[:, : self.problem.levels], self.problem.axes
        np.minimum(out.upper[levels], focus.ranges.upper, out=out.upper[levels])
        beaten = (out.lower > out.upper).any(1) | focus.ranges.empty
        if len(axes):
            own = np.s_[:, self.problem.levels :]
            beaten |= (
                (out.lower[own] > focus.ranges.highest[axes])
                | (out.upper[own] < focus.ranges.floor[axes])
            ).any(1)
        out.upper[beaten], out.bound[beaten], out.multipliers[beaten] = (
            batch.upper[beaten],
            -np.inf,
            0.0,
        )
        self.bound_nodes(out, batch, np.flatnonzero(~beaten), goal)
        open_nodes = out.bound > focus.threshold
        if self.incumbent.value > goal.value + goal.gap / 10 and goal.serial < self._serials_again:
            out.axis[open_nodes] = (
                AGAIN  # the new cutoff narrows the ranges more than a split would
            )
        elif self.incumbent.value > goal.value:
            out.axis[open_nodes & (out.axis == CLOSED)] = AGAIN
        self._to_objective(out, focus)
        return out

    @property
    def _serials_again(self) -> float:
        return np.inf if self.problem.bottleneck else 3 * self._narrows

    def _to_objective(self, out: Expansion, focus: Focus) -> None:
        """From bounds on weights . e to bounds on the objective."""
        if self.problem.ratio:  # N - c D <= b gives N / D <= c + b / min D
            ratio = self.problem.offset - focus.weights[DENOMINATOR]
            bound = ratio + np.maximum(out.bound, 0.0) / self._least_denominator
            out.bound[:] = np.where(out.bound > -np.inf, bound, -np.inf)
        if focus.ranges is not self.ranges:
            np.maximum(out.bound, focus.cutoff, out=out.bound)

    def bound_nodes(self, out: Expansion, batch: Batch, nodes: Array, goal: Goal) -> None:
        """Fill these rows of `out`, with bounds on weights . e."""
        left: list[int] = []
        size = (
            4 * self.problem.vectors.size
            + len(self.problem.matrices) * self.problem.vectors[0].size * self.problem.rank
        )
        grace = _GRACE_SECONDS if self.problem.is_part else np.inf
        late = time.perf_counter() - goal.deadline
        if size > _LARGEST_PROGRAM or late > (0.0 if size > _LARGEST_PROGRAM / 30 else grace):
            return self._bound_without_backend(out, nodes, size > _LARGEST_PROGRAM)
        for node in nodes.tolist():
            before = self.incumbent.value
            if self.problem.bottleneck and self.incumbent.point is not None:
                if proof := self._floors_alone(out.lower[node], out.upper[node], goal):
                    out.bound[node], out.multipliers[node] = -np.inf, proof.multipliers
                    continue
            if self.incumbent.value <= before + goal.gap / 10 or batch.bound[node] == np.inf:
                left.append(node)
        self.fill(out, batch, left, goal)

    def _bound_without_backend(self, out: Expansion, nodes: Array, too_large: bool) -> None:
        """A conic solver does not heed its time limit while it factorises."""
        if too_large:
            self.resources.warn(
                "The problem is too large for a conic backend, so its bound is a rough one. "
                "Use backend='native'."
            )
        for node in nodes:
            if proof := self._without_backend(out.lower[node], out.upper[node]):
                out.bound[node], out.multipliers[node] = proof.bound, proof.multipliers

    def tolerance(self, relaxation: Relaxation, goal: Goal, excess: float) -> float:
        if self.problem.convex:
            return 1e-8
        if self.problem.ratio:
            excess *= self._least_denominator
        return super().tolerance(relaxation, goal, excess)

    def attempts(self, goal: Goal) -> int:
        """A better scale does more for a convex problem than more iterations do."""
        rescaled = self.problem.convex and len(self.problem.matrices) and goal.serial < _RESCALINGS
        return 1 if rescaled else super().attempts(goal)

    def relax(self, lower: Array, upper: Array, goal: Goal) -> Relaxation:
        problem, focus, point = self.problem, self._focus, self.incumbent.point
        own = slice(problem.links, None)
        reach = np.maximum(abs(focus.ranges.floor[own]), abs(focus.ranges.top[own]))
        near = self._relaxed or point if problem.convex else point or self._relaxed
        typical = reach / 2
        if near is not None and near.scalars.any():  # one that is zero there is like the others
            typical = np.maximum(abs(near.scalars), np.minimum(reach / 10, abs(near.scalars).max()))
        seen, sinr = upper.copy(), focus.ranges.floor[: problem.links]
        if point is not None and (problem.bent.any() or not problem.branched.any()):
            state, levels = problem.at(point), slice(problem.levels)
            sinr = state.variables[: problem.links]
            if problem.convex:  # the optimum is near
                seen[levels] = np.clip(
                    _NEAR * (1 + state.forms[levels]), lower[levels], upper[levels]
                )
        likely = np.append(sinr, typical + 1e-100)
        relaxation = Relaxation(
            problem, focus.ranges, lower, seen, focus.weights, likely, self._patterns[0], near
        )
        relaxation.box = lower, upper
        return relaxation

    def prove(
        self, relaxation: Relaxation | Margin, solution: ConicSolution, goal: Goal
    ) -> Proof | None:
        problem, ranges, box = (
            self.problem,
            self._focus.ranges,
            relaxation.box,
        )
        y = relaxation.multipliers(solution)
        aimless = isinstance(relaxation, Margin) or solution.status == "infeasible"
        best = None
        for shrink in _LEVEL_SHRINKS if aimless or not problem.branched.any() else (0.0,):
            y[: problem.levels] *= 1 - shrink
            for raised in (True, False) if len(problem.matrices) else (False, True):
                multipliers, ridges = (
                    repaired(problem, y, relaxation.whitening) if raised else (y, 0.0)
                )
                proof = prove(problem, ranges, multipliers, *box, ridges)
                if proof and aimless:  # the constraints alone must contradict each other
                    proof = proof._replace(bound=-np.inf) if proof.bound < 0 else None
                if proof and (best is None or proof.bound < best.bound):
                    best = proof
                    if best.bound <= self._focus.threshold:
                        return best
        return best

    def settle(
        self, solved: Solved[Relaxation, Proof], goal: Goal, out: Expansion, node: int
    ) -> None:
        relaxation, solution, proof = solved.relaxation, solved.solution, solved.proof
        problem, focus, box = self.problem, self._focus, (out.lower[node], out.upper[node])
        if not solved.accurate and focus.ranges.floor[: problem.links].any():
            proof = self._floors_alone(*box, goal) or proof
        proof = proof or self._without_backend(*box)
        error, relaxed = np.zeros(problem.levels), (focus.ranges.floor + focus.ranges.highest) / 2
        if proof:
            out.bound[node], out.multipliers[node] = proof.bound, proof.multipliers
            if proof.bound <= focus.threshold:
                return
            if solution and solved.accurate:
                error, relaxed = relaxation.overstatement(
                    solution.x, self._stakes(proof, relaxation.point(solution.x))
                )
        terms = proof.terms if proof else blank_terms(problem, focus.ranges)
        set_box(terms, focus.ranges.floor, focus.ranges.top, *box)
        excess = proof.bound - focus.threshold if proof else np.inf
        out.axis[node] = branch(
            terms, excess, error, problem.branched, relaxed, *box, out.split[node]
        )
        if solution:
            self._relaxed = relaxation.point(solution.x)
            self._try(self._relaxed, goal)
            if out.axis[node] == CLOSED and len(problem.matrices) and goal.serial < _RESCALINGS:
                out.axis[node] = AGAIN

    def _stakes(self, proof: Proof, point: Point) -> Array:
        """[variable] its weight, and a little more in each row that the relaxed point truly breaks.

        Such a row may be slack in the relaxation, and its levels would then never be split.
        """
        problem, weight = self.problem, proof.terms.weight
        if not problem.values[problem.enforced].any():
            return weight
        broken = problem.values[problem.enforced & (problem.at(point).rows < 0)]
        shares = broken / np.maximum(broken.max(1, keepdims=True), 1e-300)
        return weight + _SLACK_STAKE * weight.max() * shares.max(0, initial=0.0)

    def _floors_alone(self, lower: Array, upper: Array, goal: Goal) -> Proof | None:
        """A proof that the SINR floors are out of reach; failing that, a point may meet them."""
        problem, ranges, point = self.problem, self._focus.ranges, self.incumbent.point
        if not ranges.floor[: problem.links].any():
            return None
        own = slice(problem.levels)
        levels = (
            upper[own]
            if point is None
            else problem.at(point).forms[own].clip(lower[own], upper[own])
        )
        margin = Margin(problem, ranges, lower, upper, levels, self._patterns[1])
        for scaled in (True, False):
            program = replace(margin.program, tolerance=1e-8, scaled=scaled)
            if (solution := self.resources.backend.solve(program, goal.deadline)) is None:
                continue
            if proof := self.prove(margin, solution, goal):
                return proof
            if solution.status != "infeasible" and self.offer(found := margin.point(solution.x)):
                self.climb(found, goal.deadline)
            if solution.status == "solved":
                break
        return None

    def _without_backend(self, lower: Array, upper: Array) -> Proof | None:
        """With prices on the limits alone, each link sees the box's lowest interference."""
        problem, focus = self.problem, self._focus
        y, proofs = np.append(np.zeros(problem.rows.start), focus.weights), []
        worth = focus.weights @ problem.values.sum(1) / max(np.count_nonzero(problem.limits), 1)
        for factor in (0.0, 0.1, 0.3, 0.6, 1.0):
            proofs.append(
                prove(
                    problem, focus.ranges, y - factor * worth * problem.budget_weights, lower, upper
                )
            )
        return min(filter(None, proofs), key=lambda proof: proof.bound, default=None)

    def _try(self, point: Point, goal: Goal) -> None:
        """Polish a point that is a clear gain, and others at ever longer intervals."""
        due = goal.serial >= self._next_polish
        if due or self._promising(point):
            gain = self.offer(point) and self.incumbent.value > goal.value + goal.gap / 10
            if (gain or due) and not (self.problem.convex and self.problem.equal.any()):
                self._next_polish = 2 * goal.serial + (1 if goal.value == -np.inf else 16)
                self.climb(point, goal.deadline)

    def _promising(self, point: Point) -> bool:
        problem = self.problem
        return bool(
            problem.objective(problem.at(fitted(problem, point)).rows) > self.incumbent.value
        )
