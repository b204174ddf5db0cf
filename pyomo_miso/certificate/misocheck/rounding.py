"""How the checker allows for floating-point error.

Every check runs with NumPy's errors raised, so an overflow, a division by zero or a NaN rejects the
certificate. An infinity only ever means that a range has no end, or that a bound is worthless.
Underflow is not raised. It is kept harmless instead: no number that a bound rests on lies strictly
between zero and TINY, so that a product of three of them cannot underflow.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
MARGIN = 1e-13
"""The relative error that is allowed for in a number computed by a few operations."""
TINY = 1e-100
HUGE = 1e100
_SHORT_SUM = 64


def sum_error(count: Array | int) -> Array:
    """Return the error that is allowed for in a sum of so many terms, relative to their sizes."""
    return np.asarray(MARGIN + count * EPS)


def sum_up(terms: Array) -> Array:
    """Return an upper bound on the sums over the last axis. A term may be +inf, but not -inf."""
    return terms.sum(-1) + sum_error(terms.shape[-1]) * abs(terms).sum(-1)


def dot(left: Array, right: Array) -> Array:
    """Return left @ right. A long sum is added in halves, which keeps its error within MARGIN."""
    if len(right) <= _SHORT_SUM:
        return left @ right
    half = len(right) // 2
    return dot(left[..., :half], right[:half]) + dot(left[..., half:], right[half:])


def add_up(terms: Sequence[ArrayLike]) -> Array:
    """Return an upper bound on the sum of a few arrays, entry by entry."""
    arrays = [np.asarray(term, dtype=float) for term in terms]
    return np.asarray(sum(arrays) + sum_error(len(arrays)) * sum(map(abs, arrays)))


def times(factor: ArrayLike, other: ArrayLike) -> Array:
    """Return a product in which zero times the infinite end of a range is zero."""
    product = np.zeros(np.broadcast_shapes(np.shape(factor), np.shape(other)))
    both_nonzero = np.not_equal(factor, 0) & np.not_equal(other, 0)
    return np.multiply(factor, other, out=product, where=both_nonzero)


def raise_tiny(bounds: Array) -> Array:
    """Round positive upper bounds up to at least TINY."""
    return np.where((bounds > 0) & (bounds < TINY), TINY, bounds)


def drop_tiny(numbers: Array) -> Array:
    """Round numbers under TINY in size to zero."""
    return np.where(abs(numbers) < TINY, 0.0, numbers)
