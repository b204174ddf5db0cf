"""Minimise a node's Lagrangian bound by a primal-dual barrier method.

The bound is a convex function of the multipliers. Every iterate proves one, so the method stops as
soon as the node's fate is clear.
"""

import math
from typing import NamedTuple

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import SUM_ROUNDING, Terms, bracket, bracket_sum
from pyomo_miso.links.dual import LARGEST_MULTIPLIER
from pyomo_miso.links.native import matrices, smoothing
from pyomo_miso.links.native.data import Aim, Layout, Work
from pyomo_miso.links.native.dense import solve_definite
from pyomo_miso.links.native.groups import Groups, GroupWork
from pyomo_miso.links.native.jit import inner
from pyomo_miso.links.native.smoothing import GRADIENT, SLACK, STEP
from pyomo_miso.links.scalars import Outer

FORM_STEP, TRIAL, LOCAL = range(3)
ROUGH, ACCURATE, PRECISE = range(3)
"""How far to go. A PRECISE solve ends so well centred that its relaxed point meets the rows."""

_FIRST_BARRIER = 0.1
"""The barriers start at this part of the bound's distance from the cutoff,"""
_LAST_BARRIER = 0.5
"""and end at this part: an open node needs no more accuracy than that."""
_BARRIER_FALL = 0.2
_CENTRED, _FINISHED, _EXACT = 0.5, 0.1, 1e-3
"""Predicted decreases, in barriers, at which to lower the barriers, stop, and stop precisely."""
_TO_BOUNDARY = 0.95
"""A multiplier moves at most this part of the way to its bound."""
_PRIMAL_FALL = 0.1
"""A primal estimate keeps at least this part of its distance from its bound."""
_SUFFICIENT, _BACKTRACK, _BACKTRACKS = 0.01, 0.4, 30
_RUNAWAY = 1e3
"""A bound that falls by this many times its scale suggests that there is no feasible point."""
_WARM_RETREAT, _RETREAT = 0.95, 0.8
"""What a start keeps of the multipliers that can make some Z indefinite: at first, at a retry."""
_TOWARD_EVEN, _LEAST_CHANGE = 0.9, 0.3
"""A level's price moves this part of the way to the even one, and falls by at most this factor."""


class Node(NamedTuple):
    """All that one thread works with."""

    layout: Layout
    outer: Outer
    groups: Groups
    aim: Aim
    terms: Terms
    work: Work
    group_work: GroupWork


@inner
def _set_terms(outer: Outer, terms: Terms, y: Array, row_sizes: Array) -> float:
    """Write the brackets' weights and prices; what the rows' constants add to the bound."""
    levels, links = len(terms.level_price), len(terms.cap)
    for k in range(levels):
        terms.level_price[k] = y[k]
    for v in range(len(terms.kind)):
        terms.weight[v], terms.price[v] = 0.0, y[levels + v] if v < links else 0.0
    constant = 0.0
    for r in range(len(row_sizes)):
        price = y[levels + links + r]
        constant += price * outer.constant[r] + SUM_ROUNDING * abs(price) * row_sizes[r]
        for v in range(len(terms.kind)):
            terms.weight[v] += price * outer.values[r, v]
            terms.price[v] -= price * outer.arguments[r, v]
    return constant


@inner
def prove(node: Node, y: Array, lower: Array, upper: Array) -> tuple[float, float, float]:
    """The bound that y proves, its constant part, and the barrier of the Z."""
    charge, barrier = matrices.factorise(
        node.groups, node.group_work, y, len(lower), node.aim.power
    )
    if not charge < math.inf:
        return math.inf, math.inf, math.inf
    constant = _set_terms(node.outer, node.terms, y, node.aim.row_sizes)
    return bracket_sum(node.terms, lower, upper) + constant + charge, constant, barrier


