"""A problem of the MIMO form, as arrays.

User k has a precoder V_k [antenna, stream], and so the covariance Q_k = V_k V_k^H. Its receiver
hears the signal S_k from that covariance and the interference R_k from all others. At a noise of 1,

    rate_k = ln det(I + R_k + S_k) - ln det(I + R_k).

Each *row* is a constant, plus multiples of the rates, less a *cost* that is linear in the
covariances. The problem is to maximise the row OBJECTIVE over the row DENOMINATOR, while no further
row is negative. A *point* is the array [user, antenna, stream] of all precoders.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array, adjoint
from pyomo_miso.base.tolerances import NULL_DEPTH

OBJECTIVE, DENOMINATOR, FIRST_CONSTRAINT = range(3)
_MODERATE = 1e-4
_ROOM, _SMALLEST = 1e-6, 1e-80
"""A proof of infeasibility keeps this relative and this absolute distance."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The channels and the rows.

    Covariances that have the same channels and the same costs share a *site*, as those of one
    transmitter usually do. In row r, a covariance Q at the site s costs

        traces[s, r] trace(Q) + sum over t of weights[s, r, t] vectors[s, t] Q vectors[s, t]^H.

    The denominator has a positive constant and no rates, and its cost is never positive. Without a
    ratio it is the constant 1. Smaller arrays and receivers are filled up with zero channels.
    """

    channels: Array  # [site, receiver, receive antenna, antenna]; receiver k is user k's
    site: Array  # [user]
    streams: Array  # [user] the highest rank of its covariance
    constant: Array  # [row]
    rates: Array  # [row, user] the weights of the users' rates, never negative
    traces: Array  # [site, row]
    weights: Array  # [site, row, term] of the terms in a cost
    vectors: Array  # [site, term, antenna]

    @property
    def users(self) -> int:
        return len(self.site)

    @property
    def receive(self) -> int:
        """The number of a receiver's antennas."""
        return int(self.channels.shape[2])

    @property
    def antennas(self) -> int:
        return int(self.channels.shape[3])

    @property
    def is_ratio(self) -> bool:
        return bool(self.traces[:, DENOMINATOR].any() or self.weights[:, DENOMINATOR].any())

    @cached_property
    def strengths(self) -> Array:
        """[site, term] The squared norms of the vectors."""
        return (abs(self.vectors) ** 2).sum(2)

    def cost_matrices(self, multipliers: Array) -> Array:
        """Return [site, antenna, antenna] the Z for which the weighted rows cost trace(Z Q)."""
        weighted = (multipliers @ self.weights)[..., None] * self.vectors
        on_trace = (self.traces @ multipliers)[:, None, None] * np.eye(self.antennas)
        return adjoint(self.vectors) @ weighted + on_trace

    @cached_property
    def budget(self) -> Array:
        """[row] Multipliers that add up the limits on power, each as a share of its constant.

        A very tight limit, such as a null or 1e-12 on one antenna, would make that sum too
        ill-conditioned to hold the other antennas. Then each limit counts as if it also allowed
        `_MODERATE` times the power that the loosest limit at its site does.
        """
        is_limit = self._is_power_limit()
        shares = _quotients(1.0 * is_limit, self.constant, 0.0)
        if np.isfinite(self._power_under(shares)).all():
            return shares
        loosest = _quotients(is_limit * self.constant, self.highest_costs, 0.0).max(1)  # [site]
        eased = self.constant + _MODERATE * loosest @ self.highest_costs
        return _quotients(1.0 * is_limit, eased, 0.0)

    def _is_power_limit(self) -> Array:
        """Return [row] which constraints have no rates, and a cost that is never negative."""
        lowest = np.minimum(self.weights, 0.0) * self.strengths[:, None]
        is_cost = (self.traces + lowest.sum(2) >= -FEASIBILITY * self.highest_costs).all(0)
        is_limit = is_cost & self.highest_costs.any(0) & ~self.rates.any(1) & (self.constant >= 0)
        is_limit[:FIRST_CONSTRAINT] = False
        return is_limit

    @cached_property
    def most_power(self) -> Array:
        """[site] A bound on the summed traces of its covariances, or inf if `budget` gives none."""
        return self._power_under(self.budget)

    def _power_under(self, multipliers: Array) -> Array:
        spectrum = np.linalg.eigvalsh(self.cost_matrices(multipliers))
        least = spectrum[:, 0] - FEASIBILITY * spectrum[:, -1]
        return _quotients(multipliers @ self.constant, least, np.inf)

    @cached_property
    def highest_costs(self) -> Array:
        """[site, row] A bound on the size of each row's cost, for a unit of power."""
        on_terms = np.einsum("srt,st->sr", abs(self.weights), self.strengths)
        return abs(self.traces) + on_terms

    @cached_property
    def reach(self) -> float:
        """About how large the terms of the objective's row can be."""
        own = self.channels[self.site, np.arange(self.users)]
        snrs = (abs(own) ** 2).sum(2) * self.most_power[self.site, None]
        earned = self.rates[OBJECTIVE] @ np.log1p(snrs).sum(1)
        return float(earned + self.most_power @ self.highest_costs[:, OBJECTIVE])

    def ratio_at(self, cutoff: float) -> float:
        """Return the c of a bound. Each bounds the *Lagrangian*, objective - c denominator."""
        return cutoff if self.is_ratio and cutoff > -np.inf else 0.0

    def least_lagrangian(self, ratio: float) -> float:
        """Return a number under the Lagrangian at all points. A lower bound rules them all out."""
        multipliers = np.array([1.0, -ratio])
        costs = self.most_power @ self.highest_costs[:, :FIRST_CONSTRAINT]
        terms = np.append(multipliers * self.constant[:FIRST_CONSTRAINT], -abs(multipliers) * costs)
        return float(terms.sum() - _ROOM * abs(terms).sum() - _SMALLEST)

    def objective_bounds(self, lagrangian: Array, ratio: float) -> Array:
        """Return the bounds on the objective that follow from bounds on the Lagrangian."""
        least = self.constant[DENOMINATOR]
        most = least + self.most_power @ self.highest_costs[:, DENOMINATOR]
        bounds = ratio + np.maximum(lagrangian / least, lagrangian / most)
        return np.where(lagrangian < self.least_lagrangian(ratio), -np.inf, bounds)

    def received(self, point: Array) -> tuple[Array, Array]:
        """Return each user's signal S and interference R, as [..., user, receive, receive]."""
        amplitudes = self.channels[self.site] @ point[..., None, :, :]
        heard = amplitudes @ adjoint(amplitudes)  # [..., sender, receiver, receive, receive]
        is_own = np.eye(self.users, dtype=bool)
        return heard[..., is_own, :, :], np.where(is_own[..., None, None], 0.0, heard).sum(-4)

    def rates_at(self, point: Array) -> Array:
        """Return [user] the rates in nats."""
        signal, interference = self.received(point)
        whitener = np.linalg.inv(np.linalg.cholesky(np.eye(self.receive) + interference))
        sinrs = np.linalg.eigvalsh(whitener @ signal @ adjoint(whitener))
        return np.log1p(np.maximum(sinrs, 0.0)).sum(1)

    def rows_at(self, point: Array) -> tuple[Array, Array]:
        """Return [row] the values of the rows, and the summed sizes of their terms."""
        earned = self.rates @ self.rates_at(point)
        power = (abs(point) ** 2).sum((1, 2))
        vectors, weights = self.vectors[self.site], self.weights[self.site]
        gains = (abs(vectors @ point) ** 2).sum(2)  # [user, term]
        costs = self.traces[self.site] * power[:, None] + np.einsum("krt,kt->kr", weights, gains)
        unnulled = np.einsum("krt,kt,k->r", abs(weights), self.strengths[self.site], power)
        sizes = earned + abs(costs).sum(0) + NULL_DEPTH * unnulled
        return self.constant + earned - costs.sum(0), sizes

    def value(self, point: Array) -> float:
        """Return what a point is worth, or -inf if it breaks a row or has too many streams."""
        if not np.isfinite(point).all() or (point.any(1).sum(1) > self.streams).any():
            return -np.inf
        rows, sizes = self.rows_at(point)
        if not (rows >= -FEASIBILITY * sizes)[FIRST_CONSTRAINT:].all():
            return -np.inf
        return float(rows[OBJECTIVE] / rows[DENOMINATOR])


def _quotients(above: Array, below: Array, otherwise: float) -> Array:
    """Return above / below wherever `below` is positive."""
    return np.divide(above, below, out=np.full(below.shape, otherwise), where=below > 0)
