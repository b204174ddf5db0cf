"""Lemma 17: a supply for a fixed channel that also prices each user's quadratic SINR row.

Let each user's SINR be at least n, and let m <= n. With *lifts* l >= 0, stream s has the matrix
M_s = Z_s - (l h^H h summed over its own users) + (l m h^H h summed over the others).
If each M_s is positive definite, it may stand for Z_s in the supply, and each user is charged l n
beside its overlap.
"""

import numpy as np

from ..rounding import EPS, MARGIN, TINY, Array, sum_error
from .costs import Costs, whitening
from .problem import Problem


class FixedChannel:
    """The rows [stream, vector, column] of the receivers' channels, and then of the probes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        channels, probes = problem.paths[0, problem.site], problem.rows.probes
        probed = np.broadcast_to(probes, (len(channels), *probes.shape))
        self.vectors = np.concatenate([channels, probed], axis=1)
        self.norms = np.linalg.norm(self.vectors, axis=2) + TINY
        self.error = 0.0
        if columns(problem) < problem.antennas:
            short = np.linalg.qr(self.vectors.swapaxes(1, 2))[1].swapaxes(1, 2)
            self.error = 2 * sum(self.vectors.shape[1:]) * EPS
            self.vectors = np.concatenate([short, 0 * short[..., :1]], axis=2)

    def supplies(self, weights: Array, costs: Costs, lifts: Array, least: Array) -> Array:
        """Return an upper bound [leaf] on the supply, which is inf unless the lemma holds.

        Args:
            weights: [leaf, receiver, stream] W.
            costs: The weights in Z.
            lifts: [leaf, user] l.
            least: [leaf, user] m.
        """
        problem, receivers = self.problem, weights.shape[1]
        on_users = np.where(problem.wants.T, -1.0, least[:, None] * (1 - MARGIN)) * lifts[:, None]
        factors = np.concatenate([on_users, 0 * costs.on_listeners, costs.on_probes], axis=2)
        moved = 2 * self.error * (abs(factors) * self.norms**2).sum(2, keepdims=True)
        diagonal = costs.on_antennas[..., : self.vectors.shape[2]] - moved
        white = whitening(diagonal, self.vectors, factors)
        rows = white.of(weights.conj().swapaxes(1, 2)[:, :, None] @ self.vectors[:, :receivers])
        blur = (self.error + white.error + sum_error(receivers)) * self.norms[:, :receivers]
        norms = np.linalg.norm(rows.reshape(len(rows), -1), axis=1) * (1 + sum_error(rows[0].size))
        return np.where(white.is_definite.all(1), (norms + white.most(weights, blur)) ** 2, np.inf)


def columns(problem: Problem) -> int:
    """Return how many columns the vectors need.

    If no row tells the antennas apart, those are their own span, and one for all that is left.
    """
    on_antennas = problem.rows.on_antennas
    span = problem.paths.shape[2] + len(problem.rows.probes)
    is_even = (on_antennas == on_antennas[..., :1]).all()
    return min(span + 1, problem.antennas) if is_even else problem.antennas
