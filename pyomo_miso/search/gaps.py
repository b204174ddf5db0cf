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
_CANCELLED = 1e-5
"""The default gap is at least this part of the objective's terms, which may cancel."""
_AT_ZERO = 1e-6
"""Where the value is zero, the gap is this part of what the objective could have been."""
_NEARLY_SILENT = 1e-14
"""A point that sends next to nothing may fall short of zero by this part of that."""
_UNDERFLOW = 1e-80


class Magnitude(NamedTuple):
    """The objective's own scale. Without one, the default gap follows the value alone."""

    terms: float = 0.0  # the summed sizes of its terms at the incumbent
    reach: float = 0.0  # how large they can be
    rounding: float = 0.0  # a value up to this size cannot be told from zero


_NO_SCALE = Magnitude()


@dataclass(frozen=True)
class Gap:
    """A gap that is given holds alone; of two, either is enough."""

    absolute: float | None = None
    relative: float | None = None

    @property
    def given(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def aim(self, value: float, magnitude: Magnitude = _NO_SCALE, root_bound: float = 0.0) -> float:
        """Return the distance from `value` at which a bound closes the search.

        At a value of zero, no relative gap can be met. The bound then has to fall to a tiny part of
        `root_bound`, the first one of the search. The reach alone would not do, as a generous bound
        on a variable can put it far above any value that matters.
        """
        if value == -math.inf:
            return self.absolute or (0.0 if self.given else DEFAULT_GAP * min(magnitude.reach, 1))
        if self.given:
            return max(self.absolute or 0.0, (self.relative or 0.0) * abs(value), _UNDERFLOW)
        if abs(value) > _HUGE:
            return _HUGE_RELATIVE * abs(value)
        at_zero = _gap_at_zero(value, magnitude.rounding, min(root_bound, magnitude.reach))
        least = max(_CANCELLED * magnitude.terms, at_zero, _UNDERFLOW)
        return min(max(DEFAULT_GAP * abs(value), least), DEFAULT_GAP)

    def tolerated(self, value: float, magnitude: Magnitude) -> float:
        """Return the distance that is still optimal once the search can get no closer."""
        if self.given or value == -math.inf:
            return self.aim(value, magnitude)
        at_zero = _gap_at_zero(value, magnitude.rounding, magnitude.reach)
        of_scale = min(max(DEFAULT_GAP * magnitude.terms, at_zero), DEFAULT_GAP)
        return max(DEFAULT_GAP * abs(value), of_scale)

    def is_wide(self, value: float, bound: float) -> bool:
        """Return whether a default gap that has closed is not a small part of the value."""
        return not self.given and bound - value > max(DEFAULT_GAP * abs(value), _UNDERFLOW)

    def __str__(self) -> str:
        given = {"abs_gap": self.absolute, "rel_gap": self.relative}
        stated = " or ".join(f"{name} {gap:g}" for name, gap in given.items() if gap is not None)
        return stated or f"the default gap, {DEFAULT_GAP:g} both absolute and relative"


def _gap_at_zero(value: float, rounding: float, scale: float) -> float:
    """Return the gap for a value that is zero but for rounding, and 0 for any other."""
    is_zero = -max(rounding, _NEARLY_SILENT * scale) <= value <= rounding
    return max(_AT_ZERO * scale, rounding) if is_zero else 0.0
