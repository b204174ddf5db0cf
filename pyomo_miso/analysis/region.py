"""The boundary of a rate region, ray by ray.

The farthest achievable point on a ray is a max-min problem. Unlike weighted sum rates, rays
reach the boundary where it is not convex.
"""

import copy
import itertools
import math
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.copying import check_copyable
from pyomo_miso.analysis.expressions import active_operations, has_log_det, operations_in
from pyomo_miso.analysis.figures import draw_region
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.plugin.registration import LegacyMisoBB
from pyomo_miso.reading.components import check_model


@dataclass(frozen=True)
class RateRegion:
    """For each ray the boundary lies between `rates` and `bounds`, both [ray, user]."""

    rates: Array  # those of a feasible point, which may lie above the ray for some users
    bounds: Array  # no point is beyond this for all of the ray's users

    def plot(
        self, path: str | PathLike[str] | None = None, unit: str = "bit", *, ax: Any = None
    ) -> Any:
        """Draw the region, in the axes `ax` if they are given, and return the matplotlib Figure.

        It is saved if a path is given. `unit` only labels the axes.
        """
        return draw_region(self.rates, unit, path, ax)


def rate_region(
    model: BlockData, rates: Any = None, *, steps: int | None = None, **options: Any
) -> RateRegion:
    """The region of two or three rate expressions under a model's constraints.

    `rates` defaults to `model.rate`. Each edge between two users is cut into `steps` parts: by
    default 40 for two users and 12 for three. Other keywords are options of misobb.
    """
    check_model(model)
    rates = model.component("rate") if rates is None else rates
    if getattr(rates, "is_indexed", bool)():
        rates = list(rates.values())
    if not isinstance(rates, list | tuple) or len(rates) not in (2, 3):
        raise InputError("A region needs two or three rates: pass their expressions as `rates`.")
    if has_log_det(operations_in(rates)) or has_log_det(active_operations(model)):
        raise ModelError(
            "rate_region does not take receivers with several antennas, because their bound does "
            "not cover the max-min problem of a ray. For points of the boundary, maximise one rate "
            "under floors on the others (min_rate), or vary the weights."
        )
    users = len(rates)
    steps = whole_number((40 if users == 2 else 12) if steps is None else steps, "steps")
    check_copyable(model)
    outer = pyo.ConcreteModel(model.name)
    outer.network, rates = copy.deepcopy((model, list(rates)))
    for objective in list(outer.component_data_objects(pyo.Objective)):
        objective.deactivate()
    outer.reach, outer.ray = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    outer.farthest = pyo.Objective(expr=outer.reach, sense=pyo.maximize)

    def farthest(direction: Array) -> Array:
        direction = direction / (np.linalg.norm(direction) or 1.0)
        if not direction.any():
            return np.zeros((2, users))
        outer.ray.clear()
        for rate, part in zip(rates, direction.tolist(), strict=True):
            if part:
                outer.ray.add(outer.reach <= rate / part)
        results = LegacyMisoBB().solve(outer, **options | {"load_solutions": True})
        if not math.isfinite(results.problem.lower_bound):
            message = results.solver.termination_message
            raise InputError(f"Model '{model.name}' gave no point of its rate region: {message}.")
        on_ray = np.outer([results.problem.lower_bound, results.problem.upper_bound], direction)
        # The model's own constraints, such as floors, may hold a rate above its part of the ray.
        reached = np.array([pyo.value(rate) for rate in rates])
        return np.array([reached, np.maximum(on_ray[1], reached)])

    alone = np.array([farthest(axis)[0] @ axis for axis in np.eye(users)])
    grid = [p for p in itertools.product(range(steps + 1), repeat=users) if sum(p) == steps]
    found = np.array([farthest(alone * parts) for parts in grid])
    return RateRegion(found[:, 0], found[:, 1])
