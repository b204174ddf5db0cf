"""A utility of rates under power limits: the form of every builder scenario."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_miso.arrays import EPS, Array, adjoint, matrix_power, row_span, split_space

FLOOR_TOLERANCE = 1e-9
"""Relative shortfall at which a rate floor still counts as met."""


@dataclass(frozen=True)
class RateProblem:
    """Maximise offset + sum_k weights[k] U(r_k) over one beam a stream.

    Stream t reaches the rate log(1 + s_t / (1 + i_t)) in nats: channels are divided by the
    noise amplitude. r_k sums share[t] times that rate over the streams of user k, and must
    reach floors[k]. U is alpha-fair; at alpha = inf the objective is offset + min_k r_k.
    """

    channel: Array  # [stream, receiving stream, antenna], zero beyond `size`
    size: Array  # [stream] antennas
    limits: Array  # [limit, stream, antenna, antenna] PSD; usage = sum_j trace(A_j Q_j)
    budgets: Array  # [limit] largest usage
    user: Array  # [stream]
    share: Array  # [stream]
    weights: Array  # [user]
    floors: Array  # [user]
    alpha: float
    offset: float

    @property
    def streams(self) -> int:
        return len(self.size)

    @cached_property
    def direct(self) -> Array:
        """[stream, antenna] each stream's own channel."""
        return np.einsum("jjn->jn", self.channel)

    @cached_property
    def cross(self) -> Array:
        """`channel` without the own channels."""
        return self.channel * (1 - np.eye(self.streams))[:, :, None]

    @cached_property
    def membership(self) -> Array:
        """[stream, user] matrix that takes stream rates to user rates."""
        return (self.user[:, None] == np.arange(len(self.weights))) * self.share[:, None]

    @cached_property
    def sole_share(self) -> Array:
        """[stream] its share where it is its user's only stream, else inf."""
        return np.where(np.bincount(self.user)[self.user] == 1, self.share, np.inf)

    def powers(self, beams: Array) -> tuple[Array, Array]:
        """Signal and interference [..., stream] of beams [..., stream, antenna]."""
        signal = abs((self.direct * beams).sum(-1)) ** 2
        return signal, (abs((self.cross @ beams[..., None])[..., 0]) ** 2).sum(-2)

    def usage(self, beams: Array) -> Array:
        """[..., limit, stream] what each beam takes from each budget."""
        beams = beams[..., None, :, :]
        return (beams.conj() * (self.limits @ beams[..., None])[..., 0]).real.sum(-1)

    def rates(self, beams: Array, least_interference: Array | float = 0.0) -> Array:
        """[..., user] the rates r_k."""
        signal, interference = self.powers(beams)
        interference = np.maximum(interference, least_interference)
        return np.log1p(signal / (1 + interference)) @ self.membership

    def utility(self, rates: Array) -> Array:
        if self.alpha == np.inf:
            return self.offset + rates.min(-1)
        rates, weights = rates[..., self.weights > 0], self.weights[self.weights > 0]
        with np.errstate(divide="ignore", over="ignore"):
            if self.alpha == 1:
                return self.offset + np.log(rates) @ weights
            return self.offset + rates ** (1 - self.alpha) @ weights / (1 - self.alpha)


