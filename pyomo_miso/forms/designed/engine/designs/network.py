"""A fully connected hybrid array: each chain reaches each antenna through a phase shifter."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.designs.charts import Angles, Chart, Still
from pyomo_miso.forms.designed.engine.designs.design import TINY, Design, turned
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

    def usable(self, choice: Array) -> Array:
        matrix = self.matrix(choice)
        return adjoint(matrix @ self.on_chains(choice, adjoint(self.channel[0])))[..., None, :, :]

    def nearest(self, mean: Array) -> Array:
        return nearest_phases(mean, self.levels)

    def first_choices(self, rng: np.random.Generator, count: int = 4) -> Array:
        return self.nearest(rng.normal(size=(count, self.shape[-1] * self.chains, 2)) @ [1, 1j])

    def sends_any(self, streams: int) -> bool:
        """Return whether it can send any beams for so many streams."""
        return not self.levels and self.chains >= 2 * streams

    def fitted(self, beams: Array) -> Array:
        """Return choices [point, part] that can send the beams [point, antenna, stream], or nearly.

        Any beam is a multiple of the sum of two columns of phases. Without two chains for each,
        the next chain follows the beam of which most is still missing.
        """
        points, _, streams = beams.shape
        if self.sends_any(streams):
            spread = np.arccos(abs(beams) / (2 * abs(beams).max(1, keepdims=True) + TINY))
            angles = np.dstack([np.angle(beams) + spread, np.angle(beams) - spread])
            return np.exp(1j * angles[..., np.arange(self.chains) % (2 * streams)]).reshape(
                points, -1
            )
        columns, missing = beams[..., :0], beams
        for _ in range(self.chains):
            worst = missing[np.arange(points), :, np.linalg.norm(missing, axis=1).argmax(1)]
            columns = np.dstack([columns, self.nearest(worst)])
            basis = np.linalg.qr(columns)[0]
            missing = beams - basis @ (adjoint(basis) @ beams)
        return columns.reshape(points, -1)

    def neighbours(self, choice: Array, weights: Array, count: int) -> Array:
        wanted = adjoint(self.channel[0]) @ weights[0]
        on_chains = self.on_chains(choice, wanted)
        slopes = (wanted - self.matrix(choice) @ on_chains) @ adjoint(on_chains)
        return turned(choice, np.full(len(choice), self.levels or 0), slopes.ravel(), count)

    @property
    def has_levels(self) -> bool:
        return bool(self.levels)

    def chart(self, choices: Array, relaxed: bool) -> Chart:
        return Still(choices) if self.levels and not relaxed else Angles(choices)

    def inputs(self, choices: Array, beams: Array) -> Array:
        return self.on_chains(choices, beams)

    def taps(self, choices: Array, fixed: Array) -> Array:
        return np.asarray(np.vstack([fixed, self.channel[0]]) @ self.matrix(choices)[:, None])

    def pulled(self, fixed: Array, slopes: Array) -> Array:
        in_matrix = adjoint(np.vstack([fixed, self.channel[0]])) @ slopes
        return np.asarray(in_matrix.reshape(len(slopes), -1))
