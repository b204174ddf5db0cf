"""The bound of a box as a function of its multipliers, with its Newton step.

Take any W [receiver, stream], and multipliers y of the rows with y[COST] = 1. Completing the
square in each beam shows that twice the users' overlaps sum to at most

    the supply + the listeners' term + y . usage.

The listeners' term is the sum of |W|^2 / p over the listeners' entries, where p is the price that
y puts on that entry's power. Call y[CONSUMED] eta. Then at no point is the numerator less eta times
the denominator more than the *total*

    constant + the brackets + the supply + the listeners' term + y . limit.

Without a ratio, eta is 0 and that is the bound. With one, the bound is eta once the total is at
most 0. Without rewards, the first inequality bounds the cost from below, which is a little better.
It also shows when a box is empty, because its points would use more than the rows allow.

The unknowns of a node are one vector: the x of brackets.py, two for each of the listeners' entries,
y, and the supply's prices.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import (
    ByNode,
    diagonals,
    shared_among,
    solve_definite,
)
from pyomo_miso.forms.designed.engine.bound.brackets import Brackets, Sums
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Asked, Splits, Supplied, Supply
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST, LIMITS

_SAFETY = 1e-11
"""A bound is raised by this part of its terms, for rounding."""
_BLUR = 1e-12
"""The square root of a supply is raised by this part of what it could be if nothing cancelled."""


class Proof(NamedTuple):
    """The multipliers of some nodes as the tree keeps them. They do not depend on the box."""

    W: Array  # [node, receiver, stream]
    y: Array  # [node, row]
    lifts: Array  # [node, user], or [node, 0] if the problem has none
    of_supply: Array  # [node, number]

    @staticmethod
    def sizes(region: Region) -> list[int]:
        """Return how many numbers each part has."""
        problem, supplier = region.problem, region.supplier
        entries = problem.design.shape[1] * problem.streams
        lifts = problem.users * supplier.has_lifts
        return [2 * entries, len(problem.rows.limit), lifts, supplier.proof_size]

    @classmethod
    def of(cls, region: Region, proofs: Array) -> "Proof":
        W, *others = np.split(proofs, np.cumsum(cls.sizes(region))[:-1], axis=1)
        shape = len(proofs), region.problem.design.shape[1], region.problem.streams
        return cls(W.copy().view(complex).reshape(shape), *others)


class Parts(NamedTuple):
    """Views of the unknowns of some nodes."""

    x: Array  # [node, user, 2 stream]
    listener_W: Array  # [node, listener, 2 stream] the real and imaginary parts of W
    y: Array  # [node, row]
    prices: Array  # [node, price]


class Bounded(NamedTuple):
    """What some multipliers give, for each node. The first two are infinite if they are invalid."""

    smooth: Array
    bound: Array
    total: Array


class Relaxed(NamedTuple):
    """The solution of each node's relaxation."""

    amplitudes: Array  # [node, receiver, stream] their means
    powers: Array  # [node, receiver, stream] the received powers of its covariances
    cost: Array  # [node] of its beams, by Z
    choice: Array  # [node, part] one near its mixture, which the design need not allow
    beams: Array  # [node, antenna, stream] those that the multipliers suggest for that choice
    splits: Splits  # on the design's axes


