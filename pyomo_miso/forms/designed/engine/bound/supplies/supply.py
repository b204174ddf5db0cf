"""What the bound needs of the hardware.

The rows' multipliers give stream j the cost matrix Z_j of costs.py. For a matrix W [receiver,
stream] with the columns w_j, the *supply* is an upper bound on

    sum_j |w_j^H H_j Z_j^(-1/2)|^2

over all the channels H that a box allows. The hardware proves it with *prices* of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.batches import ByNode


class Asked(NamedTuple):
    """What a supply is asked for, at each node."""

    W: Array  # [node, receiver, stream]
    y: Array  # [node, row] the multipliers of the rows, followed by any lifts
    smoothing: Array  # [node]


class Supplied(NamedTuple):
    """What some prices give, for each node. The first is not finite if they are invalid."""

    smooth: Array  # a smooth version of the supply, with barriers
    supply: Array
    least_price: Array  # [node, stream] the least eigenvalue of Z


class Slopes(NamedTuple):
    """The derivatives of a smooth supply in the unknowns x, then in y, and then in own ones.

    Each entry of W has two real x, and a *frame* [node, receiver, 2 stream] says what a unit of
    each adds to it.
    """

    gradient: Array  # [node, unknown]
    hessian: Array  # [node, unknown, unknown]
    frozen: Array  # [node, own unknown] whether it is to keep its value
    of_prices: Callable[[Array], Array]  # it turns a step in the own unknowns into one in prices


class Mixture(NamedTuple):
    """The mixture of choices that some prices suggest."""

    gram: Array  # [node, stream, receiver, receiver] the mean of H Z^-1 H^H
    mean: Array  # [node, part] of the choices
    inverse_cost: Callable[[Array], Array]  # it applies Z^-1 to beams [node, stream, antenna]
    splits: "Splits"  # on the design's axes, to keep this mixture out


class Splits(NamedTuple):
    """For each axis of each node, how much a split may lower the bound, and where to make it."""

    gain: Array  # [node, axis] -inf where there is nothing to split
    point: Array


@dataclass(frozen=True)
class Supply(ByNode, ABC):
    """The supply on a batch of boxes."""

    empty: Array  # [node] whether the box holds no choice at all

    @abstractmethod
    def start(self, asked: Asked, proof: Array) -> Array:
        """Return prices [node, price] to start from, given the parents' `proof` or zeros."""

    @abstractmethod
    def evaluate(self, asked: Asked, prices: Array, sharply: bool) -> Supplied:
        """Return what the prices give. Unless it is asked `sharply`, the supply may be rough."""

    @abstractmethod
    def slopes(self, asked: Asked, prices: Array, frame: Array) -> Slopes:
        """Return the derivatives of the smooth version."""

    @abstractmethod
    def mixture(self, asked: Asked, prices: Array) -> Mixture:
        """Return the solution of the relaxation, for prices that are nearly the best."""

    def proof(self, prices: Array) -> Array:
        """Return the prices in a form [node, proof_size] that does not depend on the box."""
        return prices

    def narrowed(self, asked: Asked, prices: Array, excess: Array) -> tuple[Array, Array] | None:
        """Return the ends of smaller boxes, outside which the supply is lower by the `excess`."""
        return None


class Supplier(ABC):
    """What the supplies of one problem share."""

    top: Array  # [axis] of the design's axes, whose bottom is zero
    reach: Array  # [site, receiver] an upper bound on the squared norm of its channel
    proof_size: int
    step_size: float  # about the square root of the numbers that `slopes` needs for each node
    has_lifts = False
    has_only_levels = False  # whether each axis is that of an angle with phase levels
    reach_may_be_tighter = False  # whether the supply that follows from `reach` is worth a look

    @abstractmethod
    def on(self, lower: Array, upper: Array, least_sinr: Array) -> Supply:
        """Return the supply on the boxes between `lower` and `upper` [node, axis].

        Their users have at least the SINRs `least_sinr` [node, user].
        """

    def stored(self, proofs: Array) -> dict[str, Array]:
        """Return the arrays in which a certificate keeps some `proofs` [proof, number]."""
        return {}


class Moments(NamedTuple):
    """The means over a mixture, from which the slopes at that fixed mixture follow.

    Let v_j = Z_j^-1 H_j^H w_j be the beams, and g_f the atoms of costs.py.
    """

    gram: Array  # [node, stream, receiver, receiver] of H Z^-1 H^H
    used: Array  # [node, stream, atom] of |g_f v_j|^2
    mixed: Array  # [node, stream, receiver, atom] of (h_k Z^-1 g_f^H) (g_f v_j)
    bend: Array  # [node, y, y] the second derivatives in y


def at_fixed_mixture(
    asked: Asked, frame: Array, moments: Moments, weights: Array, own: int
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian in x and y, with zeros for so many `own` unknowns.

    A unit of each y adds the `weights` [..., y, stream, atom] to the atoms' prices.
    """
    nodes, receivers, streams = asked.W.shape
    count = 2 * receivers * streams
    x, y = slice(count), slice(count, count + asked.y.shape[1])
    gradient, hessian = np.zeros((nodes, y.stop + own)), np.zeros((nodes, *(y.stop + own,) * 2))
    entry = frame.reshape(nodes, receivers, streams, 2).swapaxes(
        1, 2
    )  # [node, stream, receiver, 2]
    place = np.arange(count).reshape(receivers, streams, 2).swapaxes(0, 1).reshape(streams, -1)

    pulled = moments.gram @ asked.W.swapaxes(1, 2)[..., None]
    gradient[:, place] = 2 * (entry.conj() * pulled).real.reshape(nodes, streams, -1)
    gradient[:, y] = -(weights * moments.used[:, None]).sum((2, 3))

    coupled = entry.conj()[..., None, None] * moments.gram[:, :, :, None, :, None]
    coupled = 2 * (coupled * entry[:, :, None, None]).real
    hessian[:, place[..., None], place[:, None]] = coupled.reshape(
        nodes, streams, -1, 2 * receivers
    )
    with_y = moments.mixed @ np.moveaxis(weights, -3, -1)
    with_y = -2 * (entry.conj()[..., None] * with_y[:, :, :, None]).real
    hessian[:, x, y] = with_y.swapaxes(1, 2).reshape(nodes, count, -1)
    hessian[:, y, x] = hessian[:, x, y].swapaxes(1, 2)
    hessian[:, y, y] = moments.bend
    return gradient, hessian
