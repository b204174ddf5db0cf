"""Turn a relaxed solution into a point, and climb from it through ever smaller boxes."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import set_box, set_knees
from pyomo_miso.forms.links.engine.native.jit import steering
from pyomo_miso.forms.links.engine.native.newton import (
    ACCURATE,
    LOCAL,
    PRECISE,
    Node,
    Stopping,
    minimise,
    start,
)
from pyomo_miso.forms.links.engine.native.smoothing import time_share
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE
from pyomo_miso.forms.links.engine.scalars import settle
from pyomo_miso.functions import slopes, value

NEARLY_FEASIBLE = 1e-7
"""A point that misses its rows by no more than this, relatively, is handed over for repair."""
_PENALTY = 2.0
"""A missed row costs this many times its multiplier."""
_FIRST_RADIUS = 0.6
"""The radius of the first box around a point, in log(noise + interference)."""
_LEAST_RADIUS = 1e-5
_FREE_RADIUS = 10.0
"""The radius of a level whose width costs nothing."""
_SHRINK = 0.35
_POOR = 0.5
"""The box shrinks if a step gains under this multiple of the relaxation's overstatement."""
_GOOD = 4.0
"""It grows from this multiple on."""
_CLIMBS = 40


class Task(NamedTuple):
    """One thread's share of a batch, or some steps of a search."""

    nodes: Array  # their rows in the batch
    value: float  # of the incumbent
    gap: float  # in the objective's unit
    unit: float  # a unit of the objective, in terms of the bound
    iterations: int
    factors: Array  # [covariance, antenna, rank] receives the best point met
    scalars: Array  # [scalar]
    steps: int = 0  # the most nodes that a search may expand
    relax: bool = False  # whether to keep the relaxed point, and neither branch nor climb


@steering
def _set_usage(node: Node) -> None:
    """Fill `work.usage` from the covariances' amounts."""
    groups = node.groups
    work = node.work
    levels = len(node.layout.lower)
    for a in range(len(work.usage)):
        work.usage[a] = 0.0
    for g in range(len(groups.size)):
        for c in range(max(groups.beams[g], 1)):
            amount = work.amounts[groups.covariance[g, c]]
            cost = node.group_work.cost[g, c]
            for p in range(groups.term_count[g]):
                used = amount * groups.scale[g, p] * cost[groups.part[g, p]]
                work.usage[groups.quantity[g, p]] += used
            if groups.beams[g]:
                work.usage[levels + groups.link[g, c]] = -amount


@steering
def _fit(node: Node) -> None:
    """Scale each relaxed covariance down by the worst excess among the limits that it enters."""
    groups = node.groups
    work = node.work
    for g in range(len(groups.size)):
        for c in range(max(groups.beams[g], 1)):
            amount = work.signal[groups.link[g, c]] if groups.beams[g] else 1.0
            work.amounts[groups.covariance[g, c]] = amount
    _set_usage(node)
    for g in range(len(groups.size)):
        worst = 1.0
        for p in range(groups.term_count[g]):
            quantity = groups.quantity[g, p]
            worst = max(worst, work.usage[quantity] * node.layout.fit_weights[quantity])
        for c in range(max(groups.beams[g], 1)):
            work.amounts[groups.covariance[g, c]] /= worst
    _set_usage(node)


@steering
def _set_sinrs(node: Node, y: Array) -> tuple[float, float]:
    """Write the point's SINRs; return the price of the floors it misses, and the worst miss."""
    data = node.rows
    work = node.work
    levels = len(node.layout.lower)
    penalty = 0.0
    worst = 0.0
    for k in range(levels):
        noise = time_share(node.brackets, work, k) + max(work.usage[k], node.layout.lower[k])
        for t in range(node.brackets.first_link[k], node.brackets.first_link[k + 1]):
            signal = max(data.constant_signal[t] - work.usage[levels + t], 0.0)
            sinr = min(signal / noise, data.top[t])
            work.variables[t] = sinr
            if sinr < data.floor[t]:
                penalty += y[levels + t] * (data.floor[t] - sinr) * noise
                worst = max(worst, 1 - sinr / data.floor[t])
    return penalty, worst


