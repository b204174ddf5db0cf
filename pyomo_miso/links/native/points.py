"""Turn a relaxed solution into a point, and climb from it through ever smaller boxes."""

import math

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import set_box, set_knees
from pyomo_miso.links.functions import slopes, value
from pyomo_miso.links.native.jit import inner
from pyomo_miso.links.native.newton import ACCURATE, LOCAL, PRECISE, Node, minimise, start
from pyomo_miso.links.problem import DENOMINATOR, OBJECTIVE
from pyomo_miso.links.scalars import settle

NEARLY_FEASIBLE = 1e-7
"""A point that misses its rows by no more than this, relatively, is handed over for repair."""
_PENALTY = 2.0
"""A missed row costs this many times its multiplier."""
_FIRST_RADIUS, _LEAST_RADIUS, _SHRINK = 0.6, 1e-5, 0.35
"""Of a box around a point, in log(noise + interference)."""
_POOR, _GOOD = 0.5, 4.0
"""The box shrinks or grows at these ratios of a step's gain to the relaxation's overstatement."""
_CLIMBS = 40


@inner
def _add_usage(node: Node, levels: int) -> None:
    """Fill `work.usage` from the covariances' amounts. It has the signs of the dual matrices."""
    groups, work = node.groups, node.work
    for a in range(len(work.usage)):
        work.usage[a] = 0.0
    for g in range(len(groups.size)):
        for c in range(max(groups.beams[g], 1)):
            amount, cost = work.amounts[groups.block[g, c]], node.group_work.cost[g, c]
            for p in range(groups.term_count[g]):
                work.usage[groups.form[g, p]] += (
                    amount * groups.scale[g, p] * cost[groups.part[g, p]]
                )
            if groups.beams[g]:
                work.usage[levels + groups.link[g, c]] = -amount


@inner
def _fit(node: Node) -> None:
    """Scale each relaxed covariance down by the worst excess among the limits that it enters."""
    groups, work, levels = node.groups, node.work, len(node.layout.lower)
    for g in range(len(groups.size)):
        for c in range(max(groups.beams[g], 1)):
            work.amounts[groups.block[g, c]] = (
                work.signal[groups.link[g, c]] if groups.beams[g] else 1.0
            )
    _add_usage(node, levels)
    for g in range(len(groups.size)):
        worst = 1.0
        for p in range(groups.term_count[g]):
            worst = max(
                worst, work.usage[groups.form[g, p]] * node.layout.fit_weights[groups.form[g, p]]
            )
        for c in range(max(groups.beams[g], 1)):
            work.amounts[groups.block[g, c]] /= worst
    _add_usage(node, levels)


@inner
def judge(node: Node, y: Array) -> tuple[float, float]:
    """Make the relaxed solution a point. Its objective less a penalty, and its worst violation."""
    _fit(node)
    layout, outer, terms, work = node.layout, node.outer, node.terms, node.work
    levels, links, variables, rows = len(layout.lower), len(terms.cap), work.variables, work.rows
    penalty, worst = 0.0, 0.0
    for k in range(levels):
        base = 1 + max(work.usage[k], layout.lower[k])
        for t in range(terms.first_link[k], terms.first_link[k + 1]):
            variables[t] = min(
                max(outer.steady[t] - work.usage[levels + t], 0.0) / base, outer.top[t]
            )
            if variables[t] < outer.floor[t]:
                penalty += y[levels + t] * (outer.floor[t] - variables[t]) * base
                worst = max(worst, 1 - variables[t] / outer.floor[t])
    for r in range(len(rows)):
        rows[r] = outer.constant[r] - work.usage[levels + links + r]
    for v in range(len(variables)):
        if v == links:
            for own in range(links, len(variables)):
                variables[own] = (
                    np.rint(work.signal[own]) if terms.binary[own] else work.signal[own]
                )
                for r in range(len(rows)):
                    rows[r] += outer.arguments[r, own] * variables[own]
            settle(outer, variables, rows)
        worth = value(terms.kind[v], variables[v], terms.parameter[v])
        for r in range(len(rows)):
            if outer.values[r, v]:
                rows[r] += outer.values[r, v] * worth
    total = 0.0
    for r in range(len(rows)):
        form = levels + links + r
        missed = abs(rows[r]) if outer.equal[r] else -rows[r]
        if outer.enforced[r] and not missed <= 0:
            size = abs(outer.constant[r]) + abs(work.usage[form])
            for v in range(links, len(variables)):
                size += abs(outer.arguments[r, v] * (1.0 if terms.binary[v] else variables[v]))
            if (
                outer.equal[r] or not size
            ):  # the terms may cancel, so take their scale from the cost
                size += node.aim.scale / (abs(y[form]) + 1e-300) * 1e-2
            penalty, worst = penalty + abs(y[form]) * missed, max(worst, missed / size)
        if node.aim.base[form]:
            total += node.aim.base[form] * rows[r]
    if layout.ratio:
        return layout.offset + (rows[OBJECTIVE] - _PENALTY * penalty) / rows[DENOMINATOR], worst
    return total - _PENALTY * penalty, worst


