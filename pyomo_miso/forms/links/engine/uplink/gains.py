"""The gains of MMSE receivers, and tangents that lie above them.

With the users' channels as the rows of H, and their SNRs in the diagonal matrix X, let

    F = H (I + H^H X H)^-1 H^H,    e_k = 1 - x_k F_kk.

Then e_k is user k's mean squared error, and its gain is c_k = F_kk / e_k. Its receiver picks up
user j with the amplitude F_kj / e_k, which is called a *leak*.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.links.engine.uplink.problem import Uplink

_CAUTION = 8.0
"""The rounding errors are overrated by this factor, which leaves the checker room for its own."""


class Receivers(NamedTuple):
    """The array at some SNRs."""

    snr: Array  # [user] x
    whitened: Array  # [user, user] F
    mse: Array  # [user] e


class Tangents(NamedTuple):
    """Each gain is at most base + slope @ (1 / (x + s)), wherever x + s is positive."""

    base: Array  # [user]
    slope: Array  # [user, other user] never negative
    shift: Array  # [user] s


def receivers_at(gram: Array, snr: Array) -> Receivers:
    """Return the array at these SNRs [user]. Negative ones come last, so no divisor is negative."""
    users = len(gram)
    receivers = Receivers(np.zeros(users), gram.copy(), np.ones(users))
    for j in range(users):
        if snr[j] > 0:
            add_power(receivers, j, snr[j])
    for j in range(users):
        if snr[j] < 0:
            add_power(receivers, j, snr[j])
    return receivers


def add_power(receivers: Receivers, j: int, amount: float) -> None:
    """Raise user j's SNR in place. Unlike 1 - x F, these updates of e do not cancel."""
    snr, whitened, mse = receivers
    shrink = 1 / (1 + amount * whitened[j, j].real)
    if not shrink > 0:  # the noise is used up
        shrink = np.nan
    subtract_outer(whitened, j, amount * shrink)
    for k in range(len(snr)):
        own = whitened[j, k]
        if k != j:
            mse[k] += snr[k] * amount * shrink * (own.real**2 + own.imag**2)
        whitened[j, k] = own * shrink
        whitened[k, j] = own.conjugate() * shrink
    mse[j] *= shrink
    snr[j] += amount


def subtract_outer(matrix: Array, j: int, factor: float) -> None:
    """Subtract a multiple of column j times row j from all other rows. numba gets this as loops."""
    column = factor * matrix[:, j]
    column[j] = 0.0
    matrix -= column[:, None] * matrix[j]


def gains_of(uplink: Uplink, receivers: Receivers) -> Array:
    """Return the gains [user]."""
    gains = uplink.boost / receivers.mse
    for k in range(len(gains)):
        gains[k] *= receivers.whitened[k, k].real
    return gains


def leaks_of(receivers: Receivers) -> Array:
    """Return the leaks [user, other user], with zeros on the diagonal."""
    leaks = scaled(receivers.whitened, 1 / receivers.mse, np.ones(len(receivers.mse)))
    for k in range(len(leaks)):
        leaks[k, k] = 0.0
    return leaks


def squared(amplitudes: Array) -> Array:
    """Return the squared sizes of complex numbers."""
    return amplitudes.real**2 + amplitudes.imag**2


def scaled(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return a matrix with a factor on each row and on each column. numba gets this as loops."""
    return rows[:, None] * matrix * columns


def tangents_at(uplink: Uplink, snr: Array, shift: Array) -> Tangents:
    """Return the tangents of Lemma 21 that touch at these SNRs [user], for valid shifts [user].

    Any filters give true tangents, so only the rounding from there on has to be allowed for.
    """
    users = len(shift)
    receivers = receivers_at(uplink.gram, snr)
    filters = scaled(receivers.whitened, -1 / receivers.mse, receivers.snr)
    for k in range(users):
        filters[k, k] = 1.0  # a filter is its user's channel, less some of the others'
    tangents = Tangents(np.empty(users), np.zeros((users, users)), shift)
    _write_tangents(receivers, filters, np.dot(filters, uplink.gram), uplink.boost, tangents)
    return tangents


def _write_tangents(
    receivers: Receivers, filters: Array, heard: Array, boost: Array, tangents: Tangents
) -> None:
    """`heard` [user, other user] is the amplitude of each user in each of the `filters`."""
    users = len(boost)
    for k in range(users):
        length = 0.0
        for j in range(users):
            length += _size(filters[k, j])
        error = _CAUTION * (users + 4) * EPS * length  # of each amplitude
        base = 2 * error * length
        # The checker's filters differ from these, the more so the more the filter has to cancel.
        leeway = 1 + 2 * base * receivers.mse[k] / receivers.whitened[k, k].real
        for j in range(users):
            part, amplitude, shift = filters[k, j], heard[k, j], tangents.shift[j]
            base += amplitude.real * part.real + amplitude.imag * part.imag
            if j != k:
                size = _size(amplitude)
                base += abs(shift) * (2 * size + error) * error - shift * size * size
                root = _size(part - shift * amplitude) + (1 + abs(shift)) * error
                tangents.slope[k, j] = boost[k] * root * root * leeway
        tangents.base[k] = boost[k] * base


def _size(number: complex) -> float:
    """Return the absolute value, without the slow guard against overflow."""
    return math.sqrt(number.real**2 + number.imag**2)


def height(tangents: Tangents, snr: Array) -> Array:
    """Return the tangents' values [user] at some SNRs [user]."""
    return tangents.base + np.dot(tangents.slope, 1 / (snr + tangents.shift))
