"""Lemma 23: the bound of a box of SNRs in an uplink.

Such a box says nothing of the problem's levels or variables, so its tree has no other kind of leaf.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .cells import Brackets, ceilings
from .duality import NO_LINK, Uplink, applies, uplink_of
from .functions import Functions, peak
from .gains import check_shifts, least_under_budget, tangents_at
from .lagrangian import Subject, bounds_from_totals, check_rows, constants_and_scalars
from .problem import Problem
from .rounding import MARGIN, Array, add_up, dot, sum_error, sum_up
from .single_antennas import Stored
from .tree import UPLINK, Leaves, TreeEntry, tree_bound
from .verdict import need

_ACCURACIES = 1e-3, 1e-5, 1e-8, 1e-12
"""The brackets are bounded ever more closely, until a leaf is under the claim."""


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
    """A proof has the touching SNRs, the shifts, the gains' prices and the rows' multipliers."""
    bounds = np.full(len(leaves.proof), -np.inf)
    lower, upper = np.maximum(leaves.lower, uplink.lower), np.minimum(leaves.upper, uplink.upper)
    occupied = np.flatnonzero((lower <= upper).all(1))
    if not len(occupied):
        return bounds
    proofs, proof = np.unique(leaves.proof[occupied], return_inverse=True)
    users = len(uplink.link)
    numbers = stored(proofs, 3 * users + len(subject.row_prices))
    y = numbers[:, 3 * users :]
    constant, brackets = _parts(subject, uplink, numbers, proof, lower[occupied], upper[occupied])

    unsettled = np.flatnonzero((brackets.lower <= brackets.upper).all(1))
    functions = subject.problem.variables.functions.of(uplink.link)
    for accuracy in _ACCURACIES:
        if len(unsettled):
            highest = _ceilings(functions, brackets.only(unsettled), proof[unsettled], accuracy)
            total = add_up([constant[proof[unsettled]], sum_up(highest)])
            bounds[occupied[unsettled]] = bounds_from_totals(subject, y[proof[unsettled]], total)
            unsettled = unsettled[bounds[occupied[unsettled]] > claim]
    return bounds


def _parts(
    subject: Subject, uplink: Uplink, numbers: Array, proof: Array, lower: Array, upper: Array
) -> tuple[Array, Brackets]:
    """Return the brackets [leaf, user], after the rest [proof] of each bound.

    The leaves of one proof share the ranges of the gains, which hold on the hull of their boxes.
    """
    problem, region = subject.problem, subject.region
    users = len(uplink.link)
    touching, shift, gain_price, y = np.split(numbers, users * np.arange(1, 4), axis=1)
    need((touching >= 0) & (gain_price >= 0), "a multiplier is negative")
    check_rows(subject, y)
    applies(((y <= 0) | uplink.may_rise) & ((y >= 0) | uplink.may_fall))
    lowest, highest = np.full(shift.shape, np.inf), np.zeros(shift.shape)
    np.minimum.at(lowest, proof, lower)
    np.maximum.at(highest, proof, upper)
    need(lowest + shift > 0, "a leaf lends more power than a user has")
    check_shifts(uplink.gram, shift)
    tangents = tangents_at(uplink, touching, shift)
    most_gain = tangents_at(uplink, lowest, shift).at(lowest) * (1 + sum_error(users))
    has_link = uplink.link != NO_LINK
    floor = region.floor[uplink.link] * has_link
    lowest = np.maximum(lowest, floor / most_gain * (1 - MARGIN))
    least_gain = tangents.at(highest) * (1 - sum_error(users))
    for load in _loads(problem, uplink):
        least_gain = np.maximum(least_gain, least_under_budget(tangents, load, lowest, highest))
    least_gain = np.minimum(least_gain, most_gain)

    links = slice(problem.links)
    weight = dot(y, problem.rows.values[:, links])
    others = np.setdiff1d(np.arange(problem.links), uplink.link)
    of_others = problem.variables.functions.of(others), weight[:, others], np.zeros(1)
    constant = add_up(
        [
            sum_up(gain_price * tangents.base),
            constants_and_scalars(problem, y, region.floor, region.top),
            sum_up(peak(*of_others, region.floor[others], region.top[others])),
        ]
    )
    top = np.minimum(region.top[uplink.link], highest * most_gain * (1 + MARGIN))
    of_proofs = {
        "least_gain": least_gain,
        "most_gain": most_gain,
        "floor": np.broadcast_to(floor, shift.shape),
        "top": np.maximum(top, floor),
        "weight": weight[:, uplink.link] * has_link,
        "gain_price": gain_price,
        "earning": dot(y, uplink.powers) + 2 * MARGIN * dot(abs(y), abs(uplink.powers)),
        "share_price": (gain_price[:, None] @ tangents.slope)[:, 0] * (1 + sum_error(users)),
        "shift": shift,
    }
    lower = np.maximum(lower, lowest[proof])
    return constant, Brackets(lower, upper, **{name: own[proof] for name, own in of_proofs.items()})


def _loads(problem: Problem, uplink: Uplink) -> Array:
    """Return [limit, user] the part of each shared power limit that a unit of SNR uses."""
    is_shared = np.count_nonzero(uplink.powers, axis=1) > 1
    limits = problem.power_limits & (problem.rows.constant > 0) & is_shared
    return -uplink.powers[limits] / problem.rows.constant[limits, None]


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