@steering
def _add_functions(node: Node, first: int, last: int, time: float) -> None:
    """Add the functions of some variables, times their time share, to the point's rows."""
    work = node.work
    for v in range(first, last):
        worth = time * value(node.brackets, v, work.variables[v])
        for r in range(len(work.rows)):
            if node.rows.values[r, v]:
                work.rows[r] += node.rows.values[r, v] * worth


@steering
def _set_rows(node: Node) -> None:
    """Write the point's scalars, rounded and settled, and its rows."""
    data = node.rows
    work = node.work
    links = len(node.brackets.cap)
    first_row = len(work.usage) - len(work.rows)
    for r in range(len(work.rows)):
        work.rows[r] = data.constant[r] - work.usage[first_row + r]
    first_link = node.brackets.first_link
    for k in range(len(first_link) - 1):
        _add_functions(node, first_link[k], first_link[k + 1], time_share(node.brackets, work, k))
    for v in range(links, len(work.variables)):
        work.variables[v] = np.rint(work.signal[v]) if node.brackets.binary[v] else work.signal[v]
        for r in range(len(work.rows)):
            work.rows[r] += data.arguments[r, v] * work.variables[v]
    settle(data, work.variables, work.rows)
    _add_functions(node, links, len(work.variables), 1.0)


@steering
def _row_size(node: Node, r: int, price: float) -> float:
    """Return the size beside which a miss of row r is measured."""
    data = node.rows
    work = node.work
    size = abs(data.constant[r]) + abs(work.usage[len(work.usage) - len(work.rows) + r])
    for v in range(len(node.brackets.cap), len(work.variables)):
        size += abs(data.arguments[r, v] * (1.0 if node.brackets.binary[v] else work.variables[v]))
    if data.equal[r] or not size:  # the terms may cancel, so take their scale from their price
        size += node.aim.scale / (abs(price) + 1e-300) * 1e-2
    return size


@steering
def judge(node: Node, y: Array) -> tuple[float, float]:
    """Make the relaxed solution of the multipliers y a point, which stays in the node's work.

    Returns its objective less a penalty for what it misses, and its worst relative miss.
    """
    _fit(node)
    penalty, worst = _set_sinrs(node, y)
    _set_rows(node)
    rows = node.work.rows
    first_row = len(y) - len(rows)
    total = 0.0
    for r in range(len(rows)):
        missed = abs(rows[r]) if node.rows.equal[r] else -rows[r]
        if node.rows.enforced[r] and not missed <= 0:
            penalty += abs(y[first_row + r]) * missed
            worst = max(worst, missed / _row_size(node, r, y[first_row + r]))
        if node.aim.base[first_row + r]:
            total += node.aim.base[first_row + r] * rows[r]
    if node.layout.ratio:
        ratio = (rows[OBJECTIVE] - _PENALTY * penalty) / rows[DENOMINATOR]
        return node.layout.offset + ratio, worst
    return total - _PENALTY * penalty, worst


@steering
def keep(node: Node, task: Task) -> None:
    """After `judge`, write its point to the task."""
    groups = node.groups
    for g in range(len(groups.size)):
        columns = node.group_work.columns[g]
        beams = groups.beams[g]
        for c in range(beams or groups.size[g]):
            j = groups.covariance[g, c if beams else 0]
            root = math.sqrt(node.work.amounts[j])
            for a in range(groups.size[g]):
                entry = complex(root * columns[0, a, c], root * columns[1, a, c])
                task.factors[j, a, 0 if beams else c] = entry
    for v in range(len(task.scalars)):
        task.scalars[v] = node.work.variables[len(node.brackets.cap) + v]


