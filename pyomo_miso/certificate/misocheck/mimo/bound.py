"""The theorem: no feasible point beats the claim, if no leaf's bound does.

Each kind of leaf bounds the sum of the rows, weighted by its multipliers, over its box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..problem import DENOMINATOR, FIRST_CONSTRAINT
from ..rounding import TINY, Array, add_up
from ..sizes import need_room
from ..tree import (
    MATRIX_LEVELS,
    MIMO_CAPACITY,
    MIMO_UPLINK,
    Entries,
    LeafBounds,
    Leaves,
    tree_bound,
)
from ..verdict import need
from . import capacity, uplink
from .levels import Proofs, lagrangians, numbers_per_leaf
from .problem import Problem
from .region import find_region, least_without_rates

_WHOLE_TREES = {MIMO_CAPACITY: capacity.lagrangian_bound, MIMO_UPLINK: uplink.lagrangian_bound}


@dataclass(frozen=True)
class Search:
    """The record of the solver's search. Nothing in it is trusted."""

    budget: Array  # [row] the multipliers that add up the limits on power
    root: Array  # [axis] the top of the root box, whose bottom is zero
    entries: Entries
    proofs: Proofs
    numbers: Array  # those of a leaf that is the whole tree


def check_bound(problem: Problem, search: Search, claim: float) -> None:
    """Reject the certificate unless the search proves that no feasible point beats `claim`."""
    if claim == np.inf:
        return
    width = numbers_per_leaf(problem)
    need_room(width, "one of its leaves")
    most_power, root = find_region(problem, search.budget, search.root)
    multipliers = search.proofs.multipliers
    as_bounds = _bounds_of_objective(problem, most_power, multipliers, claim)

    def of_levels(leaves: Leaves) -> Array:
        found = lagrangians(problem, most_power, search.proofs, leaves)
        has_points = found > -np.inf
        found[has_points] = as_bounds(found[has_points], leaves.proof[has_points])
        return found

    def of_whole_tree(lagrangian_bound: Callable[..., float], leaves: Leaves) -> Array:
        need(len(search.entries.axis) == 1, "a leaf that must be the whole tree is not")
        need(len(multipliers) > 0, "a leaf has no multipliers")
        found = lagrangian_bound(problem, most_power, multipliers[0], search.numbers)
        return as_bounds(np.array([found]), np.array([0]))

    kinds: dict[int, LeafBounds] = {MATRIX_LEVELS: of_levels}
    kinds |= {kind: partial(of_whole_tree, own) for kind, own in _WHOLE_TREES.items()}
    entries = iter(search.entries)
    proved = tree_bound(entries, np.zeros(len(root)), root, kinds, width)
    need(proved <= claim, f"the leaves prove only the bound {problem.sense * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")


def _bounds_of_objective(
    problem: Problem, most_power: Array, multipliers: Array, claim: float
) -> Callable[[Array, Array], Array]:
    """Return a function from the Lagrangians of some proofs to bounds on the objective."""
    signs = np.eye(1, len(problem.constant), DENOMINATOR) * [[1], [-1]]
    least, negated_most = least_without_rates(problem, most_power, signs)
    need(least > 0, "the denominator is not shown to be positive")

    def as_bounds(found: Array, proofs: Array) -> Array:
        excess = np.maximum(found / least, found / -negated_most)
        bounds = add_up([-multipliers[proofs, DENOMINATOR], excess, TINY])
        is_open = bounds > claim
        of_objective = multipliers[proofs[is_open]]
        of_objective[:, FIRST_CONSTRAINT:] = 0.0
        is_infeasible = found[is_open] < least_without_rates(problem, most_power, of_objective)
        bounds[is_open] = np.where(is_infeasible, -np.inf, bounds[is_open])
        return bounds

    return as_bounds
