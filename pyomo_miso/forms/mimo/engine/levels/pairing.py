"""A receiver's bracket for any number of antennas, from sorted eigenvalues: Lemma 27.

A receiver has one vector z of prices: the weight w of its rate, then the coordinates of the price L
of its interference, and then those of the price M of its signal.

Its bracket is the most of w rate + trace(L R) - trace(M S), over all S and all R in the box. That
is at most a sum of the brackets of single antennas, the *modes*. The i-th mode has the i-th largest
eigenvalue of each of L, M and R.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.mimo.engine.levels.small import matrix_of


def surplus(weight: float, price: float) -> float:
    """Return the most of weight * ln(1 + g) - price * g, over all SINRs g."""
    if price >= weight:
        return 0.0
    return price - weight - weight * math.log(price / weight) if price > 0 else math.inf


def paired_bracket(basis: Array, streams: int, z: Array, lower: Array, upper: Array) -> float:
    """Return a bound on the bracket. Only as many modes as there are streams can have a signal."""
    square, modes = len(basis), len(lower)
    levels = np.linalg.eigh(matrix_of(basis, z[1 : 1 + square]))[0]
    signals = np.linalg.eigh(matrix_of(basis, z[1 + square :]))[0]
    level_error = 16 * modes * EPS * max(-levels[0], levels[-1])
    signal_error = 16 * modes * EPS * signals[-1]
    total = 0.0
    for i in range(modes):  # rising, unlike the box's ranges
        weight = z[0] if i < streams else 0.0
        level, signal = levels[i] + level_error, signals[i] - signal_error
        low, high = lower[modes - 1 - i], upper[modes - 1 - i]
        total += max(
            level * low + surplus(weight, signal * (1 + low)),
            level * high + surplus(weight, signal * (1 + high)),
        )
    return total
