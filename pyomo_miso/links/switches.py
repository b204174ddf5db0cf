"""The power limits whose budgets are set by binary variables, as in antenna selection."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.links.problem import LinkProblem

_NULL = 1e-13
"""A direction is left open if it costs at most this part of the dearest one."""


class SwitchedLimits(NamedTuple):
    """The power limits that hold binary variables, at some values of those."""

    weights: Array  # [quantity] as LinkProblem.budget_weights, for those with a positive budget
    shut: Array  # [row] whether it is one with a budget of zero
    projectors: Array  # [covariance, antenna, antenna] on the directions that the shut ones leave


def switched_limits(problem: LinkProblem, scalars: Array) -> SwitchedLimits:
    """Return the limits at these values [scalar], of which only the binary ones matter."""
    arguments = problem.arguments[:, problem.links :]
    only_binaries = arguments.any(1) & ~arguments[:, ~problem.binary[problem.links :]].any(1)
    has_gains = problem.by_quantity(problem.weight > 0)[problem.rows] > 0
    inequality = problem.enforced & ~problem.equal & ~problem.values.any(1)
    limits = inequality & only_binaries & problem.has_covariances & ~has_gains
    budgets = problem.constant + arguments @ scalars
    shut = limits & (budgets <= 0)
    open_limits = limits & ~shut

    weights = np.zeros(problem.quantities)
    weights[problem.rows][open_limits] = -1 / budgets[open_limits]
    closing = np.zeros(problem.quantities)
    closing[problem.rows][shut] = -1.0
    costs, directions = np.linalg.eigh(problem.weighted(closing))
    free = directions * (costs <= _NULL * costs[:, -1:])[:, None]
    return SwitchedLimits(weights, shut, free @ adjoint(free))
