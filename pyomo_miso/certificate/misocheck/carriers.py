"""Lemma 9: the bound of a carrier split.

At fixed prices on the rows, groups of covariances that do not interfere can be bounded apart. A
*split* has such prices, a box of levels, and a tree for each group, which is called a carrier.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .directions import Reduced
from .lagrangian import Lookup, Subject, constants_and_scalars, lagrangian_bounds
from .problem import DENOMINATOR, OBJECTIVE
from .region import Region
from .rounding import Array, sum_up
from .sizes import NUMBERS_PER_OBJECT, need_room
from .tree import LAGRANGIAN, Leaves, TreeEntry, tree_bound
from .verdict import need


@dataclass(frozen=True)
class CarrierSplits:
    covariance_carrier: Array  # [covariance] a label
    level_carrier: Array  # [level]
    prices: Array  # [split, row]
    lower: Array  # [split, level]
    upper: Array


def split_bounds(
    whole: Subject, splits: CarrierSplits, entries: Iterator[TreeEntry], lookup: Lookup
) -> Array:
    """Take each split's trees from the entries, and return each split's bound on its box."""
    if len(splits.prices) == 0:
        return np.zeros(0)
    problem = whole.problem
    plain = not (problem.ratio or problem.rows.equal.any() or len(whole.axes))
    need(plain and not problem.shares, "a carrier split does not apply to this problem")
    need(splits.prices >= 0, "a price of a carrier split is negative")
    need(np.isin(splits.prices[:, OBJECTIVE], (0, 1)), "a split bounds another objective")
    need(splits.prices[:, DENOMINATOR] == 0, "a split bounds another objective")
    need(splits.lower >= 0, "the box of a carrier split has a negative level")

    labels = np.union1d(splits.covariance_carrier, splits.level_carrier)
    need_room(len(labels) * (NUMBERS_PER_OBJECT + len(problem.rows.constant)), "its carriers")
    carriers = [_carrier(whole, splits, label) for label in labels]
    bounds = []
    for prices, lower, upper in zip(splits.prices, splits.lower, splits.upper, strict=True):
        carrier_bounds = []
        for carrier in carriers:
            kinds = {
                LAGRANGIAN: partial(lagrangian_bounds, replace(carrier, row_prices=prices), lookup)
            }
            box = lower[carrier.levels], upper[carrier.levels]
            carrier_bounds.append(
                tree_bound(entries, *box, kinds, carrier.problem.numbers_per_leaf)
            )
        bounds.append(_joined(whole, prices, np.array(carrier_bounds)))
    return np.array(bounds)


def carrier_bounds(splits: CarrierSplits, bounds: Array, leaves: Leaves) -> Array:
    """Return for each leaf the bound of the split that it cites, whose box must hold its own."""
    cited = leaves.proof
    need((cited >= 0) & (cited < len(bounds)), "a leaf cites a carrier split that is not there")
    inside = (splits.lower[cited] <= leaves.lower) & (leaves.upper <= splits.upper[cited])
    need(inside, "a leaf lies outside the box of its carrier split")
    return bounds[cited]


def _joined(whole: Subject, prices: Array, carrier_bounds: Array) -> float:
    """Add up the carriers' bounds. Each counts the priced constants, and `rest` counts them too."""
    if (carrier_bounds == -np.inf).any():
        return -np.inf
    problem, region = whole.problem, whole.region
    least_constants = -sum_up(-prices * problem.rows.constant)
    counted_again = len(carrier_bounds) * least_constants
    rest = constants_and_scalars(problem, prices, region.floor, region.top)
    total = float(sum_up(np.append(carrier_bounds, [rest, -counted_again])))
    if prices[OBJECTIVE] == 1:
        return total
    return -np.inf if total < 0 else np.inf  # Farkas, as in Lemma 8


def _carrier(whole: Subject, splits: CarrierSplits, label: int) -> Subject:
    """Return one carrier's own problem, with no scalars.

    Its leaves may price only the limits, because only those hold for one carrier by itself.
    """
    problem, region = whole.problem, whole.region
    covariances = np.flatnonzero(splits.covariance_carrier == label)
    levels = np.flatnonzero(splits.level_carrier == label)
    links = np.flatnonzero(np.isin(problem.level, levels))
    quantities = np.concatenate(
        [levels, problem.levels + links, np.arange(problem.first_row, problem.quantities)]
    )

    reduced = []
    for j in covariances:
        covariance = region.covariances[j].covariance
        inside = np.isin(covariance.quantity, quantities)
        need(inside | (region.power[j] == 0), "the carriers of a split interfere")
        covariance = covariance.only(inside)
        renumbered = replace(covariance, quantity=np.searchsorted(quantities, covariance.quantity))
        reduced.append(Reduced(renumbered, region.covariances[j].error[inside]))

    rows = problem.rows
    own_problem = replace(
        problem,
        covariances=[each.covariance for each in reduced],
        level=np.searchsorted(levels, problem.level[links]),
        constant_signal=problem.constant_signal[links],
        variables=problem.variables.only(links),
        rows=replace(rows, values=rows.values[:, links], arguments=rows.arguments[:, links]),
        uplink=problem.uplink[covariances],
    )
    own_region = Region(
        covariances=reduced,
        power=region.power[covariances],
        interference=region.interference[levels],
        cap=region.cap[links],
        floor=region.floor[links],
        top=region.top[links],
    )
    return replace(
        whole, problem=own_problem, region=own_region, usable=problem.power_limits, levels=levels
    )
