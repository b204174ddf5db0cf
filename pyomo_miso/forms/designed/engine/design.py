"""What the search needs of the hardware that shapes the channel.

The bound meets the hardware in one number, the *supply*: an upper bound on |U^H H|^2 over all the
channels H that a box allows, for a given matrix U [user, stream]. That is trace(Y G) for Y = U U^H
and the Gram matrix G = H H^H. A design proves its supply with *prices* of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint

TINY = 1e-100
"""A divisor that may be zero is raised to this."""


@dataclass(frozen=True)
class ByNode:
    """Some data of a batch of nodes. Each array among its fields has the nodes as axis 0."""

    def take(self, nodes: Array) -> Self:
        """Return the data of some of the nodes."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: part[nodes] for name, part in parts.items() if isinstance(part, np.ndarray)}
        inner = {name: part.take(nodes) for name, part in parts.items() if isinstance(part, ByNode)}
        return replace(self, **arrays, **inner)


class Slopes(NamedTuple):
    """The derivatives of a smooth supply in `pack(Y)` and in the prices, for each node.

    The second derivatives are None if no node has anything left to choose.
    """

    gram: Array  # [node, user, user] the derivative in Y, which is the G of `Supply.relaxed`
    gradient: Array  # [node, price]
    in_y: Array | None = None  # [node, user^2, user^2]
    mixed: Array | None = None  # [node, price, user^2]
    solve: Callable[[Array], Array] | None = None
    """It applies the inverse of the second derivative in the prices to [node, price, column]."""


class Splits(NamedTuple):
    """For each axis of each node, how much a split may lower the bound, and where to make it."""

    gain: Array  # [node, axis] -inf where there is nothing to split
    point: Array


@dataclass(frozen=True)
class Supply(ByNode, ABC):
    """The supply on a batch of boxes. In all its methods, U is [node, user, stream]."""

    empty: Array  # [node] whether the box holds no choice at all

    @abstractmethod
    def start(self, U: Array, proof: Array, smoothing: Array) -> Array:
        """Return prices [node, price] to start from, given the parents' `proof`."""

    @abstractmethod
    def evaluate(self, U: Array, prices: Array, smoothing: Array) -> tuple[Array, Array]:
        """Return a smooth version of the supply, and the true one that the prices prove.

        The first is convex, and is infinite or NaN outside its domain.
        """

    @abstractmethod
    def relaxed(self, U: Array, prices: Array, smoothing: Array) -> tuple[Array, Array]:
        """Return the mixture that the prices suggest: its G, and its mean choice [node, part]."""

    @abstractmethod
    def slopes(self, U: Array, prices: Array, smoothing: Array) -> Slopes:
        """Return the derivatives of the smooth version."""

    @abstractmethod
    def proof(self, prices: Array) -> Array:
        """Return the prices as a certificate stores them [node, Design.proof_size]."""

    @abstractmethod
    def splits(self, U: Array, prices: Array, relaxed: Array) -> Splits:
        """Return the splits that would keep out the `relaxed` choice."""

    @abstractmethod
    def rounded(self, relaxed: Array) -> Array:
        """Return a choice [node, part] near the relaxed one. The design need not allow it."""

    def narrowed(self, U: Array, prices: Array, enough: Array) -> tuple[Array, Array] | None:
        """Return the ends of smaller boxes, outside which the supply is under `enough` [node]."""
        return None


class Design(ABC):
    """Hardware whose setting is a *choice*, with one number for each of its *parts*."""

    @property
    @abstractmethod
    def top(self) -> Array:
        """[part] The highest number that a search needs to try. The lowest is zero."""

    @property
    @abstractmethod
    def reach(self) -> Array:
        """[user] An upper bound on the squared norm of its channel."""

    @property
    @abstractmethod
    def proof_size(self) -> int:
        """How many numbers `Supply.proof` has for each node."""

    @property
    @abstractmethod
    def step_size(self) -> float:
        """About the square root of the numbers that `Supply.slopes` needs for each node."""

    @abstractmethod
    def channels(self, choice: Array) -> Array:
        """Return the channels [..., user, antenna] for choices [..., part]."""

    @abstractmethod
    def supply(self, lower: Array, upper: Array) -> Supply:
        """Return the supply on the boxes between `lower` and `upper` [node, part]."""

    @abstractmethod
    def first_choices(self, rng: np.random.Generator) -> Array:
        """Return a few choices [choice, part] for the local method to start from."""

    @abstractmethod
    def neighbours(self, choice: Array) -> Array:
        """Return the choices [choice, part] that one small discrete change of this one gives."""

    def gram(self, choice: Array) -> Array:
        """Return the Gram matrices [..., user, user] of the `channels`."""
        channels = self.channels(choice)
        return np.asarray(channels @ adjoint(channels))

    def sent(self, choice: Array, beams: Array) -> Array:
        """Return the part of some beams [antenna, stream] that is sent at this choice."""
        return beams

    def allows(self, choice: Array) -> Array:
        """Return whether [...] the hardware can take these choices [..., part]."""
        return np.ones(choice.shape[:-1], dtype=bool)


def shared_among(smoothing: Array, barriers: Array) -> Array:
    """Return the weight [node, 1] of each of some `barriers` [node, place] that are in use.

    Each barrier costs the bound up to its weight, so together they get only a few smoothings.
    """
    return np.asarray(3 * smoothing / (3 + barriers.sum(1)))[:, None]


def solve_definite(matrices: Array, columns: Array, frozen: Array) -> Array:
    """Solve positive definite systems [node, n, n], with zero for the `frozen` [node, n] unknowns.

    The `matrices` are overwritten. A system that holds no proper numbers gives zeros.
    """
    diagonal = np.einsum("bii->bi", matrices)
    is_broken = ~np.isfinite(matrices.sum((1, 2)) + columns.sum((1, 2)))
    matrices[is_broken] = 0.0
    unit = np.where(frozen | (diagonal <= 0), 0.0, diagonal**-0.5)
    matrices *= unit[:, :, None]
    matrices *= unit[:, None, :]
    diagonal[:] = 1 + 1e-12
    scaled = np.where(is_broken[:, None, None], 0.0, unit[..., None] * columns)
    try:
        return np.asarray(unit[..., None] * np.linalg.solve(matrices, scaled))
    except np.linalg.LinAlgError:
        return np.zeros(columns.shape)
