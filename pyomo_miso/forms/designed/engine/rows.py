"""The rows of a designed problem, which are linear in the powers of the beams."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.base.tolerances import NULL_DEPTH

COST, CONSUMED = 0, 1
"""The first two rows belong to the objective."""
LIMITS = slice(2, None)
"""Each of the others limits its usage."""
_NULL = 10 * NULL_DEPTH
"""A *null* is a power that a row holds at or near zero, so that only its rounding error is left.

It may exceed its limit by FEASIBILITY x _NULL of what the beam could put there. That is a hundredth
of what pyomo_miso/reading/judge.py allows when it checks the returned point on the user's model.
"""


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

    @cached_property
    def on_powers(self) -> Array:
        """[stream, antenna + probe + listener, row] All weights on powers."""
        weights = np.concatenate([self.on_antennas, self.on_probes, self.on_listeners], axis=2)
        return np.ascontiguousarray(weights.transpose(1, 2, 0))

    @cached_property
    def atoms(self) -> Array:
        """[atom, antenna] The fixed channels along which rows measure: each antenna, each probe."""
        return np.vstack([np.eye(self.probes.shape[1]), self.probes])

    def weights_of(self, row: int) -> Array:
        """Return all the weights of one row, on powers and on switches, as one vector."""
        return np.append(self.on_powers[..., row], self.on_switches[row])

    def room(self, switches: Array) -> Array:
        """Return what the switches [..., switch] leave of the limits [..., row]."""
        return np.asarray(self.limit - switches @ self.on_switches.T)

    def by_stream(self, beams: Array, amplitudes: Array) -> Array:
        """Return each stream's part [..., stream, row] of the usage. See `usage`."""
        powers = abs(np.concatenate([beams, self.probes @ beams, amplitudes], axis=-2)) ** 2
        parts = powers.reshape(-1, *powers.shape[-2:]).transpose(2, 0, 1) @ self.on_powers
        return np.asarray(parts.swapaxes(0, 1).reshape(*powers.shape[:-2], *parts.shape[::2]))

    def usage(
        self, beams: Array, amplitudes: Array, switches: Array, gains: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the usage [..., row] at some points, and the summed sizes of its terms.

        A row's size is |room| + the sum over the streams of (|part| + _NULL x power x strength).
        The strength is the most that a unit of the stream's power can add to one term of the row.

        Args:
            beams: [..., antenna, stream] Those that are sent.
            amplitudes: [..., listener, stream] Those that the listeners get.
            switches: [..., switch]
            gains: [..., listener, stream] The most that a unit of power gives each listener.
        """
        parts, room = self.by_stream(beams, amplitudes), self.room(switches)
        strength = self._strength
        if gains is not None and gains.size:
            at_listeners = abs(self.on_listeners.T) * gains[..., None]
            strength = np.maximum(strength, at_listeners.max(-3))
        unnulled = ((abs(beams) ** 2).sum(-2)[..., None] * strength).sum(-2)
        sizes = abs(parts).sum(-2) + abs(room) + _NULL * unnulled
        return parts.sum(-2) + switches @ self.on_switches.T, sizes

    @cached_property
    def _strength(self) -> Array:
        """[stream, row] The most that a unit of power gives one antenna's or probe's term."""
        gains = np.append(np.ones(self.probes.shape[1]), (abs(self.probes) ** 2).sum(1))
        return np.asarray((abs(self.on_powers[:, : len(gains)]) * gains[:, None]).max(1))

    def hold(self, usage: Array, sizes: Array) -> Array:
        """Return whether [...] no usage misses its limit by more than FEASIBILITY x its size."""
        excess = usage - self.limit
        excess = np.where(self.is_equation, abs(excess), excess)
        return np.asarray((excess <= FEASIBILITY * sizes)[..., LIMITS].all(-1))
