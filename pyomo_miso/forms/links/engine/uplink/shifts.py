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
"""In its turn, a user sets its least SNR plus its shift to this part of the largest valid sum."""
_SPARE = 1e-7
"""Shifts count as valid only if they still are when they are larger by this part."""
_PADDING = 16 * EPS
"""Times about the users squared, this is eight times what the checker allows for rounding."""


def first_shift(gram: Array) -> float:
    """Return a shift that is valid for all users at once."""
    return _TAKEN / float(np.linalg.eigvalsh(gram)[-1])


def improve_shifts(gram: Array, lower: Array, shift: Array) -> None:
    """Give each user two turns to take from the noise that is left, or to give some back.

    Args:
        gram: That of the uplink.
        lower: [user] its least SNR, whose sum with its shift stays positive.
        shift: [user] valid shifts, which are overwritten if the new ones are valid too.
    """
    users = len(shift)
    padded = gram.copy()  # shifts that are valid for this are so for `gram`, whatever rounds
    for k in range(users):
        padded[k, k] += _PADDING * (users + 4) ** 2
    rest = receivers_at(padded, -shift)  # the noise that is left, as users of negative power
    for _ in range(2):
        for j in range(users):
            held = lower[j] - rest.snr[j]
            add_power(rest, j, held - _TAKEN * (held + _room(rest, j)))
    checked = receivers_at(padded, rest.snr - _SPARE * np.abs(rest.snr))
    for j in range(users):
        if not (checked.mse[j] > 0 and lower[j] > rest.snr[j]):
            return
    for j in range(users):
        shift[j] = -rest.snr[j]


def _room(rest: Receivers, j: int) -> float:
    """Return by how much user j's shift can rise before some user's noise is used up."""
    snr, whitened, mse = rest
    most = 0.0
    for k in range(len(snr)):
        if k != j and snr[k] > 0:
            own = whitened[j, k]
            most = max(most, snr[k] * (own.real**2 + own.imag**2) / mse[k])
    return 1 / (whitened[j, j].real + most)
