"""Lemma 23: the bound of a box of SNRs in an uplink.

Such a box says nothing of the problem's levels or variables, so its tree has no other kind of leaf.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .cells import Brackets, ceilings
from .duality import NO_LINK, Uplink, applies, uplink_of
from .functions import Functions, peak
from .gains import Tangents, check_shifts, least_under_budget, tangents_at
from .lagrangian import Subject, bounds_from_totals, check_rows, constants_and_scalars
from .problem import Problem
from .rounding import MARGIN, Array, add_up, dot, sum_error, sum_up
from .single_antennas import Stored
from .tree import UPLINK, Leaves, TreeEntry, tree_bound
from .verdict import need

_ACCURACIES = 1e-3, 1e-5, 1e-8, 1e-12
"""The brackets are bounded ever more closely, until a leaf is under the claim."""


class Prices(NamedTuple):
    """The numbers of some proofs."""

    touching: Array  # [proof, user] the SNRs at which the tangents touch
    shift: Array
    gain_price: Array
    row: Array  # [proof, row] the multipliers


def uplink_tree_bound(
    subject: Subject, stored: Stored, entries: Iterator[TreeEntry], root: Array, claim: float
) -> float:
    """Return the bound of a tree whose axes are the SNRs of the covariances `subject.axes`."""
    uplink = uplink_of(subject.problem, subject.region, subject.axes)
    need(len(root) == len(uplink.upper), "the root box is misshapen")
    applies(uplink.upper < np.inf)
    kinds = {UPLINK: partial(_leaf_bounds, subject, uplink, stored, claim)}
    width = max(len(root) ** 2, len(subject.row_prices), len(subject.region.top))
    return tree_bound(entries, np.zeros(len(root)), np.maximum(root, uplink.upper), kinds, width)


def _leaf_bounds(
    subject: Subject, uplink: Uplink, stored: Stored, claim: float, leaves: Leaves
) -> Array:
    """The leaves of one proof share the gains' ranges, which hold on the hull of their boxes."""
    bounds = np.full(len(leaves.proof), -np.inf)
    lower, upper = np.maximum(leaves.lower, uplink.lower), np.minimum(leaves.upper, uplink.upper)
    occupied = np.flatnonzero((lower <= upper).all(1))
    if not len(occupied):
        return bounds
    proofs, proof = np.unique(leaves.proof[occupied], return_inverse=True)
    users = len(uplink.link)
    numbers = stored(proofs, 3 * users + len(subject.row_prices))
    lower, upper = lower[occupied], upper[occupied]
    prices = Prices(*np.split(numbers, users * np.arange(1, 4), axis=1))
    lowest, highest = np.full(prices.shift.shape, np.inf), np.zeros(prices.shift.shape)
    np.minimum.at(lowest, proof, lower)
    np.maximum.at(highest, proof, upper)
    _check_prices(subject, uplink, prices, lowest)
    tangents = tangents_at(uplink, prices.touching, prices.shift)
    shared, surplus = _brackets(subject, uplink, prices, tangents, lowest, highest)
    constant = _constant(subject, uplink, prices, tangents.base - surplus)
    brackets = shared.only(proof)._replace(
        lower=np.maximum(lower, shared.lower[proof]), upper=upper
    )

    unsettled = np.flatnonzero((brackets.lower <= brackets.upper).all(1))
    functions = subject.problem.variables.functions.of(uplink.link)
    for accuracy in _ACCURACIES:
        if len(unsettled):
            highest = _ceilings(functions, brackets.only(unsettled), proof[unsettled], accuracy)
            total = add_up([constant[proof[unsettled]], sum_up(highest)])
            y = prices.row[proof[unsettled]]
            bounds[occupied[unsettled]] = bounds_from_totals(subject, y, total)
            unsettled = unsettled[bounds[occupied[unsettled]] > claim]
    return bounds


