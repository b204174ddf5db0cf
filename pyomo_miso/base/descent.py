"""A small L-BFGS. Unlike SciPy's, it steps back from an infinite value, and lives with kinks."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import EPS, Array

Function = Callable[[Array], tuple[float, Array]]
"""It gives a value and its gradient. For complex unknowns, a step s adds Re(gradient^H s)."""

_MEMORY = 20
_TRIALS = 20
_ROUNDING = 64 * EPS
_VANISHED = 1e-6
"""In the test for the end, a value counts as at least this part of the first one."""
_FIRST_STEP = 0.1
"""The length of the first trial, as a part of the start's."""


class Memory:
    """The latest steps and the changes of the gradient over them, which model the curvature."""

    def __init__(self, length: int) -> None:
        self._entries: deque[tuple[Array, Array, float]] = deque(maxlen=length)

    def add(self, step: Array, change: Array) -> float:
        """Return the bend along a step, and remember the step if that is positive."""
        if (bend := _dot(step, change)) > 0:
            self._entries.append((step, change, bend))
        return bend

    def solve(self, vector: Array, guess: Callable[[Array], Array]) -> Array:
        """Apply the inverse of the curvature, which is `guess` as corrected by the steps."""
        shares = []
        for step, change, bend in reversed(self._entries):
            shares.append(_dot(step, vector) / bend)
            vector = vector - shares[-1] * change
        vector = guess(vector)
        for step, change, bend in self._entries:
            vector = vector + (shares.pop() - _dot(change, vector) / bend) * step
        return vector


def descend(function: Function, x: Array, steps: int, tolerance: float) -> Array:
    """Return a lower point than x, or x if it finds none.

    It ends early if the time is over, or if a step promises less than `tolerance` of the value.
    """
    value, gradient = function(x)
    if not (np.isfinite(value) and gradient.any()):
        return x
    memory = Memory(_MEMORY)
    scale = _FIRST_STEP * float(np.linalg.norm(x) / np.linalg.norm(gradient))
    least_size = _VANISHED * abs(value)
    for _ in range(steps):
        direction = memory.solve(-gradient, partial(np.multiply, scale))
        slope = _dot(gradient, direction)
        if not -slope > tolerance * max(abs(value), least_size):
            break
        found = _along(function, x, value, direction, slope)
        if found is None or np.linalg.norm(found[0]) <= _ROUNDING * np.linalg.norm(x):
            break
        step, value, new_gradient = found
        x, gradient, change = x + step, new_gradient, new_gradient - gradient
        if (bend := memory.add(step, change)) > 0:
            scale = bend / _dot(change, change)
    return x


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def _along(
    function: Function, x: Array, value: float, direction: Array, slope: float
) -> tuple[Array, float, Array] | None:
    """Return a step that meets Wolfe's weak conditions, with the value and the gradient there.

    Where rounding hides the fall of the value, the slope must show it.
    """
    short, length, long, found = 0.0, 1.0, np.inf, None
    for _ in range(_TRIALS):
        if clock.is_over():
            break
        trial, gradient = function(x + length * direction)
        new_slope = _dot(gradient, direction)
        is_level = abs(trial - value) <= _ROUNDING * abs(value)
        has_fallen = new_slope <= -slope if is_level else trial <= value + 1e-4 * length * slope
        if has_fallen:
            short, found = length, (length * direction, trial, gradient)
            if new_slope >= 0.9 * slope:
                break
        else:
            long = length
        length = min(4 * length, short + (long - short) / 3)
    return found
