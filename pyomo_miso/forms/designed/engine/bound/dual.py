"""The bound of a box as a convex function of its multipliers, with its Newton step.

For any W, the users' overlaps sum to at most sqrt(power * supply(W)), by Cauchy-Schwarz. So with
any price v of the power, no point in the box is worth more than

    constant + the brackets + v * budget + supply(W / sqrt(v)).

If the objective is the power itself, v is its price there, and the budget's term drops out. The
multipliers of a node are W, v and the design's prices.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, pack
from pyomo_miso.forms.designed.engine.brackets import Brackets
from pyomo_miso.forms.designed.engine.design import TINY, ByNode, Supply, solve_definite
from pyomo_miso.forms.designed.engine.problem import Problem

_SAFETY = 1e-11
"""A bound is raised by this part of its terms, for rounding."""
_BLUR = 1e-12
"""The square root of a supply is raised by this part of what it could be if nothing cancelled."""


class Multipliers(NamedTuple):
    """Those of a batch of nodes, or a step in them."""

    x: Array  # [node, user, 2 stream] as in brackets.py
    power_price: Array  # [node] v
    design_prices: Array  # [node, price]

    def take(self, nodes: Array) -> "Multipliers":
        return Multipliers._make(part[nodes] for part in self)

    def moved(self, step: "Multipliers", length: Array) -> "Multipliers":
        return Multipliers._make(a + (length * b.T).T for a, b in zip(self, step, strict=True))


class Proof(NamedTuple):
    """The multipliers of some nodes as the tree keeps them. They do not depend on the box."""

    U: Array  # [node, user, stream] it is W / sqrt(v)
    power_price: Array  # [node] v
    of_design: Array  # [node, number] as from `Supply.proof`, or the lifts of multicast

    @staticmethod
    def size(problem: Problem) -> int:
        """Return how many numbers a row has."""
        of_design = problem.users if problem.is_multicast else problem.design.proof_size
        return 2 * problem.wants.size + 1 + of_design

    @classmethod
    def of(cls, problem: Problem, rows: Array) -> "Proof":
        count = 2 * problem.wants.size
        U = rows[:, :count].copy().view(complex).reshape(len(rows), *problem.wants.shape)
        return cls(U, rows[:, count], rows[:, count + 1 :])


class Bounded(NamedTuple):
    """What some multipliers give, for each node. The first two are infinite if they are invalid."""

    smooth: Array
    bound: Array
    supply: Array  # that of U


class Relaxed(NamedTuple):
    """The solution of each node's relaxation."""

    gram: Array  # [node, user, user]
    choice: Array  # [node, part] as in `design.Slopes`
    coefficients: Array  # [node, user, stream] the beams are H^H times these
    heard: Array  # [node, user, stream] the received powers, which may exceed those of the beams


