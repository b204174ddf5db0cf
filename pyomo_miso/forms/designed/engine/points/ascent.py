"""L-BFGS for several points at once, which then share the cost of NumPy's calls."""

from collections.abc import Callable

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.design import TINY

Objective = Callable[[Array], tuple[Array, Array]]
"""It gives the values [point] and the gradients at some unknowns [point, unknown] of order 1."""

_MEMORY = 16
_LONGEST_STEP = 1.0


class Ascent:
    """It keeps the curvature that it has learnt, so it can follow an objective that changes."""

    def __init__(self, start: Array) -> None:
        self.x = start
        points, unknowns = start.shape
        self._steps = np.zeros((points, _MEMORY, unknowns))
        self._falls = np.zeros((points, _MEMORY, unknowns))  # of the gradient, over those steps
        self._bends = np.zeros((points, _MEMORY, 1))  # each step times its fall
        # The inverse of the triangle that holds each step times its own and all later falls.
        self._inverse = np.zeros((points, _MEMORY, _MEMORY))
        self._scale = np.full(points, 0.3)
        self._oldest = 0

    def run(self, objective: Objective, steps: int, least_gain: Array | float) -> Array:
        """Take up to so many steps, and return whether [point] the next promises too little."""
        value, gradient = objective(self.x)
        radius = np.full(len(value), _LONGEST_STEP)
        for _ in range(steps):
            step = self._direction(gradient)
            length = np.sqrt(_dot(step, step)) + TINY
            step *= np.minimum(radius / length, 1.0)[:, None]
            promise = _dot(step, gradient)
            is_done = ~(promise > least_gain)
            if is_done.all() or clock.is_over():
                break
            tried = self.x + step
            new_value, new_gradient = objective(tried)
            self._learn(step, gradient - new_gradient)
            gains = new_value >= value + 1e-4 * promise
            radius = np.where(gains, 3 * radius, np.minimum(radius, length) / 3)
            radius = np.minimum(radius, _LONGEST_STEP)
            self.x = np.where(gains[:, None], tried, self.x)
            value = np.where(gains, new_value, value)
            gradient = np.where(gains[:, None], new_gradient, gradient)
        return np.asarray(is_done)

    def _direction(self, gradient: Array) -> Array:
        """The two loops of L-BFGS are two triangular systems."""
        column = gradient[..., None]
        first = self._inverse @ (self._steps @ column)
        rest = self._scale[:, None, None] * (column - self._falls.swapaxes(1, 2) @ first)
        second = self._inverse.swapaxes(1, 2) @ (self._bends * first - self._falls @ rest)
        return np.asarray(rest + self._steps.swapaxes(1, 2) @ second)[..., 0]

    def _learn(self, step: Array, fall: Array) -> None:
        """Replace the oldest step. One along which the objective is not concave is left blank."""
        bend, square = _dot(step, fall), _dot(fall, fall)
        is_concave = bend > 1e-10 * square + TINY
        if not is_concave.all():
            step, fall = (np.where(is_concave[:, None], own, 0.0) for own in (step, fall))
            bend = np.where(is_concave, bend, 1.0)
        self._scale = np.where(is_concave, bend / square, np.minimum(2 * self._scale, 1e6))
        k = self._oldest
        self._oldest = (k + 1) % _MEMORY
        self._steps[:, k], self._falls[:, k], self._bends[:, k, 0] = step, fall, bend
        self._inverse[:, k] = self._inverse[:, :, k] = 0.0
        column = self._inverse @ (self._steps @ fall[..., None])
        self._inverse[:, :, k] = column[..., 0] / -bend[:, None]
        self._inverse[:, k, k] = 1 / bend


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("pn,pn->p", first, second))
