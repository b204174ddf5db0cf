"""The bound of a box at given prices, and a smooth version of it with its derivatives.

If B is positive definite, a signal with the covariance S costs at least trace(M S), where

    M = G^-1 - L,   G = H B^-1 H^H,

for the user's own channel H and its own L. The bound is the rows' constants times their
multipliers, plus each receiver's bracket. It is convex in the unknowns x.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.mimo.engine.levels.atoms import Atoms, smooth_sphere_bracket, sphere_bracket
from pyomo_miso.forms.mimo.engine.levels.layout import Layout
from pyomo_miso.forms.mimo.engine.levels.pairing import (
    paired_bracket,
    smooth_paired_bracket,
    surplus,
)
from pyomo_miso.forms.mimo.engine.levels.small import (
    add,
    coordinates_of,
    copy,
    dagger,
    inverse_of,
    matrix_of,
    real_part,
    row_products,
    rows_times,
    times,
)
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT

BARRIER = 0.5
"""The barriers of the multipliers, of B and of M have this part of tau as their weight."""


class Box(NamedTuple):
    lower: Array  # [user, axis]
    upper: Array
    atoms: Atoms


class Trial(NamedTuple):
    """All that follows from the unknowns x, whatever the box."""

    x: Array
    barrier: float  # inf if x is not allowed
    costs: Array  # [user, antenna, antenna] B
    inverses: Array  # of those
    beams: Array  # [user, antenna, receive] V, for which V S V^H sends S most cheaply
    prices: Array  # [user, z] the weight, L and M


def trial_at(layout: Layout, x: Array) -> Trial:
    users, receive, antennas = layout.own.shape
    rows, square = len(layout.constant), len(layout.basis)
    costs = np.empty((users, antennas, antennas), np.complex128)
    inverses = np.empty((users, antennas, antennas), np.complex128)
    beams = np.empty((users, antennas, receive), np.complex128)
    prices = np.empty((users, 1 + 2 * square))
    barrier = 0.0
    for row in range(FIRST_CONSTRAINT, rows):
        barrier += surplus(1.0, x[row] / layout.usual[row])
    factors = times(layout.spread, x)
    for k in range(users):
        site = layout.site[k]
        copy(layout.left[k] @ rows_times(factors[site], layout.right[site]), costs[k])
        inverse, log_det = inverse_of(costs[k])
        towards = inverse @ dagger(layout.own[k])
        gain = layout.own[k] @ towards
        for p in range(receive):
            gain[p, p] += layout.faint
        signal, further = inverse_of(gain)
        barrier -= log_det if further > -math.inf else further
        if not barrier < math.inf:
            break
        copy(inverse, inverses[k])
        copy(towards @ signal, beams[k])
        prices[k, 0] = layout.rates[k] @ x[:rows]
        for a, coordinate in enumerate(coordinates_of(layout.basis, signal)):
            prices[k, 1 + a], prices[k, 1 + square + a] = x[rows + k * square + a], coordinate
    return Trial(x, barrier, costs, inverses, beams, prices)


def bound_at(
    layout: Layout, box: Box, trial: Trial, tau: float, slopes: Array, brackets: Array
) -> tuple[float, float]:
    """Return the bound but for `rounding_of`, and by how much new atoms raise the smooth one.

    Each user's slopes and bracket are written to the last two arguments.
    """
    bound, missed = layout.constant @ trial.x[: len(layout.constant)], 0.0
    for k in range(len(layout.site)):
        z, lower, upper = trial.prices[k], box.lower[k], box.upper[k]
        if len(layout.basis) == 4:
            brackets[k], own = sphere_bracket(
                box.atoms, k, layout.streams[k], z, lower, upper, tau, slopes[k]
            )
            missed += own
        else:
            brackets[k] = paired_bracket(layout.basis, layout.streams[k], z, lower, upper)
        bound += brackets[k]
    return bound, missed


def rounding_of(layout: Layout, trial: Trial) -> float:
    """Return what the bound lacks because each M is only nearly right, and its sums are rounded.

    B - H^H (L + M) H should be semidefinite. What it lacks of that is charged on the most power.
    """
    square = len(layout.basis)
    total = 0.0
    for row in range(len(layout.constant)):
        total += ALLOWANCE * abs(layout.constant[row] * trial.x[row])
    for k in range(len(layout.site)):
        site, channel = layout.site[k], layout.own[k]
        signal = matrix_of(layout.basis, trial.prices[k, 1 + square :])
        least = np.linalg.eigh(trial.costs[k] - dagger(channel) @ signal @ channel)[0][0]
        size = np.vdot(channel.ravel(), channel.ravel()).real * np.trace(signal).real
        for i in range(len(trial.x)):
            size += layout.sizes[site, i] * abs(trial.x[i])
        total += layout.most_power[site] * max(ALLOWANCE * size - least, 0.0)
        total += 100 * ALLOWANCE * trial.prices[k, 0]
    return total


ALLOWANCE = 256 * EPS


def smooth_bound(
    layout: Layout, box: Box, trial: Trial, tau: float, slopes: Array, curvatures: Array
) -> float:
    """Return the smooth bound with its barriers.

    The brackets' derivatives by z are added to `slopes` and `curvatures`, unless those are empty.
    """
    if not trial.barrier < math.inf:
        return math.inf
    total = layout.constant @ trial.x[: len(layout.constant)] + BARRIER * tau * trial.barrier
    for k in range(len(layout.site)):
        z, streams = trial.prices[k], layout.streams[k]
        if len(layout.basis) == 4:
            atoms = box.atoms.table[k, : box.atoms.count[k]]
            total += smooth_sphere_bracket(atoms, streams, z, tau, slopes[k], curvatures[k])
        else:
            lower, upper = box.lower[k], box.upper[k]
            total += smooth_paired_bracket(
                layout.basis, streams, z, lower, upper, tau, slopes[k], curvatures[k]
            )
    return total


def derivatives_at(
    layout: Layout, trial: Trial, tau: float, slopes: Array, curvatures: Array
) -> tuple[Array, Array]:
    """Return the smooth bound's gradient and Hessian by x, from those of the brackets by z."""
    basis, unknowns = layout.basis, len(trial.x)
    rows, square = len(layout.constant), len(basis)
    weight = BARRIER * tau
    gradient, hessian = np.zeros(unknowns), np.zeros((unknowns, unknowns))
    for row in range(FIRST_CONSTRAINT, rows):
        y = trial.x[row]
        gradient[row] = layout.constant[row] + weight * min(1 / layout.usual[row] - 1 / y, 0.0)
        hessian[row, row] = weight / y**2

    flat = basis.reshape(square, square).conj() / 2
    for site in range(len(layout.right)):
        right, spread = layout.right[site], layout.spread[site]
        pairs = np.zeros((len(right), len(right)), np.complex128)  # the Hessian by the factors
        for k in range(len(layout.site)):
            if layout.site[k] != site:
                continue
            left, beams, inverse = layout.left[k], trial.beams[k], trial.inverses[k]
            heard, hearing = right @ beams, dagger(beams) @ left
            of_signal = flat @ row_products(dagger(hearing), heard).T
            chain = np.zeros((1 + 2 * square, unknowns))  # the derivatives of z
            copy(real_part(of_signal @ spread), chain[1 + square :])
            for row in range(rows):
                chain[0, row] = layout.rates[k, row]
            for a in range(square):
                chain[1 + a, rows + k * square + a] = 1.0
            add(slopes[k] @ chain, gradient)
            add((chain.T @ curvatures[k] @ chain).ravel(), hessian.ravel())

            # M is concave in B, and the slope by M is -2 S.
            whole = right @ inverse @ left
            unheard = heard @ (layout.own[k] @ inverse @ left)
            sent = heard @ matrix_of(basis, slopes[k, 1 + square :]) @ hearing
            add_curvature(whole, unheard, sent, weight, pairs)
            for product in range(len(right)):
                for i in range(unknowns):
                    gradient[i] -= weight * (whole[product, product] * spread[product, i]).real
        add(real_part(spread.T @ pairs @ spread).ravel(), hessian.ravel())
    return gradient, hessian


def add_curvature(whole: Array, unheard: Array, sent: Array, weight: float, pairs: Array) -> None:
    pairs += weight * whole * whole.T - (whole - unheard) * sent.T
