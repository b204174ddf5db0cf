"""Search a designed problem, until its gap closes or its bound stops improving."""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.nodes import DesignedNodes
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.rows import COST
from pyomo_miso.search.pace import Pace
from pyomo_miso.search.recording import recorded_search, with_room_for_the_checker
from pyomo_miso.search.run import Result, Settings

_HORIZON, _HORIZON_OF_SURFACE = 2**24, 2**16
"""A search ends once it promises no closed gap within so many nodes."""
_FIRST_LOOKS = 64, 512
"""The first doubling that counts starts between these nodes; the sooner, the more a node costs."""
_HIGHEST_COST = 1e10
"""Without a budget, no point is looked for that needs this multiple of the least power."""


def solve_designed(problem: Problem, settings: Settings, start: Point | None) -> Result[Point]:
    """Return the result of a search. If the settings ask for a record, that is its steps."""
    region = Region(problem)
    nodes = DesignedNodes(region)
    if start:
        nodes.heuristics.offer(start)
    too_costly = -math.inf
    if region.least_value == -math.inf and not problem.rewards:
        too_costly = (
            problem.constant
            - _HIGHEST_COST * region.scales.strength[COST] * region.scales.least_power
        )
    paced = settings.with_rule(_pace(region))
    result = recorded_search(nodes, list, paced, too_costly, nodes.seconds_of_a_leaf)
    if result.stop is Stop.STALLED and result.bound == too_costly:
        result = replace(result, too_costly=True)
    return with_room_for_the_checker(result) if settings.record else replace(result, record=None)


def _pace(region: Region) -> Pace:
    is_surface = isinstance(region.problem.design, Surfaces)
    axes = len(region.supplier.top)
    first_look = float(_FIRST_LOOKS[1])
    if is_surface:  # a connected one has no axes, and little to gain from a tree
        first_look = float(np.clip(16384 / axes if axes else 0, *_FIRST_LOOKS))
    return Pace(first_look, _HORIZON_OF_SURFACE if is_surface else _HORIZON, region.least_value)
