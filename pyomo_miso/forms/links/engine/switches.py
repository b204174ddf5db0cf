"""The power limits whose budgets are set by binary variables, as in antenna selection."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.links.engine.binaries import only_binaries
from pyomo_miso.forms.links.engine.problem import LinkProblem

_NULL = 1e-13
"""A direction is left open if it costs at most this part of the dearest one."""


class SwitchedLimits(NamedTuple):
    """The power limits that hold binary variables, at some values of those."""

    weights: Array  # [quantity] as LinkProblem.budget_weights, for those with a positive budget
    shut: Array  # [row] whether it is one with a budget of zero
    projectors: Array  # [covariance, antenna, antenna] on the directions that the shut ones leave


def switch_signs(problem: LinkProblem) -> Array:
    """[row] 1 if it says that some powers are at most a budget in binary variables, and else 0.

    An equation counts too, and has -1 if its powers stand on the other side.
    """
    if not problem.binary.any():
        return np.zeros(len(problem.constant))
    gains, costs = (
        problem.by_quantity(sign * problem.weight > 0)[problem.rows] > 0 for sign in (1, -1)
    )
    signs = 1.0 * (costs & ~gains) - (problem.equal & gains & ~costs)
    return np.asarray(signs * only_binaries(problem))


def switched_limits(problem: LinkProblem, scalars: Array) -> SwitchedLimits:
    """Return the limits at these values [scalar], of which only the binary ones matter."""
    signs = switch_signs(problem)
    budgets = problem.constant + problem.arguments[:, problem.links :] @ scalars
    shut = (signs != 0) & (signs * budgets <= 0)
    open_limits = (signs != 0) & ~shut

    weights = np.zeros(problem.quantities)
    weights[problem.rows][open_limits] = -1 / budgets[open_limits]
    closing = np.zeros(problem.quantities)
    closing[problem.rows][shut] = -signs[shut]
    costs, directions = np.linalg.eigh(problem.weighted(closing))
    free = directions * (costs <= _NULL * costs[:, -1:])[:, None]
    return SwitchedLimits(weights, shut, free @ adjoint(free))
