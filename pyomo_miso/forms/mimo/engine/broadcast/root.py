"""Find the numbers at which the uplink bound of Lemma 33 is least.

The search descends on a smooth copy of the bound, which reads the brackets on a grid and takes soft
maxima. Its unknowns are the three matrices of each user, and a factor on the limits' multipliers.

In this file `by_a` is the gradient by a. Each step of the bound returns its results, and a function
`back` that turns the gradients by those into the gradients by its arguments.
"""

from collections.abc import Callable

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, matrix_power
from pyomo_miso.baselines.descent import descend
from pyomo_miso.certificate.misocheck.mimo.capacity import dual_uplink, shared_costs
from pyomo_miso.certificate.misocheck.mimo.uplink import (
    block_product,
    joined,
    mmse_filters,
    own_blocks,
)
from pyomo_miso.forms.mimo.engine.broadcast.prices import as_checked
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT, Problem

_STAGES = ((0.05, 60), (0.02, 200), (0.005, 400))
"""The softness of each stage's maxima, and its most steps."""
_GRID = 64
_TOLERANCE = 1e-7
_OFF = 0.05
"""The first tangents touch as if each mode were off for about this part of the time."""
_SLOW = 4.0
"""The logarithm of the limits' factor is an unknown over this, as the bound is steep in it."""


def best_root(
    problem: Problem, y: Array, roots: Array, capacity: float
) -> tuple[Array, Array] | None:
    """Return multipliers and matrices, or None if they have no hope of beating the capacity.

    `y` and `roots` are the capacity's own.
    """
    bound = SmoothBound(problem, y, roots)
    z, last = bound.start, np.inf
    for bound.softness, steps in _STAGES:
        z, _ = descend(bound, z, steps, _TOLERANCE)
        value = bound.evaluate(z)[0]
        if not value - capacity < 2 * (last - value):
            return None
        last = value
    return bound.proof(z)


class SmoothBound:
    """The bound as a function of a complex vector z, whose entries are of about the size 1."""

    def __init__(self, problem: Problem, y: Array, roots: Array) -> None:
        self.y = y
        self.limits, self.part = _scalable(problem, y)
        self.budget = self.limits @ problem.constant
        self.constant, weights, channels, _ = dual_uplink(as_checked(problem), y)
        self.gram = np.vstack(list(channels)) @ adjoint(np.vstack(list(channels)))
        self.weights = weights[:, None, None]
        self.sizes = self.weights + 1e-3 * weights.max()
        self.softness = 1.0

        # [user, mode, grid] The costs of the powers, about evenly spaced in a lone user's rate
        own = channels @ adjoint(channels)
        rate = np.log(2 + self.weights * np.linalg.eigvalsh(own)[:, -1:, None])
        is_on = np.arange(problem.receive)[:, None] < problem.streams[:, None, None]
        steps = np.expm1(rate * np.linspace(0, 1, _GRID)) / np.expm1(rate)
        self.grid = is_on * self.weights * steps

        matrices = self._first_matrices(own, roots)
        self.units = np.linalg.norm(matrices, axis=(2, 3), keepdims=True)
        self.units /= np.sqrt(self.sizes / weights.max())
        self.start = np.append(matrices / self.units, 0.0)

    def _first_matrices(self, own: Array, roots: Array) -> Array:
        """Return whiteners of the users' own channels, and tangents near the capacity's roots."""
        unit = np.eye(roots.shape[1])
        whiteners = matrix_power(own + unit / self.sizes, -0.5)
        whiteners /= np.sqrt(np.linalg.eigvalsh(_between(whiteners, self.gram))[-1])
        lifted = roots @ adjoint(roots) + _OFF * self.sizes * unit
        inverses = whiteners @ np.linalg.solve(lifted, whiteners)
        gram = _between(whiteners, self.gram)
        gains = own_blocks(mmse_filters(gram, np.linalg.inv(inverses))[0] @ gram, len(own))
        prices = self.sizes / np.linalg.eigvalsh(inverses + gains).mean(1)[:, None, None]
        touching = matrix_power(inverses + _OFF * unit, -0.5)
        return np.array([whiteners, touching, np.sqrt(prices) * unit])

    def proof(self, z: Array) -> tuple[Array, Array]:
        """Return the multipliers and the matrices for which z stands."""
        matrices, factor, price = self._unpacked(z)
        matrices[0] *= np.sqrt(self._whitened(matrices[0])[1] * price)
        return self.y + (factor - 1) * self.limits, matrices

    def _unpacked(self, z: Array) -> tuple[Array, float, float]:
        """Return the matrices, the limits' factor, and the factor that it puts on the cost."""
        factor = np.exp(z[-1].real / _SLOW)
        matrices = self.units * z[:-1].reshape(*self.units.shape[:2], self.grid.shape[1], -1)
        return matrices, factor, 1 + self.part * (factor - 1)

    def __call__(self, z: Array) -> tuple[float, Array]:
        try:
            return self.evaluate(z)[1:]
        except np.linalg.LinAlgError:
            return np.inf, z

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        """Return the bound with hard maxima, and the smooth one with its gradient."""
        (whiteners, roots, price_roots), factor, price = self._unpacked(z)
        gram, scale, back_to_whiteners = self._whitened(whiteners)
        gain_price = price_roots @ adjoint(price_roots)
        base, share_price, back = _tangents(gram, roots, gain_price)
        cost = scale * price * whiteners @ adjoint(whiteners)
        priced = np.array([gain_price, share_price, cost, -base, -own_blocks(gram, len(roots))])
        spectra, vectors = np.linalg.eigh(priced)
        hard, soft, by_spectra = self._brackets(spectra)
        rest = self.constant + (factor - 1) * self.budget + np.vdot(gain_price, base).real

        by_gain_price, by_share_price, by_cost, by_least, by_most = _matrices(vectors, by_spectra)
        by_gram, by_roots, through_shares = back(gain_price - by_least, by_share_price)
        by_price_roots = 2 * (by_gain_price + base + through_shares) @ price_roots
        by_log_cost = np.vdot(by_cost, cost).real
        by_whiteners = back_to_whiteners(by_gram - _diagonal(by_most), by_log_cost)
        by_whiteners += 2 * scale * price * by_cost @ whiteners
        by_matrices = self.units * np.array([by_whiteners, by_roots, by_price_roots])
        by_factor = self.budget + by_log_cost * self.part / price
        return rest + hard, rest + soft, np.append(by_matrices, by_factor * factor / _SLOW)

    def _whitened(self, whiteners: Array) -> tuple[Array, float, Callable[[Array, float], Array]]:
        """Return the whitened Gram matrix times a scale that makes the shift 1 valid, and that."""
        gram = _between(whiteners, self.gram)
        values, vectors = np.linalg.eigh(gram)
        parts = np.maximum(values / values[-1], 0.0) ** (1 / self.softness - 1)
        scale = (parts @ values / values[-1]) ** -self.softness / values[-1]

        def back(by_gram: Array, by_log_scale: float) -> Array:
            by_log_scale += scale * np.vdot(by_gram, gram).real
            through_scale = _matrices(vectors, -2 * by_log_scale * parts / (parts @ values))
            twice = scale * (by_gram + adjoint(by_gram)) + through_scale
            return _own_products(
                twice, adjoint(block_product(whiteners, self.gram)), len(whiteners)
            )

        return scale * gram, scale, back

    def _brackets(self, spectra: Array) -> tuple[float, float, Array]:
        """Return the sums of the brackets' hard and soft maxima, and the slopes of the latter.

        The last two spectra are the negatives of the least and the most gains, so all five rise.
        """
        gain_price, share_price, cost, least, most = spectra[..., None]
        x = self.grid / cost
        best_gain = self.weights / np.maximum(gain_price, 1e-50) - 1 / (x + 1e-100)
        gain, share = np.clip(best_gain, -least, -most), 1 / (1 + x)
        values = self.weights * np.log1p(x * gain) - gain_price * gain + share_price * share
        values -= self.grid
        highest = values.max(2, keepdims=True)
        chances = np.exp((values - highest) / (self.softness * self.sizes))
        total = chances.sum(2, keepdims=True)
        soft = highest + self.softness * self.sizes * np.log(total)

        marginal = self.weights / (1 + x * gain)
        loss = gain_price - marginal * x
        by_cost = (share_price * share**2 - marginal * gain) * x / cost
        slopes = np.array([-gain, share, by_cost, np.maximum(loss, 0.0), np.minimum(loss, 0.0)])
        return highest.sum(), soft.sum(), (slopes * (chances / total)).sum(3)


