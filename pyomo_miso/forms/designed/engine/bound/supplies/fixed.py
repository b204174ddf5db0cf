"""The supply of a channel that the box does not change: that of multicast, or of a digital array.

The overlaps say nothing of a user whose phase is still open, nor of power that a row asks for. But
on a fixed channel, a user's SINR of at least n is a row too: signal - n interference >= n. Its
multiplier is the user's *lift* l, which adds

    -l h^H h to the Z of its own stream, and l n h^H h to that of each other stream.

With W = 0, the lifts alone give the bound for covariances of any rank.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, outer
from pyomo_miso.forms.designed.engine.bound.limits import is_signed
from pyomo_miso.forms.designed.engine.bound.supplies.costs import Costs, add_barrier, bend_in_y
from pyomo_miso.forms.designed.engine.bound.supplies.supply import (
    Asked,
    Mixture,
    Moments,
    Slopes,
    Splits,
    Supplied,
    Supplier,
    Supply,
    at_fixed_mixture,
)
from pyomo_miso.forms.designed.engine.problem import Problem


class FixedSupplier(Supplier):
    """Each stream is a group of its own, and the users' channels are atoms too."""

    def __init__(self, problem: Problem, channel: Array) -> None:
        rows = problem.rows
        self.problem = problem
        self.top, self.proof_size = np.zeros(0), 0
        self.reach = (abs(channel) ** 2).sum(2)
        self.has_lifts = bool(len(problem.followers) or is_signed(rows).any())
        lifted = channel[:, : problem.users * self.has_lifts].reshape(-1, channel.shape[2])

        # If no row tells the antennas apart, only the span of the channels and probes matters.
        self.basis, on_antennas = np.eye(channel.shape[2]), rows.on_antennas
        spanning = np.vstack([*channel, rows.probes])
        if (on_antennas == on_antennas[..., :1]).all() and len(spanning) < len(self.basis):
            # One further direction keeps the price of all the others positive.
            self.basis = np.linalg.qr(adjoint(np.vstack([spanning, 0 * spanning[0]])))[0]
        size = self.basis.shape[1]
        self.channel = channel[problem.site] @ self.basis  # [stream, receiver, direction]
        self.atoms = np.vstack([np.eye(size), rows.probes @ self.basis, lifted @ self.basis])
        unweighted = np.zeros((*on_antennas.shape[:2], len(lifted)))
        self.weights = np.concatenate([on_antennas[..., :size], rows.on_probes, unweighted], 2)
        self.step_size = float(len(self.atoms) * np.sqrt(problem.streams))

    def on(self, lower: Array, upper: Array, least_sinr: Array) -> "FixedSupply":
        problem = self.problem
        weights = np.broadcast_to(self.weights, (len(lower), *self.weights.shape))
        if self.has_lifts:
            user, stream = np.indices(problem.wants.shape)
            atom = (problem.site[stream] - len(self.reach)) * problem.users + user
            of_lifts = np.zeros((len(lower), problem.users, *self.weights.shape[1:]))
            of_lifts[:, user, stream, atom] = np.where(problem.wants, -1.0, least_sinr[..., None])
            weights = np.concatenate([weights, of_lifts], axis=1)
        return FixedSupply(np.zeros(len(lower), dtype=bool), self, weights)


@dataclass(frozen=True)
class FixedSupply(Supply):
    """It is exact, and so has no prices."""

    supplier: FixedSupplier
    weights: Array  # [node, y, stream, atom]

    def _whitened(self, asked: Asked) -> tuple[Costs, Array, Array]:
        """Return the costs, H F [node, stream, receiver, direction], and w^H H F."""
        costs = Costs.of(self.supplier.atoms, np.einsum("by,bysf->bsf", asked.y, self.weights))
        channel = self.supplier.channel @ costs.whitener
        return costs, channel, (adjoint(asked.W)[:, :, None] @ channel)[:, :, 0]

    def start(self, asked: Asked, proof: Array) -> Array:
        return proof

    def evaluate(self, asked: Asked, prices: Array, sharply: bool) -> Supplied:
        costs, _, rows = self._whitened(asked)
        supply = (abs(rows) ** 2).sum((1, 2))
        barrier = self.supplier.has_lifts * asked.smoothing * np.log(costs.values).sum((1, 2))
        return Supplied(supply - barrier, supply, costs.values.min(2))

    def slopes(self, asked: Asked, prices: Array, frame: Array) -> Slopes:
        costs, channel, rows = self._whitened(asked)
        atoms = self.supplier.atoms @ costs.whitener
        atom_gram = atoms @ adjoint(atoms)
        along = (rows[:, :, None] @ adjoint(atoms))[:, :, 0]
        moments = Moments(
            gram=channel @ adjoint(channel),
            used=abs(along) ** 2,
            mixed=(channel @ adjoint(atoms)) * along.conj()[:, :, None],
            bend=bend_in_y(self.weights, 2 * (atom_gram * outer(along)).real),
        )
        gradient, hessian = at_fixed_mixture(asked, frame, moments, self.weights, 0)
        y = slice(frame[0].size, None)
        weight = self.supplier.has_lifts * asked.smoothing
        add_barrier(weight, self.weights, atom_gram, gradient[:, y], hessian[:, y, y])
        return Slopes(gradient, hessian, np.zeros((len(rows), 0), dtype=bool), lambda step: step)

    def mixture(self, asked: Asked, prices: Array) -> Mixture:
        costs, channel, _ = self._whitened(asked)
        on_antennas = costs._replace(whitener=self.supplier.basis @ costs.whitener)
        inverse_cost = partial(on_antennas.inverse_times, np.arange(asked.W.shape[2]))
        none = np.zeros((len(channel), 0))  # it has no parts and no axes
        return Mixture(channel @ adjoint(channel), none, inverse_cost, Splits(none, none))
