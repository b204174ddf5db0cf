"""The bracket of a receiver with two antennas, whose box has a cell for the direction n: Lemma 28.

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
WEIGHT, LEVEL, SIGNAL = 0, 1, 5
"""The prices z are [w, L0, Lx, Ly, Lz, M0, Mx, My, Mz], where L = L0 I + (Lx, Ly, Lz) . sigma."""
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


class _Tangent(NamedTuple):
    """The bound that a line gives, as a function of the line's slope, at one slope."""

    slope: float
    bound: float
    derivative: float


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
    l0, lx, ly, lz = z[LEVEL:SIGNAL]
    m0, mx, my, mz = z[SIGNAL:]
    l0 += 32 * EPS * (abs(l0) + abs(lx) + abs(ly) + abs(lz))
    m0 *= 1 - 32 * EPS
    length = math.sqrt(mx**2 + my**2 + mz**2)
    return Corner(
        z[WEIGHT],
        streams,
        l0 * (a + b),
        ((a - b) * lx, (a - b) * ly, (a - b) * lz),
        m0 * (2 + a + b),
        ((a - b) * mx, (a - b) * my, (a - b) * mz),
        (m0 - length) * (m0 + length) * (1 + a) * (1 + b),
    )


def corner_bracket(
    corner: Corner, cell: Cell, enough: float, tolerance: float
) -> tuple[float, float, float, Vector]:
    """Return a bound on the bracket, the slope that proves it, and the best value and n met.

    The bound is convex in the slope. Its tangents lead to the best one, unless it is `enough`.
    """
    x, y, z = corner.by_trace
    most = corner.trace + _dot(corner.by_trace, _furthest(cell, x, y, z))
    least = corner.trace + _dot(corner.by_trace, _furthest(cell, -x, -y, -z))
    ends = _smaller_eigenvalue(corner, most, -1.0), _smaller_eigenvalue(corner, least, 1.0)
    rise = _surplus_at(corner, ends[0]) - _surplus_at(corner, ends[1])
    chord = rise / (most - least) if most > least else 0.0

    bound, best_slope, value, direction = math.inf, 0.0, -math.inf, (0.0, 0.0, 1.0)
    below, above = _Tangent(0.0, 0.0, 0.0), _Tangent(math.inf, 0.0, 0.0)
    slope = 0.0
    for _ in range(_MOST_LINES):
        tangent, n = _under_line(corner, cell, ends, slope)
        if tangent.bound < bound:
            bound, best_slope = tangent.bound, slope
        if bound <= enough:
            break
        reached = _value_at(corner, n)
        if reached > value:
            value, direction = reached, n
        if bound - value <= tolerance or not chord > 0:
            break
        if tangent.derivative < 0 or slope == 0:
            below = tangent
        else:
            above = tangent
        if above.slope == math.inf:
            slope = max(2 * slope, chord)
            if corner.streams == 2:  # g is never steeper
                slope = min(slope, 1.0)
        else:
            slope, lowest = _meeting(below, above)
            if not bound - lowest > tolerance:
                break
        if not below.slope < slope < above.slope:
            break
    return bound, best_slope, value, direction


def _meeting(below: _Tangent, above: _Tangent) -> tuple[float, float]:
    """Return the slope at which two tangents meet, and their height, which no bound is under."""
    lead = above.bound - below.bound - above.derivative * (above.slope - below.slope)
    distance = lead / (below.derivative - above.derivative)
    return below.slope + distance, below.bound + below.derivative * distance


def _under_line(
    corner: Corner, cell: Cell, ends: tuple[float, float], slope: float
) -> tuple[_Tangent, Vector]:
    """Return the bound by a line of this slope, and its best n.

    The line touches g at an end of the range of the smaller eigenvalue, or where g has its slope.
    """
    weight, determinant = corner.weight, corner.determinant
    square = max(weight**2 - 4 * (1 - slope) * slope * determinant, 0.0)
    inside = 2 * slope * determinant / (weight + math.sqrt(square)) if slope > 0 else 0.0
    intercept, touched = -math.inf, 0.0
    for smaller in (ends[0], ends[1], min(max(inside, ends[0]), ends[1])):
        trace = smaller + determinant / smaller
        own = _surplus_at(corner, smaller) - slope * trace
        if own > intercept:
            intercept, touched = own, trace
    (lx, ly, lz), (tx, ty, tz) = corner.by_level, corner.by_trace
    n = _furthest(cell, lx + slope * tx, ly + slope * ty, lz + slope * tz)
    trace = corner.trace + _dot(corner.by_trace, n)
    height = corner.level + _dot(corner.by_level, n) + slope * trace + intercept
    return _Tangent(slope, height + 64 * EPS * slope * corner.trace, trace - touched), n


def _smaller_eigenvalue(corner: Corner, trace: float, side: float) -> float:
    """Return that of M (I + R) at this trace. It errs upward if `side` is 1, and downward at -1."""
    spread = math.sqrt(max((1 - side * 16 * EPS) * trace**2 - 4 * corner.determinant, 0.0))
    return min(2 * corner.determinant / (trace + spread), math.sqrt(corner.determinant))


def _surplus_at(corner: Corner, smaller: float) -> float:
    """Return g, for the smaller eigenvalue of M (I + R)."""
    second = surplus(corner.weight, corner.determinant / smaller) if corner.streams == 2 else 0.0
    return surplus(corner.weight, smaller) + second


def _value_at(corner: Corner, n: Vector) -> float:
    smaller = _smaller_eigenvalue(corner, corner.trace + _dot(corner.by_trace, n), 0.0)
    return corner.level + _dot(corner.by_level, n) + _surplus_at(corner, smaller)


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
