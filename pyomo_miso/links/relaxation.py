"""A link problem's convex relaxation on one box, scaled so that all of it is of order 1.

Each level is a mixture of its range's two ends, d = t low + (1 - t) high, and each of its links
sends a part of its signal at either end. That is the concave envelope of their functions. A level
need only be at least its interference: more never helps.
"""

import numpy as np

from pyomo_miso.arrays import ONE, Array, adjoint
from pyomo_miso.backends.builder import NONNEGATIVE, UNIT, ZERO, Expression, combine
from pyomo_miso.backends.protocol import ConicProgram, ConicSolution
from pyomo_miso.backends.stacked import Pattern, Rows, StackedBuilder
from pyomo_miso.links.brackets import envelope, set_box
from pyomo_miso.links.covariances import Covariances
from pyomo_miso.links.dual import blank_terms, whitening
from pyomo_miso.links.functions import slopes
from pyomo_miso.links.functions.rate import FAINT
from pyomo_miso.links.problem import Point
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.links.switches import switches

_SMALLEST = 1e-100
_SCALING_RIDGE = 0.05
_SHUT_PRICE = 3e5
"""The best price of a budget of zero is infinite. Its rounding costs more beyond this multiple."""
_SPREAD = np.linspace(0, 1, 16)
_NEAR = np.exp(np.outer([-1, 1], 0.01 * 2.0 ** np.arange(6))).ravel()
Patterns = dict[tuple[int, ...], Pattern]


def _scaling(problem: Reduced, white: Array, around: Point | None) -> Array:
    """A slack matrix's budget, if it has one, says little about its size; a point near by does.

    The same goes for all matrices of a convex problem, whose one node has no levels to go by.
    """
    if around is None:
        return white
    tied = np.append(np.zeros(problem.rows.start, dtype=bool), problem.equal)[problem.form] & (
        problem.weight != 0
    )
    own = problem.matrices
    if not problem.convex:
        own = own[tied[own].any(1) & ~problem.is_signal[own].any(1)]
    matrices = around.factors[own] @ adjoint(around.factors[own])
    diagonal = np.einsum("jaa->ja", matrices).real
    least = _SCALING_RIDGE * diagonal + _SCALING_RIDGE**2 * diagonal.max(
        1, keepdims=True, initial=0.0
    )
    budget = (abs(white[own]) ** 2).sum(2)
    least += np.minimum(1e-3 * budget, 0.01 * diagonal.max(initial=0.0)) + 1e-12 * budget
    scaled = white.copy()
    scaled[own] = np.linalg.cholesky(matrices + least[:, None] * np.eye(white.shape[1]))
    return scaled


class _Program:
    """What both programs share: a row for each form, and the way back from their solutions."""

    program: ConicProgram
    unit = 1.0

    def __init__(
        self,
        problem: Reduced,
        ranges: Ranges,
        lower: Array,
        upper: Array,
        levels: Array,
        patterns: Patterns,
        around: Point | None = None,
    ) -> None:
        self.problem, self.ranges = problem, ranges
        self.box = lower, upper  # on which its multipliers are to be tried
        self.builder = StackedBuilder(patterns)
        self.whitening = whitening(problem, ranges, levels)
        white, self._shut = (
            _scaling(problem, self.whitening.matrices, around),
            np.zeros(0, dtype=int),
        )
        if problem.binary.any():  # a budget of zero leaves no interior, so take its directions out
            most = np.minimum(ranges.top, 1.0)
            most[problem.axes] = np.floor(np.minimum(most[problem.axes], upper[problem.levels :]))
            rising = np.all(problem.arguments >= 0, axis=1)
            _, shut, projectors = switches(
                problem, most[problem.links :] * problem.binary[problem.links :]
            )
            if rising[shut].all():
                white, self._shut = projectors @ white, np.flatnonzero(shut)
        self.covariances = Covariances(problem, white)
        self.scale = np.maximum(problem.by_form(self.covariances.strength), _SMALLEST)  # [form]
        self.scale[: problem.levels] = 1 + levels
        self.scale[problem.signals] = np.clip(
            ranges.cap, _SMALLEST, self.scale[problem.signals] + problem.steady
        )
        self.scale[problem.rows] = np.maximum(self.scale[problem.rows], abs(problem.constant))
        self.base = np.zeros(problem.forms)  # the multipliers that the objective fixes

    def _state_forms(self, stated: Array) -> None:
        """Give these rows, the levels and the signals a row of the program each."""
        problem, builder = self.problem, self.builder
        equal, self._stated = np.zeros((2, problem.forms), dtype=bool)
        self._stated[: problem.rows.start], self._stated[problem.rows] = True, stated
        equal[problem.rows] = problem.equal
        self._place = np.zeros(problem.forms, dtype=int)
        self._rows = []
        for cone, own in ((ZERO, self._stated & equal), (NONNEGATIVE, self._stated & ~equal)):
            self._place[own] = builder.rows(cone, int(own.sum())).positions
            self._rows.append((cone, own))

    def _forms(self, forms: Array | slice) -> Rows:
        """The rows of some forms that are stated as inequalities."""
        return Rows(NONNEGATIVE, self._place[forms])

    def _finish(self, entries: list[tuple[Array, Array | int, Array]], gain: Expression) -> None:
        """`entries` are (form, column, coefficient) of the rows e; `gain` is by single columns."""
        problem, builder = self.problem, self.builder
        forms = np.arange(problem.forms)[problem.rows]
        entries = [
            *entries,
            (forms, ONE, problem.constant),
            (np.arange(problem.forms)[problem.signals], ONE, problem.steady),
            *self.covariances.state(builder, self.scale),
        ]
        parts = [[a.ravel() for a in np.broadcast_arrays(*entry)] for entry in entries]
        form, column, coefficient = (np.concatenate(part) for part in zip(*parts, strict=True))
        for cone, own in self._rows:
            chosen = own[form]
            rows = Rows(cone, self._place[form[chosen]])
            builder.add(rows, column[chosen], coefficient[chosen] / self.scale[form[chosen]])
        worth = np.bincount(column + 1, self.base[form] * coefficient, builder.width + 1)
        for place, weight in gain.items():
            worth[place + 1] = weight
        self._constant, self.unit = worth[0], float(abs(worth[1:]).max(initial=0.0)) or 1.0
        self.program = builder.program(worth[1:] / self.unit)

    def objective(self, x: Array) -> float:
        return float(self._constant - self.unit * (self.program.c @ x))

    def multipliers(self, solution: ConicSolution) -> Array:
        """[form] A ray owes nothing to the objective."""
        y = np.zeros(self.problem.forms)
        for cone, own in self._rows:
            duals = solution.y[self.builder.index(Rows(cone, self._place[own]))]
            y[own] = (
                (duals if cone == ZERO else np.maximum(duals, 0.0)) * self.unit / self.scale[own]
            )
        y *= self.problem.priced
        y[self.problem.rows][self._shut] += (
            _SHUT_PRICE * self.unit / self.problem.arguments[self._shut].sum(1).clip(_SMALLEST)
        )
        return y if solution.status == "infeasible" else y + self.base


