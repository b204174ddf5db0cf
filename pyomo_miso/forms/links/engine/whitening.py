"""Scale each covariance so that its limits and its interference weigh alike in all directions."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced


class Whitening(NamedTuple):
    """Matrices T_j for which T_j^-1 Q_j T_j^-H is of order 1, with T_j^H W_j T_j = I.

    W_j is the sum of the quantities' matrices by `weights`, plus `ridge` times the identity.
    """

    matrices: Array  # [covariance, antenna, antenna]
    weights: Array  # [quantity]
    ridge: Array  # [covariance] positive where no budget limits it


def whitening(problem: Reduced, ranges: Ranges, levels: Array) -> Whitening:
    """Return the whitening for interference up to `levels` [level] and power within the ranges."""
    weights = problem.budget_weights.copy()
    weights[: problem.levels] = 1 / (1 + levels)
    power = np.clip(ranges.power, 1e-100, 1e100)
    in_rows = problem.quantity >= problem.levels
    usage_at_full_power = (weights[problem.quantity] * problem.norm * in_rows).sum(1) * power
    ridge = np.where(usage_at_full_power < 0.5, 1 / power, 0.0)
    total = problem.weighted(weights)
    safe_ridge = ridge + 1e-15 * np.einsum("jaa->j", total).real + 1e-6 / power
    lower = np.linalg.cholesky(total + safe_ridge[:, None, None] * np.eye(total.shape[1]))
    return Whitening(adjoint(np.linalg.inv(lower)), weights, ridge)


def raised_multipliers(
    problem: Reduced, multipliers: Array, white: Whitening
) -> tuple[Array, Array]:
    """Raise a conic solver's inexact `multipliers` [quantity] until they make each Z_j PSD.

    Adding delta times the weights of the whitening raises every whitened Z_j by delta I.

    Returns:
        The new multipliers, and the ridges [covariance] that go with them.
    """
    active = ~problem.idle
    dual_matrices = problem.weighted(multipliers * problem.sign)
    whitened = (adjoint(white.matrices) @ dual_matrices @ white.matrices)[active]
    whitened *= problem.present[active, None]
    least = np.linalg.eigvalsh(whitened).min(initial=0.0)
    delta = -1.001 * least + 1e-11 * abs(whitened).max(initial=0.0)
    return multipliers + delta * abs(white.weights) * problem.priced, delta * white.ridge