@inner
def start(node: Node, y: Array, lower: Array, upper: Array) -> None:
    """Adapt the parent's multipliers to this box, or guess some of the right size."""
    layout, aim, levels = node.layout, node.aim, len(lower)
    warm = False
    for a in range(len(y)):
        if layout.place[a] == len(layout.free) and a >= levels + len(node.terms.cap):
            y[a] = aim.base[a]
    for p, a in enumerate(layout.free):
        if not (layout.signed[p] or y[a] > aim.base[a]):
            break
    else:
        warm = len(layout.free) > 0
    if warm:
        _set_terms(node.outer, node.terms, y, aim.row_sizes)
    for p, a in enumerate(layout.free):
        if not warm:
            y[a] = aim.base[a] + aim.guess[a] / (1 + upper[a] if a < levels else 1.0)
        elif a < levels and upper[a] > lower[a]:
            rise = bracket(node.terms, a, upper[a]) - bracket(node.terms, a, lower[a])
            even = y[a] - rise / (upper[a] - lower[a])  # would make both ends worth the same
            y[a] = max(y[a] * min(max(even / y[a], _LEAST_CHANGE), 1e6) ** _TOWARD_EVEN, 1e-100)
        elif layout.harmful[p]:
            y[a] = aim.base[a] + _WARM_RETREAT * (y[a] - aim.base[a])


@inner
def _merit(
    node: Node, y: Array, lower: Array, upper: Array, constant: float, barrier: float, tau: float
) -> float:
    """After `prove`: the barrier function."""
    for p, a in enumerate(node.layout.free):
        if not node.layout.signed[p]:
            barrier -= math.log(y[a] - node.aim.base[a])
    return (
        constant + tau * barrier + smoothing.smoothed_sum(node.terms, node.work, lower, upper, tau)
    )


@inner
def _newton_step(
    node: Node, y: Array, lower: Array, upper: Array, tau: float, fresh: bool
) -> float:
    """After `_merit`: write the step, and return the decrease that it predicts."""
    layout, work = node.layout, node.work
    count, first_row = len(layout.free), len(lower) + len(node.terms.cap)
    gradient, slack, hessian = work.vectors[GRADIENT], work.vectors[SLACK], work.hessian
    for p in range(len(gradient)):
        gradient[p] = 0.0
        for q in range(len(gradient)):
            hessian[p, q] = 0.0
    if fresh:
        for k in range(len(lower)):
            work.mix[k] = min(max(tau / work.gaps[k, 0], _PRIMAL_FALL), 1 - _PRIMAL_FALL)
    smoothing.relaxed_signals(node.terms, work, lower, upper, tau)
    matrices.add_derivatives(
        node.groups,
        node.group_work,
        tau,
        fresh,
        work.signal,
        work.curves[0],
        work.jacobian,
        gradient,
        hessian,
    )
    smoothing.add_derivatives(layout, node.terms, work, lower, upper, tau)
    for p, a in enumerate(layout.free):
        if a >= first_row:
            r = a - first_row  # the allowance for rounding also gives a budget of zero an interior
            gradient[p] += (
                node.outer.constant[r] + math.copysign(SUM_ROUNDING, y[a]) * node.aim.row_sizes[r]
            )
        if not layout.signed[p]:
            distance = y[a] - node.aim.base[a]
            slack[p] = tau / distance if fresh else slack[p]
            gradient[p] -= tau / distance
            hessian[p, p] += slack[p] / distance
    return solve_definite(hessian, gradient, work.vectors[STEP], count)


@inner
def _move_primal(node: Node, y: Array, tau: float) -> float:
    """Move the primal estimates as the Newton step predicts; the longest sensible step."""
    layout, work, length = node.layout, node.work, 1.0
    step, slack = work.vectors[STEP], work.vectors[SLACK]
    for p, a in enumerate(layout.free):
        work.multipliers[FORM_STEP, a] = step[p]
        if not layout.signed[p]:
            distance = y[a] - node.aim.base[a]
            slack[p] = max((tau - slack[p] * step[p]) / distance, _PRIMAL_FALL * slack[p])
            if step[p] < 0:
                length = min(length, -_TO_BOUNDARY * distance / step[p])
    for k in range(len(work.mix)):
        shift, mix = 0.0, work.mix[k]
        for p in range(len(layout.free)):
            shift += work.right[k, p] * step[p]
        predicted = tau / work.gaps[k, 0] + shift
        work.mix[k] = min(
            max(predicted, _PRIMAL_FALL * mix, 1e-14), 1 - max(_PRIMAL_FALL * (1 - mix), 1e-14)
        )
    matrices.move_primal(node.groups, node.group_work, work.multipliers[FORM_STEP], tau)
    return length


