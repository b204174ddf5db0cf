"""A fully connected hybrid array: each chain reaches each antenna through a phase shifter."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.design import Design
from pyomo_miso.scenarios.panels import nearest_phases


@dataclass(frozen=True)
class Network(Design):
    """A choice is the flattened matrix F [antenna, chain] of phases.

    The beams are those on the antennas, and it sends only what lies in the span of F. Its bound is
    that of a digital array, which can send anything.
    """

    channel: Array  # [site, receiver, antenna] with one site
    chains: int
    levels: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.channel.shape

    def matrix(self, choice: Array) -> Array:
        """Return F [..., antenna, chain]."""
        return choice.reshape(*choice.shape[:-1], self.shape[-1], self.chains)

    def on_chains(self, choice: Array, beams: Array) -> Array:
        """Return the beams [..., chain, stream] that come nearest to those on the antennas."""
        return np.asarray(np.linalg.pinv(self.matrix(choice), rcond=1e-6) @ beams)

    def sent(self, choice: Array, beams: Array, site: Array) -> Array:
        return np.asarray(self.matrix(choice) @ self.on_chains(choice, beams))

    def channels(self, choice: Array) -> Array:
        return np.broadcast_to(self.channel, (*choice.shape[:-1], *self.shape))

    def nearest(self, mean: Array) -> Array:
        return nearest_phases(mean, self.levels)

    def first_choices(self, rng: np.random.Generator) -> Array:
        return self.nearest(rng.normal(size=(4, self.shape[-1] * self.chains, 2)) @ [1, 1j])

    def neighbours(self, choice: Array) -> Array:
        return np.zeros((0, len(choice)))
