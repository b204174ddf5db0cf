"""Where a bracket peaks, and how its peaks move with the prices. This guides, and proves nothing.

A bracket usually has two local peaks: the user sends as little as it may, or it is served. The
relaxation mixes the two. A bracket is linear in four prices, and what those multiply are the four
*features* of a peak. So the features are the derivatives of the peak's height by the prices.
"""

import math

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.uplink.brackets import (
    Bracket,
    function_at,
    height_at,
    maximiser,
    middle,
    slopes_at,
)
from pyomo_miso.functions import slopes

GAIN, SHARE, VALUE, AMOUNT = range(4)
"""The features -c, 1 / (x + s), f(x c) and x, of gain_price, share_price, weight and earning."""
_AT_FLOOR = 1 + 1e-12
_FEWEST_INTERVALS = 6
_SPACING = 1.5
_MOST_FURTHER = 60
"""Peaks are looked for in six intervals, and in one more for each 1.5 of the range of log x."""
_MOST_STEPS = 20
_SETTLED = 1e-3
"""Newton's method ends after a step of this part of x. The error is then about its square."""


def find_peaks(bracket: Bracket) -> tuple[float, float]:
    """Return the x of the two highest peaks, left and right. A lone peak is paired with an end."""
    lower, upper = bracket.lower, bracket.upper
    if bracket.shift == math.inf:  # a plain item's bracket is concave
        left = right = maximiser(bracket, -bracket.earning)
    else:
        left, right = _highest_peaks(bracket)
    if left < right:
        return left, right
    if right == lower:
        return lower, upper
    has_value = function_at(bracket, lower * bracket.least_gain) > -math.inf
    return lower if has_value else right, right


def _highest_peaks(bracket: Bracket) -> tuple[float, float]:
    """A peak lies wherever the slope turns from rising to falling, on a logarithmic grid."""
    lower, upper = bracket.lower, bracket.upper
    if lower == upper:
        return lower, upper
    offset = 0.0 if bracket.floor > 0 else min(1 / bracket.most_gain, upper / 8)
    span = math.log((upper + offset) / (lower + offset))
    steps = int(min(_MOST_FURTHER, span / _SPACING)) + _FEWEST_INTERVALS
    factor = math.exp(span / steps)
    best = second = math.nan
    before, x, was_rising = lower, lower, True
    for step in range(steps + 2):  # one step beyond the upper end, the bracket counts as falling
        rises = step <= steps and _derivatives(bracket, x)[0] > 0
        if was_rising and not rises:
            found = _summit(bracket, before, x) if before < x else x
            if math.isnan(best) or _height(bracket, found) > _height(bracket, best):
                best, second = found, best
            elif math.isnan(second) or _height(bracket, found) > _height(bracket, second):
                second = found
        before, was_rising = x, rises
        x = min((x + offset) * factor - offset, upper) if step + 1 < steps else upper
    second = best if math.isnan(second) else second
    return min(best, second), max(best, second)


def _height(bracket: Bracket, x: float) -> float:
    gain = _best_gain(bracket, x)
    return height_at(bracket, x, gain, function_at(bracket, x * gain))


def _summit(bracket: Bracket, left: float, right: float) -> float:
    """Return a peak between a point where the bracket rises and one where it falls."""
    x = middle(bracket, left, right)
    for _ in range(_MOST_STEPS):
        first, second, _ = _derivatives(bracket, x)
        left, right = (x, right) if first > 0 else (left, x)
        step = -first / second if second < 0 else math.inf
        if not left <= x + step <= right:
            x = middle(bracket, left, right)
        elif abs(step) < _SETTLED * x:
            return x + step
        else:
            x += step
    return x


def _best_gain(bracket: Bracket, x: float) -> float:
    """Return the gain that the bracket chooses at x."""
    least, most = bracket.least_gain, bracket.most_gain
    if least == most or x <= 0:
        return least
    g = maximiser(bracket, bracket.gain_price / x)
    return most if g >= x * most else max(g / x, least)


def _derivatives(bracket: Bracket, x: float) -> tuple[float, float, float]:
    """Return the bracket's first and second derivative at x, and the slope of its best gain.

    At the least x that can reach a floor, they are those to the right.
    """
    gain = _best_gain(bracket, x)
    slope, bend = slopes_at(bracket, x * gain)
    drift = 0.0
    first, second = slope * gain, bend * gain * gain
    leaves_most = x * gain < bracket.floor * _AT_FLOOR and x * slope < bracket.gain_price
    if bracket.least_gain < gain and (gain < bracket.most_gain or leaves_most):
        price = bracket.gain_price / x  # of a unit of g
        of_sinr = -price / (x * bend) if _is_free(bracket, x * gain, bend) else 0.0
        drift = (of_sinr - gain) / x
        first, second = price * gain, price * (drift - gain / x)
    share = 1 / (x + bracket.shift)
    pull = bracket.share_price * share * share
    return first + bracket.earning - pull, second + 2 * pull * share, drift


def _is_free(bracket: Bracket, g: float, bend: float) -> bool:
    """Return whether an SINR follows its price, and is not held at its floor or its top."""
    return bend < 0 and g > bracket.floor * _AT_FLOOR


def describe(bracket: Bracket, x: float, features: Array) -> float:
    """Write the `features` [4] of the bracket at x, and return its height there."""
    gain = _best_gain(bracket, x)
    worth = function_at(bracket, x * gain)
    features[GAIN] = -gain
    features[SHARE] = 1 / (x + bracket.shift)
    features[VALUE] = worth
    features[AMOUNT] = x
    return height_at(bracket, x, gain, worth)


def add_response(bracket: Bracket, x: float, true_gain: float, part: float, hessian: Array) -> None:
    """Add to `hessian` [4, 4] a part of the derivatives of a peak's features by the prices.

    A gain that is held at an end of its range does not respond at first. It gets the secant to the
    price at which it would be the `true_gain`, so that a step does not overshoot that price.
    """
    gain = _best_gain(bracket, x)
    g = x * gain
    slope, bend = 0.0, slopes_at(bracket, g)[1]
    if g < bracket.top:
        slope = slopes(bracket.functions, bracket.item, g)[0]
    if bracket.least_gain < gain < bracket.most_gain:
        if _is_free(bracket, g, bend):
            add_square(hessian, -part / (bend * x * x), (-1.0, 0.0, slope * x, 0.0))
    elif x * true_gain >= bracket.floor:
        fitting = x * slopes_at(bracket, x * true_gain)[0] if x > 0 else 0.0
        distance = bracket.gain_price - fitting
        if distance * (true_gain - gain) > 0:
            hessian[GAIN, GAIN] += part * (true_gain - gain) / distance
    if bracket.lower < x < bracket.upper:
        first, second, drift = _derivatives(bracket, x)
        second -= abs(first) / (_SETTLED * x)  # a peak with a slope is a kink, and hardly moves
        if second < 0:
            share = 1 / (x + bracket.shift)
            by_x = -drift, -share * share, slope * (gain + x * drift), 1.0
            add_square(hessian, -part / second, by_x)


def add_square(hessian: Array, factor: float, vector: tuple[float, float, float, float]) -> None:
    """Add a multiple of a vector's outer product with itself."""
    for i in range(4):
        for j in range(4):
            hessian[i, j] += factor * vector[i] * vector[j]
