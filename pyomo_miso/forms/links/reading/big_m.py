"""Shrink the big-M coefficients that are far larger than their rows need.

A binary variable *relieves* a row in one of its two states. If the relief is already enough to make
the row hold at every feasible point, a smaller one that is still enough leaves the problem as it
was. Without this, the constant M - noise would round the noise away, and the bound's allowance for
rounding would grow with M.

Write the row as c + rest + (the sum of the reliefs that are on) >= 0, where c is its constant with
no relief, and rest >= least at every feasible point. Let enough >= -(c + least). Lowering a relief
to `enough` only tightens the row, so no point is gained. No point is lost either: where a lowered
relief is on, the row is at least c + least + enough >= 0, and elsewhere it is unchanged.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.forms.links.engine.problem import LinkProblem
from pyomo_miso.forms.links.engine.ranges import from_limits, least_rows, propagate
from pyomo_miso.forms.links.engine.reduction import reduce
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.symbols import Scalar

_EXCESSIVE = 64
"""A coefficient is left as the user wrote it, unless it is this many times one that is enough."""


def with_tight_switches(
    problem: LinkProblem, bodies: list[Affine], binaries: list[Scalar], names: list[str]
) -> tuple[LinkProblem, list[int]]:
    """Return the problem with its excessive coefficients shrunk, and the rows that had some.

    Args:
        problem: The problem as it was laid out.
        bodies: [row] its rows as expressions, which know their summands.
        binaries: The symbols of its binary variables, in order.
        names: [covariance] for an error.
    """
    switched = problem.enforced & ~problem.equal & problem.arguments[:, problem.binary].any(1)
    if not switched.any():
        return problem, []
    reduced = reduce(problem, names)
    ranges = propagate(reduced, from_limits(reduced))
    if ranges.empty:
        return problem, []
    continuous = problem.arguments * ~problem.binary
    least_rest = least_rows(reduced, ranges, ranges.floor, ranges.highest, continuous)
    constant = problem.constant.copy()
    arguments = problem.arguments.copy()
    shrunk = []
    for r in np.flatnonzero(switched).tolist():
        coefficients = arguments[r, problem.binary]
        binding = [s for s, c in zip(binaries, coefficients, strict=True) if c < 0]
        unrelieved = bodies[r].at_one(binding).constant
        needed = -(unrelieved + least_rest[r])
        if not 0 < needed < math.inf:
            continue
        # The factor 2 covers rounding in the need, and a power of two hardly depends on it.
        enough = 2.0 ** math.ceil(math.log2(2 * max(needed, abs(unrelieved))))
        excessive = abs(coefficients) > _EXCESSIVE * enough
        if excessive.any():
            coefficients[excessive] = np.copysign(enough, coefficients[excessive])
            arguments[r, problem.binary] = coefficients
            constant[r] = unrelieved - coefficients[coefficients < 0].sum()
            shrunk.append(r)
    return replace(problem, constant=constant, arguments=arguments), shrunk
