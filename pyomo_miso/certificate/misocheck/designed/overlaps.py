"""Lemma 14: a user's SINR puts a floor under the inner product of its amplitudes with any row.

Let a be the least that the row's own entry has along the phase of the user's own amplitude, and b
the norm of its other entries. If the SINR is at least n, and a^2 n >= b^2 with a >= 0, then the
real part of the inner product is at least the *overlap* sqrt(a^2 n - b^2).
"""

import numpy as np

from ..rounding import MARGIN, Array, sum_error
from .problem import Problem


def from_farthest(points: Array, first: Array, last: Array) -> Array:
    """Return some points over the farthest phase of their arcs, so that this phase becomes 1.

    An arc runs from the phase `first` to the phase `last`, which are between 0 and 1 turn. Its
    farthest place is the one opposite the point, if it holds that, and otherwise one of its ends.
    """
    opposite = (np.angle(points) / (2 * np.pi) + 0.5) % 1
    holds_opposite = (first < opposite) & (opposite < last)
    from_first, from_last = (abs((end - opposite) % 1 - 0.5) for end in (first, last))
    end = np.where(from_first > from_last, first, last)
    return np.where(holds_opposite, -abs(points), points * np.exp(-2j * np.pi * end))


def overlaps(problem: Problem, weights: Array, first: Array, last: Array, needed: Array) -> Array:
    """Return lower bounds on the overlaps [leaf, knot, user], or -inf where the lemma fails.

    Args:
        problem: The problem.
        weights: [leaf, user, stream] The rows.
        first: [leaf, user] Where the arc of the user's own amplitude starts, in turns.
        last: [leaf, user] Where it ends.
        needed: [leaf, knot, user] The SINRs n.
    """
    own = weights[:, problem.wants]
    a = (from_farthest(own, first, last).real - MARGIN * abs(own))[:, None]
    b_squared = (abs(weights) ** 2 * ~problem.wants).sum(2)[:, None]
    square = a**2 * needed * (1 - MARGIN) - b_squared * (1 + sum_error(weights.shape[2]))
    holds = (square >= 0) & (a >= 0)
    return np.where(holds, np.sqrt(np.maximum(square, 0.0)) * (1 - MARGIN), -np.inf)
