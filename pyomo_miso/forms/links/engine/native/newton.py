"""Minimise a node's Lagrangian bound by a primal-dual barrier method.

The bound is a convex function of the multipliers y [quantity]. Every iterate proves one, so the
method stops as soon as the node's fate is clear. `lower` and `upper` [level] are the node's box,
and tau is the weight of the barriers.
"""

import math
from typing import NamedTuple

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING, Brackets, bracket, bracket_sum
from pyomo_miso.forms.links.engine.dual import LARGEST_MULTIPLIER
from pyomo_miso.forms.links.engine.native import matrices, smoothing
from pyomo_miso.forms.links.engine.native.data import Aim, Layout, Work
from pyomo_miso.forms.links.engine.native.dense import solve_definite
from pyomo_miso.forms.links.engine.native.groups import Groups, GroupWork
from pyomo_miso.forms.links.engine.native.jit import steering
from pyomo_miso.forms.links.engine.native.smoothing import GRADIENT, SLACK, STEP
from pyomo_miso.forms.links.engine.scalars import RowData

FULL_STEP, TRIAL, LOCAL = range(3)
"""The rows of `Work.multipliers`."""
ROUGH, ACCURATE, PRECISE = range(3)
"""How far to go. A PRECISE solve ends so well centred that its relaxed point meets the rows."""

_FIRST_BARRIER = 0.1
"""The barriers start at this part of the bound's distance from the cutoff."""
_LAST_BARRIER = 1.0
"""They end at this multiple of it, because an open node needs no more accuracy than that."""
_BARRIER_FALL = 0.2
_CENTRED = 0.5
"""The barriers are lowered once a step is predicted to gain under this part of them."""
_FINISHED = 0.1
"""The method ends at this part."""
_EXACT = 1e-3
"""A precise solve ends at this part of one barrier."""
_TO_BOUNDARY = 0.95
"""A multiplier moves at most this part of the way to its bound."""
_PRIMAL_FALL = 0.1
"""A primal estimate keeps at least this part of its distance from its bound."""
_SUFFICIENT = 0.01
"""A step must gain this part of what was predicted."""
_BACKTRACK = 0.4
_BACKTRACKS = 30
_RUNAWAY = 1e3
"""A bound that falls by this many times its scale suggests that there is no feasible point."""
_WARM_RETREAT = 0.95
"""A warm start keeps this part of the multipliers that can make some Z indefinite."""
_RETREAT = 0.8
"""A start that proves nothing is retried with this part of them, and then with its square."""
_TOWARD_EVEN = 0.9
"""A level's price moves this part of the way to the one that makes its two ends worth the same."""
_LEAST_CHANGE = 0.3
"""It falls by at most this factor."""


class Node(NamedTuple):
    """All that one thread works with."""

    layout: Layout
    rows: RowData
    groups: Groups
    aim: Aim
    brackets: Brackets
    work: Work
    group_work: GroupWork


class Stopping(NamedTuple):
    """When `minimise` ends."""

    cutoff: float  # at a bound under this
    expected: float  # the bound is expected to end near this
    accuracy: float  # once it could fall by no more than this
    patience: int  # if ROUGH, also once it could fall by only a part of its excess over the cutoff
    iterations: int


class Iterate(NamedTuple):
    """What some multipliers prove."""

    bound: float  # inf if they prove nothing
    constant: float  # the part of the bound that the rows' constants add
    barrier: float  # the sum of -log det Z over the covariances of any rank


@steering
def _set_prices(node: Node, y: Array) -> float:
    """Write the brackets' weights and prices; return what the rows' constants add to the bound."""
    brackets = node.brackets
    rows = node.rows
    levels = len(brackets.level_price)
    links = len(brackets.cap)
    for k in range(levels):
        brackets.level_price[k] = y[k]
    for v in range(len(brackets.kind)):
        brackets.weight[v] = 0.0
        brackets.price[v] = y[levels + v] if v < links else 0.0
    constant = 0.0
    for r in range(len(rows.constant)):
        price = y[levels + links + r]
        constant += price * rows.constant[r] + SUM_ROUNDING * abs(price) * node.aim.row_sizes[r]
        for v in range(len(brackets.kind)):
            brackets.weight[v] += price * rows.values[r, v]
            brackets.price[v] -= price * rows.arguments[r, v]
    return constant


