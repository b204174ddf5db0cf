"""The bound of a box as a convex function of its multipliers, and Newton's method on that.

For any W, the users' roots sum to at most sqrt(power * ceiling(W)), by Cauchy-Schwarz. So with any
price v of the power that is at least the objective's own, no point in the box is worth more than

    constant + the brackets + (v - own price) * budget + ceiling(W / sqrt(v)).

The multipliers of a node are W, the extra price v - own price, and the design's prices.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, adjoint, pack
from pyomo_miso.designed.brackets import Brackets
from pyomo_miso.designed.design import ByNode, Ceiling, solve_definite
from pyomo_miso.designed.problem import Problem
from pyomo_miso.search.nodes import Goal

_MOST_STEPS = 60
_MOST_BACKTRACKS = 14
import os
_FIRST_SMOOTHING = float(os.environ.get("FS",.05))
_LAST_SMOOTHING = float(os.environ.get("LS",.01))
"""The smoothing runs between these parts of a node's distance from the cutoff."""
_OF_GAP = 0.003
"""It never needs to be less than this part of the gap."""
_CENTRED = float(os.environ.get("CE",.2))
"""The smoothing is lowered once a step promises less than this part of it."""
_SAFETY = 1e-10
"""The ceiling is raised by this part, for rounding."""
STATS = [0,0,0,0]


class Multipliers(NamedTuple):
    """Those of a batch of nodes, or a step in them."""

    x: Array  # [node, user, 2 stream] as in brackets.py
    extra: Array  # [node]
    prices: Array  # [node, price] the design's

    def take(self, nodes: Array) -> "Multipliers":
        return Multipliers._make(part[nodes] for part in self)

    def put(self, nodes: Array, others: "Multipliers") -> None:
        for part, other in zip(self, others, strict=True):
            part[nodes] = other

    def moved(self, step: "Multipliers", length: Array) -> "Multipliers":
        return Multipliers._make(a + (length * b.T).T for a, b in zip(self, step, strict=True))


