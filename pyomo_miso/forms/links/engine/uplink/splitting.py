"""Cut a node that stays open down to what can beat the threshold, and choose its split.

The bound is a sum of brackets. If it is some `depth` over the threshold, then no x can matter at
which its user's bracket is more than that depth under its peak.
"""

import math

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.uplink.brackets import (
    Bracket,
    Brackets,
    bracket_of,
    function_at,
    height_at,
)
from pyomo_miso.forms.links.engine.uplink.cells import Cells
from pyomo_miso.forms.links.engine.uplink.peaks import AMOUNT
from pyomo_miso.forms.links.engine.uplink.trials import Trial
from pyomo_miso.search.nodes import CLOSED, NARROWEST, Expansion

_LOWEST_SPLIT = 0.17
_HIGHEST_SPLIT = 0.5
"""A split lies between these parts of the range of log(1 + SINR). A user that is half on mostly
gets the first, with which both children are far from the mixture."""
_BEYOND_THE_SHARE = 0.3
"""The split is this part further from the mixture's mean SNR than the SNR of its mean share is."""


def cut(cells: Cells, depth: float, lower: Array, upper: Array) -> None:
    """Write the users' ranges, without the outer cells that lie too deep."""
    for k in range(len(lower)):
        first, last = 0, cells.counts[k] - 1
        too_low = cells.highest[k] - depth
        while first < last and cells.ceiling[k, first] <= too_low:
            first += 1
        while first < last and cells.ceiling[k, last] <= too_low:
            last -= 1
        lower[k], upper[k] = cells.ends[k, first], cells.ends[k, last + 1]


def split(
    brackets: Brackets, trial: Trial, cells: Cells, depth: float, out: Expansion, node: int
) -> float:
    """Choose a node's split, and return by how much the brackets overrate the touching point.

    It is on the user whose bracket does so most, weighted by how far interference has lowered its
    gain. If all that does not explain the depth, the prices are poor, and the widest is split.
    """
    lower, upper = out.lower[node], out.upper[node]
    total = 0.0
    best_score = best_width = -math.inf
    worst = widest = CLOSED
    for k in range(len(lower)):
        bracket = bracket_of(brackets, k)
        x = brackets.prices.touching[k]
        gain = max(trial.gains[k], bracket.floor / x) if x > 0 else trial.gains[k]
        overrating = cells.highest[k] - height_at(bracket, x, gain, function_at(bracket, x * gain))
        overrating = max(overrating, 0.0) if overrating < math.inf else math.inf
        total += overrating
        if upper[k] - lower[k] > NARROWEST * upper[k]:
            score = overrating * bracket.most_gain / trial.gains[k]
            width = (upper[k] - lower[k]) / (1 / bracket.most_gain + lower[k])
            worst, best_score = (k, score) if score > best_score else (worst, best_score)
            widest, best_width = (k, width) if width > best_width else (widest, best_width)
    k = out.axis[node] = widest if 2 * total < depth < math.inf else worst
    if k >= 0:
        below, above = _valley(cells, k, depth, lower[k], upper[k])
        if not below < above:
            below = above = _split_point(bracket_of(brackets, k), trial, lower[k], upper[k])
        out.split[node, 0], out.split[node, 1] = below, above
    return total


def _valley(cells: Cells, k: int, depth: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the ends of the first cells within user k's range that lie too deep, or else zeros."""
    below = above = 0.0
    for i in range(cells.counts[k]):
        is_inside = lower < cells.ends[k, i] and cells.ends[k, i + 1] < upper
        if is_inside and cells.ceiling[k, i] <= cells.highest[k] - depth:
            below = below or cells.ends[k, i]
            above = cells.ends[k, i + 1]
        elif above:
            break
    return below, above


def _split_point(bracket: Bracket, trial: Trial, lower: float, upper: float) -> float:
    k = bracket.item
    left, right = trial.features[k, 0, AMOUNT], trial.features[k, 1, AMOUNT]
    mean = (left + right + trial.lean[k] * (right - left)) / 2
    touching = trial.brackets.prices.touching[k]
    wanted = touching * (touching / mean) ** _BEYOND_THE_SHARE if mean > 0 else 0.0
    scale = 1 / bracket.most_gain + lower
    span = math.log1p((upper - lower) / scale)
    lowest = lower + scale * math.expm1(_LOWEST_SPLIT * span)
    highest = lower + scale * math.expm1(_HIGHEST_SPLIT * span)
    return min(wanted, highest) if wanted > lowest else lowest