@steering
def _set_box_around_point(node: Node, radius: float) -> None:
    """Give `work.box` and the brackets ranges around the point of `judge`."""
    layout = node.layout
    brackets = node.brackets
    work = node.work
    floor = node.rows.floor
    lower = work.box[0]
    upper = work.box[1]
    for k in range(len(lower)):
        centre = 1 + max(work.usage[k] / time_share(brackets, work, k), layout.lower[k])
        own_radius = radius if layout.branched[k] else _FREE_RADIUS
        lower[k] = max(centre * math.exp(-own_radius) - 1, layout.lower[k])
        upper[k] = max(min(centre * math.exp(own_radius) - 1, layout.upper[k]), lower[k])
        if layout.place[k] == len(layout.free):  # it has no interference
            lower[k] = layout.lower[k]
            upper[k] = layout.lower[k]
    set_box(brackets, floor, node.aim.top, lower, upper)
    for v in range(len(brackets.cap), len(floor)):
        # The cutoff may have raised this floor over the point, so it is lowered by a whole range.
        width = node.aim.top[v] - node.aim.floor[v] + abs(node.aim.floor[v])
        brackets.floor[v] = max(floor[v], node.aim.floor[v] - width)
        if brackets.binary[v]:
            brackets.floor[v] = work.variables[v]
            brackets.top[v] = work.variables[v]
    for t in range(len(brackets.cap)):
        sinr = work.variables[t]
        # The envelope of a linear or a nonconcave function is tight only near an end of its range.
        if slopes(brackets, t, sinr)[1] == 0 or brackets.nonconcave[t]:
            brackets.floor[t] = max(floor[t], sinr * math.exp(-2 * radius))
            if sinr > 0 and brackets.weight[t] > 0:
                brackets.top[t] = min(brackets.top[t], max(sinr, floor[t]) * math.exp(2 * radius))
                brackets.moving_cap[t] = False
    set_knees(brackets)


@steering
def climb(node: Node, y: Array, found: float, best: float, task: Task) -> float:
    """Climb from the point of `judge`, which is worth `found` and has the multipliers y.

    Each step solves the relaxation on a box around the last point, as in a trust-region method.
    Returns the highest of `best` and the values met, whose point is kept in the task.
    """
    layout = node.layout
    work = node.work
    gap = task.gap
    own = work.multipliers[LOCAL]
    for a in range(len(y)):
        own[a] = y[a]
    denominator = len(y) - len(work.rows) + DENOMINATOR
    radius = _FIRST_RADIUS
    previous = -math.inf
    room = math.inf  # between the last relaxation's bound and its point
    violation = 0.0
    for _ in range(_CLIMBS):
        _set_box_around_point(node, radius)
        start(node, own, work.box[0], work.box[1], gap * task.unit / 50)
        if layout.ratio and found > layout.offset:  # Dinkelbach's step
            own[denominator] = layout.offset - found
        unit = work.rows[DENOMINATOR]
        expected_error = min(room * unit, radius**2 * node.aim.scale / layout.barriers)
        accuracy = max(gap * unit / 50, 0.01 * expected_error)
        needs_centring = violation > 0 or len(node.group_work.primal) > 0
        patience = PRECISE if accuracy <= gap * unit / 10 and needs_centring else ACCURATE
        expected = 0.0 if layout.ratio else found
        stopping = Stopping(-math.inf, expected, accuracy, patience, task.iterations)
        bound, finished = minimise(node, own, work.box[0], work.box[1], stopping)
        if not finished or bound == -math.inf:
            break

        found, violation = judge(node, own)
        if found > best and violation <= NEARLY_FEASIBLE:
            best = found
            keep(node, task)
        if layout.ratio:
            bound = layout.offset - own[denominator] + bound / work.rows[DENOMINATOR]
        room = max(bound - found, 0.0)
        if not found - previous >= max(gap / 50, _POOR * room):
            if radius < _LEAST_RADIUS or (room < gap / 10 and violation <= NEARLY_FEASIBLE):
                break
            radius *= _SHRINK
        elif found - previous >= _GOOD * room:
            radius = min(2 * radius, _FIRST_RADIUS)
        previous = found
    for t in range(len(node.brackets.cap)):
        node.brackets.moving_cap[t] = layout.moving_cap[t]
    return best
