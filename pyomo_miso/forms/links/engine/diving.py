"""Find a point with binary variables, by fixing them in turn and solving the relaxation again."""

from collections.abc import Callable

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.binaries import Binaries
from pyomo_miso.forms.links.engine.problem import Point

Relax = Callable[[Array, Array], Point | None]
"""Gives the relaxed point for the least and the largest values [binary], unless there is none."""

_ROUNDS = 6
"""A dive fixes its variables in about this many groups."""
_MOST_SOLVES = 24


def dive(
    binaries: Binaries, scalars: Array, relax: Relax, least: Array, most: Array
) -> Point | None:
    """Return the relaxed point of a box in which all binary variables are fixed, or None.

    Each round fixes a group of variables, the most decided ones first. If that leaves no relaxed
    point, it fixes only the first, and failing that gives the first its other value.

    Args:
        binaries: The problem's.
        scalars: [binary] their places among a point's scalars.
        relax: It solves a relaxation.
        least: [binary] the least values to start from.
        most: [binary] the largest.
    """
    point = relax(least, most)
    group = max(int((least < most).sum()) // _ROUNDS, 1)
    solves = 1
    while point and (least < most).any():
        values = point.scalars[scalars]
        point = None
        for count, flipped in dict.fromkeys([(group, False), (1, False), (1, True)]):
            ends = _fixed(binaries, values, least, most, count, flipped)
            if ends is None or solves >= _MOST_SOLVES or clock.is_over():
                continue
            solves += 1
            point = relax(*ends)
            if point:
                least, most = ends
                break
    if point:
        point.scalars[scalars] = least
    return point


def _fixed(
    binaries: Binaries, values: Array, least: Array, most: Array, count: int, flipped: bool
) -> tuple[Array, Array] | None:
    """Return the ends after rounding so many variables, each with all that it forces."""
    for _ in range(count):
        if (least == most).all():
            break
        b = int(np.where(least < most, abs(values - 0.5), -1.0).argmax())
        rounded = (values[b] >= 0.5) != flipped
        for value in (rounded,) if flipped else (rounded, not rounded):
            chosen = np.arange(len(least)) == b
            ends = binaries.propagated(
                np.where(chosen, value, least), np.where(chosen, value, most)
            )
            if ends:
                break
        if ends is None:
            return None
        least, most = ends
    return least, most
