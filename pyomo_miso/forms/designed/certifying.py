"""The arrays of a certificate of the designed form, which is format 5."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.archive import validated
from pyomo_miso.certificate.misocheck.designed import format5
from pyomo_miso.certificate.misocheck.designed.problem import Point as StoredPoint
from pyomo_miso.certificate.misocheck.tree import DESIGNED
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.forms.claims import FAINT, shortfall, with_rewritings
from pyomo_miso.forms.designed.engine.dual import Proof
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.selection import Selection
from pyomo_miso.forms.designed.engine.surface import SurfaceDesign
from pyomo_miso.search.preorder import Trees
from pyomo_miso.search.tree import Steps

if TYPE_CHECKING:
    from pyomo_miso.forms.designed.form import DesignedReading

FORMAT = 5


def certificate(reading: "DesignedReading", point: Point | None, steps: Steps) -> dict[str, Array]:
    """Return the arrays of the problem, the point and the search."""
    return (
        {"version": np.array(FORMAT)}
        | _problem_arrays(reading)
        | _point_arrays(reading.problem, point)
        | _search_arrays(reading.problem, steps)
    )


def given_problem(reading: "DesignedReading") -> GivenProblem:
    """Return the problem as the checker reads it, with a judge of stored points."""
    arrays = validated(_problem_arrays(reading), format5.PROBLEM | format5.NAMES)
    problem = format5.read_problem(arrays)

    def doubt(stored: StoredPoint, claimed: float, bound: float) -> str:
        with np.errstate(all="ignore"):
            solution = reading.solution(Point(stored.beams, stored.choice))
        return shortfall(reading.program, solution, claimed, FAINT * problem.weight.sum())

    return with_rewritings(problem, doubt, reading.applied)


def _problem_arrays(reading: "DesignedReading") -> dict[str, Array]:
    """Return the arrays that state the problem."""
    problem = reading.problem
    design = problem.design
    if isinstance(design, SurfaceDesign):
        paths, phase_levels = design.paths, design.phase_levels or 0
        selection = Selection.fixed(paths[0])
    else:
        assert isinstance(design, Selection)
        paths, phase_levels, selection = design.channel[None], 0, design
    return {
        "paths": paths,
        "levels": np.array(phase_levels),
        "switch": selection.switch,
        "rows": selection.rows,
        "limits": selection.limits,
        "names": np.array(reading.layout.names, dtype=str),
        "stream": problem.stream,
        "floor": problem.floor,
        "term": problem.reward,
        "scale": problem.scale,
        "exponent": problem.exponent,
        "function": np.array([reward.function.name for reward in problem.rewards], dtype=str),
        "parameter": np.array([reward.parameter for reward in problem.rewards], dtype=float),
        "weight": np.array([reward.weight for reward in problem.rewards], dtype=float),
        "top": np.array([reward.top for reward in problem.rewards], dtype=float),
        "budget": np.array(float(problem.budget)),
        "price": np.array(float(problem.price)),
        "constant": np.array(float(problem.constant)),
        "sense": np.array(reading.program.sense),
    }


def _point_arrays(problem: Problem, point: Point | None) -> dict[str, Array]:
    """Return the arrays of the stored point, whose first axis is empty if there is none."""
    design = problem.design
    channel = design.channels(0 * design.top)
    beams = np.zeros((0, channel.shape[1], problem.streams), dtype=complex)
    if point is None:
        return {"beams": beams, "choice": np.zeros((0, len(design.top)))}
    return {
        "beams": design.sent(point.choice, point.beams)[None] + 0j,
        "choice": point.choice[None],
    }


def _search_arrays(problem: Problem, steps: Steps) -> dict[str, Array]:
    """Return the tree of a search, and the multipliers that its leaves cite."""
    trees = Trees()
    trees.add(steps, kind=DESIGNED)
    axis, point, proof = zip(*trees.entries, strict=True)
    weights, price, of_design = Proof.of(
        problem, np.reshape(trees.proofs, (-1, Proof.size(problem)))
    )
    count = len(price)
    shares, centres = np.ones((count, 1)), np.zeros((count, 0), dtype=complex)
    prices, lifts = np.zeros((count, 0)), np.zeros((count, problem.users))
    if isinstance(problem.design, SurfaceDesign):
        paths = len(problem.design.paths)
        shares, centres = of_design[:, :paths], of_design[:, paths:].copy().view(complex)
    elif problem.is_multicast:
        lifts = of_design
    else:
        prices = of_design * price[:, None]
    return {
        "upper": problem.root_top,
        "axis": np.array(axis, dtype=np.int32),
        "point": np.array(point),
        "proof": np.array(proof),
        "weights": weights * np.sqrt(price)[:, None, None],
        "shares": shares,
        "centres": centres,
        "prices": prices,
        "lifts": lifts,
        "power_price": price,
    }
