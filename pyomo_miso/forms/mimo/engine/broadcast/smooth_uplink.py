"""A smooth copy of the uplink bound of Lemmas 32 and 33, with its gradient.

It depends on three *matrices* [3, user, receive, receive]: the whiteners W, square roots of the
covariances X at which the tangents touch, and square roots of the gains' prices Theta. It also
depends on a *factor* on the multipliers of the limits. With W, X and Theta as block diagonal
matrices, and own(.) for the diagonal blocks, its steps are

    `_whitened`   G = scale W H H^H W^H, with a scale that makes the shift s = 1 valid
    `_tangents`   t and Pi, from G, X and Theta
    `_brackets`   the brackets, from the eigenvalues of Theta, Pi, the cost W W^H, t and own(G)
    `at`          Lambda = b + trace(Theta t) + the brackets

The gradient takes the same steps backward, and `by_a` is that of Lambda by a. A step's function
`back` turns the gradients by its results into those by its arguments.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, from_spectrum
from pyomo_miso.certificate.misocheck.mimo.capacity import dual_uplink, shared_costs
from pyomo_miso.certificate.misocheck.mimo.uplink import (
    block_product,
    joined,
    mmse_filters,
    own_blocks,
)
from pyomo_miso.forms.mimo.engine.broadcast.capacity import as_checked
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT, Problem

_GRID = 64
"""A bracket is read at so many powers."""
_LEAST_SIZE = 1e-3
"""A user without a weight has this part of the largest one as its size."""


class Value(NamedTuple):
    hard: float  # with the highest point of each bracket's grid
    soft: float  # with a soft maximum over each grid; the gradients are this one's
    by_matrices: Array
    by_factor: float


class SmoothBound:
    """The bound near the multipliers y. It tends to the checker's as the softness falls."""

    def __init__(self, problem: Problem, y: Array) -> None:
        self._y = y
        self._limits, self._part = _scalable(problem, y)
        self._budget = self._limits @ problem.constant
        self._constant, weights, channels, _ = dual_uplink(as_checked(problem), y)
        self.gram = np.vstack(list(channels)) @ adjoint(np.vstack(list(channels)))  # H H^H
        self.own_grams = channels @ adjoint(channels)
        self.weights = weights[:, None, None]
        self.sizes = self.weights + _LEAST_SIZE * weights.max()  # of each user's brackets

        # [user, mode, grid] The costs nu x from 0 to w, about evenly spaced in a lone user's rate
        rate = np.log(2 + self.weights * np.linalg.eigvalsh(self.own_grams)[:, -1:, None])
        is_on = np.arange(problem.receive)[:, None] < problem.streams[:, None, None]
        steps = np.expm1(rate * np.linspace(0, 1, _GRID)) / np.expm1(rate)
        self._grid = is_on * self.weights * steps

    def proof(self, matrices: Array, factor: float, softness: float) -> tuple[Array, Array]:
        """Return the multipliers and the matrices for the checker, whose W includes all scales."""
        whiteners, *others = matrices
        _, scale, _ = _whitened(self.gram, whiteners, softness)
        scaled = whiteners * np.sqrt(scale * self._price(factor))
        return self._y + (factor - 1) * self._limits, np.array([scaled, *others])

    def _price(self, factor: float) -> float:
        """Return by how much a factor on the limits multiplies the cost Z of Lemma 30."""
        return 1 + self._part * (factor - 1)

    def at(self, matrices: Array, factor: float, softness: float) -> Value:
        whiteners, roots, price_roots = matrices
        price = self._price(factor)
        gram, scale, back_to_whiteners = _whitened(self.gram, whiteners, softness)
        gain_price = price_roots @ adjoint(price_roots)  # Theta
        base, share_price, back_to_gram = _tangents(gram, roots, gain_price)  # t and Pi
        cost = scale * price * whiteners @ adjoint(whiteners)
        # The table of Lemma 33. Its last two spectra fall, and so those of the negatives rise.
        table = np.array([gain_price, share_price, cost, -base, -own_blocks(gram, len(roots))])
        spectra, vectors = np.linalg.eigh(table)
        hard, soft, by_spectra = self._brackets(spectra, softness)
        rest = self._constant + (factor - 1) * self._budget + np.vdot(gain_price, base).real

        by_table = from_spectrum(vectors, by_spectra)
        by_gain_price, by_share_price, by_cost, by_minus_base, by_minus_own = by_table
        by_gram, by_roots, through_shares = back_to_gram(gain_price - by_minus_base, by_share_price)
        # Theta enters through its spectrum, through trace(Theta t), and through Pi.
        by_price_roots = 2 * (by_gain_price + base + through_shares) @ price_roots
        # W enters through G and through the cost, which is also a multiple of scale and price.
        by_log_cost = np.vdot(by_cost, cost).real
        by_whiteners = back_to_whiteners(by_gram - _block_diagonal(by_minus_own), by_log_cost)
        by_whiteners += 2 * scale * price * by_cost @ whiteners
        by_matrices = np.array([by_whiteners, by_roots, by_price_roots])
        by_factor = self._budget + by_log_cost * self._part / price
        return Value(rest + hard, rest + soft, by_matrices, by_factor)

    def _brackets(self, spectra: Array, softness: float) -> tuple[float, float, Array]:
        """Return the sums of the brackets' hard and soft maxima, and the slopes of the latter.

        A bracket is the most of w ln(1 + x c) - theta c + pi / (1 + x) - nu x. At each power x of
        the grid, the best gain c is w / theta - 1 / x, or the nearest end of its range.
        """
        theta, pi, nu, minus_least, minus_most = spectra[..., None]
        x = self._grid / nu
        best_gain = self.weights / np.maximum(theta, 1e-50) - 1 / (x + 1e-100)
        c, share = np.clip(best_gain, -minus_least, -minus_most), 1 / (1 + x)
        values = self.weights * np.log1p(x * c) - theta * c + pi * share - self._grid
        highest = values.max(2, keepdims=True)
        chances = np.exp((values - highest) / (softness * self.sizes))
        total = chances.sum(2, keepdims=True)
        soft = highest + softness * self.sizes * np.log(total)

        marginal = self.weights / (1 + x * c)
        by_nu = (pi * share**2 - marginal * c) * x / nu  # the grid holds nu x, so x moves
        by_minus_c = theta - marginal * x  # positive at the least gain, and negative at the most
        by_ends = np.maximum(by_minus_c, 0.0), np.minimum(by_minus_c, 0.0)
        slopes = np.array([-c, share, by_nu, *by_ends])
        return highest.sum(), soft.sum(), (slopes * (chances / total)).sum(3)


