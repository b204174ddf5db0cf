"""Reduce a link problem's box and choose its split. Plain loops: see brackets.py."""

import math

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import Terms, best_within, bracket, envelope, highest
from pyomo_miso.links.functions import value
from pyomo_miso.search.nodes import CLOSED, NARROWEST

_BISECTIONS = 7
_LEAST_SHARE = 0.05
"""Of a range, in log(1 + level), that its lower child gets."""
_VARIABLE_SHARE = 0.2
"""Of a variable's range, the least that a child gets."""
_PREFER_LEVEL = 0.7
"""A straight function's range is split once its relative width is this part of its level's."""


def middle(lower: float, upper: float) -> float:
    """The middle of a range in log(1 + level)."""
    return (lower + upper + lower * upper) / (math.sqrt((1 + lower) * (1 + upper)) + 1)


def _edge(terms: Terms, t: int, inside: float, outside: float, threshold: float) -> float:
    """Move from a level whose bracket is under the threshold toward one whose is over."""
    for _ in range(_BISECTIONS):
        trial = middle(inside, outside)
        if bracket(terms, t, trial) <= threshold:
            inside = trial
        else:
            outside = trial
    return inside


def _split_point(terms: Terms, k: int, lower: float, upper: float) -> float:
    """The level at which a typical signal's rate is halfway between its rates at the ends.

    Interference far above the signal changes little, so this lies under the middle. The typical
    signal is the geometric mean of the cap and of the best signal at the lower end.
    """
    t = terms.first_link[k]
    for other in range(t + 1, terms.first_link[k + 1]):
        t = other if terms.weight[other] > terms.weight[t] else t
    low, high, cap = 1 + lower, 1 + upper, terms.cap[t]
    if not cap > 0:
        return middle(lower, upper)
    signal = low * best_within(
        terms.kind[t],
        terms.parameter[t],
        terms.weight[t],
        terms.price[t] * low,
        terms.floor[t],
        highest(terms, t, low),
    )
    signal = math.sqrt(min(signal, cap) * cap)
    root = math.sqrt((1 + signal / low) * (1 + signal / high))
    level = (root + 1) / (1 / low + 1 / high + signal / low / high)
    return min(max(level - 1, low * (high / low) ** _LEAST_SHARE - 1, lower), upper)


def _variable_axis(
    terms: Terms,
    excess: float,
    best: float,
    level: int,
    relaxed: Array,
    lower: Array,
    upper: Array,
    split: Array,
) -> int:
    """The variable's axis that does more than splitting `level`, whose error is `best`."""
    found, levels = CLOSED, len(terms.level_price)
    for axis in range(levels, len(lower)):
        v = terms.axes[axis - levels]
        low, high = terms.floor[v], terms.top[v]
        if high - low <= NARROWEST * high:
            continue
        g, score = min(max(relaxed[v], low), high), -1.0
        if terms.binary[v]:
            score = min(excess, 1e100) * (2 * min(g, 1 - g) + 1e-3)
        elif terms.bent[v] and terms.knee[v] > low:
            high = min(high, terms.knee[v])
            score = terms.weight[v] * (
                envelope(terms, v, g) - value(terms.kind[v], g, terms.parameter[v])
            )
        elif (
            level != CLOSED
            and terms.first_link[level] <= v < terms.first_link[level + 1]
            and not terms.bent[v]
        ):
            # The error is the product of the two widths, so the relatively wider range is split.
            if (high - low) / high > _PREFER_LEVEL * (upper[level] - lower[level]) / (
                1 + upper[level]
            ):
                score = best * (1 + 1e-9)
        if score > best:
            found, best, margin = axis, score, _VARIABLE_SHARE * (high - low)
            point = 0.5 if terms.binary[v] else min(max(g, low + margin), high - margin)
            split[0] = split[1] = min(max(point, lower[axis]), upper[axis])
    return found


def branch(
    terms: Terms,
    excess: float,
    error: Array,
    branched: Array,
    relaxed: Array,
    lower: Array,
    upper: Array,
    split: Array,
) -> int:
    """Shrink [lower, upper] in place, write the children's inner ends to `split`; the axis.

    A bracket is convex, so where it lies `excess` under its maximum it does so on one interval,
    and no point there beats the cutoff. Such an interval is cut off at an end, and left out
    between the children. The axis is the level with the largest `error`, the amount by which the
    relaxation overstated its links. Among errors that are all but zero, the widest range wins.
    `relaxed` has the relaxation's variables, whose own ranges may be split instead.
    """
    axis, best, threshold = CLOSED, -1.0, -math.inf
    tie = 1e-6 * excess if excess < math.inf else 1e-100
    for t in range(len(branched)):
        if not branched[t] or upper[t] - lower[t] <= NARROWEST * (1 + lower[t]):
            continue
        at_lower, at_upper = bracket(terms, t, lower[t]), bracket(terms, t, upper[t])
        limit = max(at_lower, at_upper) - excess
        if at_lower <= limit < at_upper:
            lower[t] = _edge(terms, t, lower[t], upper[t], limit)
        elif at_upper <= limit < at_lower:
            upper[t] = _edge(terms, t, upper[t], lower[t], limit)
        score = max(error[t], 0.0) + tie * math.log((1 + upper[t]) / (1 + lower[t]))
        if score > best:
            axis, best, threshold = t, score, limit
    if len(terms.axes):
        own = _variable_axis(terms, excess, best, axis, relaxed, lower, upper, split)
        if own != CLOSED:
            return own
    if axis != CLOSED:
        point = middle(lower[axis], upper[axis])
        if not bracket(terms, axis, point) <= threshold:
            point = _split_point(terms, axis, lower[axis], upper[axis])
        split[0] = split[1] = point
        if bracket(terms, axis, point) <= threshold:
            split[0] = _edge(terms, axis, point, lower[axis], threshold)
            split[1] = _edge(terms, axis, point, upper[axis], threshold)
    return axis
