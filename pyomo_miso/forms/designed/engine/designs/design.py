"""What the search needs to know of the hardware that shapes the channel."""

from abc import ABC, abstractmethod

import numpy as np

from pyomo_miso.base.arrays import Array

TINY = 1e-100
"""A divisor that may be zero is raised to this."""


class Design(ABC):
    """Hardware whose setting is a *choice*, with one number for each of its *parts*."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The numbers of sites, of receivers and of antennas."""

    @abstractmethod
    def channels(self, choice: Array) -> Array:
        """Return the channels [..., site, receiver, antenna] for choices [..., part]."""

    @abstractmethod
    def first_choices(self, rng: np.random.Generator) -> Array:
        """Return a few choices [choice, part] for the local method to start from."""

    @abstractmethod
    def neighbours(self, choice: Array) -> Array:
        """Return the choices [choice, part] that one small discrete change of this one gives."""

    @abstractmethod
    def nearest(self, mean: Array) -> Array:
        """Return choices [..., part] near the means of mixtures. It need not allow them."""

    def sent(self, choice: Array, beams: Array, site: Array) -> Array:
        """Return what it sends of beams [..., antenna, stream] from the sites [stream]."""
        return beams

    def switches(self, choice: Array) -> Array:
        """Return the parts [..., switch] of some choices that are binary switches."""
        return choice[..., :0].real

    def allows(self, choice: Array) -> Array:
        """Return whether [...] the hardware can take these choices [..., part]."""
        return np.ones(choice.shape[:-1], dtype=bool)
