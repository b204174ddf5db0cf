"""Refuse channels that are past a limit from their sizes alone, before they are drawn or loaded."""

from dataclasses import dataclass, field

from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.axes import RECEIVE, Sizes
from pyomo_miso.scenarios.limits import check_mimo_size, check_size, check_size_beside_surface
from pyomo_miso.scenarios.surface import check_surface

MOST_SAMPLES = 1_000_000
MOST_SOLVES = 20_000_000


def any_size(sizes: Sizes) -> None:
    """Accept all sizes, as a reader does that knows nothing of their use."""


@dataclass(frozen=True)
class ChannelDemand:
    """What a solve, a batch or a sweep is going to do with its channels."""

    taken: Sizes = field(default_factory=dict)  # it takes only the first so many of these axes
    is_joint: bool = False  # each beam spans the antennas of all transmitters
    has_own_model: bool = False  # the builders' limits then do not apply
    solves_per_sample: int = 0  # those of a sweep
    has_solver: bool = True  # without one, its limits beside a surface do not apply

    def check(self, held: Sizes) -> None:
        """Raise InputError if what is taken from channels of these sizes is past a limit."""
        used = {axis: min(size, self.taken.get(axis, size)) for axis, size in held.items()}
        samples, transmitters, users, carriers, antennas = (
            used.get(axis, 1) for axis in ("sample", "transmitter", "user", "carrier", "antenna")
        )
        spanned = antennas * (transmitters if self.is_joint else 1)
        if not self.has_own_model and RECEIVE in used:
            check_mimo_size(users, used[RECEIVE], spanned)
        elif not self.has_own_model:
            check_size(users, carriers, spanned)
        if "element" in used and not self.has_own_model:
            check_surface(used["element"], None)
            if self.has_solver:
                check_size_beside_surface(users, spanned)
        if self.solves_per_sample:
            _check_sweep("samples", samples, MOST_SAMPLES)
            _check_sweep("solves", samples * self.solves_per_sample, MOST_SOLVES)


def _check_sweep(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The sweep has {size:,} {name}, over the limit of {limit:,}. Split it.")
