"""The bound of a box at given prices, which is Lemma 29, and a smooth version of it.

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
from pyomo_miso.forms.mimo.engine.levels.data import Data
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

_OF_RATE = 100
"""The logarithms in a bracket have at most this size, for each coordinate and unit of weight."""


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
    senders: Array  # [user, antenna, receive] V, for which V S V^H sends S most cheaply
    z: Array  # [user, price] the weight, L and M, as in `pairing.py`


def box_of(data: Data, lower: Array, upper: Array) -> Box:
    atoms = blank_atoms(len(lower))
    if data.own.shape[1] == 2:
        for k in range(len(lower)):
            scatter(atoms, k, lower[k], upper[k])
    return Box(lower, upper, atoms)


def trial_at(data: Data, x: Array) -> Trial:
    users, receive, antennas = data.own.shape
    rows, square = len(data.constant), receive**2
    costs = np.empty((users, antennas, antennas), np.complex128)
    inverses = np.empty((users, antennas, antennas), np.complex128)
    senders = np.empty((users, antennas, receive), np.complex128)
    z = np.empty((users, 1 + 2 * square))
    barrier = 0.0
    for row in range(FIRST_CONSTRAINT, rows):
        barrier += surplus(1.0, x[row] / data.usual[row])  # it is flat above the usual size
    factors = times(data.spread, x)
    for k in range(users):
        site = data.site[k]
        copy(data.left[k] @ rows_times(factors[site], data.right[site]), costs[k])
        inverse, log_det = inverse_of(costs[k])
        towards = inverse @ dagger(data.own[k])
        gain = data.own[k] @ towards
        for p in range(receive):
            gain[p, p] += data.faint[k]
        signal, of_gain = inverse_of(gain)
        barrier -= log_det if of_gain > -math.inf else -math.inf
        if not barrier < math.inf:
            break
        copy(inverse, inverses[k])
        copy(towards @ signal, senders[k])
        z[k, 0] = data.rates[k] @ x[:rows]
        for a, coordinate in enumerate(coordinates_of(data.basis, signal)):
            z[k, 1 + a], z[k, 1 + square + a] = x[rows + k * square + a], coordinate
    return Trial(x, barrier, costs, inverses, senders, z)


def bound_at(
    data: Data, box: Box, trial: Trial, tau: float, line_slopes: Array, brackets: Array
) -> tuple[float, float]:
    """Return the bound but for `rounding_of`, and by how much new atoms raise the smooth one.

    Each user's line slopes and its bracket are written to the last two arguments.
    """
    bound, missed = float(data.constant @ trial.x[: len(data.constant)]), 0.0
    for k in range(len(data.site)):
        streams, z, lower, upper = data.streams[k], trial.z[k], box.lower[k], box.upper[k]
        if data.own.shape[1] == 2:
            brackets[k], own = sphere_bracket(
                box.atoms, k, streams, z, lower, upper, tau, line_slopes[k]
            )
            missed += own
        else:
            brackets[k] = paired_bracket(data.basis, streams, z, lower, upper)
        bound += brackets[k]
    return bound, missed


def rounding_of(data: Data, trial: Trial) -> float:
    """Return what the bound lacks because each M is only nearly right, and its sums are rounded.

    B - H^H M H should be semidefinite. What it lacks of that is charged on the most power.
    """
    square = len(data.basis)
    size = charge = 0.0
    for row in range(len(data.constant)):
        size += abs(data.constant[row] * trial.x[row])
    for k in range(len(data.site)):
        site, channel = data.site[k], data.own[k]
        signal = matrix_of(data.basis, trial.z[k, 1 + square :])
        least = np.linalg.eigh(trial.costs[k] - dagger(channel) @ signal @ channel)[0][0]
        of_cost = np.vdot(channel.ravel(), channel.ravel()).real * np.trace(signal).real
        for i in range(len(trial.x)):
            of_cost += data.sizes[site, i] * abs(trial.x[i])
        size += data.most_power[site] * of_cost + _OF_RATE * square * trial.z[k, 0]
        charge += data.most_power[site] * max(-least, 0.0)
    return charge + data.allowance * size


def smooth_bound(
    data: Data, box: Box, trial: Trial, tau: float, gradients: Array, curvatures: Array
) -> float:
    """Return the smooth bound with its barriers, and with a smooth cost of rounding.

    The brackets' derivatives by z are added to the last two arguments, unless those are empty.
    """
    if not trial.barrier < math.inf:
        return math.inf
    total = data.constant @ trial.x[: len(data.constant)] + BARRIER * tau * trial.barrier
    for i in range(FIRST_CONSTRAINT, len(trial.x)):
        total += math.hypot(tau, data.padding[i] * trial.x[i]) - tau
    for k in range(len(data.site)):
        z, streams = trial.z[k], data.streams[k]
        if data.own.shape[1] == 2:
            atoms = box.atoms.table[k, : box.atoms.used[k]]
            total += smooth_sphere_bracket(atoms, streams, z, tau, gradients[k], curvatures[k])
        else:
            total += smooth_paired_bracket(
                data.basis, streams, z, box.lower[k], box.upper[k], tau, gradients[k], curvatures[k]
            )
    return total