@inner
def keep(node: Node, factors: Array, scalars: Array) -> None:
    """After `judge`: write its point."""
    groups = node.groups
    for g in range(len(groups.size)):
        columns, beams = node.group_work.columns[g], groups.beams[g]
        for c in range(beams or groups.size[g]):
            j = groups.block[g, c if beams else 0]
            root = math.sqrt(node.work.amounts[j])
            for a in range(groups.size[g]):
                factors[j, a, 0 if beams else c] = complex(
                    root * columns[0, a, c], root * columns[1, a, c]
                )
    for v in range(len(scalars)):
        scalars[v] = node.work.variables[len(node.terms.cap) + v]


@inner
def climb(
    node: Node,
    y: Array,
    found: float,
    best: float,
    gap: float,
    iterations: int,
    factors: Array,
    scalars: Array,
) -> float:
    """From the point of `judge`, worth `found`. Returns the best value, whose point it keeps."""
    layout, work, outer = node.layout, node.work, node.outer
    lower, upper, own = work.box[0], work.box[1], work.multipliers[LOCAL]
    for a in range(len(y)):
        own[a] = y[a]
    denominator = len(y) - len(work.rows) + DENOMINATOR
    radius, previous, room, violation = _FIRST_RADIUS, -math.inf, math.inf, 0.0
    for _ in range(_CLIMBS):
        for k in range(len(lower)):
            centre = 1 + max(work.usage[k], layout.lower[k])
            own_radius = radius if layout.branched[k] else 10.0
            lower[k] = max(centre * math.exp(-own_radius) - 1, layout.lower[k])
            upper[k] = max(min(centre * math.exp(own_radius) - 1, layout.upper[k]), lower[k])
            if layout.place[k] == len(layout.free):
                lower[k] = upper[k] = layout.lower[k]
        set_box(node.terms, outer.floor, node.aim.top, lower, upper)
        for v in range(len(node.terms.cap), len(outer.floor)):
            reach = node.aim.top[v] - node.aim.floor[v] + abs(node.aim.floor[v])
            node.terms.floor[v] = max(outer.floor[v], node.aim.floor[v] - reach)
            if node.terms.binary[v]:
                node.terms.floor[v] = node.terms.top[v] = work.variables[v]
        for t in range(
            len(node.terms.cap)
        ):  # a straight function's envelope is tight only near an end
            bend = slopes(node.terms.kind[t], work.variables[t], node.terms.parameter[t])[1]
            if bend == 0 or node.terms.bent[t]:
                node.terms.floor[t] = max(outer.floor[t], work.variables[t] * math.exp(-2 * radius))
                if work.variables[t] > 0 and node.terms.weight[t] > 0:
                    top = max(work.variables[t], outer.floor[t]) * math.exp(2 * radius)
                    node.terms.top[t], node.terms.follows[t] = min(node.terms.top[t], top), False
        set_knees(node.terms)
        start(node, own, lower, upper)
        if layout.ratio and found > layout.offset:  # Dinkelbach's step
            own[denominator] = layout.offset - found
        unit = work.rows[DENOMINATOR]
        accuracy = max(
            gap * unit / 50, 0.01 * min(room * unit, radius**2 * node.aim.scale / layout.barriers)
        )
        precise = accuracy <= gap * unit / 10 and (violation > 0 or len(node.group_work.primal) > 0)
        bound, done = minimise(
            node,
            own,
            lower,
            upper,
            -math.inf,
            0.0 if layout.ratio else found,
            accuracy,
            PRECISE if precise else ACCURATE,
            iterations,
        )
        if not done or bound == -math.inf:
            break
        found, violation = judge(node, own)
        if found > best and violation <= NEARLY_FEASIBLE:
            best = found
            keep(node, factors, scalars)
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
    for t in range(len(node.terms.cap)):
        node.terms.follows[t] = layout.follows[t]
    return best