def _check_prices(subject: Subject, uplink: Uplink, prices: Prices, lowest: Array) -> None:
    need((prices.touching >= 0) & (prices.gain_price >= 0), "a multiplier is negative")
    check_rows(subject, prices.row)
    applies(((prices.row <= 0) | uplink.may_rise) & ((prices.row >= 0) | uplink.may_fall))
    need(lowest + prices.shift > 0, "a leaf has an SNR and a shift whose sum is not positive")
    check_shifts(uplink.gram, prices.shift)


def _brackets(
    subject: Subject,
    uplink: Uplink,
    prices: Prices,
    tangents: Tangents,
    lowest: Array,
    highest: Array,
) -> tuple[Brackets, Array]:
    """Return the brackets [proof, user] on these hulls, and the surplus of the lemma."""
    problem, region, y = subject.problem, subject.region, prices.row
    error = sum_error(len(uplink.link))
    has_link = uplink.link != NO_LINK
    floor = np.broadcast_to(region.floor[uplink.link] * has_link, lowest.shape)
    most_gain = tangents_at(uplink, lowest, prices.shift).at(lowest) * (1 + error)
    lowest = np.maximum(lowest, floor / most_gain * (1 - MARGIN))
    least = tangents.at(highest) * (1 - error)
    for load in _loads(problem, uplink):
        least = np.maximum(least, least_under_budget(tangents, load, lowest, highest))
    top = np.minimum(region.top[uplink.link], highest * most_gain * (1 + MARGIN))
    brackets = Brackets(
        lower=lowest,
        upper=highest,
        least_gain=np.minimum(least, most_gain),
        most_gain=most_gain,
        floor=floor,
        top=np.maximum(top, floor),
        weight=dot(y, problem.rows.values[:, uplink.link]) * has_link,
        gain_price=prices.gain_price,
        earning=dot(y, uplink.per_snr) + 2 * MARGIN * dot(abs(y), abs(uplink.per_snr)),
        share_price=(prices.gain_price[:, None] @ tangents.slope)[:, 0] * (1 + error),
        shift=prices.shift,
    )
    return brackets, np.maximum(least * (1 - MARGIN) - most_gain, 0.0)


def _constant(subject: Subject, uplink: Uplink, prices: Prices, base: Array) -> Array:
    """Return [proof] all of the bound that is in no user's bracket."""
    problem, region = subject.problem, subject.region
    others = np.setdiff1d(np.arange(problem.links), uplink.link)
    weight = dot(prices.row, problem.rows.values[:, others])
    functions = problem.variables.functions.of(others)
    of_others = peak(functions, weight, np.zeros(1), region.floor[others], region.top[others])
    of_scalars = constants_and_scalars(problem, prices.row, region.floor, region.top)
    return add_up([sum_up(prices.gain_price * base), of_scalars, sum_up(of_others)])


def _loads(problem: Problem, uplink: Uplink) -> Array:
    """Return [limit, user] the part of each shared power limit that a unit of SNR uses."""
    is_shared = np.count_nonzero(uplink.per_snr, axis=1) > 1
    limits = problem.power_limits & (problem.rows.constant > 0) & is_shared
    return -uplink.per_snr[limits] / problem.rows.constant[limits, None]


def _ceilings(functions: Functions, brackets: Brackets, proof: Array, accuracy: float) -> Array:
    """Return [leaf, user] the brackets' ceilings. Leaves of one proof have many equal brackets."""
    found = np.empty(brackets.lower.shape)
    for _, _, users in functions.groups:
        own = Brackets(*(column[:, users].T.ravel() for column in brackets))
        keys = np.array(
            [np.tile(proof, len(users)), users.repeat(len(proof)), own.lower, own.upper]
        )
        order = np.lexsort(keys)
        is_new = np.append(True, np.diff(keys[:, order]).any(0))
        distinct = ceilings(functions.of(users[:1]), own.only(order[is_new]), accuracy)
        found[:, users] = distinct[is_new.cumsum() - 1][order.argsort()].reshape(len(users), -1).T
    return found
