"""When a bound is close enough to the incumbent. docs/options.md promises exactly these rules."""

import math
from dataclasses import dataclass
from typing import NamedTuple

DEFAULT_GAP = 1e-3
"""With no gap given, the search aims at this both in the objective's unit and relative to it."""
INSIDE = 0.99
"""The cutoff lies at this part of the gap, so that the gap still holds after the last rounding."""
_HUGE = 1e6
"""Above this value the absolute default is lost in rounding, and a relative one takes over."""
_HUGE_RELATIVE = 1e-4
_OF_SCALE = 1e-5
"""The default gap is at least this part of terms that cancel, and of the reach at zero."""
_UNDERFLOW = 1e-80


class Magnitude(NamedTuple):
    """The objective's own scale. Without one, the default gap follows the value alone."""

    terms: float = 0.0  # the summed sizes of its terms at the incumbent
    reach: float = 0.0  # how large they can be
    is_zero: bool = False  # whether the incumbent's value is as good as zero
    may_gain: bool = True  # whether a value above zero may exist, as it cannot for a mere cost

    @property
    def least_gap(self) -> float:
        return _OF_SCALE * max(self.terms, self.reach if self.is_zero else 0.0)


_NO_SCALE = Magnitude()


def cutoff_at(value: float, gap: float) -> float:
    """Return the bound at which a node closes. Without a point that is -inf, whatever the gap."""
    return value + INSIDE * gap if value > -math.inf else value


@dataclass(frozen=True)
class Gap:
    """A gap that is given holds alone; of two, either is enough."""

    absolute: float | None = None
    relative: float | None = None

    @property
    def given(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def aim(self, value: float, magnitude: Magnitude = _NO_SCALE) -> float:
        """Return the distance from `value` at which a bound closes the search."""
        if value == -math.inf:
            return self.absolute or (0.0 if self.given else DEFAULT_GAP * min(magnitude.reach, 1))
        if self.given:
            return max(self.absolute or 0.0, (self.relative or 0.0) * abs(value), _UNDERFLOW)
        if abs(value) > _HUGE:
            return _HUGE_RELATIVE * abs(value)
        return min(max(DEFAULT_GAP * abs(value), magnitude.least_gap, _UNDERFLOW), DEFAULT_GAP)

    def tolerated(self, value: float, magnitude: Magnitude) -> float:
        """Return the distance that is still optimal once the search can get no closer."""
        aim = self.aim(value, magnitude)
        if self.given or value == -math.inf:
            return aim
        return max(aim, DEFAULT_GAP * max(abs(value), min(magnitude.terms, 1.0)))

    def is_wide(self, value: float, bound: float) -> bool:
        """Return whether a default gap that has closed is not a small part of the value."""
        return not self.given and bound - value > max(DEFAULT_GAP * abs(value), _UNDERFLOW)

    def __str__(self) -> str:
        given = {"abs_gap": self.absolute, "rel_gap": self.relative}
        stated = " or ".join(f"{name} {gap:g}" for name, gap in given.items() if gap is not None)
        return stated or f"the default gap, {DEFAULT_GAP:g} both absolute and relative"
