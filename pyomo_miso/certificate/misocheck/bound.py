"""The theorem: no feasible point beats the claim, if no leaf's bound does."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .capacity import capacity_bounds
from .carriers import CarrierSplits, carrier_bounds, split_bounds
from .lagrangian import Lookup, Subject, lagrangian_bounds
from .log_powers import log_power_bounds
from .problem import OBJECTIVE, Problem
from .region import Region, find_region
from .rounding import TINY, Array
from .schedules import schedule_bounds
from .single_antennas import Stored
from .tangents import tangent_bounds
from .tree import (
    CAPACITY,
    CARRIERS,
    LAGRANGIAN,
    LOG_POWERS,
    SCHEDULES,
    TANGENTS,
    UPLINK,
    Entries,
    LeafBounds,
    TreeEntry,
    tree_bound,
)
from .uplink import uplink_tree_bound
from .verdict import need

_ROOT_SHORTFALL = 1e-4
"""The search's root box may fall short of the region by this part, through rounding."""


@dataclass(frozen=True)
class Search:
    """The record of the solver's search. Nothing in it is trusted."""

    axes: Array  # the variables whose ranges a box holds, after the levels; or an uplink's users
    root: Array  # [axis] the top of the root box, whose bottom is zero
    entries: Entries  # the trees of the carrier splits, and then the main tree
    splits: CarrierSplits
    multipliers: Lookup  # those of the Lagrangian leaves
    stored: Stored  # the numbers of the other kinds of leaf


def check_bound(problem: Problem, search: Search, claim: float) -> None:
    """Reject the certificate unless the search proves that no feasible point beats `claim`."""
    if claim == np.inf:
        return
    if 0 < abs(claim) < TINY:  # prove a stronger claim that is safe to compute with
        claim = 0.0 if claim > 0 else -TINY
    region = find_region(problem, claim)
    if region is None:
        return
    subject = Subject(
        problem=problem,
        region=region,
        axes=search.axes,
        row_prices=np.eye(1, len(problem.rows.constant), OBJECTIVE)[0],
        usable=problem.constraints,
        levels=np.arange(problem.levels),
    )
    entries = iter(search.entries)
    if (search.entries.axis == UPLINK).any():
        proved = uplink_tree_bound(subject, search.stored, entries, search.root, claim)
    else:
        proved = _bound_of_levels(subject, search, entries)
    need(proved <= claim, f"the leaves prove only the bound {problem.sense * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")


def _bound_of_levels(subject: Subject, search: Search, entries: Iterator[TreeEntry]) -> float:
    """Return the bound of a tree whose axes are the levels and some variables."""
    problem, region = subject.problem, subject.region
    root, splits = _covering(problem, region, search)
    bounds_of_splits = split_bounds(subject, splits, entries, search.multipliers)
    kinds: dict[int, LeafBounds] = {
        LAGRANGIAN: partial(lagrangian_bounds, subject, search.multipliers),
        CARRIERS: partial(carrier_bounds, splits, bounds_of_splits),
        TANGENTS: partial(tangent_bounds, problem, region, search.stored),
        LOG_POWERS: partial(log_power_bounds, subject, search.stored),
        SCHEDULES: partial(schedule_bounds, subject),
        CAPACITY: partial(capacity_bounds, problem, region, search.stored),
    }
    return tree_bound(entries, np.zeros(len(root)), root, kinds, problem.numbers_per_leaf)


def _covering(problem: Problem, region: Region, search: Search) -> tuple[Array, CarrierSplits]:
    """Return the top of a root box that holds the region, and the splits widened along with it."""
    variables = np.flatnonzero(problem.variables.floor >= 0)
    need(np.isin(search.axes, variables), "an axis is no variable, or can be negative")
    need(np.diff(search.axes) > 0, "the axes are out of order")
    need(len(search.root) == problem.levels + len(search.axes), "the root box is misshapen")
    needed = np.append(region.interference, region.top[search.axes])
    holds = search.root + _ROOT_SHORTFALL >= needed * (1 - _ROOT_SHORTFALL)
    need(holds, "the root box does not hold every feasible point")
    root = np.maximum(search.root, needed)
    levels = slice(problem.levels)
    at_top = search.splits.upper >= search.root[levels]
    widened = np.where(at_top, root[levels], search.splits.upper)
    return root, replace(search.splits, upper=widened)
