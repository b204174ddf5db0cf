"""The kinds of hardware that can change a scenario's channel. Each is one class.

A setting is called `phases` whatever the kind, and has the hardware's `shape`. The channel is
affine in it. `equipment.py` makes these classes from a builder's arguments.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.scenarios.panels import Connected, Elements, Panel, nearest_phases


@dataclass(frozen=True)
class Hardware(ABC):
    """What all kinds have in common."""

    name: ClassVar[str]  # for reports, as in "with a surface"

    direct: Array  # [(transmitter,) user, antenna] the builder's H
    panel: Panel  # the values that its coefficients can take

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of its phases."""

    @abstractmethod
    def channel_at(self, phases: Array) -> Array:
        """Return the channel [(transmitter,) user, antenna or chain] that the beams meet."""

    @abstractmethod
    def _paths(self, transmitter: int, user: int) -> Array:
        """Do as `paths`, for one transmitter."""

    def _index(self, transmitter: int, user: int) -> tuple[int, ...]:
        """Return where their channel stands in `direct`, which may have no axis of transmitters."""
        return (transmitter, user) if self.direct.ndim == 3 else (user,)

    @abstractmethod
    def scaled(self, factors: Array) -> Self:
        """Return the hardware with each user's channel multiplied by its factor [user, 1]."""

    def paths(self, transmitters: list[int], user: int) -> Array:
        """Return a user's channel as [1 + coefficient, antenna or chain], with the constant first.

        The antennas are those of the `transmitters`, one after the other.
        """
        return np.hstack([self._paths(transmitter, user) for transmitter in transmitters])

    def sent(self, phases: Array, beams: Array) -> Array:
        """Return what the antennas send for some `beams` [..., antenna or chain]."""
        return beams

    def power_slope(self, phases: Array, beams: Array) -> Array:
        """Return [coefficient] the derivative of the transmit power by the conjugate coefficients.

        The `beams` are [user, antenna or chain]. It is zero where no phases change the power.
        """
        return np.zeros(self.panel.size)

    def coefficients(self, phases: Array) -> Array:
        """Return some phases as the flat coefficients of the panel."""
        return phases.ravel()

    def phases(self, coefficients: Array) -> Array:
        """Return the flat coefficients of the panel as phases."""
        return coefficients.reshape(self.shape)

    def nearest(self, phases: Array) -> Array:
        """Return the phases that it can take which are nearest to any complex ones."""
        return self.phases(self.panel.nearest(self.coefficients(phases)))

    def relaxed(self) -> Self:
        """Return the hardware without its phase levels."""
        if isinstance(self.panel, Elements):
            return replace(self, panel=replace(self.panel, levels=None))
        return self

    def at_rest(self) -> Array:
        """Return the phases that turn no wave."""
        return self.nearest(np.ones(self.shape))


@dataclass(frozen=True)
class Surface(Hardware):
    """A surface whose elements each turn their own wave, and may split it among some sides.

    Its phases are [element], or [side, element] with several sides.
    """

    name = "surface"

    panel: Elements
    cascade: Array  # [(transmitter,) user, element, antenna]
    side: Array  # [user]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.panel.shape if self.panel.sides > 1 else (self.panel.elements,)

    def channel_at(self, phases: Array) -> Array:
        seen = phases.reshape(self.panel.shape)[self.side, None]
        return self.direct + (seen @ self.cascade)[..., 0, :]

    def _paths(self, transmitter: int, user: int) -> Array:
        at = self._index(transmitter, user)
        paths = np.zeros((1 + self.panel.size, self.direct.shape[-1]), dtype=complex)
        paths[0] = self.direct[at]
        paths[1:].reshape(*self.panel.shape, -1)[self.side[user]] = self.cascade[at]
        return paths

    def scaled(self, factors: Array) -> Self:
        cascade = self.cascade * factors[..., None]
        return replace(self, direct=self.direct * factors, cascade=cascade)


