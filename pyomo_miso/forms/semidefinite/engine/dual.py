"""A bound on a semidefinite problem from any multipliers, with one matrix for each matrix function.

For any PSD matrix Y, an inequality has trace(Y M) >= 0, and an inverse with the total weight w has

    -w trace(M^-1) <= trace(Y M) - 2 sqrt(w) trace(Y^(1/2)).

So the Lagrangian lies under an affine function of x. That has a finite peak if the matrix on each
covariance is negative semidefinite, and if no scalar has a slope toward an infinite bound.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, pack, unpack
from pyomo_miso.forms.semidefinite.engine.problem import Problem

_SUM_ROUNDING = 1e-13
_RAISES = 0.0, *np.logspace(-9, 1, 21)
"""The power limits' multipliers are raised by these parts of their likely size, in turn."""


class Multipliers(NamedTuple):
    """The matrices have to be PSD, and no multiplier of an inequality may be negative."""

    rows: Array  # [row] 1 on the objective, or 0 for a proof that there is no feasible point
    inverses: list[Array]
    inequalities: list[Array]


def bound(problem: Problem, multipliers: Multipliers) -> float:
    """Return a bound on the rows' weighted sum at all feasible points. It may be infinite."""
    y = multipliers.rows
    parts = [y * problem.constant]
    slopes = y @ problem.linear
    term_sizes = abs(y) @ abs(problem.linear)
    maps = [*problem.inverses, *problem.inequalities]
    for own, matrix in zip(maps, [*multipliers.inverses, *multipliers.inequalities], strict=True):
        packed = pack(matrix)
        parts.append(packed * own.constant)
        slopes += packed @ own.linear
        term_sizes += abs(packed) @ abs(own.linear)
    if not np.isfinite(term_sizes).all():
        return np.inf
    for weight, matrix in zip(y @ problem.weights, multipliers.inverses, strict=True):
        spectrum = np.linalg.eigvalsh(matrix)
        least = spectrum - 4 * len(matrix) * EPS * spectrum[-1]
        parts.append(-2 * np.sqrt(weight * least.clip(0)))
    for place in problem.places:
        error = _SUM_ROUNDING * np.linalg.norm(term_sizes[place])
        if np.linalg.eigvalsh(unpack(slopes[place]))[-1] + error > 0:
            return np.inf
    parts.append(_scalar_peaks(problem, slopes[problem.scalars], term_sizes[problem.scalars]))
    terms = np.concatenate(parts)
    total = terms.sum() + _SUM_ROUNDING * abs(terms).sum()
    return float(total) if total < np.inf else np.inf


def _scalar_peaks(problem: Problem, slopes: Array, term_sizes: Array) -> Array:
    """As in the general form, a slope within rounding of zero is zero if an end is missing."""
    ends = np.array([problem.lower, problem.upper])
    finite_ends = np.where(np.isfinite(ends), ends, 0.0)
    error = _SUM_ROUNDING * term_sizes
    best = np.where(slopes > 0, problem.upper, problem.lower)
    best = np.where(np.isinf(best) & (abs(slopes) <= error), 0.0, best)
    return slopes * best + error * abs(finite_ends).max(0)


def repaired_bound(problem: Problem, multipliers: Multipliers, row_units: Array) -> float:
    """Return the first finite bound as the power limits get higher prices, or else infinity.

    `row_units` [row] has the likely size of each row's multiplier.
    """
    identity = [pack(np.eye(size)) for size in problem.sizes]
    by_power = problem.linear @ np.concatenate([*identity, np.zeros(len(problem.lower))])
    is_limit = (by_power * problem.constant < 0) & (problem.equal | (by_power < 0))
    is_limit[0] = False
    raising = np.sign(problem.constant) * row_units * is_limit
    for part in _RAISES if is_limit.any() else (0.0,):
        raised = multipliers._replace(rows=multipliers.rows + part * raising)
        found = bound(problem, _balanced(problem, raised))
        if found < np.inf:
            return found
    return np.inf


def _balanced(problem: Problem, multipliers: Multipliers) -> Multipliers:
    """Rescale the constraints' multipliers a little, so that each free scalar has no slope."""
    is_free = np.isinf(problem.lower) & np.isinf(problem.upper)
    free = problem.scalars.start + np.flatnonzero(is_free)
    if not len(free):
        return multipliers
    matrices = [*multipliers.inverses, *multipliers.inequalities]
    maps = zip([*problem.inverses, *problem.inequalities], matrices, strict=True)
    of_rows = multipliers.rows[:, None] * problem.linear[:, free].toarray()
    slopes = np.vstack([of_rows, *(pack(matrix) @ own.linear[:, free] for own, matrix in maps)])
    slopes /= abs(slopes).sum(0) + 1e-300  # [multiplier, free scalar]
    if not np.isfinite(slopes).all():
        return multipliers
    changes = np.linalg.lstsq(slopes[1:].T, -slopes.sum(0), rcond=1e-13)[0]
    of_rows, of_matrices = np.split(np.append(1.0, (1 + changes).clip(0)), [len(multipliers.rows)])
    matrices = [factor * matrix for factor, matrix in zip(of_matrices, matrices, strict=True)]
    count = len(problem.inverses)
    return Multipliers(of_rows * multipliers.rows, matrices[:count], matrices[count:])
