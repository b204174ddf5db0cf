"""Move a link problem's scalars to their best values beside given covariances."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import LinkProblem, Point

_ROUNDS = 3
"""The later rounds serve scalars whose ceilings are other scalars."""


class RowData(NamedTuple):
    """The fields of a LinkProblem that hold no covariances, as a tuple for compiled code.

    LinkProblem gives the meaning and the shape of each.
    """

    values: Array
    arguments: Array
    constant: Array
    equal: Array
    enforced: Array
    floor: Array
    top: Array
    directions: Array
    constant_signal: Array

    @classmethod
    def of(cls, problem: LinkProblem) -> "RowData":
        """Return contiguous copies of the problem's fields."""
        return cls._make(getattr(problem, name).copy() for name in cls._fields)


def settle(data: RowData, variables: Array, rows: Array) -> None:
    """Push each scalar in its direction until a row stops it, or back until the rows hold.

    This is a plain loop, which the native backend compiles.

    Args:
        data: The problem.
        variables: [variable] their values, which are updated in place.
        rows: [row] their values, which are updated too, except for the scalars' functions.
    """
    links = len(variables) - len(data.directions)
    for _ in range(_ROUNDS):
        for v in range(links, len(variables)):
            direction = data.directions[v - links]
            end = data.top[v] if direction > 0 else data.floor[v]
            distance = direction * (end - variables[v]) if direction else 0.0
            for r in range(len(rows)):
                coefficient = data.arguments[r, v]
                stops = direction * coefficient < 0 or data.equal[r]
                if data.enforced[r] and stops and coefficient:
                    distance = min(distance, -direction * rows[r] / coefficient)
            moved = min(max(variables[v] + direction * distance, data.floor[v]), data.top[v])
            if abs(moved) < 1e300:
                for r in range(len(rows)):
                    rows[r] += data.arguments[r, v] * (moved - variables[v])
                variables[v] = moved


def settled(problem: LinkProblem, point: Point) -> Point:
    """Return the point with its scalars and its auxiliary powers at their best."""
    own = slice(problem.links, None)
    point = Point(point.factors, point.scalars.clip(problem.floor[own], problem.top[own]))
    if problem.auxiliary.size:
        point = _with_auxiliary_powers(problem, point)
    if not len(point.scalars):
        return point
    state = problem.at(point)
    settle(RowData.of(problem), state.variables, state.rows)
    point = Point(point.factors, state.variables[own])
    if (problem.auxiliary[:, 2] > 0).any():  # one in a denominator may now fall
        return _with_auxiliary_powers(problem, point)
    return point


def _with_auxiliary_powers(problem: LinkProblem, point: Point) -> Point:
    """Give each auxiliary power the value that makes its defining row zero."""
    covariances, rows, signs = problem.auxiliary.T
    factors = point.factors.copy()
    factors[covariances] = 0.0
    for _ in range(1 + problem.nested_auxiliaries):
        powers = (abs(factors[covariances]) ** 2).sum((1, 2))
        wanted = powers - signs * problem.at(Point(factors, point.scalars)).rows[rows]
        factors[covariances] = 0.0
        factors[covariances, 0, 0] = np.nan_to_num(wanted, posinf=0.0).clip(0) ** 0.5
    return Point(factors, point.scalars)
