"""A link problem's bound from any multipliers, in NumPy.

There is a multiplier for each form: lam >= 0 on the levels, m >= 0 on the signals and y on the
rows. The covariances drop out of the Lagrangian if each Z_j = lam G_j - m S_j - y C_j is PSD; what
one lacks of that is charged at its largest trace. For a beam with the channel h, let B_j be Z_j
without the signal. Then m = 1 / (h B_j^-1 h^H) is the best price that keeps Z_j PSD.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.links.brackets import SUM_ROUNDING, Terms, bracket_sum, set_box
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced

TINY = 1e-140
LARGEST_MULTIPLIER = 1e90
"""A row with no slack draws its multiplier without end. A certificate has no room for that."""
RIDGE_CHARGE = 8.0
"""Z_j is factored with a ridge as large as its rounding error; this many ridges are paid for."""


class Proof(NamedTuple):
    bound: float  # on y . e, over the box and the ranges
    terms: Terms
    multipliers: Array


class Whitening(NamedTuple):
    """T_j such that T_j^-1 Q_j T_j^-H is of order 1, with T_j^H W_j T_j = I."""

    matrices: Array
    weights: Array  # [form] W_j is the forms' matrices by these weights,
    plain: Array  # [covariance] plus this multiple of the identity


def whitening(problem: Reduced, ranges: Ranges, levels: Array) -> Whitening:
    """For interference up to these levels."""
    weights = problem.budget_weights.copy()
    weights[: problem.levels] = 1 / (1 + levels)
    power = np.clip(ranges.power, 1e-100, 1e100)
    budgeted = (weights[problem.form] * problem.norm * (problem.form >= problem.levels)).sum(1)
    plain = np.where(budgeted * power < 0.5, 1 / power, 0.0)
    total, identity = problem.weighted(weights), np.eye(problem.vectors.shape[2])
    ridge = plain + 1e-15 * np.einsum("jaa->j", total).real + 1e-6 / power
    lower = np.linalg.cholesky(total + ridge[:, None, None] * identity)
    return Whitening(adjoint(np.linalg.inv(lower)), weights, plain)


def blank_terms(problem: Reduced, ranges: Ranges) -> Terms:
    count = len(problem.kind)
    return Terms(
        first_link=problem.first_link,
        kind=problem.kind,
        parameter=problem.parameter,
        weight=np.zeros(count),
        price=np.zeros(count),
        floor=np.zeros(count),
        top=np.zeros(count),
        cap=ranges.cap.copy(),
        follows=problem.follows.copy(),
        level_price=np.zeros(problem.levels),
        axes=problem.axes,
        binary=problem.binary,
        bent=problem.bent,
        knee=np.full(count, -np.inf),
        chord=np.zeros(count),
    )


def row_sizes(problem: Reduced, ranges: Ranges) -> Array:
    """[row] what rounding in its multiplier can be worth, through its constant and its scalars."""
    reach = np.maximum(abs(ranges.floor), abs(ranges.top))[problem.links :]
    return abs(problem.constant) + abs(problem.arguments[:, problem.links :]) @ reach


def prove(
    problem: Reduced,
    ranges: Ranges,
    multipliers: Array,
    lower: Array,
    upper: Array,
    ridges: Array | float = 0.0,
) -> Proof | None:
    """The bound on a box, or None if these multipliers prove nothing.

    The beams' signal prices are computed here, with `ridges` added to B_j and paid for.
    """
    y, beams, matrices = multipliers.copy(), problem.beams, problem.matrices
    signed = np.append(y[: problem.rows.start], y[problem.rows][problem.enforced & ~problem.equal])
    if not (abs(y) <= LARGEST_MULTIPLIER).all() or (signed < 0).any():
        return None
    priced = problem.levels + problem.beam_link[beams]
    y[priced] = 0.0
    cost = problem.weighted(y * problem.sign)
    error = problem.rounding * (abs(y)[problem.form] * abs(problem.norm)).sum(1) + TINY
    paid = RIDGE_CHARGE * error
    try:
        if len(beams):
            paid[beams] += (ridges + 0 * error)[beams]
            y[priced] = beam_prices(problem, cost, error + ridges)
        if len(matrices):
            padding = problem.padding[matrices] * abs(cost[matrices]).max((1, 2), keepdims=True)
            paid[matrices] += np.maximum(-np.linalg.eigvalsh(cost[matrices] + padding)[:, 0], 0.0)
    except np.linalg.LinAlgError:
        return None
    terms, rows = blank_terms(problem, ranges), y[problem.rows]
    set_box(terms, ranges.floor, ranges.top, lower, upper)
    terms.weight[:], terms.price[:] = rows @ problem.values, -rows @ problem.arguments
    terms.price[: problem.links], terms.level_price[:] = y[problem.signals], y[: problem.levels]
    constant = (
        y[problem.signals] @ problem.steady
        + rows @ problem.constant
        + SUM_ROUNDING * abs(rows) @ row_sizes(problem, ranges)
    )
    bound = bracket_sum(terms, lower, upper) + constant + paid @ ranges.power
    return Proof(float(bound), terms, y) if bound < np.inf else None


def beam_prices(problem: Reduced, cost: Array, ridges: Array) -> Array:
    """[beam] 1 / (h B^-1 h^H) for each covariance's B = cost + ridge I. Raises LinAlgError."""
    beams, right = problem.beams, problem.direct[problem.beams].conj()
    factor = np.linalg.cholesky(
        cost[beams]
        + ridges[beams, None, None] * np.eye(cost.shape[1])
        + problem.padding[beams] * 2 * abs(ridges[beams, None, None])
    )
    solved = np.zeros_like(right)
    for a in range(right.shape[1]):  # a general solver would pivot, and round worse
        solved[:, a] = (right[:, a] - (factor[:, a] * solved).sum(1)) / factor[:, a, a]
    return 1 / ((abs(solved) ** 2).sum(1) + TINY)


def repaired(problem: Reduced, multipliers: Array, white: Whitening) -> tuple[Array, Array]:
    """A conic solver's inexact multipliers, raised until they support its signal prices.

    Adding delta times the weights of the whitening raises every whitened Z_j by delta I. The
    second result is the ridges that go with that.
    """
    live = ~problem.idle
    cost = (
        adjoint(white.matrices) @ problem.weighted(multipliers * problem.sign) @ white.matrices
    )[live]
    cost *= (1 - np.einsum("jaa->ja", problem.padding[live]))[:, None]
    lacking = -1.001 * np.linalg.eigvalsh(cost).min(initial=0.0) + 1e-11 * abs(cost).max(
        initial=0.0
    )
    return multipliers + lacking * abs(white.weights) * problem.priced, lacking * white.plain
