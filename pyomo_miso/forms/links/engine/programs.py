"""What the conic programs of a link problem share, and the program that tests its SINR floors."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.backends.builder import NONNEGATIVE, UNIT, ZERO, Expression, combine
from pyomo_miso.backends.protocol import ConicProgram, ConicSolution
from pyomo_miso.backends.stacked import ConeRows, Pattern, StackedBuilder
from pyomo_miso.base.arrays import ONE, Array, adjoint
from pyomo_miso.forms.links.engine.covariances import Covariances, Entries
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.engine.switches import switch_signs, switched_limits
from pyomo_miso.forms.links.engine.whitening import whitening

_SMALLEST = 1e-100
_SCALING_RIDGE = 0.05
"""A matrix that scales a covariance gets this part of its own diagonal added."""
_SHUT_PRICE = 3e5
"""The best price of a budget of zero is infinite. Its rounding costs more beyond this multiple."""

Patterns = dict[tuple[int, ...], Pattern]
"""The sparsity patterns that earlier programs of the same kind have had."""


class Box(NamedTuple):
    """A node's ranges of the levels, and then of the problem's `axes`."""

    lower: Array  # [axis]
    upper: Array


class LinkProgram:
    """A conic program with a row for each quantity, and the way back from its solutions.

    A subclass calls `_state_quantities`, adds its own columns and cones, and calls `_finish`.
    """

    program: ConicProgram
    unit = 1.0
    """The program's unit of the objective."""

    def __init__(
        self,
        problem: Reduced,
        ranges: Ranges,
        box: Box,
        likely_levels: Array,
        patterns: Patterns,
        near: Point | None = None,
    ) -> None:
        """Scale the covariances and the quantities to order 1.

        Args:
            problem: The problem.
            ranges: Those that hold in every box.
            box: The one on which the multipliers are to be tried.
            likely_levels: [level] the interference that the scaling expects.
            patterns: A cache, which this program may add to.
            near: A point that is likely to be near the solution.
        """
        self.problem = problem
        self.ranges = ranges
        self.box = box
        self.builder = StackedBuilder(patterns)
        self.whitening = whitening(problem, ranges, likely_levels)
        white = _scaled_like(problem, self.whitening.matrices, near)
        self._shut, white = _without_shut_directions(problem, ranges, box, white)
        self.covariances = Covariances(problem, white)

        scale = np.maximum(problem.by_quantity(self.covariances.strength), _SMALLEST)
        scale[: problem.levels] = 1 + likely_levels
        strongest_signals = scale[problem.signals] + problem.constant_signal
        scale[problem.signals] = np.clip(ranges.cap, _SMALLEST, strongest_signals)
        scale[problem.rows] = np.maximum(scale[problem.rows], abs(problem.constant))
        self.scale = scale
        """[quantity] The size by which its row in the program is divided."""
        self.objective_weights = np.zeros(problem.quantities)
        """[quantity] The multipliers that the objective fixes."""

    def _state_quantities(self, rows: Array) -> None:
        """Give the levels, the signals and the chosen `rows` [row] a row of the program each."""
        problem = self.problem
        stated = np.append(np.ones(problem.rows.start, dtype=bool), rows)
        equal = np.append(np.zeros(problem.rows.start, dtype=bool), problem.equal)
        self._by_cone = [(ZERO, stated & equal), (NONNEGATIVE, stated & ~equal)]
        self._place = np.zeros(problem.quantities, dtype=int)
        for cone, members in self._by_cone:
            self._place[members] = self.builder.rows(cone, int(members.sum())).positions

    def _finish(self, entries: Entries, gain: Expression) -> None:
        """Make the program. It maximises the weighted quantities, plus `gain` on single columns."""
        problem = self.problem
        builder = self.builder
        numbers = np.arange(problem.quantities)
        entries = [
            *entries,
            (numbers[problem.rows], ONE, problem.constant),
            (numbers[problem.signals], ONE, problem.constant_signal),
            *self.covariances.state(builder, self.scale),
        ]
        quantity, column, coefficient = _flattened(entries)
        for cone, members in self._by_cone:
            chosen = members[quantity]
            rows = ConeRows(cone, self._place[quantity[chosen]])
            builder.add(rows, column[chosen], coefficient[chosen] / self.scale[quantity[chosen]])
        weighted = self.objective_weights[quantity] * coefficient
        gains = np.bincount(column + 1, weighted, builder.width + 1)  # the constant comes first
        for place, weight in gain.items():
            gains[place + 1] = weight
        self._constant = gains[0]
        self.unit = float(abs(gains[1:]).max(initial=0.0)) or 1.0
        self.program = builder.program(gains[1:] / self.unit)

    def objective(self, x: Array) -> float:
        """Return the objective at the program's solution `x` [column], in the problem's unit."""
        return float(self._constant - self.unit * (self.program.c @ x))

    def multipliers(self, solution: ConicSolution) -> Array:
        """Return a solution's multipliers [quantity]. A ray owes nothing to the objective."""
        problem = self.problem
        y = np.zeros(problem.quantities)
        for cone, members in self._by_cone:
            duals = solution.y[self.builder.index(ConeRows(cone, self._place[members]))]
            signed = duals if cone == ZERO else np.maximum(duals, 0.0)
            y[members] = signed * self.unit / self.scale[members]
        y *= problem.priced
        full_budgets = problem.arguments[self._shut].sum(1)  # with the sign of their switch
        y[problem.rows][self._shut] += _SHUT_PRICE * self.unit / (full_budgets + _SMALLEST)
        return y if solution.status == "infeasible" else y + self.objective_weights


