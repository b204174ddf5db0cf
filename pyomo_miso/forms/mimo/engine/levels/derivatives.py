"""The smooth bound's derivatives by the unknowns x, from those of the brackets by their prices z.

A change dB of a user's cost changes the price of its signal by dM = V^H dB V, for its beams V. The
second derivative is -2 V^H dB P dB V, where P = B^-1 - V H B^-1 is the part of B^-1 that the user
does not hear. Each dB is a sum of the layout's outer products, so all this is done by products.
"""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.dual import BARRIER, Trial
from pyomo_miso.forms.mimo.engine.levels.layout import Layout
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
    layout: Layout, trial: Trial, tau: float, slopes: Array, curvatures: Array
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian."""
    unknowns, products, weight = len(trial.x), layout.right.shape[1], BARRIER * tau
    gradient, hessian = np.zeros(unknowns), np.zeros((unknowns, unknowns))
    for row in range(FIRST_CONSTRAINT, len(layout.constant)):
        y = trial.x[row]
        gradient[row] = layout.dragging[row] + weight * min(1 / layout.usual[row] - 1 / y, 0.0)
        hessian[row, row] = weight / y**2  # also where the barrier is flat, which damps the steps

    for site in range(len(layout.spread)):
        spread = layout.spread[site]
        first = np.zeros((1, products), np.complex128)  # the derivatives by the products' factors
        second = np.zeros((products, products), np.complex128)
        for k in range(len(layout.site)):
            if layout.site[k] == site:
                chain = _derivatives_of_prices(layout, trial, k)
                add(slopes[k] @ chain, gradient)
                add((chain.T @ curvatures[k] @ chain).ravel(), hessian.ravel())
                _add_bend_of_cost(layout, trial, k, weight, slopes[k], first[0], second)
        add(real_part(first @ spread).ravel(), gradient)
        add(real_part(spread.T @ second @ spread).ravel(), hessian.ravel())
    return gradient, hessian


def _derivatives_of_prices(layout: Layout, trial: Trial, user: int) -> Array:
    """Return [z, x] those of a user's weight, L and M."""
    rows, square, site = len(layout.constant), len(layout.basis), layout.site[user]
    beams = trial.beams[user]
    chain = np.zeros((1 + 2 * square, len(trial.x)))
    for row in range(rows):
        chain[0, row] = layout.rates[user, row]
    for a in range(square):
        chain[1 + a, rows + user * square + a] = 1.0
    entries = row_products(dagger(layout.left[user]) @ beams, layout.right[site] @ beams)
    coordinates = entries @ dagger(layout.basis.reshape(square, square)) / 2
    copy(real_part(coordinates.T @ layout.spread[site]), chain[1 + square :])
    return chain


def _add_bend_of_cost(
    layout: Layout,
    trial: Trial,
    user: int,
    weight: float,
    slope: Array,
    first: Array,
    second: Array,
) -> None:
    """Add the derivatives of the barrier of a user's B, and the curvature that M has in B."""
    left, right = layout.left[user], layout.right[layout.site[user]]
    heard, solved = right @ trial.beams[user], trial.inverses[user] @ left
    whole, of_heard = right @ solved, heard @ (layout.own[user] @ solved)
    signal = matrix_of(layout.basis, slope[1 + len(layout.basis) :])  # -2 S
    sent = heard @ (signal @ (dagger(trial.beams[user]) @ left))
    add_crossed(second, weight, whole, whole)
    add_crossed(second, -1.0, whole, sent)
    add_crossed(second, 1.0, of_heard, sent)
    for product in range(len(first)):
        first[product] -= weight * whole[product, product]
