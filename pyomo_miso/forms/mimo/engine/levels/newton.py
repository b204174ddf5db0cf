"""Find the prices that give a box its lowest bound, by Newton's method on the smooth bound."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.atoms import blank_atoms, scatter
from pyomo_miso.forms.mimo.engine.levels.dual import (
    Box,
    Trial,
    bound_at,
    derivatives_at,
    rounding_of,
    smooth_bound,
    trial_at,
)
from pyomo_miso.forms.mimo.engine.levels.layout import CORNERS, Layout
from pyomo_miso.forms.mimo.engine.levels.small import copy
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT


class Aim(NamedTuple):
    """What the bound of a node is measured against."""

    threshold: float  # a bound under this closes the node
    gap: float
    steps: int  # the most of Newton's method
    tune: Array


class Relaxed(NamedTuple):
    """What the relaxation of each node does. Each array is [node, user, ...]."""

    brackets: Array
    slopes: Array  # of the smooth brackets by z: the rate, and twice the coordinates of R and -S
    beams: Array  # as in `Trial`
    work: Array

    @classmethod
    def blank(cls, layout: Layout, nodes: int) -> "Relaxed":
        users, receive, antennas = layout.own.shape
        return cls(
            np.zeros((nodes, users)),
            np.zeros((nodes, users, 1 + 2 * receive**2)),
            np.zeros((nodes, users, antennas, receive), dtype=complex),
            np.zeros((nodes, 2)),
        )


def bound_node(
    layout: Layout, aim: Aim, lower: Array, upper: Array, vector: Array, relaxed: Relaxed, node: int
) -> float:
    """Return a box's bound. `vector` holds the prices to start from, and then those that prove it."""
    users, square = len(layout.site), len(layout.basis)
    unknowns = layout.spread.shape[2]
    box = Box(lower, upper, blank_atoms(users))
    for k in range(users if square == 4 else 0):
        scatter(box.atoms, k, lower[k], upper[k])
    trial = _allowed(layout, vector[:unknowns].copy())
    if not trial.barrier < math.inf:
        return math.inf

    lines, brackets = np.zeros((users, CORNERS)), np.zeros(users)
    lowest, best = math.inf, trial
    tau = finest = aim.gap / (aim.tune[0] * users)
    has_settled = False
    for step in range(aim.steps + 1):
        bound, missed = bound_at(layout, box, trial, tau, lines, brackets)
        if bound < lowest:
            lowest, best = bound, trial
            _write_proof(trial, lines, vector)
            if bound <= aim.threshold:
                bound += rounding_of(layout, trial)
                if bound <= aim.threshold:
                    return bound
        fitting = max((lowest - aim.threshold) / (aim.tune[1] * users), finest)
        if step == 0:
            tau = fitting
        elif has_settled and missed < users * tau:
            if fitting > aim.tune[2] * tau:
                break
            tau = max(fitting, tau / 8)
        elif fitting < tau / 4:
            tau /= 2
        slopes = np.zeros((users, 1 + 2 * square))
        curvatures = np.zeros((users, 1 + 2 * square, 1 + 2 * square))
        value = smooth_bound(layout, box, trial, tau, slopes, curvatures)
        _write_relaxed(trial, brackets, slopes, relaxed, node)
        relaxed.work[node, 0] += 1
        if step == aim.steps:
            break
        gradient, hessian = derivatives_at(layout, trial, tau, slopes, curvatures)
        move = _newton_step(gradient, hessian)
        promise = -(gradient @ move)
        trial, length = _line_search(
            layout, box, trial, tau, value, move, promise, relaxed.work[node]
        )
        has_settled = promise < aim.tune[3] * tau or length == 0
    return lowest + rounding_of(layout, best) if lowest < math.inf else math.inf


def _allowed(layout: Layout, x: Array) -> Trial:
    """Return the trial at x, with the price of power raised if that is needed."""
    trial = trial_at(layout, x)
    for doubling in range(60):
        if trial.barrier < math.inf:
            break
        for row in range(FIRST_CONSTRAINT, len(layout.constant)):
            x[row] += 2.0 ** (doubling - 10) * layout.budget[row]
        trial = trial_at(layout, x)
    return trial


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Return the step, which leaves the multipliers of the objective and the denominator alone."""
    count = len(gradient)
    units, scaled = np.zeros(count), np.zeros((count, count))
    for i in range(FIRST_CONSTRAINT, count):
        units[i] = 1 / math.sqrt(hessian[i, i]) if hessian[i, i] > 0 else 0.0
    for i in range(count):
        for j in range(count):
            scaled[i, j] = units[i] * hessian[i, j] * units[j]
        scaled[i, i] = 1 + 1e-11
    if not math.isfinite(scaled.sum() + gradient.sum()):
        return np.zeros(count)
    return -units * np.linalg.solve(scaled, units * gradient)


def _line_search(
    layout: Layout,
    box: Box,
    trial: Trial,
    tau: float,
    value: float,
    move: Array,
    promise: float,
    work: Array,
) -> tuple[Trial, float]:
    """Return a trial along the move that lowers the smooth bound, and the length of its step."""
    users = len(layout.site)
    length = 1.0
    for row in range(FIRST_CONSTRAINT, len(layout.constant)):
        if move[row] < 0:
            length = min(length, -0.9 * trial.x[row] / move[row])
    for _ in range(20 if promise > 0 else 0):
        further = trial_at(layout, trial.x + length * move)
        work[1] += 1
        reached = smooth_bound(
            layout, box, further, tau, np.zeros((users, 0)), np.zeros((users, 0, 0))
        )
        if reached <= value - 0.05 * length * promise:
            return further, length
        length *= 0.35
    return trial, 0.0


def _write_proof(trial: Trial, lines: Array, vector: Array) -> None:
    """Write the vector that `layout.Prices` reads."""
    users, width = trial.prices.shape
    unknowns, square = len(trial.x), width // 2
    for i in range(unknowns):
        vector[i] = trial.x[i]
    for k in range(users):
        for a in range(square):
            vector[unknowns + k * square + a] = trial.prices[k, 1 + square + a]
        for corner in range(CORNERS):
            vector[unknowns + users * square + k * CORNERS + corner] = lines[k, corner]


def _write_relaxed(
    trial: Trial, brackets: Array, slopes: Array, relaxed: Relaxed, node: int
) -> None:
    for k in range(len(brackets)):
        relaxed.brackets[node, k] = brackets[k]
        copy(trial.beams[k], relaxed.beams[node, k])
    copy(slopes, relaxed.slopes[node])