def _flattened(entries: Entries) -> tuple[Array, Array, Array]:
    """Return the quantities, the columns and the coefficients of all entries, each as one array."""
    shapes = [np.broadcast(*entry) for entry in entries]
    count = sum(shape.size for shape in shapes)
    flat = np.empty(count, dtype=int), np.empty(count, dtype=int), np.empty(count)
    end = 0
    for shape, entry in zip(shapes, entries, strict=True):
        start, end = end, end + shape.size
        for target, part in zip(flat, entry, strict=True):
            target[start:end].reshape(shape.shape)[...] = part
    return flat


def _scaled_like(problem: Reduced, white: Array, near: Point | None) -> Array:
    """Return the whitening matrices, with some replaced by a factor of the near point's matrix.

    A slack matrix's budget, if it has one, says little about its size. The same goes for all
    matrices of a convex problem, whose one node has no levels to go by.
    """
    if near is None or not len(problem.matrices):
        return white
    chosen = problem.matrices
    if not problem.convex:
        is_equation = np.append(np.zeros(problem.rows.start, dtype=bool), problem.equal)
        in_equation = (is_equation[problem.quantity] & (problem.weight != 0)).any(1)
        chosen = chosen[in_equation[chosen] & ~problem.is_signal[chosen].any(1)]
    matrices = near.factors[chosen] @ adjoint(near.factors[chosen])
    diagonal = np.einsum("jaa->ja", matrices).real
    largest = diagonal.max(1, keepdims=True, initial=0.0)
    budget = (abs(white[chosen]) ** 2).sum(2)
    ridge = _SCALING_RIDGE * diagonal + _SCALING_RIDGE**2 * largest
    ridge += np.minimum(1e-3 * budget, 0.01 * diagonal.max(initial=0.0)) + 1e-12 * budget
    scaled = white.copy()
    scaled[chosen] = np.linalg.cholesky(matrices + ridge[:, None] * np.eye(white.shape[1]))
    return scaled


def _without_shut_directions(
    problem: Reduced, ranges: Ranges, box: Box, white: Array
) -> tuple[Array, Array]:
    """Return the rows whose budget the box sets to zero, and a whitening that avoids them.

    Such a budget would leave the program no interior.
    """
    if problem.binary.any():
        most = np.minimum(ranges.top, 1.0)
        most[problem.axes] = np.floor(np.minimum(most[problem.axes], box.upper[problem.levels :]))
        limits = switched_limits(problem, (most * problem.binary)[problem.links :])
        signed = problem.arguments * switch_signs(problem)[:, None]
        if (signed[limits.shut] >= 0).all():  # so that `most` gives the largest budgets
            return np.flatnonzero(limits.shut), limits.projectors @ white
    return np.zeros(0, dtype=int), white


class FloorMargin(LinkProgram):
    """Maximises the least relative margin of the signals over what their SINR floors need.

    That leaves out the functions and the scalars, so it is linear in the covariances and always
    has a solution. A negative margin proves the box empty.
    """

    def __init__(
        self, problem: Reduced, ranges: Ranges, box: Box, likely_levels: Array, patterns: Patterns
    ) -> None:
        super().__init__(problem, ranges, box, likely_levels, patterns)
        builder = self.builder
        self._state_quantities(
            problem.enforced & ~problem.values.any(1) & ~problem.arguments.any(1)
        )
        floor = ranges.floor[: problem.links]
        likely_noise = 1 + likely_levels
        needed = floor * likely_noise[problem.level]
        self.scale[problem.signals] = np.where(floor > 0, needed, self.scale[problem.signals])

        noise = builder.columns(problem.levels)  # with the interference, over its likely value
        margin = builder.columns(1)
        least_noise = 1 + box.lower[: problem.levels]
        most_noise = 1 + box.upper[: problem.levels]
        builder.count = problem.levels
        view = builder.view(noise)
        builder.nonnegative(combine((1.0, view), (-least_noise / likely_noise, UNIT)))
        builder.nonnegative(combine((-likely_noise / most_noise, view), (1.0, UNIT)))

        levels = np.arange(problem.levels)
        signals = problem.levels + np.arange(problem.links)
        entries: Entries = [
            (levels, noise, likely_noise),
            (levels, ONE, -np.ones(problem.levels)),
            (signals, noise[problem.level], -needed),
            (signals, margin, -needed),
        ]
        self._finish(entries, {int(margin[0]): 1.0})

    def point(self, x: Array) -> Point:
        """Return the point of the program's solution `x` [column]."""
        return Point(self.covariances.factors(x), self.ranges.floor[self.problem.links :])
