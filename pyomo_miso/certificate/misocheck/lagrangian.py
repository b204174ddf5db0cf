"""Lemmas 6 to 8: the bound of an ordinary leaf, by weak duality at its stored multipliers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .functions import peak
from .problem import DENOMINATOR, Problem
from .region import Region
from .rounding import MARGIN, Array, add_up, dot, sum_error, sum_up, times
from .tree import Leaves
from .verdict import need


@dataclass(frozen=True)
class Subject:
    """What the leaves of a tree bound: the sum of the rows, each times its price."""

    problem: Problem
    region: Region
    axes: Array  # the variables whose ranges a box holds, after those of the levels
    row_prices: Array  # [row] 1 on the objective; a carrier's tree has prices on constraints too
    usable: Array  # [row] whether a leaf may put a multiplier of its own on it
    levels: Array  # [level] its number in the whole problem


class Multipliers(NamedTuple):
    level: Array  # [proof, level] lambda
    signal: Array  # [proof, link] m
    row: Array  # [proof, row] y, with the subject's prices included


class Box(NamedTuple):
    lower: Array  # [leaf, level]
    upper: Array
    floor: Array  # [leaf, variable]
    top: Array


Lookup = Callable[[Subject, Array], list[Multipliers]]
"""Gives one or more sets of multipliers for some proofs. Nothing that it gives is trusted."""


def lagrangian_bounds(subject: Subject, lookup: Lookup, leaves: Leaves) -> Array:
    """Return a bound on the subject for each leaf. An empty box needs no multipliers."""
    box = within_region(subject, leaves)
    occupied = (box.lower <= box.upper).all(1) & (box.floor <= box.top).all(1)
    bounds = np.full(len(leaves.proof), -np.inf)
    if occupied.any():
        box = Box(*(ends[occupied] for ends in box))
        proofs, proof_of_leaf = np.unique(leaves.proof[occupied], return_inverse=True)
        tried = [_bounds(subject, box, each, proof_of_leaf) for each in lookup(subject, proofs)]
        bounds[occupied] = np.min(tried, axis=0)
    return bounds


def within_region(subject: Subject, leaves: Leaves) -> Box:
    """Intersect the leaves' boxes with the region."""
    problem, region = subject.problem, subject.region
    levels = problem.levels
    floor = np.tile(region.floor, (len(leaves.proof), 1))
    top = np.tile(region.top, (len(leaves.proof), 1))
    floor[:, subject.axes] = np.maximum(floor[:, subject.axes], leaves.lower[:, levels:])
    top[:, subject.axes] = np.minimum(top[:, subject.axes], leaves.upper[:, levels:])
    binary = problem.variables.binary
    floor[:, binary] = np.ceil(floor[:, binary])
    top[:, binary] = np.floor(top[:, binary])

    # A link with a floor needs floor (1 + i) <= cap, which limits its level i.
    link_floor = floor[:, : problem.links]
    most_noise = np.full(link_floor.shape, np.inf)
    np.divide(region.cap * (1 + MARGIN), link_floor, out=most_noise, where=link_floor > 0)
    upper = np.minimum(leaves.upper[:, :levels], region.interference)
    np.minimum.at(upper.T, problem.level, most_noise.T - 1)
    return Box(leaves.lower[:, :levels], upper, floor, top)


def _bounds(subject: Subject, box: Box, multipliers: Multipliers, proof_of_leaf: Array) -> Array:
    y = multipliers.row[proof_of_leaf]
    check_rows(subject, y)
    need(multipliers.signal >= 0, "a multiplier is negative")
    return bounds_from_totals(subject, y, _lagrangian(subject, box, multipliers, proof_of_leaf))


def check_rows(subject: Subject, y: Array) -> None:
    """Reject multipliers [leaf, row] that neither bound the subject nor weigh only constraints."""
    need(
        np.logical_or(*_purposes(subject, y)),
        "a multiplier is negative, or a leaf bounds another objective",
    )


