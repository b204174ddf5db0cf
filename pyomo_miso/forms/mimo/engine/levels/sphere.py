"""The bracket of a receiver with two antennas, whose box also has a cell for the direction n.

The bracket is convex in R, so its eigenvalues need only be tried at the corners of their ranges.
There trace(L R) and the trace t of M (I + R) are affine in n, and the determinant D of M (I + R) is
fixed. So the surplus of the signal is a function g(t). Any line of slope s over g makes the whole
affine in n, and the most of that over a cell has a closed form.
"""

import math
from typing import NamedTuple

from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.mimo.engine.levels.boxes import AZIMUTH, POLAR
from pyomo_miso.forms.mimo.engine.levels.pairing import surplus

Vector = tuple[float, float, float]
_MOST_LINES = 24


class Cell(NamedTuple):
    """Each angle is held as its cosine and its sine."""

    north: tuple[float, float]  # the least polar angle
    south: tuple[float, float]
    west: tuple[float, float]  # the least azimuth
    east: tuple[float, float]
    middle: tuple[float, float]  # azimuth
    reach: float  # the cosine of half the range of the azimuth


class Corner(NamedTuple):
    """A receiver's prices at fixed eigenvalues of R, as functions of the direction n."""

    weight: float
    streams: int
    level: float  # trace(L R) is level + by_level . n
    by_level: Vector
    trace: float  # t is trace + by_trace . n
    by_trace: Vector
    determinant: float


def cell_of(lower: Array, upper: Array) -> Cell:
    west, east = lower[AZIMUTH], upper[AZIMUTH]
    return Cell(
        _unit(lower[POLAR]),
        _unit(upper[POLAR]),
        _unit(west),
        _unit(east),
        _unit((west + east) / 2),
        math.cos((east - west) / 2) - 4 * EPS,
    )


def eigenvalues_at(corner: int, lower: Array, upper: Array) -> tuple[float, float]:
    """Return the two eigenvalues at one of the corners, of which some may coincide."""
    return (
        (lower[0], lower[1]),
        (upper[0], lower[1]),
        (upper[0], upper[1]),
        (lower[0], min(upper[1], lower[0])),
        (max(lower[0], upper[1]), upper[1]),
    )[corner]


def corner_of(streams: int, z: Array, a: float, b: float) -> Corner:
    """Return the corner with the eigenvalues a and b. Both prices are shifted for rounding."""
    level = z[1] + 32 * EPS * (abs(z[1]) + abs(z[2]) + abs(z[3]) + abs(z[4]))
    signal = z[5] * (1 - 32 * EPS)
    length = math.sqrt(z[6] ** 2 + z[7] ** 2 + z[8] ** 2)
    return Corner(
        z[0],
        streams,
        level * (a + b),
        ((a - b) * z[2], (a - b) * z[3], (a - b) * z[4]),
        signal * (2 + a + b),
        ((a - b) * z[6], (a - b) * z[7], (a - b) * z[8]),
        (signal - length) * (signal + length) * (1 + a) * (1 + b),
    )


def smaller_root(trace: float, determinant: float) -> float:
    """Return the smaller eigenvalue of a 2 x 2 matrix, erring downward."""
    spread = math.sqrt(max(trace**2 - 4 * determinant, 0.0) + 16 * EPS * trace**2)
    return 2 * determinant / (trace + spread)


