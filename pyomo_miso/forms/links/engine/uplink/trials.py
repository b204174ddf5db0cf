"""The bound of a box at some prices, as Newton's method sees it. This proves nothing.

The larger of a bracket's two peaks is smoothed by a hyperbola, and logarithmic barriers keep the
prices positive. Both have one weight, the *smoothing*.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import FIRST_CONSTRAINT
from pyomo_miso.forms.links.engine.uplink.brackets import Box, Brackets, bracket_of, priced
from pyomo_miso.forms.links.engine.uplink.gains import (
    Receivers,
    gains_of,
    leaks_of,
    receivers_at,
    scaled,
    squared,
)
from pyomo_miso.forms.links.engine.uplink.peaks import describe, find_peaks
from pyomo_miso.forms.links.engine.uplink.problem import Uplink, prices_in

BARRIER = 0.2
"""The barriers' weight, as a part of the smoothing."""


class Trial(NamedTuple):
    """The bound at some prices, with all that a step from there needs."""

    vector: Array  # the prices
    bound: float  # from the peaks that were found, so it may be too low
    brackets: Brackets
    heights: Array  # [item, peak]
    features: Array  # [item, peak, feature]
    lean: Array  # [item] how far its mixture is on the side of its right peak, from -1 to 1
    receivers: Receivers  # where the tangents touch, as are the next three
    gains: Array  # [user]
    leaks: Array  # [user, other user]
    slope: Array  # [user, other user] of the gains by the shares


def trial_at(uplink: Uplink, box: Box, vector: Array, lean: Array) -> Trial:
    """Return the bound at these prices. All trials of a node share one array of leans."""
    prices = prices_in(uplink, vector)
    users, items = len(uplink.boost), len(uplink.floor)
    receivers = receivers_at(uplink.gram, prices.touching)
    gains = gains_of(uplink, receivers)
    leaks = leaks_of(receivers)
    shifted = receivers.snr + prices.shift
    slope = scaled(squared(leaks), uplink.boost, shifted * shifted)
    brackets = priced(uplink, box, prices, slope)
    heights = np.empty((items, 2))
    features = np.empty((items, 2, 4))
    bound = np.dot(prices.row, uplink.constant) + _describe_peaks(brackets, heights, features)
    for k in range(users):
        bound += prices.gain_price[k] * gains[k] - brackets.share_price[k] / shifted[k]
    return Trial(vector, bound, brackets, heights, features, lean, receivers, gains, leaks, slope)


def _describe_peaks(brackets: Brackets, heights: Array, features: Array) -> float:
    """Write each item's two peaks, and return the sum of the higher ones."""
    total = 0.0
    for k in range(len(heights)):
        bracket = bracket_of(brackets, k)
        left, right = find_peaks(bracket)
        heights[k, 0] = describe(bracket, left, features[k, 0])
        heights[k, 1] = describe(bracket, right, features[k, 1])
        total += max(heights[k, 0], heights[k, 1])
    return total


def hyperbola(heights: Array, k: int, smoothing: float) -> tuple[float, float]:
    """Return how far item k leans to its right peak, from -1 to 1, and the smoothed difference."""
    difference = heights[k, 1] - heights[k, 0]
    radius = math.hypot(difference, smoothing)
    return difference / radius, radius


def size_of(trial: Trial) -> float:
    """Return a fifth of what the gains are worth, which is about how wrong a bound can be."""
    total = 0.0
    for k in range(len(trial.gains)):
        total += trial.brackets.prices.gain_price[k] * trial.gains[k]
    return total / 5


def merit(trial: Trial, smoothing: float) -> float:
    """Return the smoothed bound with its barriers."""
    prices = trial.brackets.prices
    total = trial.bound
    for k in range(len(trial.heights)):
        lean, radius = hyperbola(trial.heights, k, smoothing)
        total += radius * (1 - abs(lean)) / 2
    for k in range(len(prices.gain_price)):
        total -= BARRIER * smoothing * math.log(prices.gain_price[k])
    for r in range(FIRST_CONSTRAINT, len(prices.row)):
        if not trial.brackets.uplink.equal[r]:
            total -= BARRIER * smoothing * math.log(prices.row[r])
    return total
