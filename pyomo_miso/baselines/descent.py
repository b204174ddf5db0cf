"""A small L-BFGS. Unlike SciPy's, it steps back from an infinite value, and lives with kinks."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import EPS, Array

Function = Callable[[Array], tuple[float, Array]]
"""It gives a value and its gradient. For complex unknowns, a step s adds Re(gradient^H s)."""

_MEMORY = 20
_TRIALS = 20
_VANISHED = 1e-6
"""In the test for the end, a value counts as at least this part of the first one."""
_FIRST_STEP = 0.1
"""The length of the first trial, as a part of the start's."""


def descend(function: Function, x: Array, steps: int, tolerance: float) -> tuple[Array, float]:
    """Return a lower point than x, and its value.

    It ends early if the time is over, or if a step promises less than `tolerance` of the value.
    """
    value, gradient = function(x)
    if not (np.isfinite(value) and gradient.any()):
        return x, value
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    scale = _FIRST_STEP * float(np.linalg.norm(x) / np.linalg.norm(gradient))
    least_size = _VANISHED * abs(value)
    for _ in range(steps):
        direction = _direction(gradient, history, scale)
        slope = _dot(gradient, direction)
        if not -slope > tolerance * max(abs(value), least_size):
            break
        found = _along(function, x, value, direction, slope)
        if found is None or np.linalg.norm(found[0]) <= 64 * EPS * np.linalg.norm(x):
            break
        step, value, new_gradient = found
        x, gradient, change = x + step, new_gradient, new_gradient - gradient
        if (bend := _dot(step, change)) > 0:
            history.append((step, change, bend))
            scale = bend / _dot(change, change)
    return x, value


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def _direction(gradient: Array, history: deque[tuple[Array, Array, float]], scale: float) -> Array:
    direction, shares = -gradient, []
    for step, change, bend in reversed(history):
        shares.append(_dot(step, direction) / bend)
        direction -= shares[-1] * change
    direction *= scale
    for step, change, bend in history:
        direction += (shares.pop() - _dot(change, direction) / bend) * step
    return direction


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
        is_level = abs(trial - value) <= 64 * EPS * abs(value)
        if new_slope <= -slope if is_level else trial <= value + 1e-4 * length * slope:
            short, found = length, (length * direction, trial, gradient)
            if new_slope >= 0.9 * slope:
                break
        else:
            long = length
        length = min(4 * length, short + (long - short) / 3)
    return found