def _scalable(problem: Problem, y: Array) -> tuple[Array, float]:
    """Return the multipliers of the *limits*, which have no rates, and their part of the cost.

    Both are zero if a factor on those would do more to the cost than scale it.
    """
    limits = y * ~problem.rates.any(1)
    limits[:FIRST_CONSTRAINT] = 0.0
    of_limits, of_all = np.column_stack(shared_costs(as_checked(problem), np.array([limits, y])))
    part = of_limits @ of_all / (of_all @ of_all)
    return (limits, part) if np.allclose(of_limits, part * of_all, 1e-6, 0) else (0 * y, 0.0)


def _whitened(
    plain: Array, whiteners: Array, softness: float
) -> tuple[Array, float, Callable[[Array, float], Array]]:
    """Return G = scale W plain W^H, the scale, and `back`.

    1 / scale is the p-norm of the eigenvalues of W plain W^H, for p = 1 / softness. So G <= I.
    """
    unscaled = between(whiteners, plain)
    values, vectors = np.linalg.eigh(unscaled)
    parts = np.maximum(values / values[-1], 0.0) ** (1 / softness - 1)
    scale = (parts @ values / values[-1]) ** -softness / values[-1]

    def back(by_gram: Array, by_log_scale: float) -> Array:
        """Return the gradient by W. The slopes of ln(scale) are -parts / (parts @ values)."""
        by_log_scale += scale * np.vdot(by_gram, unscaled).real
        through_scale = from_spectrum(vectors, -2 * by_log_scale * parts / (parts @ values))
        twice_by_unscaled = scale * (by_gram + adjoint(by_gram)) + through_scale
        right = adjoint(block_product(whiteners, plain))
        return _own_products(twice_by_unscaled, right, len(whiteners))

    return scale * unscaled, scale, back


def _tangents(
    gram: Array, roots: Array, gain_price: Array
) -> tuple[Array, Array, Callable[[Array, Array], tuple[Array, Array, Array]]]:
    """Return the bases t, the prices Pi of the shares, and `back`.

    Row k of each matrix holds user k's blocks of Lemma 32, at the shift 1:

        F = own(J)^-1 J, with J = (I + G X)^-1        `filters`, `inverse`
        A = F G                                       `heard`
        E = F - A, with zeros as its own blocks       `slopes`
        t = own(A (E + I)^H)                          `base`
        Pi = own(E^H Theta E)                         `share_price`
    """
    users, receive, _ = roots.shape
    covariances = roots @ adjoint(roots)
    filters, inverse = mmse_filters(gram, covariances)
    heard = filters @ gram
    is_other = 1 - np.eye(users).repeat(receive, 0).repeat(receive, 1)
    slopes = is_other * (filters - heard)
    with_unit = slopes + np.eye(len(gram))
    base = _own_products(heard, with_unit, users)
    share_price = _own_products(adjoint(slopes), adjoint(block_product(gain_price, slopes)), users)

    def back(by_base: Array, by_share_price: Array) -> tuple[Array, Array, Array]:
        """Return the gradients by G, by the square roots of X, and by Theta."""
        shared = adjoint(block_product(by_share_price, adjoint(slopes)))  # E by_Pi
        through_shares = 2 * block_product(gain_price, shared)
        by_slopes = is_other * (through_shares + block_product(by_base, heard))  # through Pi and t
        by_heard = block_product(by_base, with_unit) - by_slopes  # through t and E
        by_filters = by_slopes + by_heard @ gram  # through E and A
        by_filters -= _block_diagonal(_own_products(by_filters, filters, users))  # own(F) stays I
        by_system = -inverse @ adjoint(by_filters) @ filters  # by I + X G, the inverse of J^H
        by_covariances = _own_products(by_system, gram, users)
        by_gram = adjoint(filters) @ by_heard + block_product(covariances, by_system)
        by_roots = (by_covariances + adjoint(by_covariances)) @ roots
        return by_gram, by_roots, _own_products(shared, slopes, users)

    return base, share_price, back


def between(whiteners: Array, gram: Array) -> Array:
    """Return W gram W^H."""
    return block_product(whiteners, adjoint(block_product(whiteners, gram)))


def _block_diagonal(own: Array) -> Array:
    return joined(np.eye(len(own))[..., None, None] * own)


def _own_products(left: Array, right: Array, users: int) -> Array:
    """Return own(left right^H)."""
    return left.reshape(users, -1, len(left)) @ adjoint(right.reshape(users, -1, len(left)))