@inner
def minimise(
    node: Node,
    y: Array,
    lower: Array,
    upper: Array,
    cutoff: float,
    reference: float,
    accuracy: float,
    patience: int,
    iterations: int,
) -> tuple[float, bool]:
    """Improve y in place. Returns its bound, and whether the method finished.

    It has finished at a bound under the cutoff, or when the possible gain is under `accuracy` or,
    if it is ROUGH, a small part of the distance to the cutoff. The relaxed solution is then in the
    node's work. The bound is expected to end near `reference`.
    """
    layout, aim, trial, step = (
        node.layout,
        node.aim,
        node.work.multipliers[TRIAL],
        node.work.multipliers[FORM_STEP],
    )
    barriers, tau, merit, decrease, length = layout.barriers, 0.0, 0.0, 0.0, 1.0
    bound, runaway, tries, steps, retreat = math.inf, -math.inf, 0, 0, _RETREAT
    for a in range(len(y)):
        trial[a] = y[a]
    while steps < iterations and tries < _BACKTRACKS:  # each round evaluates one trial
        for a in layout.free:
            trial[a] = min(max(trial[a], -LARGEST_MULTIPLIER), LARGEST_MULTIPLIER)
        found, constant, barrier = prove(node, trial, lower, upper)
        accepted, reached = found <= cutoff, 0.0
        if found < math.inf and not accepted:
            if not steps:
                tau = max(min(_FIRST_BARRIER * (found - reference), aim.scale), accuracy) / barriers
                runaway = found - _RUNAWAY * (aim.scale + abs(found))
            reached = _merit(node, trial, lower, upper, constant, barrier, tau)
            allowed = -_SUFFICIENT * length * decrease + 1e-14 * (abs(merit) + abs(constant))
            accepted = reached < math.inf if not steps else reached - merit <= allowed
        if not accepted:
            tries, length, retreat = (
                tries + 1,
                length * _BACKTRACK,
                retreat * retreat if tries else retreat,
            )
            for p, a in enumerate(layout.free):
                if steps:
                    trial[a] = y[a] + length * step[a]
                elif layout.harmful[p]:
                    trial[a] = aim.base[a] + max(retreat, 0.1) * (trial[a] - aim.base[a])
            continue
        bound, merit, tries = found, reached, 0
        for a in range(len(y)):
            y[a] = trial[a]
        if bound <= cutoff:
            return bound, True
        if bound < runaway:  # without the objective, the multipliers may prove the box empty
            for a in range(len(y)):
                trial[a] = y[a] - aim.base[a] if layout.place[a] < len(layout.free) else 0.0
            if prove(node, trial, lower, upper)[0] < 0:
                for a in range(len(y)):
                    y[a] = trial[a]
                return -math.inf, True
            runaway, steps, decrease, merit = _RUNAWAY * runaway, steps + 1, 0.0, math.inf
            for a in range(len(y)):
                trial[a] = y[a]
            continue
        enough = (
            accuracy
            if patience
            else max(accuracy, _LAST_BARRIER * min(bound - cutoff, 0.1 * aim.scale))
        )
        if steps and decrease <= _CENTRED * tau * barriers and tau * barriers > enough:
            tau = max(_BARRIER_FALL * tau, 0.7 * enough / barriers)
            merit = _merit(node, y, lower, upper, constant, barrier, tau)
        decrease = _newton_step(node, y, lower, upper, tau, steps == 0)
        if not decrease < math.inf:
            break
        if tau * barriers <= enough and decrease <= tau * (
            _EXACT if patience == PRECISE else _FINISHED * barriers
        ):
            return bound, True
        steps, length = steps + 1, _move_primal(node, y, tau)
        for a in layout.free:
            trial[a] = y[a] + length * step[a]
    return bound, False