@steering
def _prove(node: Node, y: Array, lower: Array, upper: Array) -> Iterate:
    """Write the beams' signal prices into y, and return what it proves."""
    for a in node.layout.free:
        y[a] = min(max(y[a], -LARGEST_MULTIPLIER), LARGEST_MULTIPLIER)
    power = node.aim.power
    charge, barrier = matrices.factorise(node.groups, node.group_work, y, len(lower), power)
    if not charge < math.inf:
        return Iterate(math.inf, math.inf, math.inf)
    constant = _set_prices(node, y)
    return Iterate(bracket_sum(node.brackets, lower, upper) + constant + charge, constant, barrier)


@steering
def _copy(target: Array, source: Array) -> None:
    for a in range(len(source)):
        target[a] = source[a]


@steering
def _freeze(node: Node, y: Array, accuracy: float) -> None:
    """Take those rows out of the node that its binary variables have settled.

    A row with no slack and no interior would draw its multiplier up without end. If it holds only
    fixed variables, it gets next to no price. If it sets a budget to zero, it gets one so high that
    its covariances are off, but not so high that its rounding would cost the `accuracy`.
    """
    layout = node.layout
    brackets = node.brackets
    first_row = len(y) - len(node.rows.constant)
    for r in layout.settled_rows:
        sign = layout.switch_sign[r]
        most = node.rows.constant[r]
        least = most
        for v in brackets.axes:
            factor = node.rows.arguments[r, v]
            most += max(factor * brackets.floor[v], factor * brackets.top[v])
            least += min(factor * brackets.floor[v], factor * brackets.top[v])
        is_settled = least == most == 0 if not sign else (most if sign > 0 else least) == 0
        node.work.frozen[layout.place[first_row + r]] = is_settled
        if is_settled:
            affordable = accuracy / (SUM_ROUNDING * len(layout.settled_rows))
            worth = sign * min(node.aim.shut_worth, affordable) if sign else 1e-3 * accuracy
            y[first_row + r] = worth / (node.aim.row_sizes[r] or 1.0)


@steering
def start(node: Node, y: Array, lower: Array, upper: Array, accuracy: float) -> None:
    """Adapt the parent's multipliers y to this box, or guess some of the right size.

    The bound is wanted to this `accuracy`.
    """
    layout = node.layout
    aim = node.aim
    levels = len(lower)
    for a in range(levels + len(node.brackets.cap), len(y)):
        if layout.place[a] == len(layout.free):
            y[a] = aim.base[a]
    warm = len(layout.free) > 0
    for p, a in enumerate(layout.free):
        warm = warm and (layout.signed[p] or y[a] > aim.base[a])
    if warm:
        _set_prices(node, y)
    for p, a in enumerate(layout.free):
        if not warm:
            y[a] = aim.base[a] + aim.guess[a] / (1 + upper[a] if a < levels else 1.0)
        elif a < levels and upper[a] > lower[a]:
            rise = bracket(node.brackets, a, upper[a]) - bracket(node.brackets, a, lower[a])
            even = y[a] - rise / (upper[a] - lower[a])
            y[a] = max(y[a] * min(max(even / y[a], _LEAST_CHANGE), 1e6) ** _TOWARD_EVEN, 1e-100)
        elif layout.harmful[p]:
            y[a] = aim.base[a] + _WARM_RETREAT * (y[a] - aim.base[a])
    _freeze(node, y, accuracy)


@steering
def _merit(node: Node, y: Array, lower: Array, upper: Array, at: Iterate, tau: float) -> float:
    """Return the barrier function, just after `_prove` has returned `at` for y."""
    barrier = at.barrier
    for p, a in enumerate(node.layout.free):
        if not node.layout.signed[p]:
            barrier -= math.log(y[a] - node.aim.base[a])
    smoothed = smoothing.smoothed_sum(node.brackets, node.work, lower, upper, tau)
    return at.constant + tau * barrier + smoothed


