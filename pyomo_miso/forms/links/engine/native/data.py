"""The arrays that the compiled code reads and works in.

The multipliers y have an entry for each quantity. The *unknowns* are those that Newton's method
moves. All others share one spare place after the unknowns, so that loops need not skip them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.binaries import only_binaries
from pyomo_miso.forms.links.engine.brackets import Brackets
from pyomo_miso.forms.links.engine.dual import blank_brackets, row_sizes
from pyomo_miso.forms.links.engine.focus import Focus
from pyomo_miso.forms.links.engine.native.lanes import padded
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.switches import switch_signs

_LEAST_WORTH = 1e-6
"""A link without a floor is guessed to earn at least this part of its equal share."""
_SHUT_WORTH = 1e3
"""No link earns this many times the bound's scale from a unit of SNR."""


class Layout(NamedTuple):
    """What does not change during a search."""

    free: Array  # [unknown] its quantity
    place: Array  # [quantity] its position among the unknowns
    signed: Array  # [unknown] whether it is that of an equation, and so has no barrier
    harmful: Array  # [unknown] whether it can make some Z indefinite
    weight_slopes: Array  # [variable, unknown] the derivatives of the weights w
    moving: Array  # [variable] whether its weight depends on the unknowns
    settled_rows: Array  # those that binary variables may settle
    switch_sign: Array  # [row] as `switches.switch_signs` gives it
    branched: Array  # [level]
    moving_cap: Array  # [link] the problem's own, because a climb changes that of the brackets
    fit_weights: Array  # [quantity] what makes a limit's or a level's usage 1 at its maximum
    lower: Array  # [level] the problem's own box
    upper: Array
    barriers: int  # the size of all barriers together
    ratio: bool
    offset: float
    precise: bool  # whether nodes are solved to the full accuracy, since splits will not help


class Aim(NamedTuple):
    """What changes with the cutoff."""

    base: Array  # [quantity] the multipliers that the objective fixes; the unknowns lie above them
    guess: Array  # [quantity] of their distance from `base`; a level's is times 1 + its upper end
    floor: Array  # [variable]
    top: Array
    power: Array  # [covariance] its largest trace
    row_sizes: Array  # [row]
    threshold: float  # a bound under this closes a node
    scale: float  # of the bound
    shut_worth: float  # a budget that is switched off is priced as if it were worth this


class Work(NamedTuple):
    """One thread's scratch space."""

    ends: Array  # [variable, end, 4] the smoothed maximisers; smoothing.py names the four numbers
    gaps: Array  # [level, end] how far each end's bracket lies under the smoothed maximum
    mix: Array  # [level] the primal estimate of the lower end's weight
    curvature: Array  # [level] that of the smoothed maximum
    overstatement: Array  # [level] by how much the relaxation overstates its links
    signal: Array  # [variable] that of the relaxed solution; for a scalar, its value
    curves: Array  # [3, variable] second derivatives by price twice, by both, and by weight twice
    jacobian: Array  # [variable, unknown] the derivatives of the prices m
    net_jacobian: Array  # [variable, unknown] for a scalar, those of its price less what it earns
    left: Array  # [term, unknown] the Hessian's terms of rank one are left^T right
    right: Array
    hessian: Array  # [unknown, unknown]
    vectors: Array  # [3, unknown] the gradient, the step, and primal estimates of the slacks
    multipliers: Array  # [3, quantity] the step, a trial, and those of the local method
    usage: Array  # [quantity] that of a point, with the signs of the dual matrices
    variables: Array  # [variable] those of that point
    rows: Array  # [row] those of that point
    amounts: Array  # [covariance] the factor on its columns' power at that point
    box: Array  # [2, level] a small one around a point
    state: Array  # [2] the nodes to pass before the next climb, and the climbs that failed in a row
    frozen: Array  # [unknown] whether it keeps its value in this node
    halt: Array  # [1] another thread sets this to end each minimisation at its next step


def layout(problem: Reduced) -> Layout:
    """Return the layout of a problem. The prices of the beams' signals are no unknowns."""
    is_unknown = problem.priced.copy()
    is_unknown[problem.levels + problem.beam_link[problem.beams]] = False
    free = np.flatnonzero(is_unknown)
    place = np.full(problem.quantities, len(free))
    place[free] = np.arange(len(free))
    weight_slopes = np.zeros((len(problem.kind), padded(len(free) + 1)))
    weight_slopes[:, place[problem.rows]] = (problem.values * is_unknown[problem.rows, None]).T
    signed = np.append(np.zeros(problem.rows.start, dtype=bool), problem.equal)[free]
    lowers_z = problem.sign[problem.quantity] * problem.weight < 0
    barriers = np.count_nonzero(~signed) + problem.levels + len(problem.kind) // 2
    switch_sign = switch_signs(problem)
    may_settle = (switch_sign != 0) | (only_binaries(problem) & ~problem.has_covariances)
    return Layout(
        free=free,
        place=place,
        signed=signed,
        harmful=problem.by_quantity(lowers_z)[free] > 0,
        weight_slopes=weight_slopes,
        moving=np.any(weight_slopes, axis=1),
        settled_rows=np.flatnonzero(may_settle),
        switch_sign=switch_sign,
        branched=problem.branched,
        moving_cap=problem.moving_cap,
        fit_weights=_fit_weights(problem),
        lower=problem.lower,
        upper=problem.upper,
        barriers=int(barriers + problem.size[problem.matrices].sum()),
        ratio=problem.ratio,
        offset=float(problem.offset),
        precise=problem.max_min or problem.convex,
    )


