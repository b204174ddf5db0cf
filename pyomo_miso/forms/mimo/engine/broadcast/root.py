"""Find the numbers at which the uplink bound of Lemma 33 is least.

The search descends on a smooth copy of the bound, which reads the brackets on a grid and takes soft
maxima. Its unknowns are the three matrices of each user, and a factor on the limits' multipliers.
In this file, `by_a` is the gradient by a.
"""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, matrix_power
from pyomo_miso.baselines.descent import descend
from pyomo_miso.certificate.misocheck.mimo.capacity import dual_uplink, shared_costs
from pyomo_miso.certificate.misocheck.mimo.uplink import blocks, joined, mmse_filters, own_blocks
from pyomo_miso.forms.mimo.engine.broadcast.prices import as_checked
from pyomo_miso.forms.mimo.engine.problem import Problem

_STAGES = ((0.05, 60), (0.015, 150), (0.004, 250))
"""The softness of each stage's maxima, and its most steps."""
_GRID = 64
_TOLERANCE = 1e-8
_SOFT = 1.0


def best_root(
    problem: Problem, y: Array, roots: Array, capacity: float
) -> tuple[Array, Array] | None:
    """Return multipliers and numbers, or None if they have no hope of beating the capacity.

    `y` and `roots` are the capacity's own.
    """
    smooth = _SmoothBound(problem, y)
    z = smooth.start(roots)
    for smooth.softness, steps in _STAGES:
        z, _ = descend(smooth, z, steps, _TOLERANCE)
    return smooth.proof(z)


