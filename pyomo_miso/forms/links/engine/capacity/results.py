"""Give a search that has stopped early the capacity as its bound, if that is the lower one."""

import math
from dataclasses import replace
from typing import TypeVar

from pyomo_miso.base import clock
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.endings import Stop
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.certificate.misocheck.tree import CAPACITY
from pyomo_miso.forms.links.engine.capacity.bound import Capacity, capacity_of
from pyomo_miso.forms.links.engine.capacity.broadcast import Broadcast, broadcast_of
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import LinkProblem, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.search.gaps import INSIDE, Gap
from pyomo_miso.search.run import Result, Settings

P = TypeVar("P")

_SECONDS_PER_ENTRY = 6e-7
"""The capacity is given this long for each link and each entry of its carrier's matrices."""
_OF_USAGE = 0.01
"""A product of two entries of the limits' usage takes about this part of that."""
_AFTER_THE_LIMIT = GRACE / 2
"""It may go on for this long after the time limit, which is enough for a small problem."""
_NOTE = "The bound is the dirty-paper capacity, as the search's own is higher"
_UNFINISHED = ". It has not converged, and can lie well above the capacity"


def time_for_capacity(problem: LinkProblem, ranges: Ranges) -> float:
    """Return how long before the time limit a search ends, so that the capacity fits in."""
    covariances, terms, antennas = problem.vectors.shape
    at_most = _SECONDS_PER_ENTRY * covariances * (terms + antennas) ** 2
    if clock.left() == math.inf or at_most <= _AFTER_THE_LIMIT:
        return 0.0
    broadcast = broadcast_of(problem, ranges)
    needed = _seconds(broadcast) - _AFTER_THE_LIMIT if broadcast else 0.0
    return max(min(needed, clock.left() / 2), 0.0)


def recorded_under_capacity(
    prepared: Prepared, settings: Settings, kept: float, result: Result[Point]
) -> Result[Point]:
    """Return the result of `under_capacity`, with its record and a line for the log."""
    result, capacity = under_capacity(prepared.problem, prepared.ranges, settings.gap, kept, result)
    if capacity is None:
        return result
    settings.say(_NOTE if capacity.has_converged else _NOTE + _UNFINISHED)
    return replace(result, record=Record.of_root(prepared, capacity.proof, CAPACITY))


def under_capacity(
    problem: LinkProblem, ranges: Ranges, gap: Gap, kept: float, result: Result[P]
) -> tuple[Result[P], Capacity | None]:
    """Return the result with the lower of the two bounds, and the capacity if it is that.

    It gets the seconds that were `kept` for it, even if the search has run over its own.
    """
    if result.stop in (Stop.OPTIMAL, Stop.INFEASIBLE):
        return result, None
    try:
        broadcast = broadcast_of(problem, ranges)
        left = 0.0 if result.stop is Stop.INTERRUPTED else max(clock.left(), kept)
        with clock.allowing(left + _AFTER_THE_LIMIT), one_blas_thread():
            capacity = broadcast and capacity_of(broadcast, problem.links)
    except KeyboardInterrupt:
        return replace(result, stop=Stop.INTERRUPTED), None
    except MemoryError:
        return replace(result, stop=Stop.MEMORY), None
    if not capacity or not capacity.bound < result.bound:
        return result, None
    result = replace(result, bound=max(capacity.bound, result.value))
    aim = gap.aim(result.value)
    if result.bound - result.value <= INSIDE * aim and result.stop is not Stop.INTERRUPTED:
        result = replace(result, stop=Stop.OPTIMAL, gap=aim, open_nodes=0)
    return result, capacity


def _seconds(broadcast: Broadcast) -> float:
    carriers, directions, limits = broadcast.usage.shape
    places = broadcast.weights.shape[1]
    entries = carriers * places * (directions + places) ** 2
    return _SECONDS_PER_ENTRY * (entries + broadcast.usage.size * limits * _OF_USAGE)
