"""The kinds of surface, by the values that their complex coefficients can take.

A *panel* is one surface. A channel is affine in its coefficients, which stand in one flat vector.
Leading axes [...] stand for several such vectors.

The phase shifters of a hybrid array are a panel of `Elements` too. If each chain feeds one block of
antennas, the engine even searches that array as a surface with no direct path.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array


class Panel(ABC):
    """One surface."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape whose flattened entries are the coefficients."""

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(np.prod(self.shape))

    @abstractmethod
    def nearest(self, coefficients: Array) -> Array:
        """Return values [..., coefficient] that it can take, near any complex ones."""

    def random(self, rng: np.random.Generator, count: int) -> Array:
        """Return some values [count, coefficient] that it can take."""
        return self.nearest(rng.normal(size=(count, self.size, 2)) @ [1, 1j])


@dataclass(frozen=True)
class Elements(Panel):
    """Elements that each turn their own wave, and split its energy among some sides.

    An element's coefficients, one for each side, have the norm 1. So with one side they are phases.
    """

    elements: int
    levels: int | None = None  # the number of equally spaced angles, or None for all angles
    sides: int = 1
    absorbing: bool = False  # whether the norm may also be less than 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides, self.elements

    def nearest(self, coefficients: Array) -> Array:
        given = coefficients.reshape(*coefficients.shape[:-1], *self.shape)
        phases = nearest_phases(given, self.levels)
        amplitudes = (phases.conj() * given).real.clip(0)
        if not self.absorbing:
            amplitudes = np.where(amplitudes.any(-2, keepdims=True), amplitudes, 1.0)
        norms = np.hypot.reduce(amplitudes, axis=-2, keepdims=True)
        amplitudes = amplitudes / (np.maximum(norms, 1.0) if self.absorbing else norms)
        return np.asarray(amplitudes * phases).reshape(coefficients.shape)


@dataclass(frozen=True)
class Connected(Panel):
    """Groups of connected elements. The coefficients of a group are a unitary matrix."""

    groups: int
    group_size: int
    symmetric: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.groups, self.group_size, self.group_size

    def nearest(self, coefficients: Array) -> Array:
        given = coefficients.reshape(*coefficients.shape[:-1], *self.shape) + 0j
        if not self.symmetric:
            left, _, right = np.linalg.svd(given)
            return np.asarray(left @ right).reshape(coefficients.shape)
        # A symmetric matrix is U S U^T for a unitary U, whose columns these eigenvectors hold.
        given = given + given.swapaxes(-1, -2)
        real_form = np.block([[given.real, given.imag], [given.imag, -given.real]])
        vectors = np.linalg.eigh(real_form)[1][..., : self.group_size - 1 : -1]
        columns = vectors[..., : self.group_size, :] + 1j * vectors[..., self.group_size :, :]
        unitary, triangle = np.linalg.qr(columns)  # those of a zero in S need not be orthogonal
        unitary *= np.exp(1j * np.angle(np.einsum("...ii->...i", triangle)))[..., None, :]
        return np.asarray(unitary @ unitary.swapaxes(-1, -2)).reshape(coefficients.shape)


def nearest_phases(values: Array, levels: int | None) -> Array:
    """Return the nearest numbers of modulus 1 whose angles are among these phase levels."""
    turns = np.angle(values) / (2 * np.pi)
    return snapped(np.exp(2j * np.pi * ((turns * levels).round() / levels if levels else turns)))


def snapped(phases: Array) -> Array:
    """Return the phases, with those that only rounding keeps from 1, i, -1 or -i made exact."""
    return np.where(abs(phases - phases.round()) < 1e-15, phases.round(), phases)