class Relaxation(_Program):
    """Maximises weights . e. `likely` holds likely values of the variables."""

    def __init__(
        self,
        problem: Reduced,
        ranges: Ranges,
        lower: Array,
        upper: Array,
        weights: Array,
        likely: Array,
        patterns: Patterns,
        around: Point | None,
    ) -> None:
        super().__init__(problem, ranges, lower, upper, upper[: problem.levels], patterns, around)
        self._terms = blank_terms(problem, ranges)
        set_box(self._terms, ranges.floor, ranges.top, lower, upper)
        lower, upper = lower[: problem.levels], upper[: problem.levels]
        builder, links, level = self.builder, problem.links, problem.level
        self.base[problem.rows], typical = weights, likely[links:]
        self._typical = typical
        self._state_forms(problem.enforced)
        self._mix = builder.columns(problem.levels)
        self._sent, self._scalars = builder.columns(2, links), builder.columns(len(typical))
        self._bases = 1 + np.array([lower, upper])[:, level]  # [end, link]
        entries: list[tuple[Array, Array | int, Array]] = [
            (np.arange(problem.levels), ONE, upper),
            (np.arange(problem.levels), self._mix, lower - upper),
            (problem.levels + np.arange(links), self._sent, -self.scale[problem.signals]),
        ]
        # One list of all arguments: each link at the lower end, at the upper end, and the scalars.
        variable = np.concatenate([np.arange(links), np.arange(len(problem.kind))])
        columns = np.append(self._sent, self._scalars)
        ratio = np.append(self.scale[problem.signals] / self._bases, typical)
        mixes = np.concatenate([self._mix[level], self._mix[level], self._scalars])
        slope = np.repeat([1.0, -1.0, 0.0], [links, links, len(typical)])

        def weight(own: Array | slice) -> Expression:
            return combine((slope[own], builder.view(mixes[own])), (1.0 * (slope[own] <= 0), UNIT))

        builder.count = len(variable)
        for sign, end in zip((1.0, -1.0), self._ends(variable), strict=True):
            size = np.maximum(abs(end / ratio), 1.0)
            builder.nonnegative(
                combine(
                    (sign / size, builder.view(columns)),
                    (-sign * end / ratio / size, weight(slice(None))),
                )
            )
        builder.count = problem.levels
        builder.nonnegative(builder.view(self._mix))
        builder.nonnegative(combine((1.0, UNIT), (-1.0, builder.view(self._mix))))
        rows = np.arange(problem.forms)[problem.rows, None]
        counted = np.flatnonzero(problem.values.any(1))
        faint = np.append(ranges.cap <= FAINT, np.zeros(len(typical), dtype=bool))
        for function, a, members in problem.functions:
            members = members[problem.values[:, members].any(0)]
            for group in (members[faint[members]], members[~faint[members]]):
                if len(own := np.concatenate([group[group < links], links + group])):
                    builder.count = len(own)
                    value = function.cone(
                        builder, weight(own), builder.view(columns[own]), ratio[own], a
                    )
                    if value is None:
                        value = self._tangents(
                            weight(own),
                            builder.view(columns[own]),
                            ratio[own],
                            variable[own],
                            likely,
                        )
                    factors = problem.values[counted][:, variable[own]]
                    entries += [(rows[counted], c, factors * k) for c, k in builder.terms(value)]
        entries.append((rows, self._scalars, problem.arguments[:, links:] * typical))
        for form, _, coefficient in entries[3:]:
            self.scale[form[:, 0]] = np.maximum(
                self.scale[form[:, 0]], abs(coefficient).max(1, initial=0.0)
            )
        self._finish(entries, {})

    def _tangents(
        self, t: Expression, x: Expression, ratio: Array, variables: Array, likely: Array
    ) -> Expression:
        """What `Function.cone` gives, by tangents of the envelope: all over, and near `likely`."""
        terms, value = self._terms, self.builder.variable()
        low, high = np.maximum(terms.floor, terms.knee)[variables], terms.top[variables]
        spread = (1 + low) * ((1 + high) / (1 + low)) ** _SPREAD[:, None] - 1
        for at in np.vstack(
            [terms.floor[variables], spread, np.clip(_NEAR[:, None] * likely[variables], low, high)]
        ):
            worth = np.array([envelope(terms, v, g) for v, g in zip(variables, at, strict=True)])
            slope = np.array(
                [
                    slopes(terms.kind[v], g, terms.parameter[v])[0]
                    for v, g in zip(variables, at, strict=True)
                ]
            )
            slope = np.where(at < terms.knee[variables], terms.chord[variables], slope)
            size = np.maximum(slope * ratio, 1.0)
            self.builder.nonnegative(
                combine(
                    ((worth - slope * at) / size, t), (slope * ratio / size, x), (-1 / size, value)
                )
            )
        return value

    def _ends(self, variable: Array) -> tuple[Array, Array]:
        """The floor and the top of each argument."""
        terms = self._terms
        links = self.problem.links
        tops = np.where(terms.follows, terms.cap / self._bases, terms.top[:links])
        floor = terms.floor[variable]
        return floor, np.maximum(np.append(tops, terms.top[links:]), floor)

    def overstatement(self, x: Array, weight: Array) -> tuple[Array, Array]:
        """[level] by how much its mixture beats the envelopes at the mean, and those variables."""
        problem = self.problem
        mix = np.clip(x[self._mix], 1e-12, 1 - 1e-12)[problem.level]
        shares, links = np.array([mix, 1 - mix]), problem.links
        floor, top = (
            end[: 2 * links].reshape(2, links)
            for end in self._ends(np.append(np.arange(links), np.arange(len(problem.kind))))
        )
        sinr = np.clip(
            x[self._sent] * self.scale[problem.signals] / (shares * self._bases), floor, top
        )
        mean = (shares * self._bases * sinr).sum(0) / (shares * self._bases).sum(0)
        worth = np.array(
            [[envelope(self._terms, t, g) for t, g in enumerate(own)] for own in (*sinr, mean)]
        )
        error = weight[:links] * ((shares * worth[:2]).sum(0) - worth[2])
        error = np.nan_to_num(error, posinf=0.0, neginf=0.0)
        return np.bincount(problem.level, error, problem.levels), np.append(
            mean, x[self._scalars] * self._typical
        )

    def point(self, x: Array) -> Point:
        return Point(self.covariances.factors(x), x[self._scalars] * self._typical)


