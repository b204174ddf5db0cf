"""The bound for multicast on a fixed channel. It joins the overlaps to the covariances' bound.

A user whose phase is still open has no overlap. But its signal is at least n (1 + interference) all
the same, for the least SINR n of the box. Each user's *lift* l >= 0 prices that quadratic row. With
the price v of the power, stream s then sees the matrix

    M_s = v I - (l h^H h summed over its own users) + (l n h^H h summed over the others),

and the supply becomes the sum of u_s^H M_s^-1 u_s, for the columns u_s of H^H W. Without lifts
that is the supply of dual.py. With W = 0 it gives the bound for covariances of any rank.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.design import TINY, solve_definite
from pyomo_miso.forms.designed.engine.dual import Bounded, Dual, Multipliers, Proof, Relaxed

_ROUNDING = 1e-11
"""The eigenvalues of M are lowered by this part of the sizes of its terms."""


@dataclass(frozen=True)
class MulticastDual(Dual):
    """In a proof, the lifts stand in the place of the design's prices."""

    @property
    def _channel(self) -> Array:
        """[user, direction] The channel, in a basis of its rows."""
        return adjoint(np.linalg.qr(adjoint(self.problem.design.channels(np.zeros(0))))[1])

    @property
    def _signs(self) -> Array:
        """[node, stream, user] What a unit of each lift adds to M, in units of h^H h."""
        return np.where(self.problem.wants.T, -1.0, self.brackets.needed[:, :1])

    def _spectra(self, at: Multipliers) -> tuple[Array, Array, Array]:
        """Return the eigenvalues [node, stream, direction] of M, its vectors, and u in those."""
        channel = self._channel
        factors = self._signs * at.x[:, None, self.brackets.is_lift]
        size = at.power_price[:, None] + abs(factors) @ self.problem.design.reach
        is_proper = np.isfinite(size)[..., None]
        lifted = (adjoint(channel) * np.where(is_proper, factors, 0.0)[:, :, None]) @ channel
        values, vectors = np.linalg.eigh(lifted)
        values += (at.power_price[:, None] - _ROUNDING * size)[..., None]
        columns = (adjoint(channel) @ self.brackets.W(at.x)).swapaxes(1, 2)
        return values, vectors, (adjoint(vectors) @ columns[..., None])[..., 0]

    def proof(self, at: Multipliers) -> Array:
        return np.hstack([super().proof(at), at.x[:, self.brackets.is_lift]])

    def start(self, rows: Array, smoothing: Array) -> Multipliers:
        """The parent's lifts are lowered a little, which moves M away from being singular."""
        at = super().start(rows, smoothing)
        lifts = Proof.of(self.problem, rows).of_design
        spent = (lifts * self.brackets.needed[:, 0]).sum(1)
        kept = (spent / (spent + 2 * smoothing).clip(TINY))[:, None]
        least = at.power_price[:, None] / (
            2 * self.problem.users * self.problem.design.reach.clip(TINY)
        )
        at.x[:, self.brackets.is_lift] = kept * lifts + (1 - kept) * least
        return at

    def evaluate(self, at: Multipliers, smoothing: Array) -> Bounded:
        problem = self.problem
        smooth, brackets, overlaps = self.brackets.evaluate(at.x, smoothing)
        values, _, columns = self._spectra(at)
        W = self.brackets.W(at.x)
        blur = _ROUNDING * np.sqrt(problem.design.reach) @ abs(W)
        supply = ((abs(columns) + blur[..., None]) ** 2 / values).sum((1, 2))
        smooth = smooth + supply - smoothing * np.log(values).sum((1, 2))
        supply += _ROUNDING * (supply + overlaps)
        least_power = (2 * overlaps - supply) / at.power_price
        return self._values(
            at,
            smoothing,
            smooth,
            brackets + supply + at.power_price * problem.budget,
            least_power,
            supply,
        )

    def _solved(self, at: Multipliers) -> tuple[Array, Array]:
        """Return the inverses of M [node, stream, direction, direction], and the beams M^-1 u."""
        values, vectors, columns = self._spectra(at)
        inverses = (vectors / values[:, :, None]) @ adjoint(vectors)
        return inverses, (vectors @ (columns / values)[..., None])[..., 0]

    def step(self, at: Multipliers, smoothing: Array) -> tuple[Multipliers, Array]:
        brackets, channel, signs = self.brackets, self._channel, self._signs
        mu = smoothing[:, None]
        inverses, beams = self._solved(at)
        amplitudes = beams @ channel.T  # [node, stream, user]
        spread = channel @ inverses
        grams = spread @ adjoint(channel)

        # A unit of each unknown adds a column to u - M beam, for each stream.
        user, stream = np.indices(self.problem.wants.shape).reshape(2, -1).repeat(2, axis=1)
        lifts = np.flatnonzero(brackets.is_lift)
        is_sent = stream == np.arange(self.problem.streams)[:, None]
        factors = is_sent * brackets.frame.reshape(len(at.x), 1, -1)
        factors[..., lifts] = -signs * amplitudes
        added = np.concatenate(
            [adjoint(channel)[:, user] * factors[:, :, None], -beams[..., None]], 3
        )
        gradient = (beams.conj()[:, :, None] @ added).real.sum((1, 2))
        gradient[:, :-1] *= np.where(brackets.is_lift.ravel(), 1.0, 2.0)
        hessian = 2 * (adjoint(added) @ inverses @ added).real.sum(1)

        # The barrier -log det M holds only the lifts and the price.
        gradient[:, lifts] -= mu * (signs * np.einsum("bgkk->bgk", grams).real).sum(1)
        gradient[:, -1] -= smoothing * np.einsum("bgnn->b", inverses).real
        among = (signs[..., None] * abs(grams) ** 2 * signs[:, :, None]).sum(1)
        with_price = mu * (signs * (abs(spread) ** 2).sum(3)).sum(1)
        hessian[:, lifts[:, None], lifts] += mu[..., None] * among
        hessian[:, lifts, -1] += with_price
        hessian[:, -1, lifts] += with_price
        hessian[:, -1, -1] += smoothing * (abs(inverses) ** 2).sum((1, 2, 3))

        self._add_users(at, smoothing, gradient, hessian)
        step = -solve_definite(hessian, gradient[..., None], self._frozen)[..., 0]
        moves = Multipliers(step[:, :-1].reshape(at.x.shape), step[:, -1], at.design_prices)
        return moves, -(gradient * step).sum(1)

    def relaxed(self, at: Multipliers, smoothing: Array) -> Relaxed:
        """Each covariance is its beam's, plus the smoothing times M^-1."""
        channel = self._channel
        inverses, beams = self._solved(at)
        beams = beams.swapaxes(1, 2)
        amplitudes = channel @ beams
        beyond = np.einsum("kn,bgnm,km->bkg", channel, inverses, channel.conj()).real
        return Relaxed(
            gram=np.broadcast_to(
                channel @ adjoint(channel), (len(beams), *amplitudes.shape[1:2] * 2)
            ),
            choice=at.design_prices,
            coefficients=np.linalg.pinv(adjoint(channel)) @ beams,
            heard=abs(amplitudes) ** 2 + smoothing[:, None, None] * beyond,
        )
