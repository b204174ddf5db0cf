"""A precoder's outputs, as a method of a sweep."""

from collections.abc import Sequence

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.files.axes import in_order, parse_axes
from pyomo_miso.files.reader import MAX_MEGABYTES, Source, read_named
from pyomo_miso.network import Network

_AXES = ("sample", "power", "user", "carrier", "antenna")


class Beamformers:
    """Beamformers in a file or an array; its axes come from sample, power, user, carrier, antenna.

    `rescale` scales each transmitter's beams to its full power, so that one set serves all powers.
    """

    def __init__(
        self,
        source: Source,
        axes: str | Sequence[str],
        *,
        variable: str | None = None,
        rescale: bool = False,
        samples: int | None = None,
        max_megabytes: float = MAX_MEGABYTES,
    ) -> None:
        names = parse_axes(axes, _AXES)
        array, self.description = read_named(source, names, variable, max_megabytes, "beamformers")
        self.array, self.rescale = in_order(array, names, _AXES)[:samples], rescale

    def check(self, samples: int, powers: int, shape: tuple[int, ...] | None, common: bool) -> None:
        """`shape` is [user, carrier, antenna], if known. A common beam may follow the users'."""
        held = self.array.shape
        if held[0] != samples or (
            shape and held[2:] not in (shape, (shape[0] + common, *shape[1:]))
        ):
            each = " x ".join(map(str, shape or held[2:]))
            raise InputError(
                f"{self.description}; but the sweep has {samples} samples of {each} (user, "
                "carrier, antenna). Check the order of the axes."
            )
        if held[1] != powers and not (held[1] == 1 and self.rescale):
            raise InputError(
                f"{self.description}; but the sweep has {powers} powers. Give a power axis of that "
                "length, or --rescale (rescale in Python) to scale one set to each power."
            )

    def at(self, sample: int, index: int, power: float, network: Network | None) -> Array:
        """Without a network, one transmitter sends all beams."""
        beams = self.array[sample, index % self.array.shape[1]]
        if not self.rescale:
            return beams
        several = network is not None and network.transmitters > 1
        used = network.usage(beams) if network and several else (abs(beams) ** 2).sum()
        if network and network.serving is None:  # scaling a joint beam's parts apart would turn it
            used = used.max()
        return beams * np.sqrt(power / np.where(used > 0, used, 1.0))
