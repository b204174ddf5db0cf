"""Expand a batch of nodes, or search a whole tree, without the interpreter."""

import math
from collections.abc import Callable

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.compiling import cached
from pyomo_miso.base.sources import sources_of
from pyomo_miso.forms.links.engine.brackets import set_box
from pyomo_miso.forms.links.engine.branching import branch
from pyomo_miso.forms.links.engine.native.heap import (
    EXPANDED,
    OPEN,
    STUCK,
    Heap,
    free_row,
    pop,
    push,
)
from pyomo_miso.forms.links.engine.native.jit import steering
from pyomo_miso.forms.links.engine.native.newton import (
    PRECISE,
    ROUGH,
    Node,
    Stopping,
    minimise,
    start,
)
from pyomo_miso.forms.links.engine.native.points import NEARLY_FEASIBLE, Task, climb, judge, keep
from pyomo_miso.forms.links.engine.native.reference import reference
from pyomo_miso.forms.links.engine.native.smoothing import overstatement
from pyomo_miso.search.nodes import CLOSED, Expansion

_ACCURACY = 0.05
"""A node is solved to at most this part of the gap."""
_CLEAR_GAIN = 0.1
"""A point that beats the incumbent by this part of the gap is climbed from."""
_TIGHT = 0.1
"""So is that of a relaxation that overstates by under this part of its excess over the cutoff."""
_WAIT, _FAILURES = range(2)
_MOST_DOUBLINGS = 20
"""The wait for the next climb doubles with each climb that fails, this often."""


@steering
def _bound(node: Node, y: Array, lower: Array, upper: Array, task: Task) -> tuple[float, bool]:
    """Minimise the bound from the parent's multipliers y, and if that fails from a cold start."""
    threshold = node.aim.threshold
    patience = PRECISE if node.layout.precise and threshold > -math.inf else ROUGH
    accuracy = _ACCURACY * task.gap * task.unit
    stopping = Stopping(threshold, threshold, accuracy, patience, task.iterations)
    bound = math.inf
    for attempt in range(2):
        if attempt:
            for a in range(len(y)):
                y[a] = 0.0
        start(node, y, lower, upper, accuracy)
        bound, finished = minimise(node, y, lower, upper, stopping)
        if finished or node.work.halt[0]:
            return bound, finished
    return bound, False


@steering
def _try_point(node: Node, y: Array, best: float, tight: bool, task: Task) -> float:
    """Judge the relaxed point and perhaps climb from it; return the best value so far."""
    state = node.work.state
    found, violation = judge(node, y)
    feasible = violation <= NEARLY_FEASIBLE
    clear_gain = best + _CLEAR_GAIN * task.gap
    if found > best and feasible:
        best = found
        keep(node, task)
    state[_WAIT] -= 1
    if (found > clear_gain and feasible) or ((found > clear_gain or tight) and state[_WAIT] <= 0):
        best = climb(node, y, found, best, task)
        state[_FAILURES] = 0 if best > clear_gain else state[_FAILURES] + 1
        state[_WAIT] = 1 << min(state[_FAILURES], _MOST_DOUBLINGS)
    return best


@steering
def _expand_row(node: Node, out: Expansion, row: int, best: float, task: Task) -> float:
    """Bound, reduce and split one row of `out`; return the best value so far."""
    aim = node.aim
    levels = len(node.layout.lower)
    set_box(node.brackets, aim.floor, aim.top, out.lower[row], out.upper[row])
    lower = out.lower[row, :levels]
    upper = out.upper[row, :levels]
    y = out.multipliers[row]
    bound, finished = _bound(node, y, lower, upper, task)
    out.bound[row] = bound
    out.failed[row] = not finished
    out.axis[row] = CLOSED
    if not finished or bound <= aim.threshold:
        return best
    if task.relax:
        judge(node, y)
        keep(node, task)
        for v in range(len(task.scalars)):  # `judge` has rounded them
            task.scalars[v] = node.work.signal[len(node.brackets.cap) + v]
        return best
    excess = bound - aim.threshold
    tight = overstatement(node.brackets, node.work, lower, upper) < _TIGHT * excess
    out.axis[row] = branch(
        node.brackets,
        excess,
        node.work.overstatement,
        node.layout.branched,
        node.work.variables,
        out.lower[row],
        out.upper[row],
        out.split[row],
    )
    return _try_point(node, y, best, tight and out.axis[row] < levels, task)


@steering
def _open_children(out: Expansion, heap: Heap, row: int) -> None:
    """The lower child takes the place of its parent's row, which has just been popped."""
    push(heap, out.bound)
    other = free_row(heap)
    out.bound[other] = out.bound[row]
    for axis in range(out.lower.shape[1]):
        out.lower[other, axis] = out.lower[row, axis]
        out.upper[other, axis] = out.upper[row, axis]
    for quantity in range(out.multipliers.shape[1]):
        out.multipliers[other, quantity] = out.multipliers[row, quantity]
    out.upper[row, out.axis[row]] = out.split[row, 0]
    out.lower[other, out.axis[row]] = out.split[row, 1]
    push(heap, out.bound)


@steering
def _search(node: Node, out: Expansion, task: Task, heap: Heap) -> float:
    """Expand the heap's nodes, highest bound first, and return the best value so far.

    It returns when no node beats the cutoff, when a clearly better point calls for a new cutoff,
    when a node is stuck, and after `task.steps` nodes. Each step needs one free row.
    """
    cutoff = node.aim.threshold
    best = task.value
    for _ in range(task.steps):
        if not heap.counts[OPEN] or out.bound[heap.rows[0]] <= cutoff:
            break
        row = pop(heap, out.bound)
        inherited = out.bound[row]
        best = _expand_row(node, out, row, best, task)
        heap.counts[EXPANDED] += 1
        if not out.bound[row] < inherited:
            out.bound[row] = inherited
        # Of a node that stays open, the reduction has cut off only parts under the cutoff.
        heap.discarded[0] = max(heap.discarded[0], min(out.bound[row], cutoff))
        if out.axis[row] != CLOSED:
            _open_children(out, heap, row)
        elif out.bound[row] > cutoff:  # it cannot be split, but a new cutoff may yet close it
            push(heap, out.bound)
            if out.failed[row] or best <= task.value:
                heap.counts[STUCK] += 1
            break
        if best > task.value + _CLEAR_GAIN * task.gap:
            break
    return best


@steering
def _expand(node: Node, out: Expansion, task: Task, heap: Heap) -> float:
    """Expand the task's rows of `out`, or else search the heap; return the best value met.

    Both are in one function, because each function that Python calls takes a minute to compile.
    """
    if task.steps:
        return _search(node, out, task, heap)
    best = task.value
    for row in task.nodes:
        best = _expand_row(node, out, row, best, task)
    return best


SOURCES = sources_of(_expand, reference, steering)
"""All that is compiled into the kernel; `steering` stands for the compiler's settings."""


def _entry(node: Node, out: Expansion, task: Task, heap: Heap) -> float:
    return _expand(reference(node), out, task, heap)


expand: Callable[[Node, Expansion, Task, Heap], float] = cached(_entry, SOURCES.digest())
