"""Bound, reduce and split boxes of SINRs. These are plain loops, like those of relaxation.py."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.powers.control import PowerControl
from pyomo_miso.forms.links.engine.powers.relaxation import (
    Proof,
    Quotients,
    Work,
    bracket,
    chord_slope,
    minimise,
)
from pyomo_miso.search.nodes import AGAIN, CLOSED, NARROWEST, Expansion

_FIRST_SPLIT = 1.0
"""A range that starts at zero is split into off and on, at an SINR of at most 0 dB."""
_LATER_SPLITS = 0.08
"""That split also lies at least 11 dB under the top of the range."""
_SILENT_ERROR = 0.5
"""For the choice of a split, a silent link is overrated by this part of its rate."""
_TOWARD_RELAXED = 0.4
"""A split moves this part of the way from the chord's largest error to the relaxed SINR."""
_END_MARGIN = 0.05
"""A split keeps this part of the range, in dB, away from each end."""
_SECANTS = 4
"""So many steps get near enough to the edge of a hopeless interval."""
_SHORT_OF_EDGE = 0.999
"""Each goes this part of its way, so that rounding cannot carry it over the edge."""
_TIE = 1e-6
"""Errors under this part of the excess count as equal, and then the widest range wins."""


def expand(
    control: PowerControl,
    quotients: Quotients,
    work: Work,
    inherited: Array,
    out: Expansion,
    cutoff: float,
    gap: float,
) -> None:
    """Fill each row of `out`. `inherited` [node] has the parents' bounds.

    A row of the multipliers holds the three arrays of a `Proof`, one after the other.
    """
    links = len(control.weight)
    for row in range(len(inherited)):
        numbers = out.multipliers[row]
        proof = Proof(numbers[:links], numbers[links : 2 * links], numbers[2 * links :])
        lower = out.lower[row]
        upper = out.upper[row]
        excess = inherited[row] - cutoff
        bound, finished = minimise(
            control, quotients, work, lower, upper, proof, excess, cutoff, gap
        )
        out.bound[row] = bound
        out.failed[row] = not finished
        if bound > cutoff:
            out.axis[row] = _branch(control, proof, bound - cutoff, lower, upper, out.split[row])


def _branch(
    control: PowerControl, proof: Proof, excess: float, lower: Array, upper: Array, split: Array
) -> int:
    """Shrink a box in place, write its `split`, and return the link that this is for.

    The result is AGAIN if a silent link turns out to be needed, and CLOSED if no range is wide.
    """
    chosen = CLOSED
    chosen_may_be_on = False
    best_score = 0.0
    again = False
    for t in range(len(lower)):
        weight = control.weight[t]
        may_be_on = lower[t] == 0 and upper[t] > _FIRST_SPLIT and weight > 0
        if lower[t] > 0:
            score, below, above = _reduce(control, proof, t, excess, lower, upper)
        else:
            below = above = min(_FIRST_SPLIT, _LATER_SPLITS * upper[t])
            rate = np.log1p(upper[t])
            needed = np.expm1(rate - excess / weight) if weight * rate > excess else 0.0
            if needed > below:
                lower[t] = needed
                again = True
            # A link that is neither off nor on comes first, and of those the weakest.
            score = 1 / upper[t] if may_be_on else _SILENT_ERROR * weight * rate
            score = score if upper[t] > NARROWEST**2 else 0.0
        if may_be_on > chosen_may_be_on or (may_be_on == chosen_may_be_on and score > best_score):
            chosen = t
            chosen_may_be_on = may_be_on
            best_score = score
            split[0] = below
            split[1] = above
    if again:
        split[1] = split[0]
    return AGAIN if again else chosen


def _reduce(
    control: PowerControl, proof: Proof, t: int, excess: float, lower: Array, upper: Array
) -> tuple[float, float, float]:
    """Cut a hopeless end off link t's range. Return its error, and the two sides of its split.

    Its bracket is convex, so it lies `excess` under its peak on one interval. No point there beats
    the cutoff, and if the split falls into that interval, the children leave it out.
    """
    weight = control.weight[t]
    slope = proof.slope[t]
    if upper[t] <= lower[t] * (1 + NARROWEST):
        return 0.0, lower[t], lower[t]
    noise = 1.0
    for j in range(len(lower)):
        noise += control.gains.leak[t, j] * proof.powers[j]
    relaxed = min(max(control.gains.own[t] * proof.powers[t] / noise, lower[t]), upper[t])
    on_chord = bracket(1.0, chord_slope(lower[t], upper[t]), lower[t], np.log(relaxed))
    score = weight * max(on_chord - np.log1p(relaxed), 0.0)
    score += _TIE * min(excess, 1e100) * np.log(upper[t] / lower[t])

    at_lower = bracket(weight, slope, lower[t], 0.0)
    at_upper = bracket(weight, slope, upper[t], 0.0)
    hopeless = max(at_lower, at_upper) - excess
    if at_lower <= hopeless:
        lower[t] = _edge(weight, slope, lower[t], upper[t], hopeless)
    elif at_upper <= hopeless:
        upper[t] = _edge(weight, slope, upper[t], lower[t], hopeless)

    chord = min(chord_slope(lower[t], upper[t]), 1 - 1e-15)
    point = (chord / (1 - chord)) ** (1 - _TOWARD_RELAXED) * relaxed**_TOWARD_RELAXED
    margin = (upper[t] / lower[t]) ** _END_MARGIN
    point = min(max(point, lower[t] * margin), upper[t] / margin)
    if min(at_lower, at_upper) > hopeless >= bracket(weight, slope, point, 0.0):
        below = _edge(weight, slope, point, lower[t], hopeless)
        return score, below, _edge(weight, slope, point, upper[t], hopeless)
    return score, point, point


def _edge(weight: float, slope: float, inside: float, outside: float, hopeless: float) -> float:
    """Move from an SINR whose bracket is hopeless toward one whose bracket is not.

    The bracket lies under each secant, so no step passes the edge.
    """
    at_outside = bracket(weight, slope, outside, 0.0)
    for _ in range(_SECANTS):
        at_inside = bracket(weight, slope, inside, 0.0)
        if at_inside < hopeless < at_outside:
            part = (hopeless - at_inside) / (at_outside - at_inside)
            inside *= (outside / inside) ** (_SHORT_OF_EDGE * part)
    return inside
