"""Find a good point of a link problem in which some covariances have rank one."""

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.rank import drawn_beams
from pyomo_miso.forms.links.engine.local import polish, repair
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced

_ROUNDS = 8
_DRAWS = 6
"""Each round polishes the best of this many draws."""


def single_beams(
    problem: Reduced, ranges: Ranges, point: Point, single: Array, enough: float
) -> tuple[float, Point]:
    """Return the best value and point that Gaussian randomisation and a local method find.

    Args:
        problem: The problem.
        ranges: Finite ranges of it.
        point: A point of any rank, whose covariances the beams are drawn from.
        single: The indices of the covariances that must have rank one.
        enough: A value at which to stop.

    The value is -inf if no feasible point was found.
    """
    draws = drawn_beams([point.factors[j] for j in single])

    def candidate() -> tuple[float, Point]:
        factors = point.factors.copy()
        factors[single] = 0.0
        factors[single, :, 0] = next(draws)
        return repair(problem, ranges, Point(factors, point.scalars))

    best = candidate()
    for turn in range(_ROUNDS):
        if best[0] >= enough or clock.is_over():
            break
        start = max((candidate() for _ in range(_DRAWS)), key=_value) if turn else best
        best = max(best, start, polish(problem, ranges, start[1]), key=_value)
    return best


def _value(found: tuple[float, Point]) -> float:
    return found[0]