@steering
def _newton_step(
    node: Node, y: Array, lower: Array, upper: Array, tau: float, fresh: bool
) -> float:
    """Write the step, just after `_merit`, and return the decrease that it predicts.

    If `fresh` is set, there are no primal estimates yet.
    """
    layout = node.layout
    work = node.work
    gradient = work.vectors[GRADIENT]
    slack = work.vectors[SLACK]
    for p in range(len(gradient)):
        gradient[p] = 0.0
        for q in range(len(gradient)):
            work.hessian[p, q] = 0.0
    if fresh:
        for k in range(len(lower)):
            work.mix[k] = min(max(tau / work.gaps[k, 0], _PRIMAL_FALL), 1 - _PRIMAL_FALL)
    smoothing.relaxed_signals(node.brackets, work, lower, upper, tau)
    matrices.add_derivatives(node.groups, node.group_work, work, gradient, tau, fresh)
    smoothing.add_derivatives(layout, node.brackets, work, lower, upper, tau)
    first_row = len(lower) + len(node.brackets.cap)
    for p, a in enumerate(layout.free):
        if a >= first_row:  # the allowance for rounding also gives a budget of zero an interior
            allowance = math.copysign(SUM_ROUNDING, y[a]) * node.aim.row_sizes[a - first_row]
            gradient[p] += node.rows.constant[a - first_row] + allowance
        if not layout.signed[p]:
            distance = y[a] - node.aim.base[a]
            slack[p] = tau / distance if fresh else slack[p]
            gradient[p] -= tau / distance
            work.hessian[p, p] += slack[p] / distance
    for p in range(len(layout.free)):
        if work.frozen[p]:
            for q in range(len(layout.free)):
                work.hessian[p, q] = work.hessian[q, p] = 0.0
            work.hessian[p, p] = 1.0
            gradient[p] = 0.0
    return solve_definite(work.hessian, gradient, work.vectors[STEP], len(layout.free))


@steering
def _move_primal(node: Node, y: Array, tau: float) -> float:
    """Move the primal estimates as the Newton step predicts; return its longest sensible length."""
    layout = node.layout
    work = node.work
    step = work.vectors[STEP]
    slack = work.vectors[SLACK]
    length = 1.0
    for p, a in enumerate(layout.free):
        work.multipliers[FULL_STEP, a] = step[p]
        if not layout.signed[p]:
            distance = y[a] - node.aim.base[a]
            slack[p] = max((tau - slack[p] * step[p]) / distance, _PRIMAL_FALL * slack[p])
            if step[p] < 0:
                length = min(length, -_TO_BOUNDARY * distance / step[p])
    for k in range(len(work.mix)):
        predicted = tau / work.gaps[k, 0]
        for p in range(len(layout.free)):
            predicted += work.right[k, p] * step[p]
        least = max(_PRIMAL_FALL * work.mix[k], 1e-14)
        most = 1 - max(_PRIMAL_FALL * (1 - work.mix[k]), 1e-14)
        work.mix[k] = min(max(predicted, least), most)
    matrices.move_primal(node.groups, node.group_work, work.multipliers[FULL_STEP], tau)
    return length


@steering
def _first_iterate(
    node: Node, y: Array, lower: Array, upper: Array, stopping: Stopping
) -> tuple[Iterate, float, float]:
    """Lower the harmful multipliers until y proves a bound; return that, tau and the merit."""
    layout = node.layout
    aim = node.aim
    trial = node.work.multipliers[TRIAL]
    _copy(trial, y)
    retreat = _RETREAT
    for _ in range(_BACKTRACKS):
        at = _prove(node, trial, lower, upper)
        if at.bound < math.inf:
            all_barriers = min(_FIRST_BARRIER * (at.bound - stopping.expected), aim.scale)
            tau = max(all_barriers, stopping.accuracy) / layout.barriers
            closed = at.bound <= stopping.cutoff
            merit = 0.0 if closed else _merit(node, trial, lower, upper, at, tau)
            if merit < math.inf:
                _copy(y, trial)
                return at, tau, merit
        for p, a in enumerate(layout.free):
            if layout.harmful[p] and not node.work.frozen[p]:
                trial[a] = aim.base[a] + max(retreat, 0.1) * (trial[a] - aim.base[a])
        retreat *= retreat
    return Iterate(math.inf, math.inf, math.inf), 0.0, math.inf


