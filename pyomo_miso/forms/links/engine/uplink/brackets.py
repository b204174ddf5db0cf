"""One item's part of the bound.

Under the prices of a node, the *bracket* of an item at its unknown x is

    earning x + share_price / (x + shift) + the most of weight f(x c) - gain_price c,

over the gains c that its box allows. It is neither convex nor concave in x.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.uplink.problem import Functions, Prices, Uplink
from pyomo_miso.functions import best, slopes, value

ROUNDING = 1e-12
"""The allowance for rounding in a sum, relative to the size of its terms."""


class Box(NamedTuple):
    """The ranges [user] of one node."""

    lower: Array  # of the SNRs
    upper: Array
    least_gain: Array
    most_gain: Array


class Brackets(NamedTuple):
    """What the brackets of all items are made from."""

    uplink: Uplink
    box: Box
    prices: Prices
    weight: Array  # [item]
    earning: Array  # [item]
    share_price: Array  # [user]


class Bracket(NamedTuple):
    """The numbers of one bracket."""

    functions: Functions
    item: int
    floor: float  # of g
    top: float
    weight: float
    earning: float
    lower: float  # of x
    upper: float
    least_gain: float
    most_gain: float
    gain_price: float
    shift: float
    share_price: float


def priced(uplink: Uplink, box: Box, prices: Prices, slope: Array) -> Brackets:
    """Return the brackets under some prices, for tangents of this `slope` [user, other user]."""
    weight = np.dot(prices.row, uplink.values)
    earning = np.dot(prices.row, uplink.arguments)
    return Brackets(uplink, box, prices, weight, earning, np.dot(prices.gain_price, slope))


def bracket_of(brackets: Brackets, k: int) -> Bracket:
    """Return the bracket of item k. A plain item has the gain 1 at no price, and no share."""
    uplink, box, prices, weight, earning, share_price = brackets
    common = uplink.functions, k, uplink.floor[k], uplink.top[k], weight[k], earning[k]
    if k >= len(share_price):
        return Bracket(*common, uplink.floor[k], uplink.top[k], 1.0, 1.0, 0.0, math.inf, 0.0)
    ranges = box.lower[k], box.upper[k], box.least_gain[k], box.most_gain[k]
    return Bracket(*common, *ranges, prices.gain_price[k], prices.shift[k], share_price[k])


def function_at(bracket: Bracket, g: float) -> float:
    """Return f(g), which is constant above its top."""
    return value(bracket.functions, bracket.item, min(g, bracket.top))


def slopes_at(bracket: Bracket, g: float) -> tuple[float, float]:
    """Return the first and the second derivative of weight f at g."""
    if not (bracket.weight > 0 and g < bracket.top):
        return 0.0, 0.0
    first, second = slopes(bracket.functions, bracket.item, g)
    return bracket.weight * first, bracket.weight * second


def maximiser(bracket: Bracket, price: float) -> float:
    """Return the g that maximises weight f(g) - price g, among those that can matter."""
    g = min(bracket.top, bracket.upper * bracket.most_gain)
    if price > 0:
        wanted = -math.inf
        if bracket.weight > 0:
            wanted = best(bracket.functions, bracket.item, price / bracket.weight)
        g = min(g, wanted)
    return max(g, bracket.floor)


def priced_maximum(bracket: Bracket, price: float) -> float:
    """Return the most of weight f(g) - price g, as in Lemma 1, raised by its rounding error."""
    g = maximiser(bracket, price)
    worth = bracket.weight * function_at(bracket, g) if bracket.weight > 0 else 0.0
    return worth - price * g + ROUNDING * (abs(worth) + abs(price * g))


def height_at(bracket: Bracket, x: float, gain: float, worth: float) -> float:
    """Return the bracket's expression at x and this gain, where f is `worth`."""
    linear = bracket.earning * x - bracket.gain_price * gain
    return bracket.weight * worth + linear + bracket.share_price / (x + bracket.shift)


def middle(bracket: Bracket, left: float, right: float) -> float:
    """Return the x at which the rate at the highest gain is halfway between those at two ends."""
    gain = bracket.most_gain
    product = (1 + gain * left) * (1 + gain * right)
    return (left + right + gain * left * right) / (1 + math.sqrt(product))