class _SmoothBound:
    def __init__(self, problem: Problem, y: Array) -> None:
        checked = as_checked(problem)
        self.y, self.limits = y, y * (problem.budget > 0)
        self.constant, self.weights, channels, _ = dual_uplink(checked, y)
        self.budget = self.limits @ problem.constant
        on_trace, on_terms = shared_costs(checked, np.array([self.limits, y]))
        strengths = (abs(problem.vectors[problem.site[0]]) ** 2).sum(1)
        self.share = min(np.divide(*on_trace * problem.antennas + on_terms @ strengths), 1.0)
        self.gram = np.vstack(list(channels)) @ adjoint(np.vstack(list(channels)))
        self.own = channels @ adjoint(channels)
        self.softness = 1.0
        self.units = np.ones(0)

        # [user, mode, grid] The costs of the powers, evenly spaced in the rate without interference
        weights = self.weights[:, None, None]
        rate = np.log(2 + weights * np.linalg.eigvalsh(self.own)[:, -1:, None])
        is_on = np.arange(problem.receive)[:, None] < problem.streams[:, None, None]
        self.grid = is_on * weights * np.expm1(rate * np.linspace(0, 1, _GRID)) / np.expm1(rate)

    def start(self, roots: Array) -> Array:
        """Return a first z near the capacity's covariances, and choose the units of z."""
        users, receive, _ = roots.shape
        unit, weights = np.eye(receive), (self.weights + 1e-3 * self.weights.max())[:, None, None]
        whiteners = matrix_power(self.own + unit / weights, -0.5)
        whiteners /= np.sqrt(np.linalg.eigvalsh(_between(whiteners, self.gram))[-1])
        roots = np.linalg.solve(
            whiteners, matrix_power(roots @ adjoint(roots) + 0.05 * weights * unit, 0.5)
        )
        gram = _between(whiteners, self.gram)
        filters, _, _ = mmse_filters(gram, roots @ adjoint(roots))
        gains = own_blocks(filters @ gram, users)
        prices = weights * np.linalg.inv(np.linalg.inv(roots @ adjoint(roots)) + gains)
        level = np.einsum("kaa->k", prices).real[:, None, None] / receive
        matrices = np.array([whiteners, roots, np.sqrt(level) * unit])
        self.units = np.linalg.norm(matrices, axis=(2, 3), keepdims=True) / np.sqrt(
            weights / weights.max()
        )
        return np.append(matrices / self.units, 0.0)

    def proof(self, z: Array) -> tuple[Array, Array]:
        """Return the multipliers and the matrices for which z stands."""
        matrices, factor = self._unpacked(z)
        scale, _ = self._scale(_between(matrices[0], self.gram))
        matrices[0] *= np.sqrt(scale * (1 + self.share * (factor - 1)))
        return self.y + (factor - 1) * self.limits, matrices

    def _unpacked(self, z: Array) -> tuple[Array, float]:
        return self.units * z[:-1].reshape(3, *self.own.shape), np.exp(z[-1].real / 4)

    def _scale(self, gram: Array) -> tuple[float, Array]:
        """Return a factor that makes the shift 1 valid, and the gradient of its logarithm."""
        values, vectors = np.linalg.eigh(gram)
        power = _SOFT / self.softness
        parts = np.maximum(values / values[-1], 0.0) ** (power - 1)
        total = parts @ values / values[-1]
        return total ** (-1 / power) / values[-1], _of_spectrum(
            vectors, -parts / total / values[-1]
        )

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the smooth bound and its gradient."""
        (whiteners, roots, price_roots), factor = self._unpacked(z)
        users, receive, _ = roots.shape
        price = 1 + self.share * (factor - 1)
        unscaled = _between(whiteners, self.gram)
        scale, log_scale_by_gram = self._scale(unscaled)
        gram, covariances = scale * unscaled, roots @ adjoint(roots)
        filters, scales, inverse = mmse_filters(gram, covariances)
        is_other = 1 - np.eye(users).repeat(receive, 0).repeat(receive, 1)
        heard = filters @ gram
        slopes = is_other * (filters - heard)
        base = own_blocks(heard, users) + _own_products(heard, slopes, users)
        gain_price = price_roots @ adjoint(price_roots)
        priced = _times(gain_price, slopes)
        share_price = _own_products(adjoint(slopes), adjoint(priced), users)
        cost = scale * price * whiteners @ adjoint(whiteners)

        matrices = np.array([gain_price, share_price, cost, -base, -own_blocks(gram, users)])
        spectra, vectors = np.linalg.eigh(matrices)
        value, by_spectra = self._brackets(spectra)
        value += self.constant + (factor - 1) * self.budget + np.vdot(gain_price, base).real
        by_gain_price, by_share_price, by_cost, *by_gains = _of_spectrum(vectors, by_spectra)

        by_base = gain_price - by_gains[0]
        shared = adjoint(_times(by_share_price, adjoint(slopes)))
        by_gain_price += base + _own_products(shared, slopes, users)
        by_slopes = is_other * (2 * _times(gain_price, shared) + _times(by_base, heard))
        by_heard = _times(by_base, slopes + np.eye(len(gram))) - by_slopes
        by_filters = by_slopes + by_heard @ gram
        by_filters -= _diagonal(_own_products(by_filters, filters, users))
        by_system = -adjoint(filters) @ by_filters @ adjoint(inverse)
        by_covariances = _own_products(gram, adjoint(by_system), users)
        by_gram = adjoint(filters) @ by_heard + _times(covariances, adjoint(by_system))
        by_gram -= _diagonal(by_gains[1])
        by_log_price = np.vdot(by_cost, cost).real
        by_log_scale = np.vdot(by_gram, gram).real + by_log_price
        by_unscaled = scale * (by_gram + adjoint(by_gram)) + 2 * by_log_scale * log_scale_by_gram
        by_whiteners = _own_products(by_unscaled, adjoint(_times(whiteners, self.gram)), users)
        by_whiteners += 2 * scale * price * by_cost @ whiteners
        by_roots = (by_covariances + adjoint(by_covariances)) @ roots
        by_matrices = np.array([by_whiteners, by_roots, 2 * by_gain_price @ price_roots])
        by_factor = self.budget + by_log_price * self.share / price
        return value, np.append(self.units * by_matrices, by_factor * factor / 4)

    def _brackets(self, spectra: Array) -> tuple[float, Array]:
        """Return the sum of the brackets' soft maxima, and its slopes by the five spectra."""
        gain_price, share_price, cost, least, most = spectra[..., None]
        weights = self.weights[:, None, None]
        x = self.grid / cost
        gain = np.clip(weights / gain_price - 1 / (x + 1e-100), -least, -most)
        share = 1 / (1 + x)
        values = weights * np.log1p(x * gain) - gain_price * gain - self.grid + share_price * share
        softness = self.softness * (weights + 1e-3 * weights.max())
        highest = values.max(2, keepdims=True)
        chances = np.exp((values - highest) / softness)
        total = chances.sum(2, keepdims=True)
        marginal = weights / (1 + x * gain)
        by_gain = marginal * x - gain_price
        by_cost = (share_price * share**2 - marginal * gain) * x / cost
        slopes = [-gain, share, by_cost, np.maximum(-by_gain, 0.0), np.minimum(-by_gain, 0.0)]
        return (highest + softness * np.log(total)).sum(), (slopes * (chances / total)).sum(3)


def _times(diagonal: Array, matrix: Array) -> Array:
    """Return the product of a block diagonal matrix [user, receive, receive] and a full one."""
    return (diagonal @ matrix.reshape(*diagonal.shape[:2], -1)).reshape(matrix.shape)


def _between(diagonal: Array, gram: Array) -> Array:
    return _times(diagonal, adjoint(_times(diagonal, gram)))


def _diagonal(own: Array) -> Array:
    return joined(np.eye(len(own))[..., None, None] * own)


def _own_products(left: Array, right: Array, users: int) -> Array:
    """Return the own blocks of left right^H."""
    return left.reshape(users, -1, len(left)) @ adjoint(right.reshape(users, -1, len(left)))


def _of_spectrum(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ adjoint(vectors)
