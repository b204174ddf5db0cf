"""SLSQP on a function that returns the objective and all constraints at once."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from pyomo_miso.arrays import Array

LARGEST = 600
"""SLSQP is dense and cubic; beyond this many unknowns it is not tried."""


class _OutOfTime(Exception):
    pass


def climb(
    rows: Callable[[Array], tuple[Array, Array]], start: Array, deadline: float, equalities: int = 0
) -> Array:
    """Maximise row 0 with the next `equalities` rows at zero and the others nonnegative.

    `rows(x)` gives the values and their Jacobian. The result need not be feasible.
    """
    if not 0 < len(start) <= LARGEST:
        return start
    latest = start.copy()
    answer: tuple[Array, Array]

    def at(x: Array) -> tuple[Array, Array]:
        nonlocal latest, answer
        if (x != latest).any():
            if time.perf_counter() > deadline:
                raise _OutOfTime
            latest, answer = x.copy(), rows(x)
        return answer

    def constraint(kind: str, part: slice) -> dict[str, object]:
        return {"type": kind, "fun": lambda x: at(x)[0][part], "jac": lambda x: at(x)[1][part]}

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        answer = rows(start)
        parts = {"eq": slice(1, 1 + equalities), "ineq": slice(1 + equalities, None)}
        try:
            latest = minimize(
                lambda x: -at(x)[0][0],
                start,
                jac=lambda x: -at(x)[1][0],
                method="SLSQP",
                constraints=[constraint(*p) for p in parts.items() if len(answer[0][p[1]])],
                options={"maxiter": 150, "ftol": 1e-11},
            ).x
        except _OutOfTime:
            pass
    return latest if (abs(latest) < 1e50).all() else start