def _purposes(subject: Subject, y: Array) -> tuple[Array, Array]:
    """Return for each leaf whether y . e bounds the subject, and whether it is never negative."""
    prices = np.tile(subject.row_prices, (len(y), 1))
    if subject.problem.ratio:  # the leaf chooses the rho in e_0 - rho e_1
        prices[:, DENOMINATOR] = y[:, DENOMINATOR]
    return _adds_only_constraints(subject, y, prices), _adds_only_constraints(
        subject, y, 0 * prices
    )


def bounds_from_totals(subject: Subject, y: Array, total: Array) -> Array:
    """Lemma 8: turn bounds on y . e into bounds on the subject, or into proofs of emptiness."""
    problem = subject.problem
    bounds_the_subject, weighs_only_constraints = _purposes(subject, y)
    bounds = total
    if problem.ratio:  # e_0 - rho e_1 <= total gives e_0 / e_1 <= rho + total / e_1
        excess = np.maximum(total, 0.0) / problem.least_denominator
        bounds = add_up([problem.offset, -y[:, DENOMINATOR], excess])
    bounds = np.where(bounds_the_subject, bounds, np.inf)
    # Farkas: constraints that hold cannot have a negative sum.
    return np.where(weighs_only_constraints & (total < 0), -np.inf, bounds)


def _adds_only_constraints(subject: Subject, row_multipliers: Array, prices: Array) -> Array:
    """Return for each leaf whether y . e >= prices . e holds at every feasible point."""
    unchanged = row_multipliers == prices
    right_sign = (row_multipliers > prices) | subject.problem.rows.equal
    return (unchanged | (subject.usable & right_sign)).all(1)


def _without_needless_signal_prices(subject: Subject, multipliers: Multipliers) -> Multipliers:
    """Lower each m to the price at which a link without a floor is already best left silent.

    Any m >= 0 gives a true bound. A higher one would only magnify the error of a nulled signal.
    """
    problem = subject.problem
    links = slice(problem.links)
    weight = multipliers.row @ problem.rows.values[:, links]
    enough = times(weight, problem.variables.functions.of(links).slope(np.zeros(problem.links)))
    may_be_silent = (subject.region.floor[links] == 0) & ~np.isin(
        np.arange(problem.links), subject.axes
    )
    lowered = np.where(may_be_silent, np.minimum(multipliers.signal, enough), multipliers.signal)
    return multipliers._replace(signal=lowered)


def _lagrangian(
    subject: Subject, box: Box, multipliers: Multipliers, proof_of_leaf: Array
) -> Array:
    """Lemma 6: return for each leaf an upper bound on y . e over its box."""
    problem = subject.problem
    multipliers = _without_needless_signal_prices(subject, multipliers)
    charge = _covariance_charge(subject, multipliers)[proof_of_leaf]  # leaves may share a proof
    multipliers = Multipliers(*(part[proof_of_leaf] for part in multipliers))
    brackets = _level_brackets(subject, box, multipliers)
    unbounded = (brackets == np.inf).any(1)
    brackets[unbounded] = 0.0
    earned = np.zeros(box.floor.shape)  # a level with the time share x adds x times its bracket
    for level, share in problem.shares.items():
        earned[:, share] = add_up([earned[:, share], brackets[:, level]])
        brackets[:, level] = 0.0
    parts = [
        constants_and_scalars(problem, multipliers.row, box.floor, box.top, earned),
        dot(multipliers.signal, problem.constant_signal),
        sum_up(brackets),
        charge,
    ]
    return np.where(unbounded, np.inf, add_up(parts))


