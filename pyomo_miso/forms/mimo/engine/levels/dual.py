"""The bound of a box at given prices, and a smooth version of it.

If a user's cost B is positive definite, sending it the signal S costs at least trace(M S), with

    M = (H B^-1 H^H)^-1

for its own channel H. The bound is the rows' constants times their multipliers, plus each
receiver's bracket. It is convex in the unknowns x.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.atoms import (
    Atoms,
    blank_atoms,
    scatter,
    smooth_sphere_bracket,
    sphere_bracket,
)
from pyomo_miso.forms.mimo.engine.levels.layout import Layout
from pyomo_miso.forms.mimo.engine.levels.pairing import paired_bracket, surplus
from pyomo_miso.forms.mimo.engine.levels.small import (
    coordinates_of,
    copy,
    dagger,
    inverse_of,
    matrix_of,
    rows_times,
    times,
)
from pyomo_miso.forms.mimo.engine.levels.smooth_pairing import smooth_paired_bracket
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT

BARRIER = 0.5
"""The barriers of the multipliers and of each B have this part of tau as their weight."""


class Box(NamedTuple):
    lower: Array  # [user, axis]
    upper: Array
    atoms: Atoms  # they are used only with two antennas


class Trial(NamedTuple):
    """All that follows from the unknowns x, whatever the box."""

    x: Array
    barrier: float  # inf if x is not allowed, and then the rest means nothing
    costs: Array  # [user, antenna, antenna] B
    inverses: Array  # of those
    beams: Array  # [user, antenna, receive] V, for which V S V^H sends S most cheaply
    prices: Array  # [user, z] the weight, L and M


def box_of(layout: Layout, lower: Array, upper: Array) -> Box:
    atoms = blank_atoms(len(lower))
    if layout.own.shape[1] == 2:
        for k in range(len(lower)):
            scatter(atoms, k, lower[k], upper[k])
    return Box(lower, upper, atoms)


def trial_at(layout: Layout, x: Array) -> Trial:
    users, receive, antennas = layout.own.shape
    rows, square = len(layout.constant), receive**2
    costs = np.empty((users, antennas, antennas), np.complex128)
    inverses = np.empty((users, antennas, antennas), np.complex128)
    beams = np.empty((users, antennas, receive), np.complex128)
    prices = np.empty((users, 1 + 2 * square))
    barrier = 0.0
    for row in range(FIRST_CONSTRAINT, rows):
        barrier += surplus(1.0, x[row] / layout.usual[row])  # it is flat above the usual size
    factors = times(layout.spread, x)
    for k in range(users):
        site = layout.site[k]
        copy(layout.left[k] @ rows_times(factors[site], layout.right[site]), costs[k])
        inverse, log_det = inverse_of(costs[k])
        towards = inverse @ dagger(layout.own[k])
        gain = layout.own[k] @ towards
        for p in range(receive):
            gain[p, p] += layout.faint[k]
        signal, of_gain = inverse_of(gain)
        barrier -= log_det if of_gain > -math.inf else -math.inf
        if not barrier < math.inf:
            break
        copy(inverse, inverses[k])
        copy(towards @ signal, beams[k])
        prices[k, 0] = layout.rates[k] @ x[:rows]
        for a, coordinate in enumerate(coordinates_of(layout.basis, signal)):
            prices[k, 1 + a], prices[k, 1 + square + a] = x[rows + k * square + a], coordinate
    return Trial(x, barrier, costs, inverses, beams, prices)


def bound_at(
    layout: Layout, box: Box, trial: Trial, tau: float, lines: Array, brackets: Array
) -> tuple[float, float]:
    """Return the bound but for `rounding_of`, and by how much new atoms raise the smooth one.

    The slopes of each user's lines, and its bracket, are written to the last two arguments.
    """
    bound, missed = float(layout.constant @ trial.x[: len(layout.constant)]), 0.0
    for k in range(len(layout.site)):
        streams, z, lower, upper = layout.streams[k], trial.prices[k], box.lower[k], box.upper[k]
        if layout.own.shape[1] == 2:
            brackets[k], own = sphere_bracket(box.atoms, k, streams, z, lower, upper, tau, lines[k])
            missed += own
        else:
            brackets[k] = paired_bracket(layout.basis, streams, z, lower, upper)
        bound += brackets[k]
    return bound, missed


def rounding_of(layout: Layout, trial: Trial) -> float:
    """Return what the bound lacks because each M is only nearly right, and its sums are rounded.

    B - H^H M H should be semidefinite. What it lacks of that is charged on the most power.
    """
    square = len(layout.basis)
    size = charge = 0.0
    for row in range(len(layout.constant)):
        size += abs(layout.constant[row] * trial.x[row])
    for k in range(len(layout.site)):
        site, channel = layout.site[k], layout.own[k]
        signal = matrix_of(layout.basis, trial.prices[k, 1 + square :])
        least = np.linalg.eigh(trial.costs[k] - dagger(channel) @ signal @ channel)[0][0]
        of_cost = np.vdot(channel.ravel(), channel.ravel()).real * np.trace(signal).real
        for i in range(len(trial.x)):
            of_cost += layout.sizes[site, i] * abs(trial.x[i])
        size += layout.most_power[site] * of_cost + 100 * square * trial.prices[k, 0]
        charge += layout.most_power[site] * max(-least, 0.0)
    return charge + layout.allowance * size


def smooth_bound(
    layout: Layout, box: Box, trial: Trial, tau: float, slopes: Array, curvatures: Array
) -> float:
    """Return the smooth bound with its barriers.

    The brackets' derivatives by z are added to `slopes` and `curvatures`, unless those are empty.
    """
    if not trial.barrier < math.inf:
        return math.inf
    total = layout.dragging @ trial.x[: len(layout.constant)] + BARRIER * tau * trial.barrier
    for k in range(len(layout.site)):
        z, streams = trial.prices[k], layout.streams[k]
        if layout.own.shape[1] == 2:
            atoms = box.atoms.table[k, : box.atoms.used[k]]
            total += smooth_sphere_bracket(atoms, streams, z, tau, slopes[k], curvatures[k])
        else:
            total += smooth_paired_bracket(
                layout.basis, streams, z, box.lower[k], box.upper[k], tau, slopes[k], curvatures[k]
            )
    return total
