"""A link problem's bound from any multipliers, in NumPy.

There is a multiplier for each quantity: lam >= 0 on the levels, m >= 0 on the signals and y on the
rows. The covariances drop out of the Lagrangian if each Z_j = lam G_j - m S_j - y C_j is PSD. What
one lacks of that is charged at its largest trace. For a beam with the channel h, let B_j be Z_j
without the signal. Then m = 1 / (h B_j^-1 h^H) is the best price that keeps Z_j PSD.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING, Brackets, bracket_sum, set_box
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced

TINY = 1e-140
"""It keeps a divisor or a pivot away from zero."""
LARGEST_MULTIPLIER = 1e90
"""A row with no slack draws its multiplier without end. A certificate has no room for that."""
RIDGE_CHARGE = 8.0
"""Z_j is factored with a ridge as large as its rounding error; this many ridges are paid for."""
PAID_BY_PRICE = 1e3
"""Where a beam's power has a price of this many ridges, they are taken off that price instead.

Its Z_j is then surely PSD. That costs in proportion to the power that it uses, and not to its
largest, which on one of many carriers is the whole budget.
"""
_ROUGH_PRICES = (0.0, 0.1, 0.3, 0.6, 1.0)
"""Without a backend, the power limits are priced at these parts of the objective's weight."""


class Proof(NamedTuple):
    """A bound on one box, with what it rests on."""

    bound: float  # on y . e, over the box and the ranges
    brackets: Brackets
    multipliers: Array  # [quantity]


def blank_brackets(problem: Reduced, ranges: Ranges) -> Brackets:
    """Return a workspace for a problem's brackets, with no multipliers and no box yet."""
    count = len(problem.kind)
    return Brackets(
        first_link=problem.first_link,
        kind=problem.kind,
        parameter=problem.parameter,
        tables=problem.tables,
        share=problem.share,
        binary=problem.binary,
        nonconcave=problem.nonconcave,
        axes=problem.axes,
        level_price=np.zeros(problem.levels),
        weight=np.zeros(count),
        price=np.zeros(count),
        earned=np.zeros(count),
        cap=ranges.cap.copy(),
        moving_cap=problem.moving_cap.copy(),
        floor=np.zeros(count),
        top=np.zeros(count),
        knee=np.full(count, -np.inf),
        chord=np.zeros(count),
    )


def priced_brackets(
    problem: Reduced, ranges: Ranges, multipliers: Array, lower: Array, upper: Array
) -> Brackets:
    """Return the brackets for `multipliers` [quantity], between `lower` and `upper` [axis]."""
    brackets = blank_brackets(problem, ranges)
    set_box(brackets, ranges.floor, ranges.top, lower, upper)
    brackets.level_price[:] = multipliers[: problem.levels]
    brackets.weight[:] = multipliers[problem.rows] @ problem.values
    brackets.price[:] = -multipliers[problem.rows] @ problem.arguments
    brackets.price[: problem.links] = multipliers[problem.signals]
    return brackets


def row_sizes(problem: Reduced, ranges: Ranges) -> Array:
    """Return the size [row] of each row's constant and scalars, for the rounding allowance."""
    largest = np.maximum(abs(ranges.floor), abs(ranges.top))[problem.links :]
    return abs(problem.constant) + abs(problem.arguments[:, problem.links :]) @ largest


def prove(
    problem: Reduced,
    ranges: Ranges,
    multipliers: Array,
    lower: Array,
    upper: Array,
    ridges: Array | float = 0.0,
) -> Proof | None:
    """Return the bound on a box, or None if these multipliers prove nothing.

    Args:
        problem: The problem.
        ranges: They hold all points that the bound is to cover.
        multipliers: [quantity] Those of the beams' signals are replaced by the best ones.
        lower: [axis] the box's lower corner.
        upper: [axis] its upper corner.
        ridges: [covariance] multiples of the identity that are added to a beam's B, and paid for.
    """
    y = multipliers.copy()
    of_inequalities = y[problem.rows][problem.enforced & ~problem.equal]
    negative = (y[: problem.rows.start] < 0).any() or (of_inequalities < 0).any()
    if negative or not (abs(y) <= LARGEST_MULTIPLIER).all():
        return None
    try:
        charge = _price_covariances(problem, y, ridges) @ ranges.power
    except np.linalg.LinAlgError:
        return None
    brackets = priced_brackets(problem, ranges, y, lower, upper)
    rows = y[problem.rows]
    constant = y[problem.signals] @ problem.constant_signal + rows @ problem.constant
    constant += SUM_ROUNDING * abs(rows) @ row_sizes(problem, ranges)
    bound = bracket_sum(brackets, lower, upper) + constant + charge
    return Proof(float(bound), brackets, y) if bound < np.inf else None


def rough_proof(
    problem: Reduced, ranges: Ranges, weights: Array, lower: Array, upper: Array
) -> Proof | None:
    """Return a bound on weights . e that needs no backend. The box is as in `prove`.

    With prices on the power limits alone, each link sees the box's lowest interference.
    """
    y = np.append(np.zeros(problem.rows.start), weights)
    worth = weights @ problem.values.sum(1) / max(np.count_nonzero(problem.limits), 1)
    is_priced = weights[problem.limits].any()  # as a carrier is
    proofs = [
        prove(problem, ranges, y - part * worth * problem.budget_weights, lower, upper)
        for part in _ROUGH_PRICES[: 1 if is_priced else None]
    ]
    return min(filter(None, proofs), key=lambda proof: proof.bound, default=None)


def _price_covariances(problem: Reduced, y: Array, ridges: Array | float) -> Array:
    """Write the beams' signal prices into y, and return what each Z may lack of being PSD."""
    beams = problem.beams
    matrices = problem.matrices
    beam_signals = problem.levels + problem.beam_link[beams]
    y[beam_signals] = 0.0
    cost = problem.weighted(y * problem.sign)
    error = problem.rounding * (abs(y)[problem.quantity] * abs(problem.norm)).sum(1) + TINY
    lacking = RIDGE_CHARGE * error
    if len(beams):
        trace_price = (
            (y * problem.sign)[problem.quantity] * problem.weight * problem.is_trace
        ).sum(1)
        paid = trace_price > PAID_BY_PRICE * error
        y[beam_signals] = beam_prices(problem, cost, np.where(paid, -lacking, error) + ridges)
        lacking[beams] = (lacking * ~paid + ridges)[beams]
    if len(matrices):
        padding = problem.padding[matrices] * abs(cost[matrices]).max((1, 2), keepdims=True)
        lacking[matrices] += np.maximum(-np.linalg.eigvalsh(cost[matrices] + padding)[:, 0], 0.0)
    return lacking


def beam_prices(problem: Reduced, cost: Array, ridges: Array) -> Array:
    """Return 1 / (h B^-1 h^H) for each beam, where B is its cost plus its ridge times I.

    Args:
        problem: It has the beams and their channels h.
        cost: [covariance, antenna, antenna]
        ridges: [covariance]

    Raises:
        LinAlgError: Some B is not positive definite.
    """
    beams = problem.beams
    ridge = ridges[beams, None, None]
    padding = problem.padding[beams] * 2 * abs(ridge)
    factor = np.linalg.cholesky(cost[beams] + ridge * np.eye(cost.shape[1]) + padding)
    channels = problem.direct[beams].conj()
    solved = np.zeros_like(channels)
    for a in range(channels.shape[1]):  # a general solver would pivot, and round worse
        solved[:, a] = (channels[:, a] - (factor[:, a] * solved).sum(1)) / factor[:, a, a]
    return 1 / ((abs(solved) ** 2).sum(1) + TINY)