@dataclass(frozen=True)
class Dual(ByNode):
    """The bound on a batch of boxes."""

    region: Region
    brackets: Brackets
    supply: Supply

    @classmethod
    def on(cls, region: Region, lower: Array, upper: Array) -> "Dual":
        """Return it for the boxes between `lower` and `upper` [node, axis]."""
        axes = region.design_axes
        brackets = Brackets.on(region, lower, upper)
        supply = region.supplier.on(lower[:, axes], upper[:, axes], brackets.needed[:, 0])
        return cls(region, brackets, supply)

    def parts(self, at: Array) -> Parts:
        problem = self.region.problem
        entries, rows = 2 * self.region.reach.shape[1] * problem.streams, len(problem.rows.limit)
        x = at[:, :entries].reshape(len(at), -1, 2 * problem.streams)
        y, prices = at[:, entries : entries + rows], at[:, entries + rows :]
        return Parts(x[:, : problem.users], x[:, problem.users :], y, prices)

    def asked(self, at: Array, smoothing: Array) -> Asked:
        x, listener_W, y, _ = self.parts(at)
        W = np.hstack([self.brackets.W(x), listener_W[..., ::2] + 1j * listener_W[..., 1::2]])
        return Asked(W, np.hstack([y, x[:, self.brackets.is_lift]]), smoothing)

    def proof(self, at: Array) -> Array:
        """Return the multipliers as the proofs [node, number] that `Proof.of` takes apart."""
        W, y, _ = self.asked(at, np.zeros(len(at)))
        of_supply = self.supply.proof(self.parts(at).prices)
        return np.hstack([W.reshape(len(at), -1).view(float), y, of_supply])

    def _listening(self, y: Array) -> Array:
        """Return 1 / p [node, listener, 2 stream] for the prices p, or 0 where there is none."""
        prices = np.einsum("br,rsl->bls", y, self.region.problem.rows.on_listeners)
        return np.where(prices != 0, 1 / prices, 0.0).repeat(2, axis=2)

    def evaluate(self, at: Array, smoothing: Array, sharply: bool = False) -> Bounded:
        """Return the smooth function, and what the multipliers prove."""
        scales = self.region.scales
        x, listener_W, y, prices = self.parts(at)
        asked = self.asked(at, smoothing)
        of_users = self.brackets.evaluate(x, smoothing)
        supplied = self.supply.evaluate(asked, prices, sharply)
        listeners = (listener_W**2 * self._listening(y)).sum((1, 2))
        weight = shared_among(smoothing, scales.has_barrier.sum())
        barrier = (weight * np.log(y[:, scales.has_barrier])).sum(1)
        smooth = of_users.smooth + supplied.smooth + listeners + y @ scales.widened - barrier

        supply, holds_no_choice = self._safe_supply(asked.W, y, supplied)
        bound, total = self._bound(y, of_users, supply + listeners * (1 + _SAFETY))
        bound[holds_no_choice] = -np.inf
        is_valid = np.isfinite(smooth) & ~np.isnan(bound)
        smooth, bound = np.where(is_valid, [smooth, bound], np.inf)
        return Bounded(smooth, bound, total)

    def _safe_supply(self, W: Array, y: Array, supplied: Supplied) -> tuple[Array, Array]:
        """Return the supply with room for rounding, and whether it is too low for any choice."""
        region, problem = self.region, self.region.problem
        norms = (abs(W) * np.sqrt(region.reach[problem.site].T)).sum(1)
        uncancelled = (norms**2 / supplied.least_price).sum(1)  # a supply too, mostly a poor one
        supply = supplied.supply
        if region.supplier.reach_may_be_tighter:
            supply = np.minimum(supply, uncancelled)
        of_switches = abs(y) @ abs(problem.rows.on_switches).sum(1)
        size = abs(supply) + of_switches
        room = _SAFETY * size + 2 * _BLUR * np.sqrt(size * uncancelled) + _BLUR**2 * uncancelled
        return supply + room, (supply < -_SAFETY * uncancelled) & (of_switches == 0)

    def _bound(self, y: Array, of_users: Sums, supply: Array) -> tuple[Array, Array]:
        """Return the bound and the total, for a `supply` that includes the listeners' term."""
        region, problem, rows = self.region, self.region.problem, self.region.problem.rows
        _, brackets, overlaps = of_users
        eta = y[:, CONSUMED]
        limits = y[:, LIMITS] @ rows.limit[LIMITS] + _SAFETY * abs(y) @ abs(rows.limit)
        total = problem.constant + brackets + supply + limits + eta * rows.limit[CONSUMED]
        total += _SAFETY * (abs(brackets) + overlaps)

        # Each point has a y . usage between these two. If only W enters the supply's terms, they
        # grow with its square, and its best multiple gives the second formula.
        least = 2 * overlaps - supply
        if not (region.supplier.has_lifts or rows.on_switches.any()):
            least = np.where(overlaps > 0, overlaps**2 / supply.clip(TINY), 0.0)
        least -= _SAFETY * (abs(least) + overlaps)
        most = limits + region.most_usage[COST] + eta * region.most_usage[CONSUMED]

        bound = total
        if problem.is_ratio:
            bound = self._ratio(eta, total)
        elif not problem.rewards:
            bound = problem.constant + limits - least
        return np.where(least > most, -np.inf, bound), total

    def _ratio(self, eta: Array, total: Array) -> Array:
        return np.asarray(eta + total.clip(0) / self.region.least_denominator)

    def rescaled(self, at: Array, values: Bounded) -> Array:
        """Return the multiple of some multipliers that bounds a ratio best.

        All terms but the constant and the rewards grow in proportion to it, and so does eta.
        While the total is positive, eta is too low, even if a lower one would give a better bound.
        """
        x, _, y, _ = self.parts(at)
        heights = self.brackets.heights
        charges = heights - self.brackets.values(x)[0]
        linear = values.total - self.region.problem.constant - (heights - charges).max(1).sum(1)
        factor, nodes = np.ones(len(at)), np.arange(len(at))
        for width in 2 * 8.0 ** -np.arange(10):
            tried = factor * np.exp(width * np.linspace(-1, 1, 17))[:, None]
            tried = np.where(values.total > 0, tried.clip(1.0), tried)
            totals = (heights - tried[..., None, None] * charges).max(2).sum(2) + tried * linear
            bounds = self._ratio(tried * y[:, CONSUMED], totals + self.region.problem.constant)
            factor = tried[bounds.argmin(0), nodes]
        scaled = at * factor[:, None]
        self.parts(scaled).y[:, COST] = 1.0
        return np.asarray(scaled)

    def relaxed(self, at: Array, smoothing: Array) -> Relaxed:
        """Return the solution of the relaxation, for multipliers that are nearly the best."""
        problem = self.region.problem
        asked = self.asked(at, smoothing)
        gram, mean, inverse_cost, splits = self.supply.mixture(asked, self.parts(at).prices)
        amplitudes = (gram @ asked.W.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
        # The barrier on Z adds the smoothing times Z^-1 to each covariance.
        beyond = smoothing[:, None, None] * diagonals(gram).real.swapaxes(1, 2)
        choice = problem.design.nearest(np.nan_to_num(mean))
        channels = problem.design.channels(choice)[:, problem.site]
        beams = inverse_cost((adjoint(channels) @ asked.W.swapaxes(1, 2)[..., None])[..., 0])
        cost = (asked.W.conj() * amplitudes).real.sum((1, 2))
        powers = abs(amplitudes) ** 2 + beyond
        return Relaxed(amplitudes, powers, cost, choice, beams.swapaxes(1, 2), splits)

    def step(self, at: Array, smoothing: Array) -> tuple[Array, Array]:
        """Return Newton's step on the smooth function, and the fall [node] that its slope gives."""
        brackets = self.brackets
        x, listener_W, y, prices = self.parts(at)
        is_heard = self._listening(y) != 0
        frame = np.hstack([brackets.frame, is_heard * np.tile([1, 1j], listener_W.shape[2] // 2)])
        slopes = self.supply.slopes(self.asked(at, smoothing), prices, frame)
        gradient, hessian = slopes.gradient, slopes.hessian
        if self.region.supplier.has_lifts:
            gradient, hessian = self._with_lifts_among_x(gradient, hessian)
        users = slice(x[0].size)
        first, second = brackets.slopes(x, smoothing)
        gradient[:, users] += first
        hessian[:, users, users] += second
        outer = slice(users.stop, at.shape[1] - prices.shape[1])
        self._add_rows(listener_W, y, smoothing, gradient[:, outer], hessian[:, outer, outer])

        is_fixed = np.broadcast_to(np.arange(y.shape[1]) <= CONSUMED, y.shape)
        frozen = [brackets.frozen, ~is_heard, is_fixed, slopes.frozen]
        clock.check_time()
        step = -solve_definite(
            hessian, gradient, np.hstack([f.reshape(len(at), -1) for f in frozen])
        )
        of_prices = slopes.of_prices(step[:, outer.stop :])
        return np.hstack([step[:, : outer.stop], of_prices]), -(gradient * step).sum(1)

    def _with_lifts_among_x(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Move the derivatives in the lifts, which the supply has last, to their places in x."""
        places = np.flatnonzero(self.brackets.is_lift)
        order = np.arange(gradient.shape[1] - len(places))
        order[places] = len(order) + np.arange(len(places))
        return gradient[:, order], hessian[:, order[:, None], order]

    def _add_rows(
        self, listener_W: Array, y: Array, smoothing: Array, gradient: Array, hessian: Array
    ) -> None:
        """Add the derivatives of the listeners' term and of the limits, in their W and in y."""
        scales = self.region.scales
        own, of_y = slice(listener_W[0].size), slice(listener_W[0].size, None)
        pull = shared_among(smoothing, scales.has_barrier.sum()) * scales.has_barrier
        inverse_y = 1 / np.where(scales.has_barrier, y, 1.0)
        gradient[:, of_y] += scales.widened - pull * inverse_y
        diagonals(hessian)[:, of_y] += pull * inverse_y**2

        weights = self.region.problem.rows.on_listeners.swapaxes(1, 2).repeat(2, axis=2)
        weights = weights.reshape(len(weights), -1)
        inverse = self._listening(y).reshape(len(y), -1)
        amplitude = listener_W.reshape(len(y), -1) * inverse
        gradient[:, own] += 2 * amplitude
        gradient[:, of_y] -= amplitude**2 @ weights.T
        diagonals(hessian)[:, own] += 2 * inverse
        mixed = -2 * (amplitude * inverse)[:, None] * weights
        hessian[:, of_y, own] += mixed
        hessian[:, own, of_y] += mixed.swapaxes(1, 2)
        hessian[:, of_y, of_y] -= (mixed * amplitude[:, None]) @ weights.T