@steering
def _line_search(
    node: Node,
    y: Array,
    lower: Array,
    upper: Array,
    cutoff: float,
    tau: float,
    merit: float,
    decrease: float,
) -> tuple[Iterate, float]:
    """Move y along the Newton step; return the new iterate and its merit, or inf on failure."""
    trial = node.work.multipliers[TRIAL]
    step = node.work.multipliers[FULL_STEP]
    length = _move_primal(node, y, tau)
    _copy(trial, y)
    for _ in range(_BACKTRACKS):
        for a in node.layout.free:
            trial[a] = y[a] + length * step[a]
        at = _prove(node, trial, lower, upper)
        if at.bound < math.inf:
            closed = at.bound <= cutoff
            reached = 0.0 if closed else _merit(node, trial, lower, upper, at, tau)
            rounding = 1e-14 * (abs(merit) + abs(at.constant))
            if closed or reached - merit <= rounding - _SUFFICIENT * length * decrease:
                _copy(y, trial)
                return at, reached
        length *= _BACKTRACK
    return Iterate(math.inf, math.inf, math.inf), math.inf


@steering
def _proves_empty(node: Node, y: Array, lower: Array, upper: Array) -> bool:
    """Try y without the objective, as in Farkas' lemma. If that proves the box empty, keep it."""
    layout = node.layout
    trial = node.work.multipliers[TRIAL]
    for a in range(len(y)):
        trial[a] = y[a] - node.aim.base[a] if layout.place[a] < len(layout.free) else 0.0
    empty = _prove(node, trial, lower, upper).bound < 0
    if empty:
        _copy(y, trial)
    return empty


@steering
def minimise(
    node: Node, y: Array, lower: Array, upper: Array, stopping: Stopping
) -> tuple[float, bool]:
    """Improve y in place. Return its bound, and whether the method ended as `stopping` says.

    If it did so above the cutoff, the relaxed solution is in the node's work.
    """
    barriers = node.layout.barriers
    scale = node.aim.scale
    at, tau, merit = _first_iterate(node, y, lower, upper, stopping)
    if not at.bound < math.inf:
        return math.inf, False
    runaway = at.bound - _RUNAWAY * (scale + abs(at.bound))
    decrease = math.inf
    for steps in range(stopping.iterations):
        if steps:
            found, merit = _line_search(
                node, y, lower, upper, stopping.cutoff, tau, merit, decrease
            )
            if not found.bound < math.inf:
                break
            at = found
        if at.bound <= stopping.cutoff:
            return at.bound, True
        if node.work.halt[0]:
            break
        if at.bound < runaway:
            if _proves_empty(node, y, lower, upper):
                return -math.inf, True
            runaway *= _RUNAWAY
            merit = _merit(node, y, lower, upper, _prove(node, y, lower, upper), tau)
            decrease = 0.0

        enough = stopping.accuracy
        if stopping.patience == ROUGH:
            enough = max(enough, _LAST_BARRIER * min(at.bound - stopping.cutoff, 0.1 * scale))
        if decrease <= _CENTRED * tau * barriers and tau * barriers > enough:
            tau = max(_BARRIER_FALL * tau, 0.7 * enough / barriers)
            merit = _merit(node, y, lower, upper, at, tau)
        decrease = _newton_step(node, y, lower, upper, tau, steps == 0)
        if not decrease < math.inf:
            break
        centred = _EXACT if stopping.patience == PRECISE else _FINISHED * barriers
        if tau * barriers <= enough and decrease <= tau * centred:
            return at.bound, True
    return at.bound, False
