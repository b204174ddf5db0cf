"""The bounds on a whole broadcast channel, as the checker computes them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.mimo import capacity, uplink
from pyomo_miso.certificate.misocheck.tree import MIMO_CAPACITY, MIMO_UPLINK
from pyomo_miso.certificate.misocheck.verdict import Rejected
from pyomo_miso.forms.mimo.engine.broadcast.capacity import as_checked, search_capacity
from pyomo_miso.forms.mimo.engine.broadcast.uplink import search_uplink
from pyomo_miso.forms.mimo.engine.problem import OBJECTIVE, Problem

_LEAVES = {
    MIMO_CAPACITY: ("the dirty-paper capacity", capacity.lagrangian_bound),
    MIMO_UPLINK: ("the uplink bound", uplink.lagrangian_bound),
}
_OVERLOAD = 2
"""With so many streams for each antenna, the capacity is by far the lower bound."""
_CLOSE = 1e-6
"""A capacity within this part of the objective from the best point leaves nothing to gain."""
_ALLOWANCE = 1e-8
"""A bound is raised by this part of its size, since another machine's checker rounds otherwise."""
_LEAST_RATE = 1e-3
"""That size includes so many nats of each rate, so that a bound near zero is raised too."""


class WholeBound(NamedTuple):
    name: str  # for the log
    kind: int  # of its leaf in a certificate
    lagrangian: float  # no point's rows, times the multipliers, add up to more
    multipliers: Array  # [row]
    numbers: Array  # [number]


def whole_bounds(problem: Problem, point: Array | None, ratio: float) -> Iterator[WholeBound]:
    """Yield the capacity of a broadcast channel, and then the uplink bound if that is lower.

    Other problems get neither, nor do those whose numbers are too extreme.

    Args:
        problem: The problem.
        point: The best known point. If the capacity is as low as its value, nothing follows.
        ratio: The multiplier of the denominator is the negative of this.
    """
    if not capacity.is_broadcast(as_checked(problem)):
        return
    first = _proved(problem, MIMO_CAPACITY, partial(search_capacity, problem, ratio))
    if first is None:
        return
    yield first
    if clock.is_over() or not _has_room(problem, point, first):
        return
    y, roots = first.multipliers, first.numbers.view(complex)
    roots = roots.reshape(problem.users, problem.receive, problem.receive)
    search = partial(search_uplink, problem, y, roots, first.lagrangian)
    second = _proved(problem, MIMO_UPLINK, search)
    if second is not None and second.lagrangian < first.lagrangian:
        yield second


def _has_room(problem: Problem, point: Array | None, first: WholeBound) -> bool:
    """Return whether the uplink bound may well be lower than the capacity."""
    is_served = first.multipliers @ problem.rates > 0
    if np.minimum(problem.streams, problem.receive) @ is_served >= _OVERLOAD * problem.antennas:
        return False
    if point is None:
        return True
    rows, sizes = problem.rows_at(point)
    return first.lagrangian - first.multipliers @ rows > _CLOSE * sizes[OBJECTIVE]


def _proved(
    problem: Problem, kind: int, search: Callable[[], tuple[Array, Array] | None]
) -> WholeBound | None:
    """Return the bound at the multipliers and the matrices that a search finds, if there is one."""
    name, lagrangian_bound = _LEAVES[kind]
    try:
        with np.errstate(all="ignore"):
            found = search()
        if found is None:
            return None
        y, numbers = found[0], found[1].ravel().view(float)
        with np.errstate(all="raise", under="ignore"):
            bound = lagrangian_bound(as_checked(problem), problem.most_power, y, numbers)
    except (Rejected, ArithmeticError, np.linalg.LinAlgError):
        return None
    size = abs(bound) + abs(y) @ abs(problem.constant) + _LEAST_RATE * (y @ problem.rates).sum()
    return WholeBound(name, kind, float(bound + _ALLOWANCE * size), y, numbers)
