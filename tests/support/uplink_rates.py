"""An uplink's rates from the textbook formula, and its optimum on a grid."""

import itertools

import numpy as np


def rates_at(H, powers, noise=1):
    """In bits, as [..., user] for powers [..., user]."""
    powers = np.asarray(powers, dtype=float)
    rates = []
    for k, h in enumerate(H):
        others = powers * (np.arange(len(H)) != k)
        R = noise * np.eye(len(h)) + np.einsum("...j,ja,jb->...ab", others, H.conj(), H)
        rates.append(np.log2(1 + powers[..., k] * (h @ np.linalg.inv(R) @ h.conj()).real))
    return np.stack(rates, -1)


def grid(limits, steps=21):
    """All powers [point, user] on a grid from zero to each user's limit."""
    return np.array(list(itertools.product(*(np.linspace(0, most, steps) for most in limits))))


def best_sum_rate(H, limits):
    return rates_at(H, grid(limits)).sum(1).max()
