"""Expand a batch of nodes without the interpreter."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numba

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import set_box
from pyomo_miso.links.branching import branch
from pyomo_miso.links.native.jit import inner
from pyomo_miso.links.native.newton import PRECISE, ROUGH, Node, minimise, start
from pyomo_miso.links.native.points import NEARLY_FEASIBLE, climb, judge, keep
from pyomo_miso.links.native.reference import reference
from pyomo_miso.links.native.smoothing import overstatement
from pyomo_miso.search.nodes import Expansion

_ACCURACY = 0.05
"""The part of the gap to which a node is solved at most."""
_CLEAR_GAIN = 0.1
"""A point that beats the incumbent by this part of the gap is climbed from."""
_TIGHT = 0.1
"""So is that of a relaxation that overstates by under this part of its excess over the cutoff."""
_WAIT, _FAILURES = range(2)
_COMPILED = """brackets branching dual problem scalars ../search/nodes native/dense native/jit
    native/lanes native/matrices native/newton native/points native/reference
    native/smoothing""".split()
"""The other modules whose code or constants are compiled in."""


class Task(NamedTuple):
    """One thread's share of a batch."""

    nodes: Array
    value: float  # of the incumbent
    gap: float  # in the objective's unit
    unit: float  # a unit of the objective, in terms of the bound
    iterations: int
    factors: Array  # [covariance, antenna, rank] the best point met
    scalars: Array


@inner
def _expand(node: Node, out: Expansion, task: Task) -> float:
    """Fill the task's rows of `out`; the value of its point."""
    aim, state, best = node.aim, node.work.state, task.value
    levels = len(node.layout.lower)
    for row in task.nodes:
        set_box(node.terms, aim.floor, aim.top, out.lower[row], out.upper[row])
        lower, upper, y = out.lower[row, :levels], out.upper[row, :levels], out.multipliers[row]
        bound, done = math.inf, False
        for attempt in range(2):  # the second is cold
            for a in range(len(y) * attempt):
                y[a] = 0.0
            start(node, y, lower, upper)
            patience = PRECISE if node.layout.precise and aim.threshold > -math.inf else ROUGH
            bound, done = minimise(
                node,
                y,
                lower,
                upper,
                aim.threshold,
                aim.threshold,
                _ACCURACY * task.gap * task.unit,
                patience,
                task.iterations,
            )
            if done:
                break
        out.bound[row], out.failed[row] = bound, not done
        if not done or bound <= aim.threshold:
            continue
        excess = bound - aim.threshold
        tight = overstatement(node.terms, node.work, lower, upper) < _TIGHT * excess
        out.axis[row] = branch(
            node.terms,
            excess,
            node.work.error,
            node.layout.branched,
            node.work.variables,
            out.lower[row],
            out.upper[row],
            out.split[row],
        )
        tight = tight and out.axis[row] < levels
        found, violation = judge(node, y)
        before, feasible = best, violation <= NEARLY_FEASIBLE
        if found > best and feasible:
            best = found
            keep(node, task.factors, task.scalars)
        gain = found > before + _CLEAR_GAIN * task.gap
        state[_WAIT] -= 1
        if (gain and feasible) or ((gain or tight) and state[_WAIT] <= 0):
            best = climb(
                node, y, found, best, task.gap, task.iterations, task.factors, task.scalars
            )
            state[_FAILURES] = 0 if best > before + _CLEAR_GAIN * task.gap else state[_FAILURES] + 1
            state[_WAIT] = 1 << min(state[_FAILURES], 20)
    return best


def _compiled() -> Callable[[Node, Expansion, Task], float]:
    # numba's cache notices edits of this file alone, but it also keys on closure variables.
    package = Path(__file__).parent.parent
    files = [package / f"{name}.py" for name in _COMPILED] + sorted(package.glob("functions/*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
    sources = int.from_bytes(digest[:7], "big")

    def expand(node: Node, out: Expansion, task: Task) -> float:
        assert sources >= 0
        return _expand(reference(node), out, task)

    try:
        return numba.njit(nogil=True, cache=True, no_cfunc_wrapper=True)(expand)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(nogil=True, no_cfunc_wrapper=True)(expand)


expand = _compiled()