def corner_bracket(
    corner: Corner, cell: Cell, enough: float, tolerance: float
) -> tuple[float, float, float, Vector]:
    """Return a bound on the bracket, the slope that proves it, and the best value and n met.

    The bound is convex in the slope. Its tangents lead to the best one, unless it is `enough`.
    """
    x, y, z = corner.by_trace
    most = corner.trace + _dot(corner.by_trace, _furthest(cell, x, y, z))
    least = corner.trace + _dot(corner.by_trace, _furthest(cell, -x, -y, -z))
    roots = smaller_root(most, corner.determinant), _larger_end(least, corner.determinant)
    climb = _surplus_at(corner, roots[0]) - _surplus_at(corner, roots[1])
    chord = climb / (most - least) if most > least else 0.0

    bound, proof, value, direction = math.inf, 0.0, -math.inf, (0.0, 0.0, 1.0)
    below, above = (0.0, 0.0, 0.0), (math.inf, 0.0, 0.0)  # a slope, its bound, and its derivative
    slope = 0.0
    for _ in range(_MOST_LINES):
        height, derivative, n = _under_line(corner, cell, roots, slope)
        if height < bound:
            bound, proof = height, slope
        if bound <= enough:
            break
        reached = _value_at(corner, n)
        if reached > value:
            value, direction = reached, n
        if bound - value <= tolerance or not chord > 0:
            break
        if derivative < 0 or slope == 0:
            below = slope, height, derivative
        else:
            above = slope, height, derivative
        if above[0] == math.inf:
            slope = max(2 * slope, chord)
            if corner.streams == 2:  # g is never steeper
                slope = min(slope, 1.0)
        else:
            lead = above[1] - below[1] - above[2] * (above[0] - below[0])
            slope = below[0] + lead / (below[2] - above[2])  # where the two tangents meet
            if not bound - (below[1] + below[2] * (slope - below[0])) > tolerance:
                break
        if not below[0] < slope < above[0]:
            break
    return bound, proof, value, direction


def _under_line(
    corner: Corner, cell: Cell, roots: tuple[float, float], slope: float
) -> tuple[float, float, Vector]:
    """Return the bound by a line of this slope, its derivative by the slope, and its best n.

    The line touches g at an end of the range of the smaller eigenvalue, or where g has its slope.
    """
    weight, determinant = corner.weight, corner.determinant
    square = max(weight**2 - 4 * (1 - slope) * slope * determinant, 0.0)
    inside = 2 * slope * determinant / (weight + math.sqrt(square)) if slope > 0 else 0.0
    intercept, touched = -math.inf, 0.0
    for root in (roots[0], roots[1], min(max(inside, roots[0]), roots[1])):
        trace = root + determinant / root
        own = _surplus_at(corner, root) - slope * trace
        if own > intercept:
            intercept, touched = own, trace
    (lx, ly, lz), (tx, ty, tz) = corner.by_level, corner.by_trace
    n = _furthest(cell, lx + slope * tx, ly + slope * ty, lz + slope * tz)
    trace = corner.trace + _dot(corner.by_trace, n)
    height = corner.level + _dot(corner.by_level, n) + slope * trace + intercept
    return height + 64 * EPS * slope * corner.trace, trace - touched, n


def _larger_end(trace: float, determinant: float) -> float:
    """Return the same as `smaller_root`, but erring upward."""
    spread = math.sqrt(max((1 - 16 * EPS) * trace**2 - 4 * determinant, 0.0))
    return min(2 * determinant / (trace + spread), math.sqrt(determinant))


def _surplus_at(corner: Corner, root: float) -> float:
    """Return g, for the smaller eigenvalue of M (I + R)."""
    second = surplus(corner.weight, corner.determinant / root) if corner.streams == 2 else 0.0
    return surplus(corner.weight, root) + second


def _value_at(corner: Corner, n: Vector) -> float:
    root = smaller_root(corner.trace + _dot(corner.by_trace, n), corner.determinant)
    return corner.level + _dot(corner.by_level, n) + _surplus_at(corner, root)


def _furthest(cell: Cell, x: float, y: float, z: float) -> Vector:
    """Return the point of the cell that lies furthest along a vector."""
    across = math.sqrt(x * x + y * y)
    if across > 0 and x * cell.middle[0] + y * cell.middle[1] >= cell.reach * across:
        azimuth = x / across, y / across
    else:
        azimuth = _better(cell.west, cell.east, x, y)
        across = x * azimuth[0] + y * azimuth[1]
    length = math.sqrt(across * across + z * z)
    if across > 0 and cell.south[0] * length <= z <= cell.north[0] * length:
        polar = z / length, across / length
    else:
        polar = _better(cell.north, cell.south, z, across)
    return polar[1] * azimuth[0], polar[1] * azimuth[1], polar[0]


def _better(
    one: tuple[float, float], other: tuple[float, float], x: float, y: float
) -> tuple[float, float]:
    return one if x * one[0] + y * one[1] >= x * other[0] + y * other[1] else other


def _unit(angle: float) -> tuple[float, float]:
    return math.cos(angle), math.sin(angle)


def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
