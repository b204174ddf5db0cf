"""Compare a model with what the reader makes of it, at random points and in both directions.

A certificate proves only what the reader hands over. The truth here is Pyomo's own evaluation of
the model's expressions.

- Onward: a point that is feasible in the model must be feasible after the translation, and worth no
  less. Otherwise a bound could be false.
- Back: a point that is feasible after the translation must be feasible in the model, and worth no
  less there. Otherwise a constraint or a cost has been lost.

Both kinds of point are pushed to the edge of their feasible set, where a changed row shows.
"""

import math
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, numeric_expr

from pyomo_miso.forms.designed.engine import problem as designed
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.points.heuristics import Heuristics
from pyomo_miso.forms.designed.form import DesignedReading
from pyomo_miso.forms.general.engine import problem as general
from pyomo_miso.forms.general.engine.feasible import random_point, restore
from pyomo_miso.forms.links.engine.local import polish, repair
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.scalars import settled
from pyomo_miso.forms.links.form import LinkReading
from pyomo_miso.modeling.nodes import CovarianceEigenvalue
from pyomo_miso.reading.program import Solution
from pyomo_miso.solving.route import read

TOLERANCE = 1e-6
TABLE_ERROR = 3e-7
"""A table lies this far above a function whose size is about 1, as it is in all models here."""


class Mismatch(AssertionError):
    pass


def sized(expression):
    """Its value, and the summed sizes of its terms. Terms without a continuous variable are one."""
    if isinstance(expression, CovarianceEigenvalue):
        return pyo.value(expression), sum(abs(pyo.value(entry)) for entry in expression.args)
    if not isinstance(expression, numeric_expr.SumExpression):
        value = pyo.value(expression)
        return value, abs(value)
    switches, others = [], []
    for term in expression.args:
        continuous = any(v.is_continuous() for v in identify_variables(term, False))
        (others if continuous else switches).append(pyo.value(term))
    return math.fsum(switches + others), abs(math.fsum(switches)) + sum(map(abs, others))


def in_model(model, program, solution, tolerance, table_error=0.0):
    """The objective at a point, as it is maximised; -inf if the point is not feasible."""
    if hardware := program.surface:  # its nearest setting counts, as in the designed form
        nearest = [
            part.panel.nearest(part.coefficients(solution.scalars)) for part in hardware.parts
        ]
        scalars = solution.scalars | hardware.scalars(np.concatenate(nearest))
        solution = solution._replace(scalars=scalars)
    program.load(solution)
    if any(not low <= solution.scalars[s] <= high for s, (low, high) in program.bounds.items()):
        return -math.inf
    try:
        for row in model.component_data_objects(pyo.Constraint, active=True):
            if row.local_name == "semidefinite":
                continue
            body, size = sized(row.body)
            low = -math.inf if row.lb is None else row.lb
            high = math.inf if row.ub is None else row.ub
            room = max(tolerance, 1e-12) * size + 0.01 * tolerance  # as near log(1)
            room += table_error
            if not low - room <= body <= high + room:
                return -math.inf
        for ordered in model.component_data_objects(pyo.SOSConstraint, active=True):
            sizes = np.abs([variable.value for variable in ordered.get_variables()])
            used = np.flatnonzero(sizes > tolerance * sizes.max())
            if len(used) and np.ptp(used) >= ordered.level:
                return -math.inf
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        value = program.sense * pyo.value(objective)
    except (ValueError, ArithmeticError, TypeError):  # the point is outside a function's domain
        return -math.inf
    return value if isinstance(value, float | int) and math.isfinite(value) else -math.inf


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