@dataclass(frozen=True)
class ConnectedSurface(Hardware):
    """A surface whose elements pass waves to each other within groups.

    Its phases are a block-diagonal unitary matrix T [element, element], and the channel is
    direct + to_users @ T @ to_surface.
    """

    name = "connected surface"

    panel: Connected
    to_users: Array  # [user, element]
    to_surface: Array  # [(transmitter,) element, antenna]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.to_users.shape[1],) * 2

    def channel_at(self, phases: Array) -> Array:
        return np.asarray(self.direct + self.to_users @ phases @ self.to_surface)

    def _paths(self, transmitter: int, user: int) -> Array:
        at = self._index(transmitter, user)
        groups, size, _ = self.panel.shape
        leaving = self.to_users[user].reshape(groups, size, 1, 1)
        arriving = self.to_surface[at[:-1]].reshape(groups, 1, size, -1)
        return np.vstack([self.direct[at], (leaving * arriving).reshape(self.panel.size, -1)])

    def scaled(self, factors: Array) -> Self:
        return replace(self, direct=self.direct * factors, to_users=self.to_users * factors)

    def coefficients(self, phases: Array) -> Array:
        return self._blocks(phases).ravel()

    def phases(self, coefficients: Array) -> Array:
        matrix = np.zeros(self.shape, dtype=complex)
        self._blocks(matrix)[...] = coefficients.reshape(self.panel.shape)
        return matrix

    def at_rest(self) -> Array:
        return np.eye(self.shape[0], dtype=complex)

    def _blocks(self, matrix: Array) -> Array:
        """Return a view [group, element, element] of the blocks on the diagonal."""
        return np.asarray(np.einsum("gagb->gab", matrix.reshape(self.panel.shape[:2] * 2)))


@dataclass(frozen=True)
class HybridArray(Hardware):
    """One transmitter whose beams [user, chain] reach its antennas through phase shifters.

    A surface adds its paths to `direct`. Here `direct` is multiplied: the channel is direct @ F.
    """

    panel: Elements
    chains: int

    @abstractmethod
    def matrix(self, phases: Array) -> Array:
        """Return F [antenna, chain]. The antennas send F v."""

    @abstractmethod
    def paths_of(self, row: Array) -> Array:
        """Return row @ F as [1 + coefficient, chain], for a `row` [antenna]."""

    @abstractmethod
    def aimed(self, rows: Array) -> Array:
        """Return the phases that point each chain along its own channel [chain, antenna]."""

    def channel_at(self, phases: Array) -> Array:
        return np.asarray(self.direct @ self.matrix(phases))

    def _paths(self, transmitter: int, user: int) -> Array:
        return self.paths_of(self.direct[user])

    def scaled(self, factors: Array) -> Self:
        return replace(self, direct=self.direct * factors)

    def sent(self, phases: Array, beams: Array) -> Array:
        return np.asarray(beams @ self.matrix(phases).T)


@dataclass(frozen=True)
class Subarrays(HybridArray):
    """Each chain feeds its own block of consecutive antennas. The phases are [antenna]."""

    name = "hybrid array"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.direct.shape[1:]

    @cached_property
    def feeds(self) -> Array:
        """[antenna, chain] The amplitudes with which a chain shares its power among its block."""
        sizes = [len(block) for block in np.array_split(self.direct[0], self.chains)]
        return np.asarray(np.eye(self.chains).repeat(sizes, 0) / np.sqrt(sizes))

    def matrix(self, phases: Array) -> Array:
        return np.asarray(phases[:, None] * self.feeds)

    def paths_of(self, row: Array) -> Array:
        return np.vstack([np.zeros(self.chains), row[:, None] * self.feeds])

    def aimed(self, rows: Array) -> Array:
        return self.nearest((rows.T.conj() * self.feeds).sum(1))


@dataclass(frozen=True)
class ConnectedArray(HybridArray):
    """Each chain feeds every antenna. The phases are F [antenna, chain] itself."""

    name = "fully connected hybrid array"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.direct.shape[1], self.chains

    def matrix(self, phases: Array) -> Array:
        return phases

    def power_slope(self, phases: Array, beams: Array) -> Array:
        return np.asarray(self.sent(phases, beams).T @ beams.conj()).ravel()

    def paths_of(self, row: Array) -> Array:
        return np.vstack([np.zeros(self.chains), np.kron(row[:, None], np.eye(self.chains))])

    def aimed(self, rows: Array) -> Array:
        """A channel that comes again stands for its part that the earlier chains miss."""
        matrix = nearest_phases(rows.T.conj(), self.panel.levels)
        for chain, row in enumerate(rows):
            if (rows[:chain] == row).all(1).any():
                earlier = matrix[:, :chain]
                missed = row.conj() - earlier @ np.linalg.lstsq(earlier, row.conj(), rcond=None)[0]
                matrix[:, chain] = nearest_phases(missed, self.panel.levels)
        return matrix
