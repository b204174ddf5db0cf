"""The likely sizes of a semidefinite problem's unknowns, which its conic program is scaled by."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm as sparse_norm

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.semidefinite.engine.problem import Point, Problem


class Units(NamedTuple):
    """They change how soon a backend ends, but no bound rests on them."""

    power: float  # the trace of a covariance
    scalars: Array
    typical: Array  # [x] a point that the inverses are scaled for


def first_units(problem: Problem) -> Units:
    """Guess the sizes from the constants in the constraints and on the matrices' diagonals."""
    maps = [*problem.inverses, *problem.inequalities]
    linear = sparse.vstack(
        [problem.linear[1:], *(own.linear[own.diagonal] for own in maps)]
    ).tocsr()
    constants = [problem.constant[1:], *(own.constant[own.diagonal] for own in maps)]
    constant = abs(np.concatenate(constants))
    strength = sparse_norm(linear[:, : problem.scalars.start], axis=1)
    telling = (constant > 0) & (strength > 0)
    power = float(np.median(constant[telling] / strength[telling])) if telling.any() else 1.0

    # A scalar is taken to be as large as what it stands beside, in the geometric mean.
    beside = (constant + power * strength)[:, None]
    of_scalars = abs(linear[:, problem.scalars].toarray())
    telling = (of_scalars > 0) & (beside > 0)
    ratios = np.divide(beside, of_scalars, out=np.ones(telling.shape), where=telling)
    scalars = np.exp(np.log(ratios).sum(0) / np.maximum(telling.sum(0), 1))
    scalars = np.minimum(scalars, np.maximum(abs(problem.lower), abs(problem.upper)))
    even = Point([np.eye(size) * np.sqrt(power / size) for size in problem.sizes], scalars)
    return Units(power, np.where(scalars > 0, scalars, 1.0), even.packed())


def units_at(point: Point, earlier: Units) -> Units:
    """Return the sizes at a rough solution. What is about zero there keeps a part of its size."""
    power = np.mean([np.linalg.norm(factor) ** 2 for factor in point.factors])
    scalars = np.maximum(abs(point.scalars), 0.01 * earlier.scalars)
    typical = point.packed() + 1e-3 * earlier.typical
    return Units(max(float(power), 1e-3 * earlier.power), scalars, typical)