def constants_and_scalars(
    problem: Problem, y: Array, floor: Array, top: Array, earned: Array | None = None
) -> Array:
    """Return the most that the constants and the scalars add to y . e, for y [..., row].

    `earned` [..., variable] is what a unit of each time share gains from its levels.
    """
    rows = problem.rows
    scalars = slice(problem.links, None)
    floor, top = floor[..., scalars], top[..., scalars]
    weight = dot(y, rows.values[:, scalars])
    price = dot(-y, rows.arguments[:, scalars])
    if earned is not None and problem.shares:
        gain = earned[..., scalars]
        price = np.where(gain == 0, price, -add_up([gain, -price]))
    brackets = peak(problem.variables.functions.of(scalars), weight, price, floor, top)
    # The rows' parts of a price may cancel, so its error is relative to those parts.
    price_error = MARGIN * abs(y) @ abs(rows.arguments[:, scalars])
    allowance = times(price_error, np.maximum(abs(floor), abs(top)))
    return sum_up(np.concatenate([y * rows.constant, brackets, allowance], axis=-1))


def _covariance_charge(subject: Subject, multipliers: Multipliers) -> Array:
    """Return for each proof the most that the covariances add, which is the sum of -trace(Z Q).

    That is zero if Z is semidefinite. Otherwise it is at most -lambda_min(Z) trace(Q).
    """
    factor_of_quantity = np.hstack([multipliers.level, -multipliers.signal, -multipliers.row])
    charge = np.zeros(len(factor_of_quantity))
    for reduced, power in zip(subject.region.covariances, subject.region.power, strict=True):
        if power > 0:
            factors = factor_of_quantity[:, reduced.covariance.quantity]
            least_eigenvalue = np.linalg.eigvalsh(reduced.covariance.matrix(factors))[:, 0]
            shortfall = abs(factors) @ reduced.error - least_eigenvalue
            charge += times(np.maximum(shortfall, 0.0), power)
    return charge * (1 + sum_error(len(subject.region.power)))


def _level_brackets(subject: Subject, box: Box, multipliers: Multipliers) -> Array:
    """Lemma 7: return [leaf, level] the peak of each bracket. It is convex, so an end has it."""
    problem = subject.problem
    weight = dot(multipliers.row, problem.rows.values[:, : problem.links])
    endless = box.upper == np.inf
    ends = np.stack([box.lower, np.where(endless, box.lower, box.upper)])
    at_ends = _bracket(subject, box, multipliers, weight, ends).max(0)

    # Without a budget a level has no upper end. Its bracket is then bounded only if it falls.
    earned = _sum_by_level(problem, multipliers.signal * box.floor[:, : problem.links])
    earned *= 1 - sum_error(np.bincount(problem.level))
    falls = (_sum_by_level(problem, weight) == 0) & (multipliers.level <= earned)
    return np.where(endless & ~falls, np.inf, at_ends)


def _bracket(
    subject: Subject, box: Box, multipliers: Multipliers, weight: Array, level: Array
) -> Array:
    """Return lambda i plus, for each link of the level i, the peak of w f(g) - m (1 + i) g."""
    problem, cap = subject.problem, subject.region.cap
    links = slice(problem.links)
    functions = problem.variables.functions.of(links)
    noise = 1 + level[..., problem.level]

    # An SINR is at most cap / (1 + i). For most functions that keeps the bracket convex in i.
    # The others get a top that holds on the whole box, as do those with a tighter top of their own.
    has_own_top = problem.variables.top[links] < np.inf
    has_own_top |= np.isin(np.arange(problem.links), subject.axes)
    top_on_box = np.minimum(box.top[:, links], cap / (1 + box.lower[:, problem.level]))
    top = np.where(functions.convex_in_interference() & ~has_own_top, cap / noise, top_on_box)

    floor = box.floor[:, links]
    peaks = peak(functions, weight, multipliers.signal * noise, floor, np.maximum(top, floor))
    rounding = sum_error(np.bincount(problem.level)) * _sum_by_level(problem, abs(peaks))
    return add_up([multipliers.level * level, _sum_by_level(problem, peaks), rounding])


def _sum_by_level(problem: Problem, by_link: Array) -> Array:
    """Sum [..., link] into [..., level]. The links of a level stand together."""
    first_links = np.searchsorted(problem.level, np.arange(problem.levels))
    return np.add.reduceat(by_link, first_links, axis=-1)
