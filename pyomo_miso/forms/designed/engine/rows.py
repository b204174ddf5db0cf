"""The rows of a designed problem, which are linear in the powers of the beams."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array

COST, CONSUMED = 0, 1
"""The first two rows belong to the objective."""
LIMITS = slice(2, None)
"""Each of the others limits its usage."""


@dataclass(frozen=True)
class Rows:
    """A row's *usage* is a weighted sum of some powers, and of the switches.

    Those are the powers that each stream puts on each antenna, along each *probe*, and at each
    *listener*. A probe is a fixed channel. A listener is a receiver that wants no stream, and whose
    channel the design shapes like a user's.
    """

    on_antennas: Array  # [row, stream, antenna] of either sign
    probes: Array  # [probe, antenna] the power along one is |probe @ beam|^2
    on_probes: Array  # [row, stream, probe] of either sign
    on_listeners: Array  # [row, stream, listener] not negative, and zero in an equation
    on_switches: Array  # [row, switch] of either sign
    limit: Array  # [row] it is 0 for COST, and minus the constant of the denominator for CONSUMED
    is_equation: Array  # [row] whether its usage has to equal its limit

    def usage(self, beams: Array, heard: Array, switches: Array) -> tuple[Array, Array]:
        """Return the usage [..., row] at some points, and the summed sizes of its terms.

        Args:
            beams: [..., antenna, stream] Those that are sent.
            heard: [..., listener, stream] The listeners' amplitudes.
            switches: [..., switch]
        """
        amplitudes = np.concatenate([beams, self.probes @ beams, heard], axis=-2)
        powers = abs(amplitudes.swapaxes(-1, -2)) ** 2
        weights = np.concatenate([self.on_antennas, self.on_probes, self.on_listeners], axis=2)
        usage = np.tensordot(powers, weights, [(-2, -1), (1, 2)]) + switches @ self.on_switches.T
        sizes = np.tensordot(powers, abs(weights), [(-2, -1), (1, 2)])
        return usage, sizes + switches @ abs(self.on_switches).T

    def hold(self, usage: Array, sizes: Array) -> Array:
        """Return whether [...] all limits hold, up to their tolerance."""
        excess = usage - self.limit
        excess = np.where(self.is_equation, abs(excess), excess)
        return np.asarray((excess <= FEASIBILITY * sizes)[..., LIMITS].all(-1))
