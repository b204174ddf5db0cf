"""Repair a point of a link problem, and climb from it to a local optimum."""

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.links.dual import whitening
from pyomo_miso.links.problem import DENOMINATOR, OBJECTIVE, Point
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.links.scalars import settled
from pyomo_miso.links.switches import switches
from pyomo_miso.rank import RANK_LOSS, WEAK_DIRECTION, purified
from pyomo_miso.search.local import climb

_REPAIR_STEPS = 12
_INSIDE = 1e-12
"""A repair aims this far inside a row, in units of its gradient."""
_LARGEST_JACOBIAN = 1e7


class Smooth:
    """The problem around a point, in the whitened nonzero columns of its factors and its scalars.

    Its rows are the objective, the equalities, and then all that must be nonnegative.
    """

    def __init__(self, problem: Reduced, ranges: Ranges, point: Point) -> None:
        self._problem, self._shape, links = problem, point.factors.shape, problem.links
        levels = problem.at(point).forms[: problem.levels]
        self._block, self._column = np.nonzero(point.factors.any(1))
        white = whitening(problem, ranges, np.clip(levels, 0.0, 1e100)).matrices[self._block]
        self._white = white * (1 - np.einsum("jaa->ja", problem.padding[self._block]))[:, None]
        if problem.binary.any():
            self._white = switches(problem, point.scalars).projectors[self._block] @ self._white
        self._vectors = problem.vectors[self._block] @ self._white
        self._gram = adjoint(self._white) @ self._white
        holds = problem.form[self._block, None] == np.arange(problem.forms)[:, None]
        self._weights = holds * problem.weight[self._block, None]  # [column, form, term]
        self._plain = (self._weights * problem.whole[self._block, None]).sum(2, keepdims=True)
        self._units = (
            np.maximum(abs(point.scalars), 1e-3 * (ranges.top - ranges.floor)[links:]) + 1e-100
        )
        self._units[problem.binary[links:]] = 1.0
        columns = np.linalg.solve(white, point.factors[self._block, :, self._column, None])
        self.start = np.append(columns.ravel().view(float), point.scalars / self._units)
        self._count = len(self.start) - len(self._units)
        is_link = np.arange(len(problem.kind)) < links
        self._floored = (problem.floor > 0) | ~is_link & (problem.floor > -np.inf)
        self._floored, self._topped = (
            own & ~problem.binary for own in (self._floored, problem.top < np.inf)
        )
        self._order = np.concatenate(
            [
                np.flatnonzero(problem.enforced & ~problem.implied & equal)
                for equal in (problem.equal, ~problem.equal)
            ]
        )
        self._boxed = problem.upper < np.inf
        self.equalities = int((problem.enforced & problem.equal).sum())

    def point(self, x: Array) -> Point:
        factors = np.zeros(self._shape, dtype=complex)
        factors[self._block, :, self._column] = (self._white @ self._columns(x))[..., 0]
        return Point(factors, x[self._count :] * self._units)

    def _columns(self, x: Array) -> Array:
        return x[: self._count].copy().view(complex).reshape(len(self._block), self._shape[1], 1)

    def rows(self, x: Array) -> tuple[Array, Array]:
        """Their values and their Jacobian."""
        problem, columns, links = self._problem, self._columns(x), self._problem.links
        images = self._weights @ ((self._vectors @ columns) * self._vectors.conj())
        images += self._plain * (self._gram @ columns).swapaxes(1, 2)
        by_form = np.zeros((problem.forms, len(x)))
        by_form[:, : self._count] = 2 * np.ascontiguousarray(images.swapaxes(0, 1)).reshape(
            problem.forms, -1
        ).view(float)
        forms = by_form @ x / 2
        levels = forms[: problem.levels]
        base = 1 + np.maximum(levels, problem.lower)[problem.level]
        variables = np.append(
            np.maximum(problem.steady + forms[problem.signals], 0.0) / base,
            x[self._count :] * self._units,
        )
        by_variable = np.zeros((len(variables), len(x)))
        moving = (levels >= problem.lower)[problem.level] * variables[:links]
        by_variable[:links] = (
            by_form[problem.signals] - moving[:, None] * by_form[problem.level]
        ) / base[:, None]
        by_variable[links:, self._count :] = np.diag(self._units * ~problem.binary[links:])
        valued = problem.values.any(0)
        inside = np.where(valued, np.maximum(variables, 1e-30), 1.0)
        rows = (
            problem.constant
            + forms[problem.rows]
            + problem.arguments @ variables
            + problem.values @ problem.worth(inside)
        )
        by_row = (
            by_form[problem.rows]
            + (problem.arguments + problem.values * problem.slopes(inside)) @ by_variable
        )
        weights = problem.prices.copy()
        if problem.ratio:
            weights[DENOMINATOR] = -rows[OBJECTIVE] / rows[DENOMINATOR]
            weights /= rows[DENOMINATOR]
        floored, topped, boxed = self._floored, self._topped, self._boxed
        values = [
            [problem.objective(rows)],
            rows[self._order],
            (variables - problem.floor)[floored],
            (problem.top - variables)[topped],
            (problem.upper - levels)[boxed],
        ]
        gradients = [
            weights @ by_row,
            by_row[self._order],
            by_variable[floored],
            -by_variable[topped],
            -by_form[: problem.levels][boxed],
        ]
        return np.concatenate(values), np.vstack(gradients)