@dataclass(frozen=True)
class Dual(ByNode):
    """The bound on a batch of boxes."""

    problem: Problem
    brackets: Brackets
    ceiling: Ceiling

    @classmethod
    def on(cls, problem: Problem, lower: Array, upper: Array) -> "Dual":
        """Return it for the boxes between `lower` and `upper` [node, axis]."""
        axes = problem.design_axes
        ceiling = problem.design.ceiling(lower[:, axes], upper[:, axes])
        return cls(problem, Brackets.on(problem, lower, upper), ceiling)

    def price(self, at: Multipliers) -> Array:
        """Return the whole price v [node] of the power."""
        return np.asarray(self.problem.price + at.extra)

    def weights(self, at: Multipliers) -> Array:
        """Return W / sqrt(v) [node, user, stream]."""
        return np.asarray(self.brackets.weights(at.x) / np.sqrt(self.price(at))[:, None, None])

    def proof(self, at: Multipliers) -> Array:
        """Return [node, number] W / sqrt(v), then v, and then the ceiling's proof."""
        weights = self.weights(at).reshape(len(at.x), -1).view(float)
        return np.column_stack([weights, self.price(at), self.ceiling.proof(at.prices)])

    def start(self, proof: Array, smoothing: Array) -> Multipliers:
        """Return multipliers near those of the parents' `proof`, which is zero at the root."""
        problem, brackets = self.problem, self.brackets
        count = 2 * problem.wants.size
        weights = proof[:, :count].copy().view(complex).reshape(len(proof), *problem.wants.shape)
        typical = brackets.knots[:, brackets.knots.shape[1] // 2].clip(1e-100)
        extra = np.zeros(len(proof))
        if problem.budget < np.inf:
            guess = (typical * problem.slopes(typical)).sum(1) / problem.budget
            extra = np.where(proof[:, count] > 0, proof[:, count] - problem.price, guess)
            extra = np.maximum(extra, smoothing / problem.budget)
        price = problem.price + extra
        sinr = np.maximum(problem.needed(typical), problem.floor).clip(1e-100)
        default = price[:, None] * np.sqrt(sinr) / problem.design.reach.clip(1e-100)
        x = brackets.start(weights * np.sqrt(price)[:, None, None], default)
        at = Multipliers(x, extra, proof[:, :0])
        return at._replace(prices=self.ceiling.start(self.weights(at), proof[:, count + 1 :], smoothing))

    def at(self, at: Multipliers, smoothing: Array) -> tuple[Array, Array]:
        """Return [node] the smooth function, and the bound that the multipliers prove."""
        problem = self.problem
        smooth, true, least_roots = self.brackets.at(at.x, smoothing)
        smooth_ceiling, ceiling = self.ceiling.at(self.weights(at), at.prices, smoothing)
        smooth = smooth + smooth_ceiling
        if problem.budget < np.inf:
            smooth += at.extra * problem.budget - smoothing * np.log(at.extra)
        ceiling = self.price(at) * (ceiling + _SAFETY * abs(ceiling))
        bound = problem.constant + true + self.of_power(ceiling)
        is_empty = (ceiling < 0) | (least_roots > np.sqrt(problem.budget * ceiling) * (1 + _SAFETY))
        bound = np.where(is_empty, -np.inf, bound + _SAFETY * abs(true))
        is_valid = np.isfinite(smooth) & ~np.isnan(bound)
        return np.where(is_valid, smooth, np.inf), np.where(is_valid, bound, np.inf)

    def of_power(self, ceiling: Array) -> Array:
        """Return the most that 2 sqrt(power * ceiling) - price * power can be, for W's ceiling."""
        problem = self.problem
        power = np.minimum(ceiling / problem.price**2 if problem.price else np.inf, problem.budget)
        return np.asarray(2 * np.sqrt(power * ceiling) - problem.price * power)

    def step(self, at: Multipliers, smoothing: Array) -> tuple[Multipliers, Array]:
        """Return Newton's step on the smooth function, and the fall [node] that its slope gives."""
        problem, brackets = self.problem, self.brackets
        count = len(at.x)
        weights = self.weights(at)
        users = brackets.slopes(at.x, smoothing)
        design = self.ceiling.slopes(weights, at.prices, smoothing)

        # A unit of each unknown changes Y = U U^H by D U^H + U D^H, and by 2 D D^H in the second
        # order. For an x, D has one entry. For the extra price it is -U / v, with half the first.
        price = self.price(at)[:, None]
        entry = brackets.frame.reshape(count, -1) / np.sqrt(price)
        user, stream = np.indices(problem.wants.shape).reshape(2, -1).repeat(2, axis=1)
        pulled = design.gram @ weights
        rises = 2 * (entry.conj() * pulled[:, user, stream]).real
        received = (weights.conj() * pulled).real.sum((1, 2))[:, None]
        gradient = np.hstack([users.gradient + rises, -received / price])
        hessian = np.empty((count, *gradient.shape[1:] * 2))
        coupled = design.gram[:, user[:, None], user] * (stream[:, None] == stream)
        hessian[:, :-1, :-1] = users.hessian + 2 * (entry.conj()[..., None] * coupled * entry[:, None]).real
        hessian[:, -1] = hessian[:, :, -1] = np.hstack([-rises, 2 * received / price]) / price
        if problem.budget < np.inf:
            gradient[:, -1] += problem.budget - smoothing / at.extra
            hessian[:, -1, -1] += smoothing / at.extra**2
        frozen = np.column_stack([~brackets.counts[:, user], np.full(count, problem.budget == np.inf)])

        if design.solve is None:
            step = -solve_definite(hessian, gradient[..., None], frozen)[..., 0]
            of_prices = np.zeros(at.prices.shape)
        else:  # the design's prices are eliminated first
            half = np.zeros((count, len(user), problem.users, problem.users), dtype=complex)
            half[:, np.arange(len(user)), user] = entry[..., None] * adjoint(weights)[:, stream]
            whole = -(weights @ adjoint(weights)) / price[..., None]
            changes = pack(np.concatenate([half + adjoint(half), whole[:, None]], axis=1))
            solved = design.solve(np.concatenate([design.mixed, design.gradient[..., None]], axis=2))
            taken = design.mixed.swapaxes(1, 2) @ solved
            hessian += changes @ (design.in_y - taken[..., :-1]) @ changes.swapaxes(1, 2)
            step = -solve_definite(hessian, gradient[..., None] - changes @ taken[..., -1:], frozen)
            of_prices = -solved[..., -1] - (solved[..., :-1] @ (changes.swapaxes(1, 2) @ step))[..., 0]
            step = step[..., 0]
        fall = -(gradient * step).sum(1) - (design.gradient * of_prices).sum(1)
        return Multipliers(step[:, :-1].reshape(at.x.shape), step[:, -1], of_prices), fall


class Solved(NamedTuple):
    """Where Newton's method has ended, for each node."""

    at: Multipliers
    bound: Array  # the one that they prove
    smoothing: Array


def minimise(dual: Dual, proof: Array, excess: Array, goal: Goal, scale: float) -> Solved:
    """Lower each node's bound until it is under the cutoff, or nearly as low as it can be.

    Args:
        dual: The bound on a batch of boxes.
        proof: [node, number] Their parents' multipliers.
        excess: [node] How far their parents' bounds lie over the cutoff. It may be infinite.
        goal: The cutoff, the gap and the deadline.
        scale: A size of the objective, which stands for any larger excess.
    """
    least = _OF_GAP * goal.gap
    smoothing = np.maximum(_FIRST_SMOOTHING * np.minimum(excess, scale), least)
    at = dual.start(proof, smoothing)
    value, bound = dual.at(at, smoothing)
    active = np.flatnonzero((value < np.inf) & (bound > goal.cutoff))
    STATS[0]+=len(value)
    for _ in range(_MOST_STEPS):
        if not len(active) or time.perf_counter() > goal.deadline:
            break
        STATS[1]+=len(active); STATS[2]+=1
        part, here, mu = dual.take(active), at.take(active), smoothing[active]
        step, fall = part.step(here, mu)
        before = value[active]
        value[active], bound[active] = _line_search(part, here, step, fall, mu, before, bound[active])
        at.put(active, here)

        is_centred = ~(fall > _CENTRED * mu) | (value[active] == before)
        wanted = np.maximum(_LAST_SMOOTHING * np.minimum(bound[active] - goal.cutoff, scale), least)
        is_done = (bound[active] <= goal.cutoff) | (is_centred & (mu <= 1.5 * wanted))
        sharper = active[is_centred & ~is_done]
        if len(sharper):
            smoothing[sharper] = np.maximum(mu / 5, wanted)[is_centred & ~is_done]
            value[sharper], _ = dual.take(sharper).at(at.take(sharper), smoothing[sharper])
        active = active[~is_done]
    return Solved(at, bound, smoothing)


def _line_search(
    dual: Dual, at: Multipliers, step: Multipliers, fall: Array, smoothing: Array, value: Array, bound: Array
) -> tuple[Array, Array]:
    """Move `at` as far along the step as pays, and return the new values and bounds."""
    value, bound = value.copy(), bound.copy()
    length = np.minimum(1.0, float(os.environ.get("SL",3)) * np.sqrt(smoothing / fall))
    trying = np.flatnonzero(fall > 0)
    for _ in range(_MOST_BACKTRACKS):
        if not len(trying):
            break
        STATS[3]+=len(trying)
        trial = at.take(trying).moved(step.take(trying), length[trying])
        new_value, new_bound = dual.take(trying).at(trial, smoothing[trying])
        pays = new_value <= (value - 0.1 * length * fall)[trying]
        at.put(trying[pays], trial.take(pays))
        value[trying[pays]], bound[trying[pays]] = new_value[pays], new_bound[pays]
        trying = trying[~pays]
        length[trying] *= 0.4
    return value, bound
