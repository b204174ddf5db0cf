"""Surfaces: the channel is the direct path, plus each coefficient times its own path."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.design import Design
from pyomo_miso.scenarios.panels import Elements, Panel

_FIRST_CHOICES = 4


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
        ends = np.cumsum([0, *(panel.size for panel in self.panels)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def channels(self, choice: Array) -> Array:
        return np.asarray(self.paths[0] + np.tensordot(choice, self.paths[1:], 1))

    def nearest(self, mean: Array) -> Array:
        own = zip(self.panels, self.places, strict=True)
        return np.concatenate([panel.nearest(mean[..., place]) for panel, place in own], axis=-1)

    def first_choices(self, rng: np.random.Generator) -> Array:
        return np.hstack([panel.random(rng, _FIRST_CHOICES) for panel in self.panels])

    def neighbours(self, choice: Array) -> Array:
        """One coefficient moves by one phase level."""
        turns = [np.zeros((0, len(choice)))]
        for panel, place in zip(self.panels, self.places, strict=True):
            if isinstance(panel, Elements) and panel.levels:
                single = np.eye(len(choice))[place] / panel.levels
                turns += [single] if panel.levels == 2 else [single, -single]
        return self.nearest(choice * np.exp(2j * np.pi * np.vstack(turns)))