class Links:
    """The link form, as the problem that a certificate states."""

    def __init__(self, read):
        self.read, self.problem = read, read.prepared.problem

    def feasible_points(self, rng, count):
        """Yield the translation's feasible points as the model's, each with its value."""
        reduced, ranges = self.read.prepared.reduced, self.read.prepared.finite_ranges
        for turn in range(0 if ranges.empty else count):
            factors = gaussian(rng, len(reduced.size), reduced.vectors.shape[2], reduced.rank)
            factors *= np.arange(factors.shape[1])[:, None] < reduced.size[:, None, None]
            factors[reduced.beams, :, 1:] = 0
            shares = 10 ** rng.uniform(-3, 0, len(reduced.size)) / factors[0].size
            factors *= np.sqrt(shares * np.minimum(ranges.power, 1e6 * ranges.power.min() + 1))[
                :, None, None
            ]
            floor, top = ranges.floor[reduced.links :], ranges.top[reduced.links :]
            scalars = floor + rng.random(len(floor)) * (top - floor)
            points = [repair(reduced, ranges, Point(factors, scalars))[1]]
            if turn % 3 == 2:  # an optimum shows the rows that the objective presses against
                points = [repair(reduced, ranges, polish(reduced, ranges, points[0])[1])[1]]
            if len(reduced.auxiliary):  # a stand-in for a numerator may also lie under that
                lowered = points[0].factors.copy()
                lowered[reduced.auxiliary[:, 0]] *= 0.1
                points.append(Point(lowered, points[0].scalars))
            for point in points:
                if (value := reduced.value(point)) > -math.inf:
                    solution = self.read.solution(point)
                    # Where a relaxation is loose, each solve says so.
                    yield solution, (None if self.read.rewritten.looseness(solution) else value)

    def value(self, solution):
        """The worth of a model's point, once the rewritings have mapped it forward."""
        problem = self.problem
        point = self.read.unreduced_point(solution)
        ends = problem.floor[problem.links :], problem.top[problem.links :]
        point = Point(point.factors, point.scalars.clip(*ends))
        return max(self._nearly_feasible_value(p) for p in (point, settled(problem, point)))

    def _nearly_feasible_value(self, point):
        problem = self.problem
        _, variables, rows = problem.at(point)
        missed = np.where(problem.equal, abs(rows), -rows)
        room = TOLERANCE * (problem.sizes(point.factors, variables) + 1e-6 + problem.equal * 1e-3)
        fits = (missed <= room)[problem.enforced].all()
        fits &= (variables >= problem.floor - TOLERANCE * abs(problem.floor)).all()
        return float(np.nan_to_num(problem.objective(rows), nan=-np.inf)) if fits else -math.inf


class Designed:
    """The designed form."""

    def __init__(self, read):
        self.read, self.problem = read, read.problem

    def feasible_points(self, rng, count):
        problem, design = self.problem, self.problem.design
        for _ in range(count):
            choice = design.first_choices(rng)[0]
            inverses = np.linalg.pinv(design.channels(choice)[:, : problem.users]) @ problem.wants
            beams = inverses[problem.site, :, np.arange(problem.streams)].T
            value, point = self._offered(
                designed.Point(beams * (1 + 0.2 * rng.normal(size=beams.shape)), choice)
            )
            if value > -math.inf:
                yield self.read.solution(point), value

    def value(self, solution):
        return self._offered(self.read.point(solution)).value

    def _offered(self, point):
        return Heuristics(self.problem, Region(self.problem).most_power).offer(point)


class General:
    """The general form."""

    def __init__(self, read):
        self.read, self.structure = read, read.structure

    def feasible_points(self, rng, count):
        structure, problem = self.structure, self.structure.problem
        for _ in range(0 if structure.ranges.empty else count):
            ends = np.clip([end[problem.scalars] for end in structure.ranges[:2]], -1e30, 1e30)
            start = general.Point(random_point(structure, rng).matrices, rng.uniform(*ends))
            point = restore(structure, start)
            if (value := problem.value(point)) > -math.inf:
                yield self.read.solution(point), value

    def value(self, solution):
        problem = self.structure.problem
        point = problem.settled(self.read.point(solution))
        z = problem.z(point)
        if not np.isfinite(z).all() or (problem.violations(point, z) > 1e3).any():
            return -math.inf
        return problem.objective_at(z)


def reaches(value, wanted):
    return value >= wanted - 10 * TOLERANCE * abs(wanted) - 1e-12


