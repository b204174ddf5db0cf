"""Local ascent on a function that returns the objective and all constraints at once."""

from collections.abc import Callable

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array

Rows = Callable[[Array], tuple[Array, Array]]
LARGEST = 600
"""SLSQP is dense and cubic; with more unknowns, an augmented Lagrangian on L-BFGS takes over."""
ACCURACY = 1e-11
_PENALTY = 3.0
_PENALTY_ROUNDS = 8


class _OutOfTime(Exception):
    pass


def climb(rows: Rows, start: Array, equalities: int = 0, accuracy: float = ACCURACY) -> Array:
    """Maximise row 0 with the next `equalities` rows at zero and the others nonnegative.

    `rows(x)` gives the values and their Jacobian. The ascent ends at a gain under `accuracy`, and
    its result need not be feasible.
    """
    latest = start.copy()
    answer: tuple[Array, Array]

    def at(x: Array) -> tuple[Array, Array]:
        nonlocal latest, answer
        if (x != latest).any():
            if clock.is_over():
                raise _OutOfTime
            latest = x.copy()
            answer = rows(x)
        return answer

    with np.errstate(all="ignore"):
        try:
            if len(start):
                answer = rows(start)
                if equalities <= len(start) <= LARGEST:  # with more equations, SLSQP can crash
                    latest = _slsqp(at, start, equalities, accuracy)
                else:
                    latest = _augmented(at, start, equalities)
        except _OutOfTime:
            pass
    return latest if (abs(latest) < 1e50).all() else start


def least_step(jacobian: Array, wanted: Array) -> Array:
    """Return the shortest step that comes nearest to these changes, or zero if LAPACK fails."""
    try:
        return np.linalg.lstsq(jacobian, wanted, rcond=1e-10)[0]
    except np.linalg.LinAlgError:
        return np.zeros(jacobian.shape[1])


def _slsqp(at: Rows, start: Array, equalities: int, accuracy: float) -> Array:
    from scipy.optimize import minimize

    def constraint(kind: str, part: slice) -> dict[str, object]:
        return {"type": kind, "fun": lambda x: at(x)[0][part], "jac": lambda x: at(x)[1][part]}

    parts = {"eq": slice(1, 1 + equalities), "ineq": slice(1 + equalities, None)}
    return minimize(
        lambda x: -at(x)[0][0],
        start,
        jac=lambda x: -at(x)[1][0],
        method="SLSQP",
        constraints=[constraint(*p) for p in parts.items() if len(at(start)[0][p[1]])],
        options={"maxiter": 150, "ftol": accuracy},
    ).x


def _augmented(at: Rows, x: Array, equalities: int) -> Array:
    from scipy.optimize import minimize

    prices = np.zeros(len(at(x)[0]) - 1)
    least = np.where(np.arange(len(prices)) < equalities, -np.inf, 0.0)

    def cost(x: Array) -> tuple[float, Array]:
        values, jacobian = at(x)
        paid = np.maximum(prices - _PENALTY * values[1:], least)
        return paid @ paid / (2 * _PENALTY) - values[0], -jacobian[0] - paid @ jacobian[1:]

    for _ in range(_PENALTY_ROUNDS):
        x = minimize(cost, x, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x
        prices[:] = np.maximum(prices - _PENALTY * at(x)[0][1:], least)
    return x
