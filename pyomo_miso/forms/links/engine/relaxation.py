"""A link problem's convex relaxation on one box, scaled so that all of it is of order 1.

Each level is a mixture of its range's two ends, t lower + (1 - t) upper, and each of its links
sends a part of its signal at either end. That is the concave envelope of their functions. A level
need only be at least its interference, because more never helps. The two weights of a level with a
time share sum to that share, in place of 1.

So each function is applied to a list of *arguments*: every link at the lower end, every link at
the upper end, and then the scalars. An argument has a column x and a mixing weight t, and it
contributes the perspective t f(ratio x / t).
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.backends.builder import UNIT, Expression, combine
from pyomo_miso.base.arrays import ONE, Array
from pyomo_miso.forms.links.engine.brackets import envelope, set_box
from pyomo_miso.forms.links.engine.covariances import Entries
from pyomo_miso.forms.links.engine.dual import blank_brackets
from pyomo_miso.forms.links.engine.focus import Focus
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.programs import Box, LinkProgram, Patterns
from pyomo_miso.functions import slopes
from pyomo_miso.functions.rate import FAINT

_SPREAD = np.linspace(0, 1, 16)
"""A function without a cone gets tangents at these parts of its range, in log(1 + g)."""
_NEAR = np.exp(np.outer([-1, 1], 0.01 * 2.0 ** np.arange(6))).ravel()
"""It gets more at these multiples of its likely value."""


class Guide(NamedTuple):
    """Where the solution is likely to be. That changes how tight a bound is, but not its truth."""

    likely: Array  # [variable] likely values, which give the scale
    near: Point | None  # a point that is likely to be near
    visited: Array  # [visit, variable] further values at which to take tangents


class Relaxation(LinkProgram):
    """Maximises focus.weights . e."""

    def __init__(
        self,
        focus: Focus,
        box: Box,
        seen_upper: Array,
        guide: Guide,
        patterns: Patterns,
    ) -> None:
        """Build the program.

        Args:
            focus: The problem, its ranges and the objective.
            box: The one on which the multipliers are to be tried.
            seen_upper: [axis] the upper corner that the backend sees, which may be lower.
            guide: Where its solution is likely to be.
            patterns: A cache, which this program may add to.
        """
        problem = focus.problem
        links = problem.links
        lower = box.lower[: problem.levels]
        upper = seen_upper[: problem.levels]
        likely = guide.likely
        super().__init__(problem, focus.ranges, box, upper, patterns, guide.near)
        self._brackets = blank_brackets(problem, focus.ranges)
        set_box(self._brackets, focus.ranges.floor, focus.ranges.top, box.lower, seen_upper)
        self._likely = likely
        self._visited = guide.visited
        self.objective_weights[problem.rows] = focus.weights
        self._state_quantities(problem.enforced)

        self._mix = self.builder.columns(problem.levels)  # the weight of the lower end
        self._sent = self.builder.columns(2, links)  # [end, link]
        self._scalars = self.builder.columns(len(likely) - links)
        self._noise = 1 + np.array([lower, upper])[:, problem.level]  # [end, link]
        # These are [argument].
        self._variable = np.concatenate([np.arange(links), np.arange(len(likely))])
        self._column = np.append(self._sent, self._scalars)
        self._ratio = np.append(self.scale[problem.signals] / self._noise, likely[links:])

        self._state_ranges()
        rows = np.arange(problem.quantities)[problem.rows, None]
        in_rows = self._state_functions(rows)
        in_rows.append((rows, self._scalars, problem.arguments[:, links:] * likely[links:]))
        for quantity, _, coefficient in in_rows:
            largest = abs(coefficient).max(1, initial=0.0)
            self.scale[quantity[:, 0]] = np.maximum(self.scale[quantity[:, 0]], largest)
        levels = np.arange(problem.levels)
        entries: Entries = [
            (levels, ONE, upper),
            (levels, self._mix, lower - upper),
            (problem.levels + np.arange(links), self._sent, -self.scale[problem.signals]),
        ]
        if problem.has_shares:
            shared = np.flatnonzero(problem.share >= 0)
            unit = likely[problem.share[shared]]
            entries[0] = levels, ONE, upper * (problem.share < 0)
            entries.append(
                (shared, self._scalars[problem.share[shared] - links], upper[shared] * unit)
            )
        self._finish(entries + in_rows, {})

    def _both_weights(self, levels: Array, present: Array | float = 1.0) -> Expression:
        """Return the sum of the two weights of some levels, where `present` is 1."""
        problem = self.problem
        share = problem.share[levels]
        whole = combine((present * (share < 0), UNIT))
        if not problem.has_shares:
            return whole
        columns = self._scalars[np.maximum(share - problem.links, 0)]
        unit = present * (share >= 0) * self._likely[share]
        return combine((1.0, whole), (unit, self.builder.view(columns)))

    def _weight(self, arguments: Array | slice) -> Expression:
        """Return the mixing weights of some arguments: t, 1 - t, or 1 for a scalar."""
        problem = self.problem
        mix = self._mix[problem.level]
        columns = np.concatenate([mix, mix, self._scalars])[arguments]
        counts = [problem.links, problem.links, len(self._scalars)]
        sign = np.repeat([1.0, -1.0, 0.0], counts)[arguments]
        of_mix = sign, self.builder.view(columns)
        if not problem.has_shares:
            return combine(of_mix, (1.0 * (sign <= 0), UNIT))
        levels = np.append(np.tile(problem.level, 2), np.zeros(counts[2], dtype=int))[arguments]
        of_upper_end = 1.0, self._both_weights(levels, 1.0 * (sign < 0))
        return combine(of_mix, of_upper_end, (1.0 * (sign == 0), UNIT))

    def _argument_ranges(self) -> tuple[Array, Array]:
        """Return the floor and the top of each argument."""
        brackets = self._brackets
        links = self.problem.links
        link_tops = np.where(brackets.moving_cap, brackets.cap / self._noise, brackets.top[:links])
        floor = brackets.floor[self._variable]
        return floor, np.maximum(np.append(link_tops, brackets.top[links:]), floor)

    def _state_ranges(self) -> None:
        """State t floor <= ratio x <= t top for each argument, and 0 <= t <= 1 for each level."""
        builder = self.builder
        builder.count = len(self._variable)
        for sign, end in zip((1.0, -1.0), self._argument_ranges(), strict=True):
            size = np.maximum(abs(end / self._ratio), 1.0)
            of_column = sign / size, builder.view(self._column)
            of_weight = -sign * end / self._ratio / size, self._weight(slice(None))
            builder.nonnegative(combine(of_column, of_weight))
        builder.count = self.problem.levels
        builder.nonnegative(builder.view(self._mix))
        both = self._both_weights(np.arange(self.problem.levels))
        builder.nonnegative(combine((1.0, both), (-1.0, builder.view(self._mix))))

    def _state_functions(self, rows: Array) -> Entries:
        """State the functions' cones, and return their entries in the `rows` [row, 1]."""
        problem = self.problem
        builder = self.builder
        counted = np.flatnonzero(problem.values.any(1))
        faint = np.append(self.ranges.cap <= FAINT, np.zeros(len(self._scalars), dtype=bool))
        entries: Entries = []
        for function, a, members in problem.functions:
            members = members[problem.values[:, members].any(0)]
            for group in (members[faint[members]], members[~faint[members]]):
                arguments = np.concatenate([group[group < problem.links], problem.links + group])
                if not len(arguments):
                    continue
                builder.count = len(arguments)
                t = self._weight(arguments)
                x = builder.view(self._column[arguments])
                value = function.cone(builder, t, x, self._ratio[arguments], a)
                if value is None:
                    value = self._tangents(t, x, arguments)
                factors = problem.values[counted][:, self._variable[arguments]]
                for columns, coefficients in builder.terms(value):
                    entries.append((rows[counted], columns, factors * coefficients))
        return entries

    def _tangents(self, t: Expression, x: Expression, arguments: Array) -> Expression:
        """Return what `Function.cone` would, from tangents of the concave envelope."""
        brackets = self._brackets
        variables = self._variable[arguments]
        ratio = self._ratio[arguments]
        high = brackets.top[variables]
        low = np.minimum(np.maximum(brackets.floor, brackets.knee)[variables], high)
        spread = (1 + low) * ((1 + high) / (1 + low)) ** _SPREAD[:, None] - 1
        near = np.vstack([_NEAR[:, None] * self._likely, self._visited])[:, variables].clip(
            low, high
        )
        value = self.builder.variable()
        for touching in np.vstack([brackets.floor[variables], spread, near]):
            pairs = list(zip(variables, touching, strict=True))
            height = np.array([envelope(brackets, v, g) for v, g in pairs])
            slope = np.array([slopes(brackets, v, g)[0] for v, g in pairs])
            slope = np.where(touching < brackets.knee[variables], brackets.chord[variables], slope)
            size = np.maximum(slope * ratio, 1.0)
            intercept = (height - slope * touching) / size
            self.builder.nonnegative(
                combine((intercept, t), (slope * ratio / size, x), (-1 / size, value))
            )
        return value

    def overstatement(self, x: Array, weight: Array) -> tuple[Array, Array]:
        """Measure by how much each level's mixture beats its links' envelopes at the mean.

        Args:
            x: [column] the program's solution.
            weight: [variable] how much its function counts.

        Returns:
            That amount [level], and the relaxed values [variable].
        """
        problem = self.problem
        links = problem.links
        time = np.maximum(problem.shares(self._scalar_values(x)), 1e-12)[problem.level]
        mix = np.clip(x[self._mix][problem.level] / time, 1e-12, 1 - 1e-12)
        noise = time * np.array([mix, 1 - mix]) * self._noise  # [end, link]
        floor, top = (end[: 2 * links].reshape(2, links) for end in self._argument_ranges())
        sinr = np.clip(x[self._sent] * self.scale[problem.signals] / noise, floor, top)
        mean = (noise * sinr).sum(0) / noise.sum(0)

        def envelopes(values: Array) -> Array:
            return np.array([envelope(self._brackets, t, g) for t, g in enumerate(values)])

        mixed = mix * envelopes(sinr[0]) + (1 - mix) * envelopes(sinr[1])
        error = weight[:links] * time * (mixed - envelopes(mean))
        error = np.nan_to_num(error, posinf=0.0, neginf=0.0)
        relaxed = np.append(mean, self._scalar_values(x))
        return np.bincount(problem.level, error, problem.levels), relaxed

    def point(self, x: Array) -> Point:
        """Return the point of the program's solution `x` [column]."""
        return Point(self.covariances.factors(x), self._scalar_values(x))

    def _scalar_values(self, x: Array) -> Array:
        return x[self._scalars] * self._likely[self.problem.links :]
