"""Search a designed problem, until its gap closes or its bound stops improving."""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.designed.engine.nodes import DesignedNodes
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.surface import SurfaceDesign
from pyomo_miso.search.recording import recorded_search, with_room_for_the_checker
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.search.tree import Tree

_HORIZON, _HORIZON_OF_SURFACE = 2**24, 2**16
"""A search ends if two doublings of its nodes in a row promise no closed gap within so many nodes,
or within a node limit that is higher."""
_FIRST_LOOKS = 64, 512
"""The first doubling that counts ends between these nodes; the sooner, the more a node costs."""
_HIGHEST_COST = 1e10
"""Without a budget, no point is looked for that needs this multiple of the least power."""


def solve_designed(problem: Problem, settings: Settings, start: Point | None) -> Result[Point]:
    """Return the result of a search. If the settings ask for a record, that is its steps."""
    nodes = DesignedNodes(problem)
    if start:
        nodes.heuristics.offer(start)
    too_costly = -math.inf
    if problem.budget == math.inf:
        too_costly = problem.constant - _HIGHEST_COST * problem.price * problem.least_power
    paced = settings.with_rule(_Pace(problem, settings))
    result = recorded_search(nodes, list, paced, too_costly)
    if result.stop is Stop.STALLED and result.bound == too_costly:
        result = replace(result, too_costly=True)
    return with_room_for_the_checker(result) if settings.record else replace(result, record=None)


class _Pace:
    """A stop rule for a search in which each doubling of the nodes lowers the bound equally."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        is_surface = isinstance(problem.design, SurfaceDesign)
        self._horizon: float = _HORIZON_OF_SURFACE if is_surface else _HORIZON
        if self._horizon < settings.node_limit < math.inf:
            self._horizon = settings.node_limit
        elements = len(problem.design.top) if is_surface else 1
        first_look = float(np.clip(4096 / elements, *_FIRST_LOOKS))
        self._least_value = problem.least_value
        self._earlier = first_look / 2, math.inf  # the nodes and the bound at the last look
        self._slow_doublings = 0

    def __call__(self, tree: Tree) -> Stop | None:
        nodes, bound = self._earlier
        if tree.nodes >= 2 * nodes:
            self._earlier = tree.nodes, tree.bound
            left = tree.bound - tree.cutoff
            if tree.value == -math.inf:
                left = min(abs(tree.bound), tree.bound - self._least_value)
            steps = math.log(self._horizon / tree.nodes) / math.log(tree.nodes / nodes)
            is_slow = not (bound - tree.bound) * steps >= left
            self._slow_doublings = (self._slow_doublings + 1) * is_slow
        return Stop.LOOSE if self._slow_doublings >= 2 else None
