"""The bracket of `pairing.py` with its kinks rounded off, for Newton's method.

It has kinks where a mode's two ends tie, and where two eigenvalues of L or of M meet. It depends on
the prices z only through their *spectrum*: the weight, the eigenvalues of L, and the logarithms of
those of M.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.pairing import surplus
from pyomo_miso.forms.mimo.engine.levels.small import add, add_outer, dagger, matrix_of

NEGLIGIBLE = 30.0
"""A piece that lies so many widths under the top has no part in a soft maximum."""


def far_curvature(distance: float, tau: float) -> float:
    """Return the curvature that a piece of a soft maximum adds, at a distance under the top.

    The soft maximum itself hardly feels a far piece, so a Newton step would run into it. This is a
    small part of what a barrier would have.
    """
    return 0.1 * tau / (distance + 4 * tau) ** 2


def smooth_paired_bracket(
    basis: Array,
    streams: int,
    z: Array,
    lower: Array,
    upper: Array,
    tau: float,
    gradient: Array,
    curvature: Array,
) -> float:
    """Return the bracket with its kinks rounded off by about `tau`.

    Its derivatives by z are added to `gradient` and `curvature`, unless those are empty.
    """
    square, modes = len(basis), len(lower)
    levels, level_vectors = np.linalg.eigh(matrix_of(basis, z[1 : 1 + square]))
    signals, signal_vectors = np.linalg.eigh(matrix_of(basis, z[1 + square :]))
    if not signals[0] > 0:
        return math.inf
    first, second = np.zeros(1 + 2 * modes), np.zeros((1 + 2 * modes, 1 + 2 * modes))
    total = _of_spectrum(streams, z[0], levels, np.log(signals), lower, upper, tau, first, second)
    if len(gradient):
        chain = np.zeros((1 + 2 * modes, len(z)))  # the derivatives of the spectrum by z
        chain[0, 0] = 1.0
        for i in range(1 + modes, 1 + 2 * modes):  # the logarithms' own curvature
            second[i, i] -= first[i]
        _add_spectrum(basis, 0, levels, level_vectors, first, second, chain, curvature)
        _add_spectrum(basis, 1, signals, signal_vectors, first, second, chain, curvature)
        add(first @ chain, gradient)
        add((chain.T @ second @ chain).ravel(), curvature.ravel())
    return total


def _of_spectrum(
    streams: int,
    weight: float,
    levels: Array,
    logs: Array,
    lower: Array,
    upper: Array,
    tau: float,
    first: Array,
    second: Array,
) -> float:
    """Return the sum of the smooth modes, and add its derivatives to the last two arguments."""
    modes = len(lower)
    soft_levels, level_rises, level_bends = _softly_sorted(levels, tau / (1 + lower[0]))
    soft_logs, log_rises, log_bends = _softly_sorted(logs, tau / (weight + tau))
    chain = np.zeros((3, 1 + 2 * modes))  # the derivatives of a mode's three numbers
    chain[0, 0] = 1.0
    total, earlier = 0.0, np.zeros(3)
    for i in range(modes):
        ends = lower[modes - 1 - i], upper[modes - 1 - i]
        own = weight if i < streams else 0.0
        value, gradient, curvature = _smooth_mode(own, soft_levels[i], soft_logs[i], ends, tau)
        of_level, of_log = max(gradient[1] - earlier[1], 0.0), max(gradient[2] - earlier[2], 0.0)
        total, earlier = total + value, gradient
        for j in range(modes):
            chain[1, 1 + j], chain[2, 1 + modes + j] = level_rises[i, j], log_rises[i, j]
            for k in range(modes):
                second[1 + j, 1 + k] += of_level * level_bends[i, j, k]
                second[1 + modes + j, 1 + modes + k] += of_log * log_bends[i, j, k]
        add(gradient @ chain, first)
        add((chain.T @ curvature @ chain).ravel(), second.ravel())
    return total


def _add_spectrum(
    basis: Array,
    is_signal: int,
    values: Array,
    vectors: Array,
    first: Array,
    second: Array,
    chain: Array,
    curvature: Array,
) -> None:
    """Fill in the `chain` for L or for M, and add the curvature of turning its eigenvectors."""
    square, modes = len(basis), len(values)
    start, place = 1 + is_signal * modes, 1 + is_signal * square
    turned = np.zeros((modes, modes, len(curvature)), np.complex128)  # the basis, in those vectors
    for a in range(square):
        own = dagger(vectors) @ basis[a] @ vectors
        for i, j in np.ndindex(modes, modes):
            turned[i, j, place + a] = own[i, j]
    for i in range(modes):
        p, unit = start + i, values[i] if is_signal else 1.0
        for a in range(place, place + square):
            chain[p, a] = turned[i, i, a].real / unit
        for j in range(i):
            q, distance = start + j, values[i] - values[j]
            bend = (second[p, p] - second[p, q]) / unit**2  # its limit as the two meet
            if distance * bend > 1e-6 * abs(first[p] / unit) or distance > 1e-6 * abs(values[i]):
                bend = (first[p] / unit - first[q] / (values[j] if is_signal else 1.0)) / distance
            for part in (turned[i, j].real, turned[i, j].imag):
                add_outer(curvature, 2 * max(bend, 0.0), part, part)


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
    gradient, curvature, difference = np.zeros(3), np.zeros((3, 3)), np.zeros(3)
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
            gradient[a] += share * own[a]
            difference[a] += sign * own[a]
    bend = odds / (1 + odds) ** 2 / tau + far_curvature(distance, tau)
    add_outer(curvature, bend, difference, difference)
    return max(at_low, at_high) + tau * math.log1p(odds), gradient, curvature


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
        if lack < NEGLIGIBLE * width:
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
