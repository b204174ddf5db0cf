"""Decide whether a convex problem's objective grows without end along a ray."""

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, dense
from pyomo_miso.forms.general.engine.structure import Structure

_ROUNDING = 16 * EPS
_BALANCING_ROUNDS = 8


def has_ray(structure: Structure) -> bool:
    """Whether some direction of the scalars keeps every row and raises the true objective.

    It must leave the arguments of nonlinear functions and the objective's denominator as they
    are. A linear program suggests it, and each row is then judged on its own scale.
    """
    from scipy.optimize import linprog

    problem, count = structure.problem, len(structure.problem.lower)
    moves = np.zeros((problem.width, count))  # of z, by those of the scalars
    moves[problem.scalars] = np.eye(count)
    held: list[Array] = []
    for slot, atom in enumerate(problem.atoms, problem.first_atom):
        arguments = [dense(arg, problem.width) @ moves for arg in atom.args]
        if atom.kind in ("level", "abs"):
            moves[slot] = arguments[0]
        else:
            held += arguments
    held.append(dense(problem.denominator or {}, problem.width) @ moves)
    rows, gain = problem.rows @ moves, dense(problem.objective, problem.width) @ moves
    falling = np.vstack(
        [
            rows[problem.row_upper < np.inf],
            -rows[problem.row_lower > -np.inf],
            held,
            np.negative(held),
        ]
    )
    if not gain.any():
        return False
    balanced, units = _balanced(falling)
    bounds = np.column_stack([-1.0 * (problem.lower == -np.inf), problem.upper == np.inf])
    cost = -np.sign(gain) * np.maximum(abs(gain * units) / abs(gain * units).max(), 1e-6)
    plan = linprog(cost, balanced, np.zeros(len(balanced)), bounds=bounds)
    if not plan.success:
        return False
    ray = np.clip(plan.x, *bounds.T) * units
    keeps_rows = (falling @ ray <= _ROUNDING * abs(falling) @ abs(ray)).all()
    return bool(keeps_rows and gain @ ray > 1e-9 * abs(gain) @ abs(ray))


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix with rows and columns scaled to order 1, and the columns' factors."""
    units = np.ones(matrix.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        columns = np.sqrt(abs(matrix).max(0))
        columns[columns == 0] = 1.0
        matrix, units = matrix / columns, units / columns
        matrix = matrix / np.maximum(abs(matrix).max(1, keepdims=True), 1e-300)
    return matrix, units
