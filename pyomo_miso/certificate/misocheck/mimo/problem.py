"""The problem that a certificate of the MIMO form is about.

    maximise    row_0 / row_1
    subject to  row_r >= 0 for each further row r,

over a covariance Q_k for each user, whose rank is at most its `streams`. Each is sent from a
*site*. Receiver k hears the signal S_k from Q_k and the interference R_k from all others, and

    rate_k = ln det(I + R_k + S_k) - ln det(I + R_k).

A *row* is a constant, plus multiples of the rates, less the *cost* of each covariance. In row r, a
covariance Q at the site s costs

    traces[s, r] trace(Q) + sum over t of weights[s, r, t] vectors[s, t] Q vectors[s, t]^H.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..problem import DENOMINATOR, FIRST_CONSTRAINT
from ..rounding import EPS, HUGE, TINY, Array
from ..sizes import NUMBERS_PER_OBJECT, need_room
from ..verdict import need


@dataclass(frozen=True)
class Problem:
    channels: Array  # [site, receiver, receive antenna, antenna] at a noise of 1
    site: Array  # [user]
    streams: Array  # [user]
    constant: Array  # [row]
    rates: Array  # [row, user]
    traces: Array  # [site, row]
    weights: Array  # [site, row, term]
    vectors: Array  # [site, term, antenna]

    names: list[str] = field(default_factory=list)  # [user]
    row_names: list[str] = field(default_factory=list)  # [row]
    sense: int = 1  # -1 if the user's model minimises the negative of the objective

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

    @cached_property
    def strengths(self) -> Array:
        """[site, term] The squared norms of the vectors, raised so that none has underflowed."""
        return np.asarray((abs(self.vectors) ** 2).sum(2) + TINY)

    @cached_property
    def row_sizes(self) -> Array:
        """[site, row] The summed norms of the terms of its cost."""
        return np.asarray(abs(self.traces) + (abs(self.weights) * self.strengths[:, None]).sum(2))

    def cost_matrices(self, multipliers: Array) -> Array:
        """Return [..., site, antenna, antenna] the Z for which the weighted rows cost tr(Z Q)."""
        weighted = np.tensordot(multipliers, self.weights, (-1, 1))[..., None] * self.vectors
        on_trace = (multipliers @ self.traces.T)[..., None, None] * np.eye(self.antennas)
        return np.asarray(adjoint(self.vectors) @ weighted + on_trace)

    def cost_sizes(self, multipliers: Array) -> Array:
        """Return [..., site] the summed norms of the terms of `cost_matrices`."""
        return np.asarray(abs(multipliers) @ self.row_sizes.T)

    @property
    def matrix_error(self) -> float:
        """The error of a matrix [antenna, antenna] and its eigenvalues, over its terms' norms."""
        _, rows, terms = self.weights.shape
        return float(self.antennas + rows + terms + (self.users + 2) * self.receive + 8) * EPS


def adjoint(matrices: Array) -> Array:
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def check_assumptions(problem: Problem) -> None:
    """Reject a problem that is not of the kind that the lemmas are about."""
    sites, rows = problem.traces.shape
    need(problem.sense in (1, -1), "the sense is neither 1 nor -1")
    need(problem.channels.size > 0, "it has no channel")
    need(rows >= FIRST_CONSTRAINT, "it has no objective")
    need_room(NUMBERS_PER_OBJECT * (problem.users + rows + sites), "its users, rows and sites")
    need_room(max(problem.users, sites) * problem.antennas**2, "its covariances")
    need((problem.site >= 0) & (problem.site < sites), "a user has no site")
    need(problem.streams >= 0, "a number of streams is negative")
    need(problem.rates >= 0, "the weight of a rate is negative")
    need(problem.rates[DENOMINATOR] == 0, "the denominator holds a rate")
    for numbers in (problem.constant, problem.rates, problem.traces, problem.weights):
        moderate = (numbers == 0) | (abs(numbers) >= TINY) & (abs(numbers) <= HUGE)
        need(moderate, "a coefficient or a bound is too small or too large")
