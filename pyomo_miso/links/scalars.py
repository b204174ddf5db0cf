"""Move a link problem's scalars to their best values. Plain loops: see brackets.py."""

from typing import NamedTuple

from pyomo_miso.arrays import Array
from pyomo_miso.links.problem import LinkProblem, Point


class Outer(NamedTuple):
    """The rows of a LinkProblem, without the covariances."""

    values: Array
    arguments: Array
    constant: Array
    equal: Array
    enforced: Array
    floor: Array
    top: Array
    directions: Array
    steady: Array

    @classmethod
    def of(cls, problem: LinkProblem) -> "Outer":
        return cls._make(getattr(problem, name).copy() for name in cls._fields)


def settle(outer: Outer, variables: Array, rows: Array) -> None:
    """Push each scalar in its direction until a row stops it, or back until the rows hold.

    Both arrays are updated in place, except for the scalars' functions in `rows`. The later
    rounds serve scalars whose ceilings are other scalars.
    """
    links = len(variables) - len(outer.directions)
    for _ in range(3):
        for v in range(links, len(variables)):
            way = outer.directions[v - links]
            move = (
                way * ((outer.top[v] if way > 0 else outer.floor[v]) - variables[v]) if way else 0.0
            )
            for r in range(len(rows)):
                if (
                    outer.enforced[r]
                    and (way * outer.arguments[r, v] < 0 or outer.equal[r])
                    and outer.arguments[r, v]
                ):
                    move = min(move, -way * rows[r] / outer.arguments[r, v])
            moved = min(max(variables[v] + way * move, outer.floor[v]), outer.top[v])
            if abs(moved) < 1e300:
                for r in range(len(rows)):
                    rows[r] += outer.arguments[r, v] * (moved - variables[v])
                variables[v] = moved


def settled(problem: LinkProblem, point: Point) -> Point:
    """With the scalars, and the covariances that stand for expressions, at their best."""
    own, factors = slice(problem.links, None), point.factors
    scalars = point.scalars.clip(problem.floor[own], problem.top[own])
    if problem.carried.size:
        (blocks, rows), factors = problem.carried.T, factors.copy()
        factors[blocks] = 0.0
        factors[blocks, 0, 0] = problem.at(Point(factors, scalars)).rows[rows].clip(0) ** 0.5
    if not len(scalars):
        return Point(factors, scalars)
    state = problem.at(Point(factors, scalars))
    settle(Outer.of(problem), state.variables, state.rows)
    return Point(factors, state.variables[own])
