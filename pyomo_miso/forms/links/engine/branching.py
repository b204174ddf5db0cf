"""Reduce a link problem's box, and choose where to split it.

All backends branch by this code, which is plain loops for the reason that brackets.py gives.
"""

import math

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import Brackets, bracket, envelope, highest, maximiser
from pyomo_miso.functions import value
from pyomo_miso.search.nodes import CLOSED, NARROWEST

_BISECTIONS = 7
_LEAST_PART_OF_LEVEL = 0.05
"""The lower child gets at least this part of a level's range, in log(1 + level)."""
_LEAST_PART_OF_VARIABLE = 0.2
"""Each child gets at least this part of a variable's range."""
_PREFER_LEVEL = 0.7
"""An SINR's own range is split once its relative width is this part of its level's."""
_TIE = 1e-6
"""Overstatements under this part of the excess count as equal, and then the widest range wins."""


def branch(
    brackets: Brackets,
    excess: float,
    overstatement: Array,
    branched: Array,
    relaxed: Array,
    lower: Array,
    upper: Array,
    split: Array,
) -> int:
    """Shrink a box in place, and return the axis to split, or CLOSED if none is wide enough.

    A bracket is convex, so where it lies `excess` under its maximum it does so on one interval,
    and no point there beats the cutoff. Such an interval is cut off at an end of the range, and
    is left out between the children.

    Args:
        brackets: Those of the box's bound.
        excess: By how much that bound lies over the cutoff.
        overstatement: [level] by how much the relaxation overstated its links. The largest wins.
        branched: [level] whether it may be split.
        relaxed: [variable] the relaxation's solution.
        lower: [axis] the box's lower corner.
        upper: [axis] its upper corner.
        split: [2] receives the top of the lower child and the bottom of the upper one.
    """
    axis = CLOSED
    best_score = -1.0
    hopeless = -math.inf  # where the chosen level's bracket is under this, no point is of use
    tie = _TIE * excess if excess < math.inf else 1e-100
    for k in range(len(branched)):
        if not branched[k] or upper[k] - lower[k] <= NARROWEST * (1 + lower[k]):
            continue
        threshold = _reduce_level(brackets, k, excess, lower, upper)
        score = max(overstatement[k], 0.0) + tie * math.log((1 + upper[k]) / (1 + lower[k]))
        if score > best_score:
            axis = k
            best_score = score
            hopeless = threshold
    if len(brackets.axes):
        variable = _split_variable(brackets, excess, best_score, axis, relaxed, lower, upper, split)
        if variable != CLOSED:
            return variable
    if axis != CLOSED:
        _split_level(brackets, axis, hopeless, lower[axis], upper[axis], split)
    return axis


def middle(lower: float, upper: float) -> float:
    """Return the middle of a level's range, in log(1 + level)."""
    return (lower + upper + lower * upper) / (math.sqrt((1 + lower) * (1 + upper)) + 1)


def _reduce_level(brackets: Brackets, k: int, excess: float, lower: Array, upper: Array) -> float:
    """Cut off the end of level k where its bracket is too low; return what counts as too low."""
    at_lower = bracket(brackets, k, lower[k])
    at_upper = bracket(brackets, k, upper[k])
    least_share = brackets.floor[brackets.share[k]] if brackets.share[k] >= 0 else 1.0
    threshold = max(at_lower, at_upper) - excess / least_share
    if at_lower <= threshold < at_upper:
        lower[k] = _edge(brackets, k, lower[k], upper[k], threshold)
    elif at_upper <= threshold < at_lower:
        upper[k] = _edge(brackets, k, upper[k], lower[k], threshold)
    return threshold


def _edge(brackets: Brackets, k: int, inside: float, outside: float, threshold: float) -> float:
    """Move from a value whose bracket is under the threshold toward one whose bracket is over."""
    for _ in range(_BISECTIONS):
        trial = middle(inside, outside)
        if bracket(brackets, k, trial) <= threshold:
            inside = trial
        else:
            outside = trial
    return inside


def _split_level(
    brackets: Brackets, k: int, threshold: float, lower: float, upper: float, split: Array
) -> None:
    """Write the split of level k, without the interval where its bracket is under the threshold."""
    point = middle(lower, upper)
    if not bracket(brackets, k, point) <= threshold:
        point = _halfway_in_rate(brackets, k, lower, upper)
    split[0] = point
    split[1] = point
    if bracket(brackets, k, point) <= threshold:
        split[0] = _edge(brackets, k, point, lower, threshold)
        split[1] = _edge(brackets, k, point, upper, threshold)


def _halfway_in_rate(brackets: Brackets, k: int, lower: float, upper: float) -> float:
    """Return the level at which a typical signal's rate is halfway between its rates at the ends.

    Interference far above the signal changes little, so this lies under the middle. The typical
    signal is the geometric mean of the cap and of the best signal at the lower end.
    """
    t = brackets.first_link[k]  # becomes the link of the largest weight
    for other in range(t + 1, brackets.first_link[k + 1]):
        t = other if brackets.weight[other] > brackets.weight[t] else t
    cap = brackets.cap[t]
    if not cap > 0:
        return middle(lower, upper)
    low = 1 + lower
    high = 1 + upper
    best_signal = low * maximiser(brackets, t, brackets.price[t] * low, highest(brackets, t, low))
    signal = math.sqrt(min(best_signal, cap) * cap)
    halfway = math.sqrt((1 + signal / low) * (1 + signal / high))  # 1 + SINR
    noise = (halfway + 1) / (1 / low + 1 / high + signal / low / high)
    least = low * (high / low) ** _LEAST_PART_OF_LEVEL
    return min(max(noise - 1, least - 1, lower), upper)


def _split_variable(
    brackets: Brackets,
    excess: float,
    level_score: float,
    k: int,
    relaxed: Array,
    lower: Array,
    upper: Array,
    split: Array,
) -> int:
    """Return the axis of a variable whose split does more than that of level k, or CLOSED."""
    levels = len(brackets.level_price)
    found = CLOSED
    best_score = level_score
    for axis in range(levels, len(lower)):
        v = brackets.axes[axis - levels]
        low = brackets.floor[v]
        high = brackets.top[v]
        if high - low <= NARROWEST * high:
            continue
        g = min(max(relaxed[v], low), high)
        score = -1.0
        if brackets.binary[v]:
            score = min(excess, 1e100) * (2 * min(g, 1 - g) + 1e-3)
        elif brackets.nonconcave[v]:
            if brackets.knee[v] > low:
                high = min(high, brackets.knee[v])
                score = brackets.weight[v] * (envelope(brackets, v, g) - value(brackets, v, g))
        elif k != CLOSED and brackets.first_link[k] <= v < brackets.first_link[k + 1]:
            # The error is the product of the two widths, so the relatively wider range is split.
            if (high - low) / high > _PREFER_LEVEL * (upper[k] - lower[k]) / (1 + upper[k]):
                score = best_score * (1 + 1e-9)
        if score > best_score:
            found = axis
            best_score = score
            margin = _LEAST_PART_OF_VARIABLE * (high - low)
            point = 0.5 if brackets.binary[v] else min(max(g, low + margin), high - margin)
            split[0] = min(max(point, lower[axis]), upper[axis])
            split[1] = split[0]
    return found
