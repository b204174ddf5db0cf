"""A true ceiling on a user's bracket.

Its range is divided into *cells*. On each, Lemma 22 bounds the bracket by its values at the two
ends, plus an error that falls with the square of the cell's width. Cells are halved where needed.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.uplink.brackets import (
    ROUNDING,
    Bracket,
    middle,
    priced_maximum,
    slopes_at,
)

_MOST_CELLS = 500
_SHARPNESS = 0.25
"""Where a range may be cut, the bracket changes on a cell by at most this part of the depth."""


class Cells(NamedTuple):
    """For each user, cells that cover its range from left to right. It is a workspace."""

    counts: Array  # [user]
    ends: Array  # [user, cell + 1]
    ceiling: Array  # [user, cell] the bracket is no higher on the cell
    highest: Array  # [user] of its ceilings
    waiting: Array  # [knot, 3] those further to the right, of the user in hand


class Knot(NamedTuple):
    """The bracket at one x is at most intercept + rest, by a line that lies over weight f."""

    x: float
    intercept: float  # of that line
    rest: float


def blank_cells(users: int) -> Cells:
    """Return room for the cells of one node."""
    return Cells(
        counts=np.zeros(users, dtype=int),
        ends=np.zeros((users, _MOST_CELLS + 1)),
        ceiling=np.zeros((users, _MOST_CELLS)),
        highest=np.zeros(users),
        waiting=np.zeros((_MOST_CELLS, 3)),
    )


def knot_at(bracket: Bracket, x: float) -> Knot:
    """Return the knot at x. Any line would do, and the one at the best gain loses nothing."""
    least, most, price = bracket.least_gain, bracket.most_gain, bracket.gain_price
    slope, intercept = 0.0, -math.inf  # at zero, the line of the cell's other end is used
    if x > 0:
        slope = max(price / x, slopes_at(bracket, max(x * most, bracket.floor))[0])
        if x * least > bracket.floor:
            slope = min(slope, slopes_at(bracket, x * least)[0])
    if x > 0 or bracket.upper == 0:
        intercept = priced_maximum(bracket, slope)
    of_gain = (slope * x - price) * (most if slope * x > price else least)
    earned = bracket.earning * x
    shared = bracket.share_price / (x + bracket.shift)
    size = abs(of_gain) + price * least + abs(earned) + shared
    return Knot(x, intercept, of_gain + earned + shared + ROUNDING * size)


def ceiling_between(bracket: Bracket, left: Knot, right: Knot) -> float:
    """Return the bound of Lemma 22 on a cell. It is inf where it would be no number."""
    intercept = left.intercept if left.x > 0 else right.intercept
    at_left, at_right = intercept + left.rest, right.intercept + right.rest
    if not (at_left < math.inf and at_right < math.inf):
        return math.inf
    error = 0.0
    if right.intercept > intercept:
        left_share, right_share = 1 / (left.x + bracket.shift), 1 / (right.x + bracket.shift)
        sag = bracket.share_price * (left_share - right_share)
        sag *= min(left.x * left_share, 1.0)
        roots = math.sqrt(left.x) + math.sqrt(right.x)
        error = max(right.intercept - intercept - sag, 0.0) * (right.x - left.x) / (roots * roots)
    return max(at_left, at_right) + error


def cover(bracket: Bracket, cells: Cells, height: float, tolerance: float, depth: float) -> float:
    """Write a user's cells, and return the highest of their ceilings.

    Args:
        bracket: That of the user.
        cells: They are written.
        height: A guess at the bracket's highest value, which only saves work.
        tolerance: The result may exceed that value by this much.
        depth: The range is likely to be cut where the bracket is this far under that value.
    """
    k, waiting = bracket.item, cells.waiting
    left, right = knot_at(bracket, bracket.lower), knot_at(bracket, bracket.upper)
    cells.ends[k, 0] = left.x
    highest = -math.inf
    count = pending = 0
    while True:
        ceiling = ceiling_between(bracket, left, right)
        at_ends = left.intercept + left.rest, right.intercept + right.rest
        height = max(height, max(at_ends))
        lowest = min(at_ends) if left.x > 0 else min(at_ends[1], right.intercept + left.rest)
        blurs_cut = lowest < height - depth < ceiling and ceiling - lowest > _SHARPNESS * depth
        half = middle(bracket, left.x, right.x)
        can_halve = count + pending + 2 <= _MOST_CELLS and left.x < half < right.x
        if can_halve and (ceiling > height + tolerance or blurs_cut):
            waiting[pending, 0], waiting[pending, 1], waiting[pending, 2] = right
            pending += 1
            right = knot_at(bracket, half)
            continue
        cells.ceiling[k, count] = ceiling
        count += 1
        cells.ends[k, count] = right.x
        highest = max(highest, ceiling)
        if pending == 0:
            cells.counts[k], cells.highest[k] = count, highest
            return highest
        pending -= 1
        left, right = right, Knot(waiting[pending, 0], waiting[pending, 1], waiting[pending, 2])
