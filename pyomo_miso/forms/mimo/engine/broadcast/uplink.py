"""Find the numbers at which the uplink bound of Lemma 33 is least.

The search descends on the bound of `smooth_uplink.py`, in stages that are less and less soft.
"""

from functools import partial

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, matrix_power
from pyomo_miso.base.descent import descend
from pyomo_miso.certificate.misocheck.mimo.uplink import mmse_filters, own_blocks
from pyomo_miso.forms.mimo.engine.broadcast.smooth_uplink import SmoothBound, between
from pyomo_miso.forms.mimo.engine.problem import Problem

_STAGES = ((0.05, 60), (0.02, 200), (0.005, 400))
"""The softness of each stage's maxima, and its most steps."""
_TOLERANCE = 1e-7
_HOPE = 2
"""The stages to come are expected to gain at most so many times what the last one has."""
_OFF = 0.05
"""The first tangents touch as if each mode were off for about this part of the time."""
_SLOW = 4.0
"""The last unknown is this times the logarithm of the factor, as the bound is steep in that."""


def search_uplink(
    problem: Problem, y: Array, roots: Array, capacity: float
) -> tuple[Array, Array] | None:
    """Return multipliers and matrices, or None if they have no hope of beating the capacity.

    `y` and `roots` are what `search_capacity` has returned.
    """
    bound = SmoothBound(problem, y)
    unknowns = Unknowns(bound, roots)
    z, last = unknowns.start, np.inf
    for softness, steps in _STAGES:
        z = descend(partial(unknowns.loss, softness=softness), z, steps, _TOLERANCE)
        value = bound.at(*unknowns.unpacked(z), softness).hard
        if not value - capacity < _HOPE * (last - value):
            return None
        last = value
    return bound.proof(*unknowns.unpacked(z), softness)


class Unknowns:
    """The bound's matrices and factor as one complex vector z, with entries of about the size 1."""

    def __init__(self, bound: SmoothBound, roots: Array) -> None:
        matrices = _first_matrices(bound, roots)
        self._bound, self._shape = bound, matrices.shape
        self._units = np.linalg.norm(matrices, axis=(2, 3), keepdims=True)
        self._units /= np.sqrt(bound.sizes / bound.weights.max())
        self.start = np.append(matrices / self._units, 0.0)

    def unpacked(self, z: Array) -> tuple[Array, float]:
        return self._units * z[:-1].reshape(self._shape), np.exp(z[-1].real / _SLOW)

    def loss(self, z: Array, softness: float) -> tuple[float, Array]:
        """Return the soft bound and its gradient by z."""
        matrices, factor = self.unpacked(z)
        try:
            _, soft, by_matrices, by_factor = self._bound.at(matrices, factor, softness)
        except np.linalg.LinAlgError:
            return np.inf, z
        return soft, np.append(self._units * by_matrices, by_factor * factor / _SLOW)


def _first_matrices(bound: SmoothBound, roots: Array) -> Array:
    """Return matrices near the capacity's covariances X, which have these square roots.

    Each W whitens its user's own channel. Each Theta is a multiple of the identity, and about the
    slope w (X^-1 + C)^-1 of the weighted rate by the gain C.
    """
    unit = np.eye(roots.shape[1])
    whiteners = matrix_power(bound.own_grams + unit / bound.sizes, -0.5)
    whiteners /= np.sqrt(np.linalg.eigvalsh(between(whiteners, bound.gram))[-1])
    lifted = roots @ adjoint(roots) + _OFF * bound.sizes * unit
    inverses = whiteners @ np.linalg.solve(lifted, whiteners)  # of the whitened X
    gram = between(whiteners, bound.gram)
    gains = own_blocks(mmse_filters(gram, np.linalg.inv(inverses))[0] @ gram, len(roots))
    prices = bound.sizes / np.linalg.eigvalsh(inverses + gains).mean(1)[:, None, None]
    touching = matrix_power(inverses + _OFF * unit, -0.5)
    return np.array([whiteners, touching, np.sqrt(prices) * unit])
