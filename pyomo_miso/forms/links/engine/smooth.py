"""A link problem around one point, as a smooth function for local methods."""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, OBJECTIVE, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.switches import switched_limits
from pyomo_miso.forms.links.engine.whitening import whitening

_LEAST_UNIT = 1e-3
"""A scalar's unit is its value, but at least this part of its range."""


class Smooth:
    """The unknowns x are the point's nonzero columns, whitened, and then its scaled scalars.

    The outputs are the objective, the `equalities`, and then all that must be nonnegative. Binary
    variables stay as they are.
    """

    def __init__(self, problem: Reduced, ranges: Ranges, point: Point) -> None:
        self._problem = problem
        self._shape = point.factors.shape
        self._covariance, self._column = np.nonzero(point.factors.any(1))
        owner = self._covariance  # [column]

        levels = problem.at(point).quantities[: problem.levels]
        white = whitening(problem, ranges, np.clip(levels, 0.0, 1e100)).matrices[owner]
        self._white = white * problem.present[owner, None]
        if problem.binary.any():
            self._white = switched_limits(problem, point.scalars).projectors[owner] @ self._white
        self._vectors = problem.vectors[owner] @ self._white
        self._gram = adjoint(self._white) @ self._white
        adds_to = problem.quantity[owner, None] == np.arange(problem.quantities)[:, None]
        self._weights = adds_to * problem.weight[owner, None]  # [column, quantity, term]
        self._trace_weights = (self._weights * problem.is_trace[owner, None]).sum(2, keepdims=True)

        widths = (ranges.top - ranges.floor)[problem.links :]
        self._units = np.maximum(abs(point.scalars), _LEAST_UNIT * widths) + 1e-100
        self._units[problem.binary[problem.links :]] = 1.0
        columns = np.linalg.solve(white, point.factors[owner, :, self._column, None])
        self.start = np.append(columns.ravel().view(float), point.scalars / self._units)
        """The x of the point."""
        self._first_scalar = len(self.start) - len(self._units)

        is_scalar = np.arange(len(problem.kind)) >= problem.links
        has_floor = (problem.floor > 0) | is_scalar & (problem.floor > -np.inf)
        self._has_floor = has_floor & ~problem.binary
        self._has_top = (problem.top < np.inf) & ~problem.binary
        self._has_upper = problem.upper < np.inf
        needed = problem.enforced & ~problem.implied
        equations = np.flatnonzero(needed & problem.equal)
        self._constraints = np.append(equations, np.flatnonzero(needed & ~problem.equal))
        self.equalities = len(equations)

    def point(self, x: Array) -> Point:
        """Return the point of the unknowns `x` [unknown]."""
        factors = np.zeros(self._shape, dtype=complex)
        factors[self._covariance, :, self._column] = (self._white @ self._columns(x))[..., 0]
        return Point(factors, x[self._first_scalar :] * self._units)

    def rows(self, x: Array) -> tuple[Array, Array]:
        """Return the values [output] and their Jacobian [output, unknown], at `x` [unknown]."""
        problem = self._problem
        quantities, by_quantity = self._quantities(x)
        variables, by_variable = self._variables(x, quantities, by_quantity)
        # A function is evaluated only where it counts, and just inside its domain.
        inside = np.where(problem.values.any(0), np.maximum(variables, 1e-30), 1.0)
        rows = problem.constant + quantities[problem.rows] + problem.arguments @ variables
        values = problem.function_values(inside)
        slopes = problem.arguments + problem.values * problem.slopes(inside)
        if problem.has_shares:  # the product rule
            links = np.flatnonzero(problem.share[problem.level] >= 0)
            shares = problem.share[problem.level[links]]
            slopes[:, links] *= variables[shares]
            np.add.at(slopes.T, shares, (problem.values[:, links] * values[links]).T)
            values[links] *= variables[shares]
        rows += problem.values @ values
        by_row = by_quantity[problem.rows] + slopes @ by_variable

        weights = problem.prices.copy()
        if problem.ratio:  # the quotient rule
            weights[DENOMINATOR] = -rows[OBJECTIVE] / rows[DENOMINATOR]
            weights /= rows[DENOMINATOR]
        levels = slice(problem.levels)
        outputs = [
            ([problem.objective(rows)], weights @ by_row),
            (rows[self._constraints], by_row[self._constraints]),
            ((variables - problem.floor)[self._has_floor], by_variable[self._has_floor]),
            ((problem.top - variables)[self._has_top], -by_variable[self._has_top]),
            (
                (problem.upper - quantities[levels])[self._has_upper],
                -by_quantity[levels][self._has_upper],
            ),
        ]
        numbers, gradients = zip(*outputs, strict=True)
        return np.concatenate(numbers), np.vstack(gradients)

    def _columns(self, x: Array) -> Array:
        shape = len(self._covariance), self._shape[1], 1
        return x[: self._first_scalar].copy().view(complex).reshape(shape)

    def _quantities(self, x: Array) -> tuple[Array, Array]:
        """Return the quantities and their Jacobian. They are quadratic in the columns."""
        count = self._problem.quantities
        columns = self._columns(x)
        images = self._weights @ ((self._vectors @ columns) * self._vectors.conj())
        images += self._trace_weights * (self._gram @ columns).swapaxes(1, 2)
        by_columns = np.ascontiguousarray(images.swapaxes(0, 1)).reshape(count, -1).view(float)
        jacobian = np.zeros((count, len(x)))
        jacobian[:, : self._first_scalar] = 2 * by_columns
        return jacobian @ x / 2, jacobian

    def _variables(self, x: Array, quantities: Array, by_quantity: Array) -> tuple[Array, Array]:
        """Return the SINRs and the scalars, and their Jacobian."""
        problem = self._problem
        links = problem.links
        levels = quantities[: problem.levels]
        scalars = x[self._first_scalar :] * self._units
        shares = np.maximum(problem.shares(scalars), 1e-30) if problem.has_shares else 1.0
        noise = (shares + np.maximum(levels, problem.lower))[problem.level]
        sinr = np.maximum(problem.constant_signal + quantities[problem.signals], 0.0) / noise

        jacobian = np.zeros((len(problem.kind), len(x)))
        jacobian[links:, self._first_scalar :] = np.diag(self._units * ~problem.binary[links:])
        by_noise = np.where((levels >= problem.lower)[:, None], by_quantity[: problem.levels], 0.0)
        if problem.has_shares:
            by_noise += (problem.share >= 0)[:, None] * jacobian[problem.share]
        jacobian[:links] = by_quantity[problem.signals] - sinr[:, None] * by_noise[problem.level]
        jacobian[:links] /= noise[:, None]
        return np.append(sinr, scalars), jacobian
