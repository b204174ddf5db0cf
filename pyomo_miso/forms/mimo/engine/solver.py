"""Search a problem of the MIMO form, until its gap closes or its bound stops improving."""

import math
from dataclasses import replace

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.mimo.engine.nodes import MimoNodes
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.forms.mimo.engine.record import Record
from pyomo_miso.search.gaps import cutoff_at
from pyomo_miso.search.pace import Pace
from pyomo_miso.search.recording import recorded_search, with_room_for_the_checker
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.search.tree import Steps

_FIRST_LOOK, _HORIZON = 0.5, 60.0
"""`Pace` starts to watch after so many seconds, and wants a closed gap within so many."""
_EARLIEST_LOOK = 4  # in nodes
_GOOD_PART = 0.04
"""Under a time limit, a search goes on while each doubling removes this part of its gap."""


def solve_mimo(
    problem: Problem, settings: Settings, resources: Resources, start: Array | None
) -> Result[Array]:
    """Return the result of a search. If the settings ask for a record, that is a `Record`."""
    nodes = MimoNodes(problem, resources, start)

    def record_of(steps: Steps) -> Record:
        return Record(problem, nodes.top, nodes.poles, steps)

    result = recorded_search(nodes, record_of, settings.with_rule(_pace(problem, nodes)))
    if result.stop in (Stop.TIME, Stop.NODES, Stop.MEMORY, Stop.STALLED, Stop.LOOSE):
        result = _with_ceiling(result, nodes)
    if result.stop is Stop.STALLED and not nodes.has_tree:
        settings.warn("The receivers' antennas are too many for a tree; see docs/mimo.md.")
        result = replace(result, stop=Stop.LOOSE)
    if nodes.whole and nodes.ceiling <= result.bound:
        settings.say(f"The bound is {nodes.whole.name}")
        result = replace(result, record=replace(result.record, whole=nodes.whole))
    return with_room_for_the_checker(result) if settings.record else replace(result, record=None)


def _pace(problem: Problem, nodes: MimoNodes) -> Pace:
    return Pace(
        first_look=max(_FIRST_LOOK / nodes.node_seconds, _EARLIEST_LOOK),
        horizon=_HORIZON / nodes.node_seconds,
        least_value=problem.least_lagrangian(0.0),
        good_part=_GOOD_PART if clock.left() < math.inf else math.inf,
    )


def _with_ceiling(result: Result[Array], nodes: MimoNodes) -> Result[Array]:
    """Give the whole bounds their turn, if the search has ended before it came."""
    cutoff = cutoff_at(result.value, result.gap)
    try:
        with clock.never_overdue(), clock.last_call():
            nodes.bound_whole(cutoff)
    except (KeyboardInterrupt, MemoryError) as error:
        stop = Stop.MEMORY if isinstance(error, MemoryError) else Stop.INTERRUPTED
        return replace(result, stop=stop, bound=min(result.bound, max(nodes.ceiling, result.value)))
    if nodes.ceiling > cutoff:
        return replace(result, bound=min(result.bound, nodes.ceiling))
    stop = Stop.INFEASIBLE if result.point is None else Stop.OPTIMAL
    return replace(result, stop=stop, bound=max(nodes.ceiling, result.value))
