"""Lemmas 26 to 28: ceilings on a user's *bracket*, which is the most of

    w (ln det(I + R + S) - ln det(I + R)) - tr(M S) + tr(L R)

over the interference R in a box, and over the signals S of rank at most `streams`.
"""

from typing import NamedTuple

import numpy as np

from ..rounding import EPS, MARGIN, TINY, Array, add_up, sum_error, sum_up
from .problem import adjoint

_LEAST_PRICE = np.sqrt(TINY)


class Prices(NamedTuple):
    """The first axes of each array are [leaf, user]."""

    weight: Array  # w, which is positive
    level: Array  # [..., receive, receive] L
    signal: Array  # [..., receive, receive] any Hermitian matrix near M
    spectrum: Array  # [..., receive] the eigenvalues of M / w, which are positive and rise
    distance: Array  # a bound on the norm of M - `signal`

    @classmethod
    def of(cls, weight: Array, level: Array, signal: Array) -> "Prices":
        """Take for M the matrix `signal` with its eigenvalues raised, at least past rounding."""
        error = 16 * signal.shape[-1] * EPS * norms(signal)
        spectrum = np.linalg.eigvalsh(signal)
        raised = np.maximum(spectrum + error[..., None], _LEAST_PRICE * weight[..., None])
        distance = (raised - spectrum)[..., 0] * (1 + MARGIN) + 3 * error
        return cls(weight, level, signal, raised / weight[..., None], distance)


def norms(matrices: Array) -> Array:
    """Return the Frobenius norms, raised so that none has underflowed."""
    return np.asarray(np.linalg.norm(matrices, axis=(-2, -1)) + TINY)


def by_pairing(prices: Prices, streams: Array, low: Array, high: Array) -> Array:
    """Lemma 27. The ends of the eigenvalues' ranges are [leaf, user, receive], largest first."""
    receive = low.shape[-1]
    ends = np.stack([low, high])[..., ::-1]
    has_stream = np.arange(receive) < streams[:, None]
    earned = prices.weight[..., None] * _surplus(prices.spectrum * (1 + ends)) * has_stream
    terms = (np.linalg.eigvalsh(prices.level) * ends + earned).max(0)
    sizes = receive * prices.weight + earned[0].sum(-1) + norms(prices.level) * high.sum(-1)
    return np.asarray(sum_up(terms) + sum_error(16 * receive) * sizes)


def by_cell(
    prices: Prices, streams: Array, low: Array, high: Array, poles: Array, slopes: Array
) -> Array:
    """Lemma 28, for two antennas. The box is [leaf, user, 4], and `slopes` [leaf, user, corner]."""
    a_low, b_low, *first = np.moveaxis(low, -1, 0)
    a_high, b_high, *last = np.moveaxis(high, -1, 0)
    a = np.stack([a_low, a_high, a_high, a_low, np.maximum(a_low, b_high)])  # [corner, leaf, user]
    b = np.stack([b_low, b_low, b_high, np.minimum(b_high, a_low), b_high])
    slope = np.moveaxis(slopes, -1, 0)
    direction = _bloch(prices.signal, poles)
    length = np.linalg.norm(direction, axis=0)
    direction = np.where(length > TINY, direction / np.maximum(length, TINY), [[[0]], [[0]], [[1]]])

    # With x = direction . n, the trace of M (I + R) / w is p + q + swing (1 + x).
    small, large = np.moveaxis(prices.spectrum, -1, 0)
    p, q, swing = small * (1 + a), large * (1 + b), (large - small) * (a - b) / 2
    least_x = np.maximum(-_support(-direction, first, last) - MARGIN, -1.0)
    most_x = np.minimum(_support(direction, first, last) + MARGIN, 1.0)
    bottom, top = (_smaller_eigenvalue(p, q, swing * (1 + x)) for x in (most_x, least_x))
    offset = _offset(bottom, top, p * q, slope, streams)

    level = _bloch(prices.level, poles)
    tilted = (a - b) * level[:, None] + prices.weight * slope * swing * direction[:, None]
    sizes = prices.weight * (2 + slope * (p + q + 2 * swing)) + norms(prices.level) * (a + b)
    terms = [
        np.trace(prices.level, axis1=-2, axis2=-1).real * (a + b) / 2,
        _support(tilted, first, last),
        prices.weight * (offset + slope * (p + q + swing)),
        MARGIN * sizes,
    ]
    return np.asarray(add_up(terms).max(0))


def _surplus(price: Array) -> Array:
    """Return the most of ln(1 + x) - price x over x >= 0."""
    price = np.minimum(price, 1.0)
    return np.asarray(price - 1 - np.log(price))


def _smaller_eigenvalue(p: Array, q: Array, excess: Array) -> Array:
    """Return the smaller of two numbers with the product p q and the sum p + q + excess."""
    distance = np.sqrt((p - q) ** 2 + excess * (2 * (p + q) + excess))
    return np.asarray(2 * p * q / (p + q + excess + distance))


def _offset(bottom: Array, top: Array, product: Array, slope: Array, streams: Array) -> Array:
    """Return the most of the surpluses less slope * trace, for a smaller eigenvalue in a range."""
    root = np.sqrt(np.maximum(1 - 4 * (1 - slope) * slope * product, 0.0))
    smaller = np.stack([bottom, top, np.clip(2 * slope * product / (1 + root), bottom, top)])
    larger = product / smaller
    earned = _surplus(smaller) * (streams >= 1) + _surplus(larger) * (streams >= 2)
    return np.asarray((earned - slope * (smaller + larger)).max(0))


def _bloch(matrices: Array, poles: Array) -> Array:
    """Return [3, leaf, user] the Bloch vectors of Hermitian matrices, in the bases of the poles."""
    cosine, sine = np.cos(poles[:, 0] / 2), np.sin(poles[:, 0] / 2) * np.exp(1j * poles[:, 1])
    bases = np.moveaxis(np.array([[cosine, -sine.conj()], [sine, cosine]]), -1, 0)
    turned = adjoint(bases) @ matrices @ bases
    z = (turned[..., 0, 0] - turned[..., 1, 1]).real / 2
    return np.stack([turned[..., 1, 0].real, turned[..., 1, 0].imag, z])


def _support(vectors: Array, first: list[Array], last: list[Array]) -> Array:
    """Return the most of vector . n, for unit n with a polar angle and an azimuth in ranges."""
    x, y, z = vectors
    return _on_arc(z, _on_arc(x, y, first[1], last[1]), first[0], last[0])


def _on_arc(x: Array, y: Array, first: Array, last: Array) -> Array:
    """Return the most of x cos(angle) + y sin(angle), for angles from `first` to `last`."""
    from_middle = abs((np.arctan2(y, x) - (first + last) / 2 + np.pi) % (2 * np.pi) - np.pi)
    return np.asarray(np.hypot(x, y) * np.cos(np.maximum(from_middle - (last - first) / 2, 0.0)))
