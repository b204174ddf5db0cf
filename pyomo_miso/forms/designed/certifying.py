"""The arrays of a certificate of the designed form, which is format 8."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.archive import validated
from pyomo_miso.certificate.misocheck.designed import format8
from pyomo_miso.certificate.misocheck.designed.solution import Point as StoredPoint
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.claims import FAINT, shortfall, with_rewritings
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.record import search_arrays
from pyomo_miso.forms.designed.engine.rows import CONSUMED
from pyomo_miso.scenarios.panels import Connected, Elements, Panel
from pyomo_miso.search.tree import Steps

if TYPE_CHECKING:
    from pyomo_miso.forms.designed.form import DesignedReading

FORMAT = 8
FORMATS = (5, FORMAT)
"""Those that can be about a model in this form."""


def certificate(reading: "DesignedReading", point: Point | None, steps: Steps) -> dict[str, Array]:
    """Return the arrays of the problem, the point and the search."""
    problem = reading.problem
    return _stated(reading) | point_arrays(problem, point) | search_arrays(problem, steps)


def given_problem(reading: "DesignedReading") -> GivenProblem:
    """Return the problem as the checker reads it, with a judge of stored points."""
    problem = format8.read_problem(validated(_stated(reading), format8.PROBLEM | format8.NAMES))
    least_size = FAINT * problem.weight.sum() / -problem.rows.limit[CONSUMED]

    def doubt(stored: StoredPoint, claimed: float, bound: float) -> str:
        design, beams, choice = reading.problem.design, stored.beams, stored.choice
        if isinstance(design, Network):
            beams = design.matrix(choice) @ beams
        with np.errstate(all="ignore"):
            point = Point(beams, choice.real if isinstance(design, Selection) else choice)
            solution = reading.solution(point)
        return shortfall(reading.program, solution, claimed, least_size)

    return with_rewritings(problem, doubt, reading.applied)


def _stated(reading: "DesignedReading") -> dict[str, Array]:
    """Return the arrays of the problem, with the names and the sense that the model has."""
    return problem_arrays(reading.problem) | {
        "names": np.array(reading.layout.names, dtype=str),
        "row_names": np.array(reading.layout.row_names, dtype=str),
        "sense": np.array(reading.program.sense),
    }


def problem_arrays(problem: Problem) -> dict[str, Array]:
    """Return the arrays that state a problem, which is maximised and has no names."""
    rows, rewards = problem.rows, problem.rewards
    return _design_arrays(problem) | {
        "version": np.array(FORMAT),
        "site": problem.site,
        "names": np.full(problem.users, ""),
        "stream": problem.stream,
        "floor": problem.floor + 0.0,
        "term": problem.reward,
        "scale": problem.scale + 0.0,
        "exponent": problem.exponent + 0.0,
        "function": np.array([reward.function.name for reward in rewards], dtype=str),
        "parameter": np.array([reward.parameter for reward in rewards], dtype=float),
        "weight": np.array([reward.weight for reward in rewards], dtype=float),
        "top": np.array([reward.top for reward in rewards], dtype=float),
        "row_names": np.full(len(rows.limit), ""),
        "on_antennas": rows.on_antennas + 0.0,
        "probes": rows.probes + 0j,
        "on_probes": rows.on_probes + 0.0,
        "on_listeners": rows.on_listeners + 0.0,
        "on_switches": rows.on_switches + 0.0,
        "limit": rows.limit + 0.0,
        "equation": rows.is_equation,
        "constant": np.array(float(problem.constant)),
        "sense": np.array(1),
    }


def _design_arrays(problem: Problem) -> dict[str, Array]:
    design = problem.design
    assert isinstance(design, Surfaces | Selection | Network)
    paths = design.paths if isinstance(design, Surfaces) else design.channel[None]
    panels = [_panel(panel) for panel in design.panels] if isinstance(design, Surfaces) else []
    selection = design if isinstance(design, Selection) else Selection.fixed(paths[0])
    chains, levels = (design.chains, design.levels or 0) if isinstance(design, Network) else (0, 0)
    return {
        "paths": np.asarray(paths, dtype=complex),
        "panel_kind": np.array([panel[0] for panel in panels], dtype=str),
        "panel_count": np.array([panel[1] for panel in panels], dtype=int),
        "panel_width": np.array([panel[2] for panel in panels], dtype=int),
        "panel_levels": np.array([panel[3] for panel in panels], dtype=int),
        "switch": selection.switch,
        "switch_rows": selection.rows,
        "switch_limits": selection.limits,
        "chains": np.array(chains),
        "chain_levels": np.array(levels),
    }


def _panel(panel: Panel) -> tuple[str, int, int, int]:
    """Return a panel's kind, count, width and levels."""
    if isinstance(panel, Connected):
        return "symmetric" if panel.symmetric else "connected", panel.groups, panel.group_size, 0
    assert isinstance(panel, Elements)
    kind = "absorbing" if panel.absorbing else "elements"
    return kind, panel.elements, panel.sides, panel.levels or 0


def point_arrays(problem: Problem, point: Point | None) -> dict[str, Array]:
    """Return the arrays of the stored point, whose first axis is empty if there is none."""
    design = problem.design
    if point is None:
        beams = np.zeros((0, design.shape[-1], problem.streams), dtype=complex)
        return {"beams": beams, "choice": np.zeros((0, 0), dtype=complex)}
    if isinstance(design, Network):
        beams = design.on_chains(point.choice, point.beams)
    else:
        beams = problem.sent(point)
    return {"beams": beams[None] + 0j, "choice": point.choice[None] + 0j}
