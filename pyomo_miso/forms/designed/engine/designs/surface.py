"""Surfaces: the channel is the direct path, plus each coefficient times its own path.

A hybrid array whose chains each feed one block of antennas is a `Surfaces` too. Its phase shifters
are a panel of `Elements`, its chains take the place of the antennas, and its direct path is zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.designs.charts import Chart, Joined, chart_of
from pyomo_miso.forms.designed.engine.designs.design import Design, places_of, turned
from pyomo_miso.scenarios.panels import Elements, Panel

_MOST_LEVELS = 256
"""A single link treats a finer grid of angles as continuous while it looks for its direction."""


@dataclass(frozen=True)
class Surfaces(Design):
    """A choice holds the complex coefficients of all panels, one panel after the other."""

    paths: Array  # [1 + coefficient, site, receiver, antenna] the direct one first
    panels: tuple[Panel, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.paths.shape[1:]

    @cached_property
    def places(self) -> list[slice]:
        """Where each panel stands in a choice."""
        return places_of([panel.size for panel in self.panels])

    @cached_property
    def _reflected(self) -> Array:
        """[coefficient, entry of the channels]"""
        return self.paths[1:].reshape(-1, self.paths[0].size)

    @cached_property
    def _levels(self) -> Array:
        """[coefficient] The number of its phase levels, or 0."""
        levels = [panel.levels or 0 if isinstance(panel, Elements) else 0 for panel in self.panels]
        return np.repeat(levels, [panel.size for panel in self.panels])

    @property
    def has_levels(self) -> bool:
        return bool(self._levels.any())

    def channels(self, choice: Array) -> Array:
        reflected = choice @ self._reflected
        return np.asarray(self.paths[0] + reflected.reshape(*choice.shape[:-1], *self.shape))

    def nearest(self, mean: Array) -> Array:
        own = zip(self.panels, self.places, strict=True)
        return np.concatenate([panel.nearest(mean[..., place]) for panel, place in own], axis=-1)

    def first_choices(self, rng: np.random.Generator, count: int = 4) -> Array:
        choices = np.hstack([panel.random(rng, count) for panel in self.panels])
        if self.shape[:2] == (1, 1):
            choices[0] = self._aligned()
        return choices

    def _aligned(self) -> Array:
        """Return the choice that turns all paths of a single link towards the best direction.

        With one antenna that is the optimum. As the direction goes round, the coefficients step
        from level to level one at a time, so a running sum holds all candidates.
        """
        paths = self.paths[:, 0, 0]
        paths = paths @ np.linalg.svd(paths, full_matrices=False)[2][0].conj()
        levels = np.where(self._levels > _MOST_LEVELS, 0, self._levels)
        part, level = (np.arange(levels.max()) < levels[:, None]).nonzero()
        step = 2 * np.pi / levels[part]
        before = paths[1 + part] * np.exp(1j * step * level)
        passed_at = np.angle(before * np.exp(0.5j * step))
        order = np.argsort(passed_at)
        first = order[np.unique(part[order], return_index=True)[1]]
        changes = np.append(0, (before * np.expm1(1j * step))[order])
        sums = paths[0] + before[first].sum() + changes.cumsum()
        angles = np.angle(sums[abs(sums).argmax()]) - np.angle(paths[1:])
        return self.nearest(2 * (paths[1:] != 0) * np.exp(1j * angles))  # at their full amplitudes

    def neighbours(self, choice: Array, weights: Array, count: int) -> Array:
        if not self.has_levels:
            return np.zeros((0, len(choice)))
        slopes = weights @ adjoint(weights) @ self.channels(choice)
        return turned(choice, self._levels, self.pulled(np.zeros(0), slopes[None])[0], count)

    def chart(self, choices: Array, relaxed: bool) -> Chart:
        own = zip(self.panels, self.places, strict=True)
        charts = [chart_of(panel, choices[:, place], relaxed) for panel, place in own]
        return Joined(charts, self.places) if len(charts) > 1 else charts[0]

    def pulled(self, fixed: Array, slopes: Array) -> Array:
        in_channels = slopes[:, :, len(fixed) :].reshape(len(slopes), -1)
        return np.asarray((in_channels.conj() @ self._reflected.T).conj())