@dataclass(frozen=True)
class Dual(ByNode):
    """The bound on a batch of boxes."""

    problem: Problem
    brackets: Brackets
    supply: Supply

    @classmethod
    def on(cls, problem: Problem, lower: Array, upper: Array) -> "Dual":
        """Return it for the boxes between `lower` and `upper` [node, axis]."""
        axes = problem.design_axes
        supply = problem.design.supply(lower[:, axes], upper[:, axes])
        return cls(problem, Brackets.on(problem, lower, upper), supply)

    def U(self, at: Multipliers) -> Array:
        """Return U = W / sqrt(v) [node, user, stream], which the design's prices belong to."""
        return np.asarray(self.brackets.W(at.x) / np.sqrt(at.power_price)[:, None, None])

    def proof(self, at: Multipliers) -> Array:
        """Return the multipliers as the rows [node, number] that `Proof.of` takes apart."""
        U = self.U(at).reshape(len(at.x), -1).view(float)
        return np.column_stack([U, at.power_price, self.supply.proof(at.design_prices)])

    def start(self, rows: Array, smoothing: Array) -> Multipliers:
        """Return multipliers near the parents' `proof`, which is zero at the root."""
        problem, brackets = self.problem, self.brackets
        parent = Proof.of(problem, rows)
        typical = brackets.knots[:, brackets.knots.shape[1] // 2].clip(TINY)
        price = np.full(len(rows), problem.price)
        if problem.rewards:
            guess = (typical * problem.slopes(typical)).sum(1)
            spent = np.where(parent.power_price > 0, parent.power_price * problem.budget, guess)
            price = np.maximum(spent, smoothing) / problem.budget
        sinr = np.maximum(problem.needed(typical), problem.floor).clip(TINY)
        default = price[:, None] * np.sqrt(sinr) / problem.design.reach.clip(TINY)
        x = brackets.start(parent.U * np.sqrt(price)[:, None, None], default)
        U = self.U(Multipliers(x, price, parent.of_design))
        of_design = parent.of_design[:, : problem.design.proof_size]
        return Multipliers(x, price, self.supply.start(U, of_design, smoothing))

    def evaluate(self, at: Multipliers, smoothing: Array) -> Bounded:
        """Return the smooth function, and what the multipliers prove."""
        problem = self.problem
        U = self.U(at)
        smooth, brackets, overlaps = self.brackets.evaluate(at.x, smoothing)
        smooth_supply, supply = self.supply.evaluate(U, at.design_prices, smoothing)
        smooth = smooth + smooth_supply
        uncancelled = np.linalg.norm(U, axis=2) @ np.sqrt(problem.design.reach)
        norm = np.sqrt(at.power_price) * (np.sqrt(supply) * (1 + _SAFETY) + _BLUR * uncancelled)
        least_power = np.where(overlaps > 0, overlaps / norm, 0.0) ** 2
        least_power[supply < -_SAFETY * uncancelled**2] = np.inf  # the box holds no choice
        bound = brackets + 2 * np.sqrt(problem.budget) * norm
        return self._values(at, smoothing, smooth, bound, least_power, supply)

    def _values(
        self,
        at: Multipliers,
        smoothing: Array,
        smooth: Array,
        bound: Array,
        least_power: Array,
        supply: Array,
    ) -> Bounded:
        """Finish the `smooth` function, and take the rewards' `bound` or the `least_power`."""
        problem = self.problem
        if problem.rewards:
            smooth = smooth + at.power_price * problem.budget - smoothing * np.log(at.power_price)
        else:
            bound = -problem.price * least_power
        bound = problem.constant + bound + _SAFETY * abs(bound)
        bound[(least_power > problem.budget) | (least_power == np.inf)] = -np.inf
        is_valid = np.isfinite(smooth) & ~np.isnan(bound)
        return Bounded(
            np.where(is_valid, smooth, np.inf), np.where(is_valid, bound, np.inf), supply
        )

    def relaxed(self, at: Multipliers, smoothing: Array) -> Relaxed:
        """Return the solution of the relaxation, for multipliers that are nearly the best."""
        U = self.U(at)
        gram, choice = self.supply.relaxed(U, at.design_prices, smoothing)
        coefficients = U / np.sqrt(at.power_price)[:, None, None]
        return Relaxed(gram, choice, coefficients, abs(gram @ coefficients) ** 2)

    def step(self, at: Multipliers, smoothing: Array) -> tuple[Multipliers, Array]:
        """Return Newton's step on the smooth function, and the fall [node] that its slope gives."""
        U = self.U(at)
        design = self.supply.slopes(U, at.design_prices, smoothing)
        gradient, hessian = self._at_fixed_channel(at, U, design.gram)
        self._add_users(at, smoothing, gradient, hessian)
        frozen = self._frozen
        if design.solve is None:
            step = -solve_definite(hessian, gradient[..., None], frozen)
            of_prices = np.zeros(at.design_prices.shape)
        else:  # the design's prices are eliminated first
            assert design.mixed is not None
            changes = self._changes(at, U)
            solved = design.solve(np.concatenate([design.mixed, design.gradient[..., None]], 2))
            taken = design.mixed.swapaxes(1, 2) @ solved
            hessian += changes @ (design.in_y - taken[..., :-1]) @ changes.swapaxes(1, 2)
            step = -solve_definite(hessian, gradient[..., None] - changes @ taken[..., -1:], frozen)
            followed = solved[..., :-1] @ (changes.swapaxes(1, 2) @ step)
            of_prices = -solved[..., -1] - followed[..., 0]
        step = step[..., 0]
        fall = -(gradient * step).sum(1) - (design.gradient * of_prices).sum(1)
        return Multipliers(step[:, :-1].reshape(at.x.shape), step[:, -1], of_prices), fall

    @property
    def _frozen(self) -> Array:
        """[node, unknown] Whether an x, or the price v, is to keep its value."""
        frozen = self.brackets.frozen.reshape(len(self.supply.empty), -1)
        return np.column_stack([frozen, np.full(len(frozen), not self.problem.rewards)])

    def _add_users(
        self, at: Multipliers, smoothing: Array, gradient: Array, hessian: Array
    ) -> None:
        """Add the derivatives of the brackets and of the budget's term to those of the supply."""
        first, second = self.brackets.slopes(at.x, smoothing)
        gradient[:, :-1] += first
        hessian[:, :-1, :-1] += second
        if self.problem.rewards:
            gradient[:, -1] += self.problem.budget - smoothing / at.power_price
            hessian[:, -1, -1] += smoothing / at.power_price**2

    def _entries(self, at: Multipliers) -> tuple[Array, Array, Array]:
        """Return each x's user and stream [x], and what a unit of it adds to U [node, x]."""
        user, stream = np.indices(self.problem.wants.shape).reshape(2, -1).repeat(2, axis=1)
        return (
            user,
            stream,
            self.brackets.frame.reshape(len(at.x), -1) / np.sqrt(at.power_price)[:, None],
        )

    def _at_fixed_channel(self, at: Multipliers, U: Array, gram: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of trace(U^H G U) in x and v."""
        user, stream, entry = self._entries(at)
        price = at.power_price[:, None]
        pulled = gram @ U
        rises = 2 * (entry.conj() * pulled[:, user, stream]).real
        supply = (U.conj() * pulled).real.sum((1, 2))[:, None]
        coupled = gram[:, user[:, None], user] * (stream[:, None] == stream)
        gradient = np.hstack([rises, -supply / price])
        hessian = np.empty((*gradient.shape, gradient.shape[1]))
        hessian[:, :-1, :-1] = 2 * (entry.conj()[..., None] * coupled * entry[:, None]).real
        hessian[:, -1] = np.hstack([-rises, 2 * supply / price]) / price
        hessian[:, :, -1] = hessian[:, -1]
        return gradient, hessian

    def _changes(self, at: Multipliers, U: Array) -> Array:
        """Return the derivatives [node, unknown, user^2] of pack(U U^H) in x and v."""
        user, stream, entry = self._entries(at)
        half = np.zeros((*entry.shape, self.problem.users, self.problem.users), dtype=complex)
        half[:, np.arange(len(user)), user] = entry[..., None] * adjoint(U)[:, stream]
        in_price = -(U @ adjoint(U)) / at.power_price[:, None, None]
        return pack(np.concatenate([half + adjoint(half), in_price[:, None]], axis=1))
