"""A smooth stand-in for the bracket of two antennas: a soft maximum over some points of the box.

Each such point R is an *atom*. Newton's method works on the stand-in, and `sphere_bracket` adds the
atoms that it has missed.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.boxes import AZIMUTH, POLAR
from pyomo_miso.forms.mimo.engine.levels.layout import CORNERS
from pyomo_miso.forms.mimo.engine.levels.pairing import surplus
from pyomo_miso.forms.mimo.engine.levels.small import add, add_outer, rows_times
from pyomo_miso.forms.mimo.engine.levels.smooth_pairing import far_curvature
from pyomo_miso.forms.mimo.engine.levels.sphere import (
    Vector,
    cell_of,
    corner_bracket,
    corner_of,
    eigenvalues_at,
)

_MOST_ATOMS = 160
_DETERMINANT = 4
"""An atom is the four coordinates of R, and then det(I + R)."""
_FAR = 20.0
"""An atom that lies so many times tau under the top has no part in the soft maximum."""


class Atoms(NamedTuple):
    table: Array  # [user, atom, number]
    used: Array  # [user]


def blank_atoms(users: int) -> Atoms:
    return Atoms(np.zeros((users, _MOST_ATOMS, _DETERMINANT + 1)), np.zeros(users, np.int64))


def scatter(atoms: Atoms, user: int, lower: Array, upper: Array) -> None:
    """Give a user its first atoms, on a coarse grid of the cell at each corner."""
    atoms.used[user] = 0
    width = upper[AZIMUTH] - lower[AZIMUTH]
    for corner in range(CORNERS):
        a, b = eigenvalues_at(corner, lower, upper)
        if _first_like(corner, lower, upper) < corner:
            continue
        for i in range(3 if a > b else 1):
            polar = lower[POLAR] + (upper[POLAR] - lower[POLAR]) * i / 2
            across, height = math.sin(polar), math.cos(polar)
            for j in range(3 if a > b and across > 1e-12 else 1):
                azimuth = lower[AZIMUTH] + width * j / (3 if width > 6 else 2)
                n = across * math.cos(azimuth), across * math.sin(azimuth), height
                _add(atoms, user, a, b, n)


def sphere_bracket(
    atoms: Atoms,
    user: int,
    streams: int,
    z: Array,
    lower: Array,
    upper: Array,
    tau: float,
    slopes: Array,
) -> tuple[float, float]:
    """Return a bound on the bracket, and by how much the atoms that are added beat the old ones.

    The slopes that prove the bound are written to `slopes`.
    """
    cell = cell_of(lower, upper)
    top = -math.inf
    for atom in atoms.table[user, : atoms.used[user]]:
        top = max(top, _value(streams, z, atom, 1.0))
    bound, missed = -math.inf, 0.0
    for corner in range(CORNERS):
        earlier = _first_like(corner, lower, upper)
        if earlier < corner:
            slopes[corner] = slopes[earlier]
            continue
        a, b = eigenvalues_at(corner, lower, upper)
        prices = corner_of(streams, z, a, b)
        if not prices.determinant > 0:
            return math.inf, 0.0
        own, slopes[corner], value, n = corner_bracket(prices, cell, top, tau / 8)
        bound = max(bound, own)
        if value > top + tau / 4 and atoms.used[user] < _MOST_ATOMS:
            _add(atoms, user, a, b, n)
            missed = max(missed, value - top)
    return bound, missed


def smooth_sphere_bracket(
    atoms: Array, streams: int, z: Array, tau: float, slope: Array, curvature: Array
) -> float:
    """Return the soft maximum over some atoms.

    Its derivatives by z are added to `slope` and `curvature`, unless those are empty.
    """
    # A single stream can take either eigenvalue of M (I + R), so each atom then gives two pieces.
    choices = 3 - streams
    pieces = len(atoms) * choices
    values = np.empty(pieces)
    top = -math.inf
    for p in range(pieces):
        values[p] = _value(streams, z, atoms[p // choices], 1.0 - 2 * (p % choices))
        top = max(top, values[p])
    shares, mass = np.zeros(pieces), 0.0
    for p in range(pieces):
        if top - values[p] < _FAR * tau:
            shares[p] = math.exp((values[p] - top) / tau)
            mass += shares[p]
    if len(slope):
        slopes, scratch = np.zeros((pieces, len(z))), np.zeros((3, len(z)))
        for p in range(pieces):
            shares[p] /= mass
            atom = atoms[p // choices]
            for a in range(4):
                slopes[p, 1 + a] = 2 * atom[a]
            for stream in range(streams):
                side = 1.0 - 2 * (stream + p % choices)
                _add_stream(z, atom, side, shares[p], slopes[p], curvature, scratch)
            for a in range(len(z)):
                slope[a] += shares[p] * slopes[p, a]
        for p in range(pieces):
            shares[p] = shares[p] / tau + far_curvature(top - values[p], tau)
            for a in range(len(z)):
                slopes[p, a] -= slope[a]
        add((slopes.T @ rows_times(shares, slopes)).ravel(), curvature.ravel())
    return top + tau * math.log(mass)


def _first_like(corner: int, lower: Array, upper: Array) -> int:
    """Return the first corner that has the same eigenvalues as this one."""
    first = 0
    while eigenvalues_at(first, lower, upper) != eigenvalues_at(corner, lower, upper):
        first += 1
    return first


def _add(atoms: Atoms, user: int, a: float, b: float, n: Vector) -> None:
    atom = atoms.table[user, atoms.used[user]]
    atoms.used[user] += 1
    atom[0], atom[_DETERMINANT] = (a + b) / 2, (1 + a) * (1 + b)
    for i in range(3):
        atom[1 + i] = (a - b) / 2 * n[i]


def _roots(z: Array, atom: Array, side: float) -> tuple[float, float]:
    """Return the two eigenvalues of M (I + R). The smaller is the first if `side` is positive."""
    trace = 2 * (z[5] * (1 + atom[0]) + z[6] * atom[1] + z[7] * atom[2] + z[8] * atom[3])
    determinant = atom[_DETERMINANT] * (z[5] ** 2 - z[6] ** 2 - z[7] ** 2 - z[8] ** 2)
    larger = (trace + math.sqrt(max(trace**2 - 4 * determinant, 1e-11 * trace**2))) / 2
    return (determinant / larger, larger) if side > 0 else (larger, determinant / larger)


def _value(streams: int, z: Array, atom: Array, side: float) -> float:
    first, second = _roots(z, atom, side)
    level = 2 * (z[1] * atom[0] + z[2] * atom[1] + z[3] * atom[2] + z[4] * atom[3])
    return level + surplus(z[0], first) + (surplus(z[0], second) if streams == 2 else 0.0)


def _add_stream(
    z: Array, atom: Array, side: float, share: float, slope: Array, curvature: Array, scratch: Array
) -> None:
    """Add the slope of one eigenvalue's surplus, and a share of its curvature.

    The derivatives of an eigenvalue follow from root^2 - trace root + determinant = 0.
    """
    root, other = _roots(z, atom, side)
    weight = z[0]
    if root >= weight:
        return
    rise, rest, ratio = scratch[0], scratch[1], scratch[2]
    bend = share * (1 - weight / root) / (other - root)
    slope[0] += math.log(weight / root)
    ratio[0] = -1 / weight
    for a in range(5, 9):
        sign = 1.0 if a == 5 else -1.0  # that of the coordinate's square in det M
        of_trace = 2 * (atom[a - 5] + (a == 5))
        rise[a] = (2 * sign * z[a] * atom[_DETERMINANT] - root * of_trace) / (other - root)
        rest[a] = of_trace - rise[a]  # the other eigenvalue's
        ratio[a] = rise[a] / root
        slope[a] += (1 - weight / root) * rise[a]
        curvature[a, a] += bend * 2 * sign * atom[_DETERMINANT]
    if share > 0:
        add_outer(curvature, share * weight, ratio, ratio)
        add_outer(curvature, -bend, rise, rest)
        add_outer(curvature, -bend, rest, rise)
