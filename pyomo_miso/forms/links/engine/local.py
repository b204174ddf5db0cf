"""Repair a point of a link problem, and climb from it to a local optimum.

The functions take the problem, finite ranges that give the steps their scale, and a point. A
climb ends where it is once the time is over.
"""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.clock import is_overdue
from pyomo_miso.base.rank import RANK_LOSS, WEAK_DIRECTION, purified
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.scalars import settled
from pyomo_miso.forms.links.engine.smooth import Smooth
from pyomo_miso.forms.links.engine.switches import switched_limits
from pyomo_miso.search.local import ACCURACY, climb, least_step

_REPAIR_STEPS = 12
_INSIDE = 1e-12
"""A repair aims this far inside a row, in units of its gradient."""
_HOPELESS = 1e6
"""A repair gives up on a row that is this far away, in the same units."""
_LARGEST_JACOBIAN = 2e7
_QUICK_JACOBIAN = 1e5
"""Once the time is up, only a point with a smaller one is still worked on."""
_TABLE_ACCURACY = 1e-7
"""A table's slopes are those of a smooth curve, so they cannot guide finer steps than this."""
_NEARLY_EMPTY = 1e-6
"""A time share within this part of its range from its floor is a backend's rounding of it."""
_ROUNDING_NOISE = 1e-14
"""A direction with less than this part of a covariance's power changes nothing."""


def fitted(problem: Reduced, point: Point) -> Point:
    """Return the point within the limits, with binaries rounded and other scalars at their best."""
    factors, scalars = point
    weights = problem.budget_weights
    if problem.binary.any():
        scalars = np.where(problem.binary[problem.links :], np.round(scalars.clip(0, 1)), scalars)
        limits = switched_limits(problem, scalars)
        factors = limits.projectors @ factors
        weights = weights + limits.weights
    if problem.nonconcave.any():  # a beam that is too weak to be worth anything is switched off
        useless = _useless(problem, Point(factors, scalars))
        off = useless[problem.beam_link] & (problem.beam_link >= 0)
        factors = factors * ~off[:, None, None]
    if problem.has_shares and problem.binary.any():
        factors, scalars = _with_empty_slots(problem, Point(factors, scalars))
    return settled(problem, Point(problem.fit(factors, weights), scalars))


def _with_empty_slots(problem: Reduced, point: Point) -> Point:
    """Empty the time slots that are nearly empty, as a binary variable may demand exactly that."""
    floor, top = problem.floor[problem.links :], problem.top[problem.links :]
    at_floor = (point.scalars - floor <= _NEARLY_EMPTY * (top - floor)) & np.isfinite(top - floor)
    is_empty = (problem.share >= 0) & at_floor[np.maximum(problem.share - problem.links, 0)]
    in_empty_slot = np.zeros(problem.quantities, dtype=bool)
    in_empty_slot[problem.signals] = is_empty[problem.level]
    off = np.asarray((in_empty_slot[problem.quantity] & problem.is_signal).any(1))
    scalars = np.where(at_floor & is_empty.any(), floor, point.scalars)
    return Point(point.factors * ~off[:, None, None], scalars)


def _useless(problem: Reduced, point: Point) -> Array:
    """[variable] Whether it lies where its function is still zero, as in a short packet's dip."""
    variables = problem.at(point).variables
    worthless = (problem.function_values(variables) == 0) & (variables > 0)
    return problem.nonconcave & worthless & (problem.floor == 0)


def repair(problem: Reduced, ranges: Ranges, point: Point) -> tuple[float, Point]:
    """Return a value and a nearby point, which scaling or Gauss-Newton steps have made feasible.

    The value is -inf if they have failed.
    """
    near = fitted(problem, point)
    value = problem.value(near)
    if value > -np.inf or not _is_workable(problem, near):
        return value, near
    smooth = Smooth(problem, ranges, near)
    x = smooth.start
    held: Array | bool = False  # the rows that have been broken at some step
    for _ in range(_REPAIR_STEPS):
        if not _is_workable(problem, near):
            break
        values, jacobian = (part[1:] for part in smooth.rows(x))
        norms = np.linalg.norm(jacobian, axis=1) + 1e-300
        if not np.isfinite(norms @ values):
            break
        equal = np.arange(len(values)) < smooth.equalities
        held = equal | (values < 0) | held
        wanted = np.where(equal, 0.0, _INSIDE) - values / norms
        if abs(wanted[held]).max(initial=0.0) > _HOPELESS:
            break
        x = x + least_step(jacobian[held] / norms[held, None], wanted[held])
        near = settled(problem, smooth.point(x))
        value = problem.value(near)
        if value > -np.inf:
            break
    return value, near


