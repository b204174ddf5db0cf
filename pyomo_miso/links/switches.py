"""The power limits whose budgets are set by binary variables, as in antenna selection."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.links.problem import LinkProblem


class Switches(NamedTuple):
    weights: Array  # [form] as LinkProblem.budget_weights, for those whose budget is positive
    shut: Array  # [row] those whose budget is zero
    projectors: Array  # [covariance, antenna, antenna] on the directions that these leave


def switches(problem: LinkProblem, scalars: Array) -> Switches:
    arguments = problem.arguments[:, problem.links :]
    limits = arguments.any(1) & ~arguments[:, ~problem.binary[problem.links :]].any(1)
    limits &= problem.enforced & ~problem.values.any(1) & ~problem.equal
    limits &= problem.by_form(problem.weight > 0)[problem.rows] == 0
    limits &= problem.by_form(problem.weight < 0)[problem.rows] > 0
    budgets, (weights, closing) = (
        problem.constant + arguments @ scalars,
        np.zeros((2, problem.forms)),
    )
    shut = limits & (budgets <= 0)
    weights[problem.rows][limits & ~shut], closing[problem.rows][shut] = (
        -1 / budgets[limits & ~shut],
        -1.0,
    )
    values, vectors = np.linalg.eigh(problem.weighted(closing))
    kept = vectors * (values <= 1e-13 * values[:, -1:])[:, None]
    return Switches(weights, shut, kept @ adjoint(kept))