class Margin(_Program):
    """Maximises the least relative margin of the signals over what their SINR floors need.

    That leaves out the functions and the scalars, so it is linear in the covariances and always
    has a solution. A negative margin proves the box empty. `levels` are likely ones.
    """

    def __init__(
        self,
        problem: Reduced,
        ranges: Ranges,
        lower: Array,
        upper: Array,
        levels: Array,
        patterns: Patterns,
    ) -> None:
        super().__init__(problem, ranges, lower, upper, levels, patterns)
        builder, floor = self.builder, ranges.floor[: problem.links]
        lower, upper = lower[: problem.levels], upper[: problem.levels]
        self._state_forms(problem.enforced & ~problem.values.any(1) & ~problem.arguments.any(1))
        bases, margin = builder.columns(problem.levels), builder.columns(1)
        needed = floor * (1 + levels[problem.level])
        self.scale[problem.signals] = np.where(floor > 0, needed, self.scale[problem.signals])
        builder.count = problem.levels
        builder.nonnegative(
            combine((1.0, builder.view(bases)), (-(1 + lower) / (1 + levels), UNIT))
        )
        builder.nonnegative(
            combine((-(1 + levels) / (1 + upper), builder.view(bases)), (1.0, UNIT))
        )
        own, signals = np.arange(problem.levels), problem.levels + np.arange(problem.links)
        entries: list[tuple[Array, Array | int, Array]] = [
            (own, bases, 1 + levels),
            (own, ONE, -np.ones(len(own))),
            (signals, bases[problem.level], -needed),
            (signals, margin, -needed),
        ]
        self._finish(entries, {int(margin[0]): 1.0})

    def point(self, x: Array) -> Point:
        return Point(self.covariances.factors(x), self.ranges.floor[self.problem.links :])