def _scalable(problem: Problem, y: Array) -> tuple[Array, float]:
    """Return the multipliers of the constraints without rates, and their part of the cost.

    Both are zero if a factor on those would do more to the cost than scale it.
    """
    limits = y * ~problem.rates.any(1)
    limits[:FIRST_CONSTRAINT] = 0.0
    of_limits, of_all = np.column_stack(shared_costs(as_checked(problem), np.array([limits, y])))
    part = of_limits @ of_all / (of_all @ of_all)
    return (limits, part) if np.allclose(of_limits, part * of_all, 1e-6, 0) else (0 * y, 0.0)


def _tangents(
    gram: Array, roots: Array, gain_price: Array
) -> tuple[Array, Array, Callable[[Array, Array], tuple[Array, Array, Array]]]:
    """Return the bases of the tangents at the shift 1, and the prices of the shares."""
    users, receive, _ = roots.shape
    covariances = roots @ adjoint(roots)
    filters, inverse = mmse_filters(gram, covariances)
    is_other = 1 - np.eye(users).repeat(receive, 0).repeat(receive, 1)
    heard = filters @ gram
    slopes = is_other * (filters - heard)
    kept = slopes + np.eye(len(gram))

    def back(by_base: Array, by_share_price: Array) -> tuple[Array, Array, Array]:
        shared = adjoint(block_product(by_share_price, adjoint(slopes)))
        by_slopes = is_other * (
            2 * block_product(gain_price, shared) + block_product(by_base, heard)
        )
        by_heard = block_product(by_base, kept) - by_slopes
        by_filters = by_slopes + by_heard @ gram
        by_filters -= _diagonal(_own_products(by_filters, filters, users))
        by_system = -inverse @ adjoint(by_filters) @ filters  # the system is I + X gram
        by_covariances = _own_products(by_system, gram, users)
        by_gram = adjoint(filters) @ by_heard + block_product(covariances, by_system)
        by_roots = (by_covariances + adjoint(by_covariances)) @ roots
        return by_gram, by_roots, _own_products(shared, slopes, users)

    share_price = _own_products(adjoint(slopes), adjoint(block_product(gain_price, slopes)), users)
    return _own_products(heard, kept, users), share_price, back


def _between(diagonal: Array, gram: Array) -> Array:
    return block_product(diagonal, adjoint(block_product(diagonal, gram)))


def _diagonal(own: Array) -> Array:
    return joined(np.eye(len(own))[..., None, None] * own)


def _own_products(left: Array, right: Array, users: int) -> Array:
    """Return the own blocks of left right^H."""
    return left.reshape(users, -1, len(left)) @ adjoint(right.reshape(users, -1, len(left)))


def _matrices(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ adjoint(vectors)