def _is_workable(problem: Reduced, point: Point) -> bool:
    size = problem.forms * np.count_nonzero(point.factors.any(1)) * max(problem.vectors.shape[1:])
    return bool(size <= _LARGEST_JACOBIAN and np.isfinite(point.factors).all())


def fitted(problem: Reduced, point: Point) -> Point:
    """Within the limits, with binary variables rounded and the other scalars at their best."""
    factors, scalars, weights = point.factors, point.scalars, problem.budget_weights
    if problem.binary.any():
        scalars = np.where(problem.binary[problem.links :], np.round(scalars.clip(0, 1)), scalars)
        switched, _, projectors = switches(problem, scalars)
        factors, weights = projectors @ factors, weights + switched
    if problem.bent.any():  # a beam that is too weak to be worth anything is switched off
        worth = problem.worth(problem.at(Point(factors, scalars)).variables)
        useless = problem.bent & (worth == 0) & (problem.floor == 0)
        factors = factors * ~(useless[problem.beam_link] & (problem.beam_link >= 0))[:, None, None]
    return settled(problem, Point(problem.fit(factors, weights), scalars))


def repair(problem: Reduced, ranges: Ranges, point: Point) -> tuple[float, Point]:
    """A nearby feasible point and its value, if scaling or Gauss-Newton steps find one."""
    near = fitted(problem, point)
    value = problem.value(near)
    if value > -np.inf or not _is_workable(problem, near):
        return value, near
    smooth = Smooth(problem, ranges, near)
    x, held = smooth.start, None
    for _ in range(_REPAIR_STEPS):
        values, jacobian = (part[1:] for part in smooth.rows(x))
        norms = np.linalg.norm(jacobian, axis=1) + 1e-300
        if not np.isfinite(norms @ values):
            break
        equal = np.arange(len(values)) < smooth.equalities
        held = equal | (values < 0) | (False if held is None else held)
        wanted = np.where(equal, 0.0, _INSIDE) - values / norms
        if abs(wanted[held]).max(initial=0.0) > 1e6:
            break
        x = x + np.linalg.lstsq(jacobian[held] / norms[held, None], wanted[held], rcond=1e-10)[0]
        near = settled(problem, smooth.point(x))
        if (value := problem.value(near)) > -np.inf:
            break
    return value, near


def polish(problem: Reduced, ranges: Ranges, point: Point, deadline: float) -> tuple[float, Point]:
    """A local optimum near the point, and its value. A column that is zero stays zero."""
    point = fitted(problem, point) if len(problem.axes) else settled(problem, point)
    if point.factors.any() and _is_workable(problem, point):
        smooth = Smooth(problem, ranges, point)
        norms = np.linalg.norm(smooth.rows(smooth.start)[1], axis=1)
        norms[~(norms > 0)] = 1.0

        def scaled(x: Array) -> tuple[Array, Array]:
            values, jacobian = smooth.rows(x)
            return values / norms, jacobian / norms[:, None]

        if np.isfinite(norms).all():
            point = smooth.point(climb(scaled, smooth.start, deadline, smooth.equalities))
    return repair(problem, ranges, point)


def principal(point: Point, least: float = WEAK_DIRECTION) -> Point:
    """With each covariance's directions apart, and without those under `least` of its strongest."""
    if point.factors.shape[2] == 1 or not np.isfinite(point.factors).all():
        return point
    left, values, _ = np.linalg.svd(point.factors, full_matrices=False)
    values[values**2 < least * values[:, :1] ** 2] = 0.0
    return Point(left * values[:, None], point.scalars)


def lowest_rank(
    problem: Reduced, ranges: Ranges, point: Point, deadline: float
) -> tuple[float, Point]:
    """A point that is as good, with as few beams as can be found, and its value."""
    best = problem.value(point), point
    enough = best[0] - RANK_LOSS * abs(best[0])
    for least in (1e-14, WEAK_DIRECTION, 1.0):
        fewer = principal(best[1], least)
        for j in problem.matrices[
            np.count_nonzero(fewer.factors[problem.matrices].any(1), axis=1) > 1
        ]:
            forms = (
                np.eye(problem.forms)[np.unique(problem.form[j])][:, problem.form[j]]
                * problem.weight[j]
            )
            matrices = (adjoint(problem.vectors[j]) * forms[:, None]) @ problem.vectors[j]
            matrices += (forms @ problem.whole[j])[:, None, None] * np.eye(matrices.shape[1])
            columns = purified(fewer.factors[j], matrices)
            fewer.factors[j] = np.pad(columns, ((0, 0), (0, problem.rank - columns.shape[1])))
        if np.count_nonzero(fewer.factors.any(1)) < np.count_nonzero(best[1].factors.any(1)):
            found = repair(problem, ranges, fewer)
            if found[0] < enough and least > 1e-14:
                found = polish(problem, ranges, fewer, deadline)
            best = found if found[0] >= enough else best
    return best
