"""What the nodes of a link problem have to bound, once there is a cutoff to beat."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE
from pyomo_miso.forms.links.engine.ranges import Ranges, objective_weights, propagate
from pyomo_miso.forms.links.engine.reduction import Reduced


@dataclass(frozen=True)
class Focus:
    """The nodes bound weights . e, over those points in `ranges` that lie in their boxes.

    For a ratio N / D, that is N - c D at the cutoff c, as in Dinkelbach's method.
    """

    problem: Reduced
    cutoff: float
    ranges: Ranges
    narrowed: bool  # whether the ranges hold only the points that beat the cutoff
    weights: Array  # [row]
    threshold: float  # the cutoff in terms of weights . e

    @classmethod
    def at(cls, problem: Reduced, ranges: Ranges, cutoff: float, narrow: bool) -> "Focus":
        """Return the focus at a cutoff. If `narrow` is set, the cutoff narrows the ranges."""
        own = propagate(problem, ranges, cutoff) if narrow and cutoff > -np.inf else ranges
        threshold = 0.0 if problem.ratio and cutoff > -np.inf else cutoff
        weights = objective_weights(problem, cutoff)
        return cls(problem, cutoff, own, own is not ranges, weights, threshold)

    def objective_bounds(self, bounds: Array) -> Array:
        """Turn `bounds` [node] on weights . e into bounds on the objective."""
        problem = self.problem
        if problem.ratio:  # N - c D <= b gives N / D <= c + b / min D
            ratio = problem.offset - self.weights[DENOMINATOR]
            of_ratio = ratio + np.maximum(bounds, 0.0) / problem.least_denominator
            bounds = np.where(bounds > -np.inf, of_ratio, -np.inf)
        return np.maximum(bounds, self.cutoff) if self.narrowed else bounds


def cutoff_narrows(problem: Reduced) -> bool:
    """Return whether a cutoff is likely to narrow the problem's ranges by enough to try it."""
    prices_power = problem.has_covariances[[OBJECTIVE, DENOMINATOR]].any()
    has_scalars = len(problem.kind) > problem.links
    must_serve_all = np.isinf(problem.function_values(problem.floor)).any()
    return bool((prices_power or has_scalars or must_serve_all) and not problem.is_carrier)
