"""A receiver's bracket for any number of antennas, from sorted eigenvalues.

A receiver has the prices z: the weight w of its rate, and the coordinates of the prices L of its
interference and M of its signal. Its bracket is the most of w rate + trace(L R) - trace(M S), over
all S and all R in the box. It is at most a sum of the brackets of single antennas, the *modes*. The
i-th mode has the i-th largest eigenvalue of each of L, M and R.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.mimo.engine.levels.small import (
    add_outer,
    coordinates_of,
    dagger,
    matrix_of,
    row_products,
)

CAUTION = 0.1
"""Newton's method gives a piece that is far from the top this part of a barrier's curvature."""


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


def smooth_paired_bracket(
    basis: Array,
    streams: int,
    z: Array,
    lower: Array,
    upper: Array,
    tau: float,
    slope: Array,
    curvature: Array,
) -> float:
    """Return the bracket with its kinks rounded off by about `tau`.

    Its derivatives by z are added to `slope` and `curvature`, unless those are empty.
    """
    square, modes = len(basis), len(lower)
    levels, level_vectors = np.linalg.eigh(matrix_of(basis, z[1 : 1 + square]))
    signals, signal_vectors = np.linalg.eigh(matrix_of(basis, z[1 + square :]))
    if not signals[0] > 0:
        return math.inf
    widths = tau / (1 + lower[0]), tau / (z[0] + tau)
    soft_levels, level_rises, level_bends = _softly_sorted(levels, widths[0])
    soft_logs, log_rises, log_bends = _softly_sorted(np.log(signals), widths[1])

    # The derivatives by the weight, the eigenvalues of L, and the logarithms of those of M.
    first, second = np.zeros(1 + 2 * modes), np.zeros((1 + 2 * modes, 1 + 2 * modes))
    chain = np.zeros((3, 1 + 2 * modes))
    total, earlier = 0.0, np.zeros(3)
    for i in range(modes):
        weight = z[0] if i < streams else 0.0
        ends = lower[modes - 1 - i], upper[modes - 1 - i]
        value, by_own, bends = _smooth_mode(weight, soft_levels[i], soft_logs[i], ends, tau)
        total += value
        if len(slope):
            chain[0, 0] = 1.0
            for j in range(modes):
                chain[1, 1 + j], chain[2, 1 + modes + j] = level_rises[i, j], log_rises[i, j]
                for k in range(modes):
                    second[1 + j, 1 + k] += max(by_own[1] - earlier[1], 0.0) * level_bends[i, j, k]
                    second[1 + modes + j, 1 + modes + k] += (
                        max(by_own[2] - earlier[2], 0.0) * log_bends[i, j, k]
                    )
            first += by_own @ chain
            second += chain.T @ bends @ chain
            earlier = by_own
    if not len(slope):
        return total

    chain = np.zeros((1 + 2 * modes, len(z)))
    chain[0, 0] = 1.0
    for i in range(modes):  # from the logarithms to the eigenvalues themselves
        second[1 + modes + i, 1 + modes + i] -= first[1 + modes + i]
    for part in range(2):
        values, vectors = (levels, level_vectors) if part == 0 else (signals, signal_vectors)
        start, place = 1 + part * modes, 1 + part * square
        units = np.ones(modes) if part == 0 else signals
        products = row_products(dagger(vectors), dagger(vectors))  # v_i v_i^H
        for i in range(modes):
            rise = 2 * coordinates_of(basis, products[i].reshape(modes, modes)) / units[i]
            for a in range(square):
                chain[start + i, place + a] = rise[a]
            for j in range(i):
                p, q = start + i, start + j
                if values[i] - values[j] > 1e-4 * widths[part] * units[i]:
                    turning = (first[p] / units[i] - first[q] / units[j]) / (values[i] - values[j])
                else:
                    turning = (second[p, p] - second[p, q]) / units[i] ** 2
                _add_turning(curvature, place, basis, vectors, i, j, max(turning, 0.0))
    slope += first @ chain
    curvature += chain.T @ second @ chain
    return total


def _add_turning(
    curvature: Array, place: int, basis: Array, vectors: Array, i: int, j: int, factor: float
) -> None:
    """Add the curvature that comes from turning two eigenvectors into each other."""
    square, modes = len(basis), len(vectors)
    real, imaginary = np.zeros(len(curvature)), np.zeros(len(curvature))
    for a in range(square):
        entry = 0j
        for p in range(modes):
            for q in range(modes):
                entry += vectors[p, i].conjugate() * basis[a, p, q] * vectors[q, j]
        real[place + a], imaginary[place + a] = entry.real, entry.imag
    add_outer(curvature, 2 * factor, real, real)
    add_outer(curvature, 2 * factor, imaginary, imaginary)


def _smooth_mode(
    weight: float, level: float, log_signal: float, ends: tuple[float, float], tau: float
) -> tuple[float, Array, Array]:
    """Return a soft maximum over the two ends, with its derivatives by the first three."""
    low, high = ends
    signal = math.exp(log_signal)
    at_low = level * low + surplus(weight, signal * (1 + low))
    at_high = level * high + surplus(weight, signal * (1 + high))
    distance = abs(at_high - at_low)
    odds = math.exp(-distance / tau)
    on_high = (1.0 if at_high > at_low else odds) / (1 + odds)
    slope, curvature, difference = np.zeros(3), np.zeros((3, 3)), np.zeros(3)
    for r, share, sign in ((low, 1 - on_high, -1.0), (high, on_high, 1.0)):
        price = signal * (1 + r)
        own = 0.0, r, 0.0
        if price < weight:
            own = math.log(weight / price), r, price - weight
            curvature[0, 0] += share / weight
            curvature[0, 2] -= share
            curvature[2, 0] -= share
            curvature[2, 2] += share * price
        for a in range(3):
            slope[a] += share * own[a]
            difference[a] += sign * own[a]
    bend = odds / (1 + odds) ** 2 / tau + CAUTION * tau / (distance + 4 * tau) ** 2
    add_outer(curvature, bend, difference, difference)
    return max(at_low, at_high) + tau * math.log1p(odds), slope, curvature


def _softly_sorted(values: Array, width: float) -> tuple[Array, Array, Array]:
    """Return rising values, pushed apart where they are within about `width` of each other.

    The sum of the values from the i-th on is replaced by a soft maximum over all sums of so many.
    The further results are [i, j] the derivative of the i-th new value by the j-th old one, and
    [i, j, k] the second derivatives of the i-th of those sums.
    """
    count = len(values)
    masses, rises = np.zeros(count + 1), np.zeros((count + 1, count))
    bends = np.zeros((count + 1, count, count))
    for subset in range(2**count):
        i, lack = count, 0.0
        for j in range(count):
            if subset >> j & 1:
                i -= 1
                lack += values[i] - values[j]
        if lack < 30 * width:
            mass = math.exp(-lack / width)
            masses[i] += mass
            for j in range(count):
                rises[i, j] += mass * (subset >> j & 1)
                for k in range(count):
                    bends[i, j, k] += mass * (subset >> j & subset >> k & 1)
    soft = values.copy()
    for i in range(count):
        soft[i] += width * math.log(masses[i] / masses[i + 1])
        for j in range(count):
            for k in range(count):
                mean = rises[i, j] * rises[i, k] / masses[i] ** 2
                bends[i, j, k] = (bends[i, j, k] / masses[i] - mean) / width
        for j in range(count):
            rises[i, j] = rises[i, j] / masses[i] - rises[i + 1, j] / masses[i + 1]
    return soft, rises, bends
