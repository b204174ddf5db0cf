"""Search a general problem."""

from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.general.engine.feasible import fewer_beams, restore
from pyomo_miso.forms.general.engine.nodes import GeneralNodes
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.engine.structure import Structure
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings, search


def solve_general(
    structure: Structure, settings: Settings, resources: Resources, start: Point | None
) -> Result[Point]:
    """Return the result of a search that is offered `start`. Its point has few beams."""
    solver = GeneralNodes(structure, resources, tighten=settings.bound != "monotone")
    if start and not structure.ranges.empty:
        solver.offer(restore(structure, start))
    _, result = search(solver, settings)
    if result.point is None or result.stop is Stop.INTERRUPTED:
        return result
    return result.with_point(*fewer_beams(structure, result.point))
