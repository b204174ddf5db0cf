"""Choose the shifts: SNRs that the users borrow from the noise.

Shifts s are *valid* if, for each user k, the noise I - sum_{j != k} s_j h_j^H h_j that is left is
semidefinite. Each gain is then concave in the *shares* 1 / (x + s), as Lemma 21 shows. The larger a
user's shift is, the straighter its share is in x, and the tighter the bound. A user that surely
sends can take a negative shift, which leaves more noise for the others to borrow.

Validity does not depend on the box, so a node starts from its parent's shifts.
"""

import numpy as np

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.links.engine.uplink.gains import Receivers, add_power, receivers_at

_TAKEN = 0.9
"""In its turn, a user takes this part of the most that it could have of x + s at its least x."""
_FIRST_TAKEN = 0.3, 0.5, 0.6, 0.7, 0.8
_SPARE = 1e-7
"""Shifts count as valid only if they still are when they are larger by this part."""


def first_shifts(gram: Array, lower: Array) -> Array:
    """Return valid shifts [user] for the root. Modest turns at first share the noise evenly."""
    shift = np.full(len(lower), 0.5 / len(lower))
    for taken in _FIRST_TAKEN:
        improve_shifts(gram, lower, shift, taken)
    return shift


def improve_shifts(gram: Array, lower: Array, shift: Array, taken: float = _TAKEN) -> None:
    """Give each user two turns to take from the noise that is left, or to give some back.

    Args:
        gram: That of the uplink.
        lower: [user] its least SNR, whose sum with its shift stays positive.
        shift: [user] valid shifts, which are overwritten if the new ones are valid too.
        taken: In place of _TAKEN. A smaller part shares the noise more evenly.
    """
    users = len(shift)
    padded = gram.copy()  # shifts that are valid for this are so for `gram`, whatever rounds
    for k in range(users):
        padded[k, k] += 16 * (users + 4) ** 2 * EPS
    lenders = receivers_at(padded, -shift)
    for _ in range(2):
        for j in range(users):
            held = lower[j] - lenders.snr[j]
            add_power(lenders, j, held - taken * (held + _room(lenders, j)))
    checked = receivers_at(padded, lenders.snr - _SPARE * np.abs(lenders.snr))
    for j in range(users):
        if not (checked.error[j] > 0 and lower[j] > lenders.snr[j]):
            return
    for j in range(users):
        shift[j] = -lenders.snr[j]


def _room(lenders: Receivers, j: int) -> float:
    """Return by how much user j's shift can rise before some user's noise is used up."""
    snr, whitened, error = lenders
    most = 0.0
    for k in range(len(snr)):
        if k != j and snr[k] > 0:
            own = whitened[j, k]
            most = max(most, snr[k] * (own.real**2 + own.imag**2) / error[k])
    return 1 / (whitened[j, j].real + most)