def random_solution(program, rng, like):
    """A point of the model's variables, of about the size of another one if that is given."""
    power = sum(np.vdot(v, v).real for v in like.factors.values()) if like else 0.0
    factors = {}
    for matrix in program.matrices:
        scale = math.sqrt((power or 1.0) * 10 ** rng.uniform(-3, 0.3) / matrix.size)
        factors[matrix] = scale * gaussian(rng, matrix.size, matrix.size)
        factors[matrix][:, rng.integers(1, 3) :] = 0
    scalars = {}
    for scalar, (lower, upper) in program.bounds.items():
        reach = 2 * abs(like.scalars[scalar]) if like else 0.0
        low = lower if lower > -math.inf else min(upper, 0.0) - (reach or 1.0)
        high = upper if upper < math.inf else max(low, 0.0) + (reach or 1.0)
        drawn = float(rng.integers(2)) if scalar.binary else rng.uniform(low, high)
        scalars[scalar] = min(max(drawn, low), high)
    return Solution(factors, scalars)


def square(factor):
    """A factor of the same covariance, with a column for each antenna."""
    left, values, _ = np.linalg.svd(factor)
    return left * np.pad(values, (0, len(left) - len(values)))


def mixed(inside, outside, share):
    """Part of the way from one point to another. The binary variables stay."""
    factors = {
        m: (1 - share) * square(own) + share * outside.factors[m]
        for m, own in inside.factors.items()
    }
    scalars = {
        s: x if s.binary else x + share * (outside.scalars[s] - x)
        for s, x in inside.scalars.items()
    }
    return Solution(factors, scalars)


def at_the_edge(worth, inside, outside):
    """The last feasible point on the way from `inside` to `outside`."""
    low, high = 0.0, 1.0
    for _ in range(12):
        middle = (low + high) / 2
        if worth(mixed(inside, outside, middle)) > -math.inf:
            low = middle
        else:
            high = middle
    return mixed(inside, outside, low)


def is_rounding_noise(worth, solution):
    """Whether the value changes with the beams' phases, which alter only the rounding.

    The logarithm of a signal that is nulled does so.
    """
    turned = [
        Solution({m: np.exp(1j * angle) * f for m, f in solution.factors.items()}, solution.scalars)
        for angle in range(4)
    ]
    values = [worth(each) for each in turned]
    return not reaches(min(values), max(values))


def compare(model, rng, bound="auto", count=6):
    """Raise Mismatch, or return how many points were compared in each direction."""
    translated = read(model, bound)
    program, compared = translated.program, Counter()
    side = {LinkReading: Links, DesignedReading: Designed}.get(type(translated), General)(
        translated
    )

    table_error = TABLE_ERROR if isinstance(side, Links) and side.problem.has_tables else 0.0

    def strictly(solution):
        return in_model(model, program, solution, 0.0)

    with np.errstate(all="ignore"):
        found = list(side.feasible_points(rng, count))
        like = found[0][0] if found else None
        samples = [random_solution(program, rng, like) for _ in range(3 * count)]
        # Pyomo rounds log(1 + x) at 1, so a value that is tiny beside the others is inexact.
        rounding = 1e-8 * max((abs(value or 0.0) for _, value in found), default=0.0)

        for solution, value in found:
            if value is not None:
                value -= table_error
                worth = in_model(model, program, solution, TOLERANCE, table_error)
                for sample in samples:  # at the edge of a root's domain, rounding decides
                    if not reaches(worth + rounding, value):
                        nudged = mixed(solution, sample, 1e-7)
                        worth = max(worth, in_model(model, program, nudged, TOLERANCE, table_error))
                if not reaches(worth + rounding, value):
                    raise Mismatch(f"back: a point worth {value} is worth {worth} in the model")
                compared["back"] += 1

        near = [mixed(like, sample, 0.03) for sample in samples] if like else []
        candidates = [solution for solution, _ in found] + near + samples
        inside = [solution for solution in candidates if strictly(solution) > -math.inf]
        inside = inside[: count // 2] + inside[count // 2 :][-count // 2 :]
        edges = [at_the_edge(strictly, *pair) for pair in zip(inside, samples, strict=False)]
        for solution in inside + edges:
            worth = strictly(solution)
            value = side.value(solution)
            if not reaches(value, worth - rounding):
                if is_rounding_noise(strictly, solution):
                    continue
                raise Mismatch(f"onward: a point worth {worth} is worth {value} once translated")
            compared["onward"] += 1
    return compared
