"""What the search needs to know of the hardware that shapes the channel."""

from abc import ABC, abstractmethod
from itertools import accumulate, pairwise

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.charts import Chart, Still

TINY = 1e-100
"""A divisor that may be zero is raised to this."""


def places_of(sizes: list[int], first: int = 0) -> list[slice]:
    """Return where some parts of these sizes stand, one after the other."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=first))]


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
    def first_choices(self, rng: np.random.Generator, count: int = 4) -> Array:
        """Return up to `count` choices [choice, part] for the local method to start from."""

    @abstractmethod
    def neighbours(self, choice: Array, weights: Array, count: int) -> Array:
        """Return about `count` choices [choice, part] that small discrete changes of this one give.

        It prefers those that promise to raise the power of what it sends of the beams H^H W, for
        the `weights` W [site, receiver, stream].
        """

    @abstractmethod
    def nearest(self, mean: Array) -> Array:
        """Return choices [..., part] near the means of mixtures. It need not allow them."""

    def sent(self, choice: Array, beams: Array, site: Array) -> Array:
        """Return what it sends of beams [..., antenna, stream] from the sites [stream]."""
        return beams

    def usable(self, choice: Array) -> Array:
        """Return the `channels`, less their parts that nothing which it sends can use."""
        return self.channels(choice)

    def switches(self, choice: Array) -> Array:
        """Return the parts [..., switch] of some choices that are binary switches."""
        return choice[..., :0].real

    def allows(self, choice: Array) -> Array:
        """Return whether [...] the hardware can take these choices [..., part]."""
        return np.ones(choice.shape[:-1], dtype=bool)

    # The local method sets a beam by its *inputs*. Unless there are chains, those are the antennas.

    @property
    def has_levels(self) -> bool:
        """Whether some of its angles are discrete."""
        return False

    def chart(self, choices: Array, relaxed: bool) -> Chart:
        """Return the chart around choices [point, part]. A `relaxed` one ignores the levels."""
        return Still(choices)

    def inputs(self, choices: Array, beams: Array) -> Array:
        """Return the inputs [point, input, stream] that send these beams."""
        return beams

    def taps(self, choices: Array, fixed: Array) -> Array:
        """Return the channels [point, site, tap, input] from the inputs to each *tap*.

        The taps are some `fixed` channels [channel, antenna], and then the receivers.
        """
        channels = self.channels(choices)
        fixed = np.broadcast_to(fixed, (*channels.shape[:2], *fixed.shape))
        return np.concatenate([fixed, channels], axis=2)

    def pulled(self, fixed: Array, slopes: Array) -> Array:
        """Turn the slopes in the `taps` into those [point, part] in the choices, if these move."""
        raise NotImplementedError


def turned(choice: Array, levels: Array, slopes: Array, count: int) -> Array:
    """Return the `count` choices with one part turned by one level that gain most by the `slopes`,
    and some that join the first of those changes. A part without `levels` [part] has 0 there.
    """
    part = np.append(np.flatnonzero(levels > 1), np.flatnonzero(levels > 2))
    sense = np.where(np.arange(len(part)) < (levels > 1).sum(), 1, -1)
    step = 2 * np.pi / levels[part]
    values = abs(choice[part]) * np.exp(1j * step * (np.angle(choice[part]) / step + sense).round())
    best = np.argsort(((choice[part] - values) * slopes[part].conj()).real)[:count]
    changes = [*best[:, None], *(best[: 2**k] for k in range(1, len(best).bit_length()))]
    choices = np.tile(choice + 0j, (len(changes), 1))
    for moved, change in zip(choices, changes, strict=True):
        moved[part[change]] = values[change]
    return choices
