"""Find the prices that give a box its lowest bound, by Newton's method on the smooth bound.

The kinks are rounded off by tau, which follows the distance of the bound from the threshold. So a
node that is far from closing gets only a rough answer.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.data import CORNERS, Data
from pyomo_miso.forms.mimo.engine.levels.derivatives import derivatives_at
from pyomo_miso.forms.mimo.engine.levels.dual import (
    Box,
    Trial,
    bound_at,
    box_of,
    rounding_of,
    smooth_bound,
    trial_at,
)
from pyomo_miso.forms.mimo.engine.levels.small import copy
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT

_SMOOTHING = 1 / 15
"""All users' tau together are this part of the distance from the threshold, or of the gap."""
_SETTLED = 0.3
"""The steps at one tau end when they promise less than this part of it."""
_STRAIGHT = 0.6
"""A step that gains this part of its promise is made longer. A parabola would give a half."""
_MOST_DOUBLINGS = 60
_MOST_TRIALS = 24


class Aim(NamedTuple):
    """What the bound of a node is measured against."""

    threshold: float  # a bound under this closes the node
    gap: float
    steps: int  # the most of Newton's method


class Relaxed(NamedTuple):
    """What the relaxation of each open node does. Each array is [node, user, ...]."""

    brackets: Array
    gradients: Array  # of the smooth brackets by z: the rate, and twice the coordinates of R and -S
    senders: Array  # as in `Trial`

    @classmethod
    def blank(cls, data: Data, nodes: int) -> "Relaxed":
        users, receive, antennas = data.own.shape
        return cls(
            np.zeros((nodes, users)),
            np.zeros((nodes, users, 1 + 2 * receive**2)),
            np.zeros((nodes, users, antennas, receive), dtype=complex),
        )


def bound_node(
    data: Data, aim: Aim, lower: Array, upper: Array, vector: Array, relaxed: Relaxed, node: int
) -> float:
    """Return a bound on the Lagrangian in a box, or inf if no prices were found.

    Args:
        data: The problem.
        aim: The work ends once the bound is under its threshold.
        lower: [user, axis] the box, with its eigenvalues in order.
        upper: Its other ends.
        vector: The prices to start from. They are replaced by those that prove the bound.
        relaxed: Unless the node closes, its relaxation is written here.
        node: The place in that.
    """
    box = box_of(data, lower, upper)
    trial = _allowed(data, vector[: data.spread.shape[2]].copy())
    if not trial.barrier < math.inf:
        return math.inf
    users, width = trial.z.shape
    line_slopes = np.zeros((users, CORNERS))
    lowest, best = math.inf, trial
    tau, is_moving = _SMOOTHING * aim.gap / users, True
    for step in range(aim.steps + 1):
        bound, missed = bound_at(data, box, trial, tau, line_slopes, relaxed.brackets[node])
        if bound < lowest:
            lowest, best = bound, trial
            _write_proof(trial, line_slopes, vector)
            if bound <= aim.threshold:
                bound += rounding_of(data, trial)
                if bound <= aim.threshold:
                    return bound
        if lowest == math.inf:
            return lowest

        target = _SMOOTHING * max(lowest - aim.threshold, aim.gap) / users
        has_settled = not is_moving and missed < users * tau
        is_done = step == aim.steps or (has_settled and target > tau / 2)
        tau = _next_tau(tau, target, has_settled) if step else target
        gradients, curvatures = np.zeros((users, width)), np.zeros((users, width, width))
        value = smooth_bound(data, box, trial, tau, gradients, curvatures)
        if is_done:
            copy(gradients, relaxed.gradients[node])
            for k in range(users):
                copy(trial.senders[k], relaxed.senders[node, k])
            break

        gradient, hessian = derivatives_at(data, trial, tau, gradients, curvatures)
        move = _newton_step(gradient, hessian)
        promise = -float(gradient @ move)
        trial, gain = _line_search(data, box, trial, tau, value, move, promise)
        is_moving = gain > 0 and (promise > _SETTLED * tau or _is_unmatched(gradient, gradients))
    return lowest + rounding_of(data, best)