def polish(problem: Reduced, ranges: Ranges, point: Point) -> tuple[float, Point]:
    """Return a local optimum near the point, after its value. A column that is zero stays zero."""
    point = fitted(problem, point) if len(problem.axes) else settled(problem, point)
    if point.factors.any() and _is_workable(problem, point):
        smooth = Smooth(problem, ranges, point)
        norms = np.linalg.norm(smooth.rows(smooth.start)[1], axis=1)
        norms[~(norms > 0)] = 1.0

        def scaled(x: Array) -> tuple[Array, Array]:
            values, jacobian = smooth.rows(x)
            return values / norms, jacobian / norms[:, None]

        if np.isfinite(norms).all():
            accuracy = _TABLE_ACCURACY if problem.has_tables else ACCURACY
            point = smooth.point(climb(scaled, smooth.start, smooth.equalities, accuracy))
    return repair(problem, ranges, point)


def _is_workable(problem: Reduced, point: Point) -> bool:
    columns = np.count_nonzero(point.factors.any(1))
    size = problem.quantities * columns * max(problem.vectors.shape[1:])
    is_affordable = size <= (_QUICK_JACOBIAN if is_overdue() else _LARGEST_JACOBIAN)
    return bool(is_affordable and np.isfinite(point.factors).all())


def principal(point: Point, least: float = WEAK_DIRECTION) -> Point:
    """Return the point with orthogonal columns, without those under `least` of the strongest."""
    if point.factors.shape[2] == 1 or not np.isfinite(point.factors).all():
        return point
    left, values, _ = np.linalg.svd(point.factors, full_matrices=False)
    values[values**2 < least * values[:, :1] ** 2] = 0.0
    return Point(left * values[:, None], point.scalars)


def lowest_rank(problem: Reduced, ranges: Ranges, point: Point) -> tuple[float, Point]:
    """Return a value and a point that is as good as this feasible one, with the fewest beams."""
    best_value = problem.value(point)
    enough = best_value - RANK_LOSS * abs(best_value)
    for least in (_ROUNDING_NOISE, WEAK_DIRECTION, 1.0):
        fewer = _purified(problem, principal(point, least))
        if np.count_nonzero(fewer.factors.any(1)) >= np.count_nonzero(point.factors.any(1)):
            continue
        value, found = repair(problem, ranges, fewer)
        if value < enough and least > _ROUNDING_NOISE:
            value, found = polish(problem, ranges, fewer)
        if value >= enough:
            best_value = value
            point = found
    return best_value, point


def without_useless_signals(problem: Reduced, ranges: Ranges, point: Point) -> tuple[float, Point]:
    """Return a value and a point as good as this feasible one, without signals that are worthless.

    The model itself may count such a signal as a loss. `fitted` cannot switch off a covariance
    that also serves other rows, so here only its part in that signal is removed.
    """
    value = problem.value(point)
    signals = problem.levels + np.flatnonzero(_useless(problem, point)[: problem.links])
    terms = np.argwhere(np.isin(problem.quantity, signals) & (problem.weight > 0))
    if not len(terms):
        return value, point
    factors = point.factors.copy()
    for j, term in terms:
        heard = problem.vectors[j, term][None] @ factors[j]
        factors[j] -= factors[j] @ np.linalg.pinv(heard) @ heard
        factors[j] *= not problem.is_trace[j, term]
    silent = principal(Point(factors, point.scalars), _ROUNDING_NOISE)
    enough = value - RANK_LOSS * abs(value)
    found = repair(problem, ranges, silent)
    if found[0] < enough:
        found = polish(problem, ranges, silent)
    return found if found[0] >= enough else (value, point)


def _purified(problem: Reduced, point: Point) -> Point:
    """Lower each covariance's rank as far as that leaves all the quantities as they are."""
    factors = point.factors.copy()
    ranks = np.count_nonzero(factors[problem.matrices].any(1), axis=1)
    for j in problem.matrices[ranks > 1]:
        entered = np.unique(problem.quantity[j])
        weights = (entered[:, None] == problem.quantity[j]) * problem.weight[j]  # [quantity, term]
        matrices = (adjoint(problem.vectors[j]) * weights[:, None]) @ problem.vectors[j]
        matrices += (weights @ problem.is_trace[j])[:, None, None] * np.eye(matrices.shape[1])
        columns = purified(factors[j], matrices)
        factors[j] = np.pad(columns, ((0, 0), (0, problem.rank - columns.shape[1])))
    return Point(factors, point.scalars)