@dataclass(frozen=True)
class ScaledRates(RateProblem):
    """A RateProblem with every budget 1 and trace(Q_j) <= 1, on the span of its channels.

    A *row* is an interference level or a limit, in that order.
    """

    prices: Array  # [limit] cost of a unit of usage, taken off the objective
    strength: Array  # [stream, row] trace of the stream's matrix in that row, before the span
    rounding: float  # relative error allowed for in a sum of such matrices and its factor
    basis: Array  # [stream, original antenna, antenna] takes a beam back
    lower: Array  # [stream] the box of interference levels that is searched
    upper: Array

    @cached_property
    def base(self) -> Array:
        """[user] the part of each rate's multiplier that is fixed: its weight at alpha 0."""
        return self.weights * (self.alpha == 0)

    @cached_property
    def weighed(self) -> Array:
        """[user] whether the rest of that multiplier has to be optimised."""
        several = np.bincount(self.user, minlength=len(self.weights)) > 1
        return (self.alpha > 0) & (self.weights > 0) | several & (self.floors > 0)

    @cached_property
    def padding(self) -> Array:
        """[stream, antenna, antenna] the identity on the antennas that a stream lacks."""
        antennas = self.channel.shape[2]
        return (np.arange(antennas) >= self.size[:, None])[:, None] * np.eye(antennas)

    @cached_property
    def caps(self) -> Array:
        """[stream] a signal that no feasible point exceeds: Cauchy-Schwarz on the summed limits."""
        total = self.limits.sum(0) + self.padding
        reach = (self.direct * np.linalg.solve(total, self.direct.conj()[..., None])[..., 0]).sum(1)
        entered = self.strength[:, self.streams :]
        return reach.real * ((entered > 0).sum(1) + 1e-9 + 4 * self.rounding * entered.sum(1))

    def weighted(self, weights: Array) -> Array:
        """[..., stream, antenna, antenna] the sum of each stream's matrices, for [..., row]."""
        count, _, antennas = self.channel.shape
        levels = (adjoint(self.cross) * weights[..., None, None, :count]) @ self.cross
        limits = weights[..., count:] @ self.limits.reshape(-1, count * antennas**2)
        return levels + limits.reshape(levels.shape)

    def whitening(self, levels: Array) -> Array:
        """T_j such that X_j = T_j^-1 Q_j T_j^-1 is of order 1 up to these interference levels."""
        weights = np.concatenate([1 / (1 + levels), np.ones(len(self.budgets))])
        return matrix_power(self.weighted(weights) + self.padding, -0.5, floor=1e-15)

    def fit(self, beams: Array) -> Array:
        """Scale each beam down by the worst excess among the rows that it enters."""
        levels = self.powers(beams)[1] / np.maximum(self.upper, 1e-300)
        load = np.concatenate([levels, self.usage(beams).sum(-1)], axis=-1)
        worst = (load[..., None, :] * (self.strength > 0)).max(-1, initial=1.0)
        return beams / np.sqrt(worst)[..., None]

    def value(self, beams: Array) -> Array:
        """The objective of fitted beams; -inf where they miss a floor."""
        rates = self.rates(beams, self.lower)
        value = self.utility(rates)
        if self.prices.any():
            value = value - self.usage(beams).sum(-1) @ self.prices
        met = (rates >= self.floors * (1 - FLOOR_TOLERANCE)).all(-1)
        return np.where(met, value, -np.inf)

    def restore(self, beams: Array) -> Array:
        return (self.basis @ beams[..., None])[..., 0]

    def project(self, beams: Array) -> Array:
        return (np.linalg.pinv(self.basis) @ beams[..., None])[..., 0]

    def carriers(self) -> list[Array]:
        """The groups of streams that interfere only among themselves."""
        linked = self.strength[:, : self.streams] > 0
        linked = linked | linked.T | np.eye(self.streams, dtype=bool)
        label = np.arange(self.streams)
        while (label != (lowest := np.where(linked, label, self.streams).min(1))).any():
            label = lowest
        return [np.flatnonzero(label == first) for first in np.unique(label)]

    def part(self, streams: Array, prices: Array, lower: Array, upper: Array) -> "ScaledRates":
        """The weighted sum rate of some streams alone, paying `prices` for their usage."""
        rows = np.r_[streams, self.streams + np.arange(len(self.budgets))]
        return replace(
            self,
            channel=self.channel[np.ix_(streams, streams)],
            size=self.size[streams],
            limits=self.limits[:, streams],
            prices=prices,
            user=np.arange(len(streams)),
            share=self.share[streams],
            weights=self.weights[self.user[streams]],
            floors=np.zeros(len(streams)),
            offset=0.0,
            strength=self.strength[np.ix_(streams, rows)],
            basis=self.basis[streams],
            lower=lower[streams],
            upper=upper[streams],
        )


def scale(problem: RateProblem) -> ScaledRates | None:
    """Normalise a problem; None if the limits leave some stream's power unbounded."""
    count, _, antennas = problem.channel.shape
    kept = np.flatnonzero(problem.budgets > 0)
    limits = problem.limits[kept] / problem.budgets[kept, None, None, None]
    bases, strength = [], np.zeros((count, count + len(kept)))
    for j, size in enumerate(problem.size):
        basis = np.eye(antennas, size, dtype=complex)
        closed = [a / a.trace() for a in problem.limits[problem.budgets <= 0, j] if a.any()]
        if closed:
            basis = basis @ split_space(sum(closed)[:size, :size])[0]
        if basis.size:
            own = adjoint(basis) @ limits[:, j] @ basis
            traces = np.einsum("dnn->d", own).real
            spectrum = np.linalg.eigvalsh(own.sum(0))
            if spectrum[0] <= 1e-14 * spectrum[-1]:
                return None
            power = np.count_nonzero(traces > 0) / (spectrum[0] - 4 * EPS * spectrum[-1])
            rows = problem.channel[j] @ basis
            strength[j] = power * np.concatenate([(abs(rows) ** 2).sum(1), traces])
            strength[j, j] = 0.0
            if np.count_nonzero(rows.any(1)) < basis.shape[1]:
                basis = basis @ _useful_span(rows, own)
            basis = basis * np.sqrt(power)
        bases.append(basis)
    size = np.array([b.shape[1] for b in bases], dtype=int)
    basis = np.zeros((count, antennas, size.max(initial=1)), dtype=complex)
    for j, columns in enumerate(bases):
        basis[j, :, : size[j]] = columns
    return ScaledRates(
        problem.channel @ basis,
        size,
        adjoint(basis) @ limits @ basis,
        np.ones(len(kept)),
        problem.user,
        problem.share,
        problem.weights,
        problem.floors,
        problem.alpha,
        problem.offset,
        np.zeros(len(kept)),
        strength,
        (antennas + count + len(kept) + 4) * EPS,
        basis,
        np.zeros(count),
        strength[:, :count].sum(0) * (1 + 1e-9),
    )


def _useful_span(rows: Array, limits: Array) -> Array:
    """Power outside this span reaches nobody and only counts against plain power budgets."""
    identity = np.eye(rows.shape[1])
    shaped = [a for a in limits if (a != a[0, 0] * identity).any()]
    return row_span(np.vstack([rows, *(adjoint(split_space(a)[1]) for a in shaped)]))
