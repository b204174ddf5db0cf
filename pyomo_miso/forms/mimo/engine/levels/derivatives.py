"""The smooth bound's derivatives by the unknowns x, from those of the brackets by their prices z.

A change dB of a user's cost changes the price of its signal by dM = V^H dB V, for its `senders` V.
The second derivative is -2 V^H dB P dB V, where P = B^-1 - V H B^-1 is the part of B^-1 that the
user does not hear. Each dB is a sum of the outer products of `data.py`, which keeps this cheap.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.data import Data
from pyomo_miso.forms.mimo.engine.levels.dual import BARRIER, Trial
from pyomo_miso.forms.mimo.engine.levels.small import (
    add,
    add_crossed,
    copy,
    dagger,
    matrix_of,
    real_part,
    row_products,
)
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT


def derivatives_at(
    data: Data, trial: Trial, tau: float, gradients: Array, curvatures: Array
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian."""
    unknowns, products, barrier = len(trial.x), data.right.shape[1], BARRIER * tau
    gradient, hessian = np.zeros(unknowns), np.zeros((unknowns, unknowns))
    for row in range(FIRST_CONSTRAINT, len(data.constant)):
        y = trial.x[row]
        gradient[row] = data.constant[row] + barrier * min(1 / data.usual[row] - 1 / y, 0.0)
        hessian[row, row] = barrier / y**2  # also where the barrier is flat, which damps the steps
    for i in range(FIRST_CONSTRAINT, unknowns):
        padding = data.padding[i]
        cost = math.hypot(tau, padding * trial.x[i])
        gradient[i] += padding * (padding * trial.x[i] / cost)
        hessian[i, i] += (padding * tau / cost) ** 2 / cost

    for site in range(len(data.spread)):
        spread = data.spread[site]
        first = np.zeros((1, products), np.complex128)  # the derivatives by the products' factors
        second = np.zeros((products, products), np.complex128)
        for k in range(len(data.site)):
            if data.site[k] == site:
                chain = _derivatives_of_prices(data, trial, k)
                add(gradients[k] @ chain, gradient)
                add((chain.T @ curvatures[k] @ chain).ravel(), hessian.ravel())
                _add_bend_of_cost(data, trial, k, barrier, gradients[k], first[0], second)
        add(real_part(first @ spread).ravel(), gradient)
        add(real_part(spread.T @ second @ spread).ravel(), hessian.ravel())
    return gradient, hessian


def _derivatives_of_prices(data: Data, trial: Trial, user: int) -> Array:
    """Return [z, x] those of a user's weight, L and M."""
    rows, square, site = len(data.constant), len(data.basis), data.site[user]
    senders = trial.senders[user]
    chain = np.zeros((1 + 2 * square, len(trial.x)))
    for row in range(rows):
        chain[0, row] = data.rates[user, row]
    for a in range(square):
        chain[1 + a, rows + user * square + a] = 1.0
    entries = row_products(dagger(data.left[user]) @ senders, data.right[site] @ senders)
    coordinates = entries @ dagger(data.basis.reshape(square, square)) / 2
    copy(real_part(coordinates.T @ data.spread[site]), chain[1 + square :])
    return chain


def _add_bend_of_cost(
    data: Data,
    trial: Trial,
    user: int,
    barrier: float,
    by_z: Array,
    first: Array,
    second: Array,
) -> None:
    """Add the derivatives of the barrier of a user's B, and the curvature that M has in B.

    Each matrix A among B^-1, V H B^-1 and -2 V S V^H is needed only as `right` A `left`.
    """
    left, right = data.left[user], data.right[data.site[user]]
    heard, solved = right @ trial.senders[user], trial.inverses[user] @ left
    whole, of_heard = right @ solved, heard @ (data.own[user] @ solved)
    signal = matrix_of(data.basis, by_z[1 + len(data.basis) :])  # -2 S
    sent = heard @ (signal @ (dagger(trial.senders[user]) @ left))
    add_crossed(second, barrier, whole, whole)  # trace(dB B^-1 dB B^-1), of -ln det B
    add_crossed(second, -1.0, whole, sent)  # 2 trace(dB P dB V S V^H), by the two terms of P
    add_crossed(second, 1.0, of_heard, sent)
    for product in range(len(first)):
        first[product] -= barrier * whole[product, product]
