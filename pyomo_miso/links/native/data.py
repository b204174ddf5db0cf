"""The arrays that the compiled code reads and works in.

The multipliers y have an entry for each form. The *unknowns* are those that Newton's method
moves; the others have one spare place after them, so that loops need not skip them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import Terms
from pyomo_miso.links.dual import blank_terms, row_sizes
from pyomo_miso.links.native.lanes import padded
from pyomo_miso.links.nodes import Focus
from pyomo_miso.links.problem import DENOMINATOR, OBJECTIVE
from pyomo_miso.links.reduction import Reduced


class Layout(NamedTuple):
    """What does not change during a search."""

    free: Array  # [unknown] its form
    place: Array  # [form]
    signed: Array  # [unknown] whether it is that of an equality, with no barrier
    harmful: Array  # [unknown] whether it can make some Z indefinite
    weight_slopes: Array  # [variable, unknown] of the weights w
    moving: Array  # [variable] whether its weight depends on the unknowns
    branched: Array  # [level]
    follows: Array  # [link] as in Terms, where a climb changes it
    fit_weights: Array  # [form] what makes its usage 1 at its limit, for limits and levels
    lower: Array  # [level] the problem's own box
    upper: Array
    barriers: int  # the size of all barriers together
    ratio: bool
    offset: float
    precise: bool  # nodes are solved to the full accuracy, since splits will not help


class Aim(NamedTuple):
    """What changes with the cutoff."""

    base: Array  # [form] the multipliers that the objective fixes; the unknowns lie above them
    guess: Array  # [form] of the unknowns' distance from them; a level's is over 1 + its top
    floor: Array  # [variable]
    top: Array
    power: Array  # [covariance]
    row_sizes: Array  # [row]
    threshold: float  # a bound under this closes a node
    scale: float  # of the bound


class Work(NamedTuple):
    """One thread's scratch space."""

    ends: Array  # [variable, end, (argument, value, slope, 1 / curvature)] of the smoothed brackets
    gaps: Array  # [level, end] how far each end lies under the smoothed maximum
    mix: Array  # [level] primal estimate of the lower end's weight
    bend: Array  # [level] curvature of the smoothed maximum
    error: Array  # [level] by how much the relaxation overstates its links
    signal: Array  # [variable] of the relaxed solution; for a scalar, its value
    curves: Array  # [3, variable] second derivatives by price twice, by both, and by weight twice
    jacobian: Array  # [variable, unknown] of the prices m
    left: Array  # [row, unknown] the Hessian's terms of rank one are left^T right
    right: Array
    hessian: Array
    vectors: Array  # [3, unknown] the gradient, the step, and primal estimates of the slacks
    multipliers: Array  # [3, form] the step, a trial, and those of the local method
    usage: Array  # [form] of a point
    variables: Array  # [variable] of that point
    rows: Array  # [row]
    amounts: Array  # [covariance] of that point, the factor on its columns' power
    box: Array  # [2, level] a small one around a point
    state: Array  # [2] nodes to pass before the next climb, and the climbs that failed in a row


def layout(problem: Reduced, precise: bool) -> Layout:
    moved = problem.priced.copy()
    moved[problem.levels + problem.beam_link[problem.beams]] = False
    free = np.flatnonzero(moved)
    place = np.full(problem.forms, len(free))
    place[free] = np.arange(len(free))
    slopes = np.zeros((len(problem.kind), padded(len(free) + 1)))
    slopes[:, place[problem.rows]] = (problem.values * moved[problem.rows, None]).T
    signed = np.append(np.zeros(problem.rows.start, dtype=bool), problem.equal)[free]
    harmful = problem.by_form(problem.sign[problem.form] * problem.weight < 0)[free] > 0
    barriers = np.count_nonzero(~signed) + problem.levels + len(problem.kind) // 2
    return Layout(
        free=free,
        place=place,
        signed=signed,
        harmful=harmful,
        weight_slopes=slopes,
        moving=np.any(slopes, axis=1),
        branched=problem.branched,
        follows=problem.follows,
        fit_weights=fit_weights(problem),
        lower=problem.lower,
        upper=problem.upper,
        barriers=int(barriers + problem.size[problem.matrices].sum()),
        ratio=problem.ratio,
        offset=float(problem.offset),
        precise=precise,
    )


