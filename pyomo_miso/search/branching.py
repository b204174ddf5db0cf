"""Reduce a rate problem's box and choose its split. Plain loops: see bounding/brackets.py."""

import math

from pyomo_miso.arrays import Array
from pyomo_miso.bounding.brackets import Terms, best_signal, bracket

CLOSED = -1
"""In place of an axis: the node has no children."""
AGAIN = -2
"""In place of an axis: the same box is bounded once more."""
NARROWEST = 1e-9
"""The width in log(noise + interference) below which a range is not cut."""


def middle(lower: float, upper: float) -> float:
    """The middle of a range in log(1 + level)."""
    return math.expm1((math.log1p(lower) + math.log1p(upper)) / 2)


def _edge(terms: Terms, t: int, inside: float, outside: float, threshold: float) -> float:
    """Move from a level whose bracket is under the threshold toward one whose is over."""
    for _ in range(8):
        trial = middle(inside, outside)
        if bracket(terms, t, trial) <= threshold:
            inside = trial
        else:
            outside = trial
    return inside


def _split_point(terms: Terms, t: int, lower: float, upper: float) -> float:
    """The level at which a typical signal's rate is halfway between its rates at the ends.

    Interference far above the signal changes little, so this lies under the middle. The typical
    signal is the geometric mean of the cap and of the best signal at the lower end.
    """
    low, high, cap = 1 + lower, 1 + upper, terms.cap[t]
    if not cap > 0:
        return middle(lower, upper)
    signal = best_signal(terms.weight[t], terms.signal_price[t], low, terms.target[t], cap)
    signal = math.sqrt(min(signal, cap) * cap)
    root = math.sqrt((1 + signal / low) * (1 + signal / high))
    level = (root + 1) / (1 / low + 1 / high + signal / low / high)
    return min(max(level - 1, low * (high / low) ** 0.05 - 1, lower), upper)


def branch(
    terms: Terms, excess: float, error: Array, lower: Array, upper: Array, split: Array
) -> int:
    """Shrink [lower, upper] in place, write the children's inner ends to `split`; the axis.

    A bracket is convex, so where it lies `excess` under its maximum it does so on one interval,
    and no point there beats the cutoff. Such an interval is cut off at an end, and left out
    between the children. The axis is the rate with the largest `error`, the amount by which
    the relaxation overstated it. That counts up to the error of the logarithm's chord; any more
    is a solver's inaccuracy, which no split removes.
    """
    axis, best, threshold = CLOSED, -1.0, -math.inf
    for t in range(len(lower)):
        if math.log1p(upper[t]) - math.log1p(lower[t]) <= NARROWEST:
            continue
        at_lower, at_upper = bracket(terms, t, lower[t]), bracket(terms, t, upper[t])
        limit = max(at_lower, at_upper) - excess
        if at_lower <= limit < at_upper:
            lower[t] = _edge(terms, t, lower[t], upper[t], limit)
        elif at_upper <= limit < at_lower:
            upper[t] = _edge(terms, t, upper[t], lower[t], limit)
        width = math.log1p(upper[t]) - math.log1p(lower[t])
        possible = terms.weight[t] * width * width / 8
        score = min(max(error[t], 0.0), possible) + (1e-9 * terms.weight[t] + 1e-100) * width
        if score > best:
            axis, best, threshold = t, score, limit
    if axis != CLOSED:
        point = middle(lower[axis], upper[axis])
        if not bracket(terms, axis, point) <= threshold:
            point = _split_point(terms, axis, lower[axis], upper[axis])
        split[0] = split[1] = point
        if bracket(terms, axis, point) <= threshold:
            split[0] = _edge(terms, axis, point, lower[axis], threshold)
            split[1] = _edge(terms, axis, point, upper[axis], threshold)
    return axis
