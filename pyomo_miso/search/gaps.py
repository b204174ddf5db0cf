"""When a bound is close enough to the incumbent."""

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
_CANCELLED = 1e-4
"""The default gap is at least this part of the objective's terms, which may cancel."""
_ZERO = 1e-9
_AT_ZERO = 1e-5
"""A value within the first part of the objective's reach is zero; its gap is the second."""
_UNDERFLOW = 1e-80


class Magnitude(NamedTuple):
    """The objective's own scale."""

    terms: float  # the summed sizes of its terms at the incumbent
    reach: float  # how large they can be


@dataclass(frozen=True)
class Gap:
    """A gap that is given holds alone; of two, either is enough."""

    absolute: float | None = None
    relative: float | None = None

    @property
    def given(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def aim(self, value: float, magnitude: Magnitude) -> float:
        """The distance from `value` at which a bound closes the search."""
        if value == -math.inf:
            return self.absolute or (0.0 if self.given else DEFAULT_GAP * min(magnitude.reach, 1))
        if self.given:
            return max(self.absolute or 0.0, (self.relative or 0.0) * abs(value), _UNDERFLOW)
        if abs(value) > _HUGE:
            return _HUGE_RELATIVE * abs(value)
        least = _CANCELLED * magnitude.terms + _AT_ZERO * _reach_at_zero(value, magnitude)
        return min(max(DEFAULT_GAP * abs(value), least, _UNDERFLOW), DEFAULT_GAP)

    def tolerated(self, value: float, magnitude: Magnitude) -> float:
        """The distance that is still optimal where the relaxations are too inexact for the aim."""
        if self.given or value == -math.inf:
            return self.aim(value, magnitude)
        scale = max(magnitude.terms, _reach_at_zero(value, magnitude))
        return max(self.aim(value, magnitude), DEFAULT_GAP * max(abs(value), min(scale, 1.0)))

    def __str__(self) -> str:
        given = {"abs_gap": self.absolute, "rel_gap": self.relative}
        stated = " or ".join(f"{name} {gap:g}" for name, gap in given.items() if gap is not None)
        return stated or f"the default gap, {DEFAULT_GAP:g} both absolute and relative"


def _reach_at_zero(value: float, magnitude: Magnitude) -> float:
    return magnitude.reach if abs(value) <= _ZERO * magnitude.reach else 0.0
