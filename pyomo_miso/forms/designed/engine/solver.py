"""Search a designed problem, until its gap closes or its bound stops improving."""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.designed.engine.nodes import DesignedNodes
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.surface import SurfaceDesign
from pyomo_miso.search.pace import Pace
from pyomo_miso.search.recording import recorded_search, with_room_for_the_checker
from pyomo_miso.search.run import Result, Settings

_HORIZON, _HORIZON_OF_SURFACE = 2**24, 2**16
"""A search ends once it promises no closed gap within so many nodes."""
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
    paced = settings.with_rule(_pace(problem))
    result = recorded_search(nodes, list, paced, too_costly)
    if result.stop is Stop.STALLED and result.bound == too_costly:
        result = replace(result, too_costly=True)
    return with_room_for_the_checker(result) if settings.record else replace(result, record=None)


def _pace(problem: Problem) -> Pace:
    is_surface = isinstance(problem.design, SurfaceDesign)
    elements = len(problem.design.top) if is_surface else 1
    first_look = float(np.clip(4096 / elements, *_FIRST_LOOKS))
    return Pace(first_look, _HORIZON_OF_SURFACE if is_surface else _HORIZON, problem.least_value)
