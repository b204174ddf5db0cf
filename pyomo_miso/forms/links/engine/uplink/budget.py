"""The least that each gain's tangent can be, if the other users share a budget.

They cannot all send their most at once. Any price on the budget gives a true lower bound, as in
Lemma 23, and water-filling finds the best one. This more than halves the nodes.
"""

import math

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.uplink.brackets import ROUNDING, Box
from pyomo_miso.forms.links.engine.uplink.gains import Tangents

_MOST_STEPS = 8
_SETTLED = 1e-3
"""The water level is good enough once it misses the budget by this part."""


def set_least_gains(tangents: Tangents, load: Array, box: Box, roots: Array) -> None:
    """Write the box's least gains. `load` is that of the uplink, and `roots` [user] is scratch."""
    base, slope, shift = tangents
    users = len(base)
    at_most = 0.0
    for j in range(users):
        at_most += load[j] * box.upper[j]
    for k in range(users):
        least = base[k]
        for j in range(users):
            least += slope[k, j] / (box.upper[j] + shift[j])
        if at_most > 1:
            for j in range(users):
                roots[j] = math.sqrt(slope[k, j] / load[j]) if load[j] > 0 else math.inf
            water = _water_level(roots, shift, load, box)
            if not 1e-100 < water < 1e100:
                water = 1.0
            price = 1 / (water * water)
            priced = base[k] - price * (1 + ROUNDING)
            for j in range(users):
                x = min(max(roots[j] * water - shift[j], box.lower[j]), box.upper[j])
                priced += slope[k, j] / (x + shift[j]) + price * load[j] * x * (1 - ROUNDING)
            least = priced if priced > least else least
        box.least_gain[k] = min(least * (1 - ROUNDING), box.most_gain[k])


def _water_level(roots: Array, shift: Array, load: Array, box: Box) -> float:
    """Return about the `water` at which the SNRs roots * water - shift use up the budget."""
    spare, rise = 1.0, 0.0
    for j in range(len(roots)):
        if load[j] > 0:
            spare += load[j] * max(shift[j], 0.0)
            rise += load[j] * roots[j]
    water = spare / rise
    low, high = 0.0, math.inf
    for _ in range(_MOST_STEPS):
        spare, rise = 1.0, 0.0
        for j in range(len(roots)):
            x = roots[j] * water - shift[j]
            spare -= load[j] * min(max(x, box.lower[j]), box.upper[j])
            if box.lower[j] < x < box.upper[j]:
                rise += load[j] * roots[j]
        if abs(spare) < _SETTLED:
            break
        low, high = (water, high) if spare > 0 else (low, water)
        water += spare / rise
        if not low < water < high:
            water = (low + high) / 2 if high < math.inf else 4 * low
    return water