def fit_weights(problem: Reduced) -> Array:
    return np.append(
        1 / np.maximum(problem.upper, 1e-300), -problem.budget_weights[problem.levels :]
    )


def aim(problem: Reduced, focus: Focus) -> Aim:
    """With a guess in which every constraint has a like share of the objective's worth."""
    ranges, links = focus.ranges, problem.links
    typical = ranges.floor + (ranges.highest - ranges.floor) / np.where(
        np.arange(len(problem.kind)) < links, links, 2
    )
    elastic = np.nan_to_num(abs(typical * problem.slopes(typical)))
    spread = (ranges.highest - ranges.floor) + 1e-3 * abs(typical)
    linear = problem.by_form(abs(ranges.reach))[problem.rows] / len(problem.size)
    sizes = problem.values @ elastic + abs(problem.arguments) @ spread / 2
    sizes = np.where(
        problem.limits, problem.constant, np.where(sizes > 0, sizes, linear + abs(problem.constant))
    )
    own = abs(focus.weights) @ (problem.values @ elastic + abs(problem.arguments) @ spread / 2)
    scale = float(own or abs(focus.weights[[OBJECTIVE, DENOMINATOR]]) @ linear[:2] or 1.0)
    others = max(int(np.sum(problem.enforced & ~problem.limits)), 1)
    shares = np.where(problem.limits, max(int(problem.limits.sum()), 1), others)
    rows = np.where(problem.enforced, scale / shares / np.maximum(sizes, 1e-100), 0.0)
    if problem.equal.any():  # an equation starts at the sign that makes its slack matrix costly
        unlimited = ~(problem.budget_weights[problem.form] * problem.weight > 0).any(
            1, keepdims=True
        )
        gains, costs = (
            problem.by_form(unlimited & own)[problem.rows] > 0
            for own in (problem.weight > 0, problem.weight < 0)
        )
        rows *= np.where(problem.equal & ~problem.limits, 1.0 * costs - gains, 1.0)
    worth = elastic * (np.maximum(focus.weights + rows, 0.0) @ problem.values)
    worth = np.maximum(
        worth[:links], np.where(ranges.floor[:links] > 0, 1.0, 1e-6) * scale / max(links, 1)
    )
    guess = np.concatenate(
        [
            np.bincount(problem.level, worth, problem.levels),
            worth / np.maximum(ranges.cap, 1e-100),
            rows,
        ]
    )
    return Aim(
        base=np.append(np.zeros(problem.rows.start), focus.weights),
        guess=guess,
        floor=ranges.floor,
        top=ranges.top,
        power=ranges.power,
        row_sizes=row_sizes(problem, ranges),
        threshold=float(focus.threshold),
        scale=scale,
    )


def workspace(problem: Reduced, layout: Layout, focus: Focus) -> tuple[Terms, Work]:
    variables, levels, width = len(problem.kind), problem.levels, layout.weight_slopes.shape[1]
    jacobian = np.zeros((variables, width))
    jacobian[np.arange(problem.links), layout.place[problem.signals]] = 1.0
    jacobian[:, len(layout.free)] = 0.0
    jacobian[problem.links :, layout.place[problem.rows]] = -problem.arguments[:, problem.links :].T
    terms = levels + variables + int(layout.moving.sum())
    return blank_terms(problem, focus.ranges), Work(
        ends=np.zeros((variables, 2, 4)),
        gaps=np.zeros((levels, 2)),
        mix=np.zeros(levels),
        bend=np.zeros(levels),
        error=np.zeros(levels),
        signal=np.zeros(variables),
        curves=np.zeros((3, variables)),
        jacobian=jacobian,
        left=np.zeros((terms, width)),
        right=np.zeros((terms, width)),
        hessian=np.zeros((width, width)),
        vectors=np.zeros((3, width)),
        multipliers=np.zeros((3, problem.forms)),
        usage=np.zeros(problem.forms),
        variables=np.zeros(variables),
        rows=np.zeros(len(problem.constant)),
        amounts=np.zeros(len(problem.size)),
        box=np.zeros((2, levels)),
        state=np.zeros(2, dtype=int),
    )