def _next_tau(tau: float, target: float, has_settled: bool) -> float:
    """Return a tau that is nearer to its target.

    Newton's method bears a steep fall from an optimum, and only a gentle one on its way there.
    """
    if has_settled:
        return max(target, tau / 8)
    return tau / 2 if target < tau / 4 else tau


def _allowed(data: Data, x: Array) -> Trial:
    """Return the trial at x, with the price of power raised if that is needed."""
    trial = trial_at(data, x)
    for doubling in range(_MOST_DOUBLINGS):
        if trial.barrier < math.inf:
            break
        for row in range(FIRST_CONSTRAINT, len(data.constant)):
            x[row] += 1e-3 * 2.0**doubling * data.budget[row]
        trial = trial_at(data, x)
    return trial


def _is_unmatched(gradient: Array, gradients: Array) -> bool:
    """Return whether some bracket's mean interference is far from what the senders cause.

    In a very wide box, that can be so although a step promises little.
    """
    users, square = len(gradients), gradients.shape[1] // 2
    for k in range(users):
        size = difference = 0.0
        for a in range(square):
            size += abs(gradients[k, 1 + a])
            difference += abs(gradient[len(gradient) - (users - k) * square + a])
        if difference > 1 + size / 2:
            return True
    return False


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Return the step, which leaves the multipliers of the objective and the denominator alone."""
    count = len(gradient)
    units, downhill, scaled = np.zeros(count), np.zeros(count), np.zeros((count, count))
    for i in range(FIRST_CONSTRAINT, count):
        units[i] = 1 / math.sqrt(hessian[i, i]) if hessian[i, i] > 0 else 0.0
    is_finite = True
    for i in range(count):
        downhill[i] = -units[i] * gradient[i]
        for j in range(count):
            scaled[i, j] = units[i] * hessian[i, j] * units[j] if i != j else 1 + 1e-11
            is_finite &= math.isfinite(scaled[i, j] * downhill[i])
    return units * np.linalg.solve(scaled, downhill) if is_finite else np.zeros(count)


def _line_search(
    data: Data, box: Box, trial: Trial, tau: float, value: float, move: Array, promise: float
) -> tuple[Trial, float]:
    """Return a trial along the move that lowers the smooth bound, and what it gains.

    A step that gains nearly its whole `promise` has met less curvature than was expected, as when
    it leads away from far pieces. It is made longer for as long as that pays.
    """
    users = len(data.site)
    no_gradients, no_curvatures = np.zeros((users, 0)), np.zeros((users, 0, 0))
    longest = math.inf
    for row in range(FIRST_CONSTRAINT, len(data.constant)):
        if move[row] < 0:
            longest = min(longest, -0.9 * trial.x[row] / move[row])
    best, gain, length = trial, 0.0, min(longest, 1.0)
    for _ in range(_MOST_TRIALS if promise > 0 else 0):
        further = trial_at(data, trial.x + length * move)
        gained = value - smooth_bound(data, box, further, tau, no_gradients, no_curvatures)
        if gained > max(gain, 0.05 * length * promise):
            best, gain = further, gained
            if length < 1 or gain < _STRAIGHT * length * promise:
                break
            length *= 4
        elif gain > 0:
            break
        else:
            length *= 0.35
    return best, gain


def _write_proof(trial: Trial, line_slopes: Array, vector: Array) -> None:
    """Write the vector that `data.Proofs` reads."""
    users, width = trial.z.shape
    unknowns, square = len(trial.x), width // 2
    for i in range(unknowns):
        vector[i] = trial.x[i]
    for k in range(users):
        for a in range(square):
            vector[unknowns + k * square + a] = trial.z[k, 1 + square + a]
        for corner in range(CORNERS):
            vector[unknowns + users * square + k * CORNERS + corner] = line_slopes[k, corner]
