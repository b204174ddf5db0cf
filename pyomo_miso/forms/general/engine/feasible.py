"""Make a point of a general problem feasible, and climb from it."""

from itertools import islice

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, Factored, adjoint, outer
from pyomo_miso.base.clock import is_overdue
from pyomo_miso.base.rank import RANK_LOSS, WEAK_DIRECTION, drawn_beams, purified, strongest
from pyomo_miso.forms.general.engine.lifted import Lifted
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.engine.structure import Structure
from pyomo_miso.search.local import LARGEST, climb, least_step

_CANCELLED = 1e-13
_DRAWS = 100


def inner_point(structure: Structure) -> Point:
    """Equal, modest power in all directions, and scalars a little inside their ranges."""
    problem = structure.problem
    white = structure.whitening(structure.ranges.upper[structure.levels])[0]
    count = 2 * sum(block.size for block in problem.blocks)
    lower, upper = (ends[problem.scalars] for ends in structure.ranges[:2])
    step = np.minimum((upper - lower) / 10, structure.units)
    return Point([t @ t / count for t in white], np.clip(0.0, lower + step, upper - step))


def random_point(structure: Structure, rng: np.random.Generator) -> Point:
    """Random beams, whitened for random levels, with powers spread over 20 dB."""
    upper = np.maximum(structure.ranges.upper[structure.levels], 0.0)
    levels = structure.noise * np.expm1(rng.random(len(upper)) * np.log1p(upper / structure.noise))
    whitening = structure.whitening(levels)[0]
    beams = [white @ (rng.normal(size=(len(white), 1, 2)) @ [1, 1j]) for white in whitening]
    shares = 10 ** rng.uniform(-2, 0, len(beams)) / (2 * sum(map(len, beams)) + 1)
    matrices = [share * v @ adjoint(v) for share, v in zip(shares, beams, strict=True)]
    return Point(matrices, inner_point(structure).scalars)


def restore(structure: Structure, point: Point) -> Point:
    """A nearby feasible point, if Gauss-Newton steps on the violated rows find one in time."""
    problem = structure.problem
    point = problem.settled(point)
    if problem.value(point) > -np.inf:
        return point
    lifted = Lifted(structure, point)
    x, held = lifted.unknowns(point), np.zeros(len(problem.rows), dtype=bool)
    free = np.ones(lifted.count, dtype=bool)
    for _ in range(25):
        if lifted.count > LARGEST // 2 and is_overdue():
            break
        state = lifted.state(x)
        if not np.isfinite(state.z).all():
            break
        body = problem.rows @ state.z
        miss = np.clip(body, problem.row_lower, problem.row_upper) - body
        held |= (miss != 0) | (problem.row_lower == problem.row_upper)
        jacobian = lifted.jacobian(state, problem.rows[held])[:, free]
        norms = np.linalg.norm(jacobian, axis=1) + 1e-300
        if not np.isfinite(norms).all():
            break
        before = x.copy()
        x[free] += least_step(jacobian / norms[:, None], miss[held] / norms)
        # What a step leaves of a cancelled unknown is rounding, and could break a row by itself.
        x[abs(x) < _CANCELLED * abs(before - x).max(initial=0.0)] = 0.0
        if not (abs(x) < 1e50).all():
            break
        moved = lifted.point(x)
        inside = np.clip(moved.scalars, problem.lower, problem.upper)
        free[lifted.first_scalar :] &= inside == moved.scalars
        x[lifted.first_scalar :] = inside / lifted.sizes
        point = problem.settled(moved)
        if problem.value(point) > -np.inf:
            break
    return point


def improve(structure: Structure, point: Point) -> Point:
    """A local optimum near the point, by SLSQP. It may fail to be feasible."""
    problem, lifted = structure.problem, Lifted(structure, point)
    if lifted.count > LARGEST // 2:
        return point
    start = lifted.unknowns(point, ridge=1e-10)
    bounds = np.eye(len(problem.lower), problem.width, problem.scalars.start)
    table = np.vstack([problem.rows, bounds])
    lower = np.concatenate([problem.row_lower, problem.lower])
    upper = np.concatenate([problem.row_upper, problem.upper])
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    table = np.vstack([table[equal], table[above], -table[below]])
    limits = np.concatenate([lower[equal], lower[above], -upper[below]])

    def rows(x: Array) -> tuple[Array, Array]:
        state = lifted.state(x)
        values = np.append(problem.objective_at(state.z), table @ state.z - limits)
        gradients = lifted.jacobian(state, np.vstack([lifted.objective_row(state.z), table]))
        return np.nan_to_num(values / norms, nan=-1e9, neginf=-1e9), gradients / norms[:, None]

    norms = np.ones(1 + len(table))
    norms = np.linalg.norm(rows(start)[1], axis=1)
    if not np.isfinite(norms).all():
        return point
    norms[norms == 0] = 1.0
    return restore(structure, lifted.point(climb(rows, start, int(equal.sum()))))


def fewer_beams(structure: Structure, point: Point) -> tuple[float, Point]:
    """A point that is as good, with covariances of as low a rank as can be found, and its value."""
    problem = structure.problem
    best = problem.value(point), point
    enough = best[0] - RANK_LOSS * abs(best[0])
    for least in (
        (0.0, 1e-6, WEAK_DIRECTION) if any(block.size > 1 for block in problem.blocks) else ()
    ):
        pairs = zip(problem.blocks, best[1].matrices, strict=True)
        factors = [
            purified(strongest(Factored.of(q).columns(), least), block.matrices)
            for block, q in pairs
        ]
        fewer = restore(structure, Point([v @ adjoint(v) for v in factors], best[1].scalars))
        if (value := problem.value(fewer)) >= enough:
            best = value, fewer
    return best


def single_beams(
    structure: Structure, point: Point, single: list[int], enough: float
) -> tuple[float, Point]:
    """Return the best of some repaired draws, in which the covariances `single` have rank one.

    The draws end at a value that is `enough`, or with the time. On failure the value is -inf.
    """
    best = -np.inf, point
    factors = [Factored.of(point.matrices[j]).columns() for j in single]
    for beams in islice(drawn_beams(factors), _DRAWS):
        found = restore(structure, _with_beams(point, single, beams))
        # The repair may have added a second direction.
        beams = next(drawn_beams([Factored.of(found.matrices[j]).columns() for j in single]))
        found = structure.problem.settled(_with_beams(found, single, beams))
        value = structure.problem.value(found)
        if value > best[0]:
            best = value, found
        if best[0] >= enough or clock.is_over():
            break
    return best


def _with_beams(point: Point, places: list[int], beams: list[Array]) -> Point:
    matrices = list(point.matrices)
    for j, beam in zip(places, beams, strict=True):
        matrices[j] = outer(beam)
    return Point(matrices, point.scalars)
