"""The arrays of a certificate of the designed form, which is format 5."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.tree import DESIGNED
from pyomo_miso.forms.designed.engine.dual import Proof
from pyomo_miso.forms.designed.engine.problem import Point, Problem
from pyomo_miso.forms.designed.engine.selection import Selection
from pyomo_miso.forms.designed.engine.surface import Surface
from pyomo_miso.forms.designed.form import DesignedModel
from pyomo_miso.search.preorder import Trees
from pyomo_miso.search.tree import Steps

FORMAT = 5


def problem_arrays(model: DesignedModel) -> dict[str, Array]:
    """Return the arrays that state the problem."""
    problem = model.numerical
    design = problem.design
    if isinstance(design, Surface):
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
        "names": np.array(model.names, dtype=str),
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
        "sense": np.array(model.program.sense),
    }


def point_arrays(problem: Problem, point: Point | None) -> dict[str, Array]:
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


def search_arrays(problem: Problem, steps: Steps) -> dict[str, Array]:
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
    if isinstance(problem.design, Surface):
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
