"""The bound of a box as a function of its multipliers, with its Newton step.

Take any W [receiver, stream], and multipliers y of the rows with y[COST] = 1. Completing the
square in each beam shows that twice the users' overlaps sum to at most

    the supply + the listeners' term + y . usage.

The listeners' term is the sum of |W|^2 / p over the listeners' entries, where p is the price that
y puts on that entry's power. So with c = y[CONSUMED], no point has a numerator less c times its
denominator of more than the *total*

    constant + the brackets + the supply + the listeners' term + y . limit.

Without a ratio, c is 0 and that is the bound. With one, the bound is c once the total is 0 or less.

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
from pyomo_miso.forms.designed.engine.bound.brackets import Brackets
from pyomo_miso.forms.designed.engine.bound.limits import is_signed, least_price
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Asked, Splits, Supply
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
    def of(cls, region: Region, rows: Array) -> "Proof":
        W, *others = np.split(rows, np.cumsum(cls.sizes(region))[:-1], axis=1)
        shape = len(rows), region.problem.design.shape[1], region.problem.streams
        return cls(W.copy().view(complex).reshape(shape), *others)


class Parts(NamedTuple):
    """Views of the unknowns of some nodes."""

    x: Array  # [node, user, 2 stream]
    heard: Array  # [node, listener, 2 stream] the real and imaginary parts of W
    y: Array  # [node, row]
    prices: Array  # [node, price]


class Bounded(NamedTuple):
    """What some multipliers give, for each node. The first two are infinite if they are invalid."""

    smooth: Array
    bound: Array
    total: Array
    of_hardware: Array  # the total without the constant and the brackets


class Relaxed(NamedTuple):
    """The solution of each node's relaxation."""

    amplitudes: Array  # [node, receiver, stream] their means
    heard: Array  # [node, receiver, stream] the received powers of its covariances
    spent: Array  # [node] what its beams cost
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
        x, heard, y, _ = self.parts(at)
        W = np.hstack([self.brackets.W(x), heard[..., ::2] + 1j * heard[..., 1::2]])
        return Asked(W, np.hstack([y, x[:, self.brackets.is_lift]]), smoothing)

    def proof(self, at: Array) -> Array:
        """Return the multipliers as the rows [node, number] that `Proof.of` takes apart."""
        W, y, _ = self.asked(at, np.zeros(len(at)))
        of_supply = self.supply.proof(self.parts(at).prices)
        return np.hstack([W.reshape(len(at), -1).view(float), y, of_supply])

    def start(self, rows: Array, smoothing: Array) -> Array:
        """Return multipliers near the parents' `proof`, which is zero at the root."""
        region, problem, brackets = self.region, self.region.problem, self.brackets
        parent = Proof.of(region, rows)
        typical = brackets.knots[:, brackets.knots.shape[1] // 2].clip(TINY)
        first_y, price = self._first_y(typical, smoothing)
        y = np.where(parent.y.any(1, keepdims=True), parent.y, first_y)

        # What lowers Z is itself lowered a little, which moves Z away from being singular.
        is_lowering = is_signed(problem.rows) & region.has_barrier
        spent = (y * is_lowering) @ abs(problem.rows.limit)
        spent += (parent.lifts * brackets.needed[:, 0, : parent.lifts.shape[1]]).sum(1)
        kept = np.maximum(spent / (spent + 2 * smoothing).clip(TINY), 0.5)[:, None]
        y *= np.where(is_lowering, kept, 1.0)

        sinr = np.maximum(problem.needed(typical), problem.floor).clip(TINY)
        unit = price[:, None] / region.own_reach.clip(TINY)
        x = brackets.start(parent.W[:, : problem.users], unit * np.sqrt(sinr))
        if parent.lifts.size:
            x[:, brackets.is_lift] = np.where(
                parent.lifts, kept * parent.lifts, unit / 4 / problem.users
            )
        heard = parent.W[:, problem.users :].reshape(len(x), -1).view(float)
        at = np.hstack([x.reshape(len(x), -1), heard, y])
        return np.hstack([at, self.supply.start(self.asked(at, smoothing), parent.of_supply)])

    def _first_y(self, targets: Array, smoothing: Array) -> tuple[Array, Array]:
        """Return a y for the root, whose rewards have about these targets, and a price [node] of
        the power that its cost matrices are at least.
        """
        region, problem, rows = self.region, self.region.problem, self.region.problem.rows
        y = shared_among(smoothing, len(rows.limit)) / region.sizes * np.ones(len(rows.limit))
        y[:, COST], y[:, CONSUMED] = 1.0, 0.0
        only_cost = np.eye(len(rows.limit))[COST]
        of_cost = min(least_price(rows, only_cost, j) for j in range(problem.streams))
        price = np.full(len(y), of_cost)
        if region.budget.any(1).all():
            spent = np.maximum((targets * problem.slopes(targets)).sum(1), smoothing)
            added = spent / region.most_power.max().clip(TINY)
            if is_signed(rows)[COST]:
                added += 2 * region.spread * region.strength[COST]
            y += added[:, None] * region.budget.max(0)
            price = np.maximum(price + added, added / 2)
        if problem.is_ratio:
            consumed = region.most_usage[CONSUMED] / problem.streams - rows.limit[CONSUMED]
            y[:, CONSUMED] = (problem.constant + problem.worth(targets).sum(1)) / consumed
        signed = LIMITS.start + np.flatnonzero(is_signed(rows)[LIMITS])
        most = price[:, None] / (4 * len(signed) * region.spread * region.strength[signed])
        y[:, signed] = np.minimum(y[:, signed], most)
        return y, price

    def _listening(self, y: Array) -> Array:
        """Return 1 / p [node, listener, 2 stream] for the prices p, or 0 where there is none."""
        prices = np.einsum("br,rsl->bls", y, self.region.problem.rows.on_listeners)
        return np.where(prices != 0, 1 / prices, 0.0).repeat(2, axis=2)

    def evaluate(self, at: Array, smoothing: Array, sharply: bool = False) -> Bounded:
        """Return the smooth function, and what the multipliers prove."""
        region, problem, rows = self.region, self.region.problem, self.region.problem.rows
        x, heard, y, prices = self.parts(at)
        asked = self.asked(at, smoothing)
        smooth, brackets, overlaps = self.brackets.evaluate(x, smoothing)
        of_supply, supply, least_prices = self.supply.evaluate(asked, prices, sharply)
        listeners = (heard**2 * self._listening(y)).sum((1, 2))
        barrier = shared_among(smoothing, region.has_barrier.sum()) * np.log(
            y[:, region.has_barrier]
        )
        smooth += of_supply + listeners + y @ region.widened - barrier.sum(1)

        norms = (abs(asked.W) * np.sqrt(region.reach[problem.site].T)).sum(1)
        uncancelled = (norms**2 / least_prices).sum(1)
        switched = abs(y) @ abs(rows.on_switches).sum(1)
        holds_no_choice = (supply < -_SAFETY * uncancelled) & (switched == 0)
        if region.supplier.reach_may_be_tighter:
            supply = np.minimum(supply, uncancelled)
        blur = 2 * _BLUR * np.sqrt((abs(supply) + switched) * uncancelled) + _BLUR**2 * uncancelled
        supply += listeners + blur + _SAFETY * (abs(supply) + listeners + switched)
        limits = y[:, LIMITS] @ rows.limit[LIMITS] + _SAFETY * abs(y) @ abs(rows.limit)
        of_hardware = supply + limits + y[:, CONSUMED] * rows.limit[CONSUMED]
        total = problem.constant + brackets + of_hardware + _SAFETY * (abs(brackets) + overlaps)

        # Every point of the box uses at least this much of y . usage. Scaling W gives the second.
        spent = 2 * overlaps - supply
        if not (region.supplier.has_lifts or rows.on_switches.any()):
            spent = np.where(overlaps > 0, overlaps**2 / supply.clip(TINY), 0.0)
        spent -= _SAFETY * (abs(spent) + overlaps)
        most = limits + region.most_usage[COST] + y[:, CONSUMED] * region.most_usage[CONSUMED]
        bound = self._ratio(y[:, CONSUMED], total) if problem.is_ratio else total
        if not problem.rewards:
            bound = problem.constant + limits - spent
        bound = np.where(holds_no_choice | (spent > most), -np.inf, bound)
        is_valid = np.isfinite(smooth) & ~np.isnan(bound)
        smooth, bound = np.where(is_valid, [smooth, bound], np.inf)
        return Bounded(smooth, bound, total, of_hardware)

    def _ratio(self, c: Array, total: Array) -> Array:
        return np.asarray(c + total.clip(0) / self.region.least_denominator)

    def rescaled(self, at: Array, values: Bounded) -> Array:
        """Return the multiple of some multipliers that bounds a ratio best.

        All terms but the constant and the rewards grow in proportion to it, and so does c.
        """
        x, _, y, _ = self.parts(at)
        heights = self.brackets.heights
        charges = heights - self.brackets.values(x)[0]
        linear = values.total - self.region.problem.constant - (heights - charges).max(1).sum(1)
        factor, nodes = np.ones(len(at)), np.arange(len(at))
        for width in 2 * 8.0 ** -np.arange(10):
            tried = factor * np.exp(width * np.linspace(-1, 1, 17))[:, None]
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
        spent = (asked.W.conj() * amplitudes).real.sum((1, 2))
        heard = abs(amplitudes) ** 2 + beyond
        return Relaxed(amplitudes, heard, spent, choice, beams.swapaxes(1, 2), splits)

    def step(self, at: Array, smoothing: Array) -> tuple[Array, Array]:
        """Return Newton's step on the smooth function, and the fall [node] that its slope gives."""
        brackets = self.brackets
        x, heard, y, prices = self.parts(at)
        is_heard = self._listening(y) != 0
        frame = np.hstack([brackets.frame, is_heard * np.tile([1, 1j], heard.shape[2] // 2)])
        slopes = self.supply.slopes(self.asked(at, smoothing), prices, frame)
        gradient, hessian = slopes.gradient, slopes.hessian
        if self.region.supplier.has_lifts:
            gradient, hessian = self._with_lifts_among_x(gradient, hessian)
        users = slice(x[0].size)
        first, second = brackets.slopes(x, smoothing)
        gradient[:, users] += first
        hessian[:, users, users] += second
        outer = slice(users.stop, at.shape[1] - prices.shape[1])
        self._add_rows(heard, y, smoothing, gradient[:, outer], hessian[:, outer, outer])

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
        self, heard: Array, y: Array, smoothing: Array, gradient: Array, hessian: Array
    ) -> None:
        """Add the derivatives of the listeners' term and of the limits, in `heard` and in y."""
        region = self.region
        own, of_y = slice(heard[0].size), slice(heard[0].size, None)
        pull = shared_among(smoothing, region.has_barrier.sum()) * region.has_barrier
        inverse_y = 1 / np.where(region.has_barrier, y, 1.0)
        gradient[:, of_y] += region.widened - pull * inverse_y
        diagonals(hessian)[:, of_y] += pull * inverse_y**2

        weights = self.region.problem.rows.on_listeners.swapaxes(1, 2).repeat(2, axis=2)
        weights = weights.reshape(len(weights), -1)
        inverse = self._listening(y).reshape(len(y), -1)
        amplitude = heard.reshape(len(y), -1) * inverse
        gradient[:, own] += 2 * amplitude
        gradient[:, of_y] -= amplitude**2 @ weights.T
        diagonals(hessian)[:, own] += 2 * inverse
        mixed = -2 * (amplitude * inverse)[:, None] * weights
        hessian[:, of_y, own] += mixed
        hessian[:, own, of_y] += mixed.swapaxes(1, 2)
        hessian[:, of_y, of_y] -= (mixed * amplitude[:, None]) @ weights.T
