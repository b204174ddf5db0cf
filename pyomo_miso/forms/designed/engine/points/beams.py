"""Beams for choices that the local method has not seen yet."""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.problem import Problem


class Steering:
    """The channels H [point, site, receiver, antenna] of some choices."""

    def __init__(self, problem: Problem, channels: Array) -> None:
        self._problem = problem
        self.channels = channels
        self._gram = channels @ adjoint(channels)

    def beams(self, W: Array) -> Array:
        """Return the beams H^H W, for W [point, receiver, stream]."""
        return self._problem.through(adjoint(self.channels), W)

    def W_for(self, amplitudes: Array, regularisation: Array | float = 0.0) -> Array:
        """Return W = (H H^H + regularisation [point])^-1 amplitudes, for beams that give those."""
        least = 1e-12 * abs(self._gram).max((1, 2, 3)) + TINY
        identity = np.eye(self._gram.shape[-1])
        system = self._gram + (regularisation + least)[:, None, None, None] * identity
        by_site = np.linalg.solve(system, amplitudes[:, None]).swapaxes(1, 2)
        return np.asarray(by_site[..., self._problem.site, np.arange(self._problem.streams)])

    def towards(self, amplitudes: Array, beams: Array) -> Array:
        """Bend some beams towards the amplitudes, the more the higher the SNR is."""
        regularisation = self._problem.users / ((abs(beams) ** 2).sum((1, 2)) + TINY)
        missing = amplitudes - self._problem.through(self.channels, beams)
        return np.asarray(beams + self.beams(self.W_for(missing, regularisation)))