def with_box(old: Layout, problem: Reduced) -> Layout:
    """Return the layout for the same problem in another box, as a carrier gets them."""
    if old.lower is problem.lower and old.upper is problem.upper:
        return old
    return old._replace(lower=problem.lower, upper=problem.upper, fit_weights=_fit_weights(problem))


def _fit_weights(problem: Reduced) -> Array:
    of_levels = 1 / np.maximum(problem.upper, 1e-300)
    return np.append(of_levels, -problem.budget_weights[problem.levels :])


def aim(focus: Focus) -> Aim:
    """Return the aim under a focus, with a guess that gives each constraint a like share."""
    problem = focus.problem
    ranges = focus.ranges
    links = problem.links
    width = ranges.highest - ranges.floor
    typical = ranges.floor + width / np.where(np.arange(len(width)) < links, links, 2)
    response = np.nan_to_num(abs(typical * problem.slopes(typical)))  # to a relative change
    spread = width + 1e-3 * abs(typical)
    of_variables = problem.values @ response + abs(problem.arguments) @ spread / 2  # [row]
    of_power = problem.by_quantity(abs(ranges.reach))[problem.rows] / len(problem.size)
    fraction = [OBJECTIVE, DENOMINATOR]
    weights = abs(focus.weights)
    scale = float(weights @ of_variables or weights[fraction] @ of_power[fraction] or 1.0)

    sizes = np.where(of_variables > 0, of_variables, of_power + abs(problem.constant))
    row_guess = _row_guess(problem, np.where(problem.limits, problem.constant, sizes), scale)
    earned = (response * (np.maximum(focus.weights + row_guess, 0.0) @ problem.values))[:links]
    least = np.where(ranges.floor[:links] > 0, 1.0, _LEAST_WORTH) * scale / max(links, 1)
    earned = np.maximum(earned, least)
    level_guess = np.bincount(problem.level, earned, problem.levels)
    signal_guess = earned / np.maximum(ranges.cap, 1e-100)
    return Aim(
        base=np.append(np.zeros(problem.rows.start), focus.weights),
        guess=np.concatenate([level_guess, signal_guess, row_guess]),
        floor=ranges.floor,
        top=ranges.top,
        power=ranges.power,
        row_sizes=row_sizes(problem, ranges),
        threshold=float(focus.threshold),
        scale=scale,
        shut_worth=_SHUT_WORTH * scale * (1 + float(ranges.cap.max(initial=0.0))),
    )


def _row_guess(problem: Reduced, sizes: Array, scale: float) -> Array:
    """The power limits together are worth the objective's scale, and so are the other rows."""
    limits = max(int(problem.limits.sum()), 1)
    others = max(int(np.sum(problem.enforced & ~problem.limits)), 1)
    worth = scale / np.where(problem.limits, limits, others)
    guess = np.where(problem.enforced, worth / np.maximum(sizes, 1e-100), 0.0)
    if problem.equal.any():  # an equation starts at the sign that makes its slack matrix costly
        costs_of_limits = problem.budget_weights[problem.quantity] * problem.weight
        unlimited = costs_of_limits.max(1, keepdims=True) <= 0
        gains = problem.by_quantity(unlimited & (problem.weight > 0))[problem.rows] > 0
        costs = problem.by_quantity(unlimited & (problem.weight < 0))[problem.rows] > 0
        guess *= np.where(problem.equal & ~problem.limits, 1.0 * costs - gains, 1.0)
    return guess


def workspace(problem: Reduced, layout: Layout, ranges: Ranges) -> tuple[Brackets, Work]:
    """Return one thread's scratch space for a problem, its layout and its ranges."""
    variables = len(problem.kind)
    levels = problem.levels
    width = layout.weight_slopes.shape[1]
    jacobian = np.zeros((variables, width))
    jacobian[np.arange(problem.links), layout.place[problem.signals]] = 1.0
    jacobian[:, len(layout.free)] = 0.0
    jacobian[problem.links :, layout.place[problem.rows]] = -problem.arguments[:, problem.links :].T
    hessian_terms = levels + variables + int(layout.moving.sum())
    return blank_brackets(problem, ranges), Work(
        ends=np.zeros((variables, 2, 4)),
        gaps=np.zeros((levels, 2)),
        mix=np.zeros(levels),
        curvature=np.zeros(levels),
        overstatement=np.zeros(levels),
        signal=np.zeros(variables),
        curves=np.zeros((3, variables)),
        jacobian=jacobian,
        net_jacobian=np.zeros_like(jacobian),
        left=np.zeros((hessian_terms, width)),
        right=np.zeros((hessian_terms, width)),
        hessian=np.zeros((width, width)),
        vectors=np.zeros((3, width)),
        multipliers=np.zeros((3, problem.quantities)),
        usage=np.zeros(problem.quantities),
        variables=np.zeros(variables),
        rows=np.zeros(len(problem.constant)),
        amounts=np.zeros(len(problem.size)),
        box=np.zeros((2, levels)),
        state=np.zeros(2, dtype=int),
        frozen=np.zeros(width, dtype=bool),
        halt=np.zeros(1, dtype=bool),
    )
