"""A smooth stand-in for the bracket of two antennas: a soft maximum over some points of the box.

Each such point R is an *atom*. Newton's method works on the stand-in, and `sphere_bracket` adds the
atoms that it has missed.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.levels.boxes import AZIMUTH, POLAR
from pyomo_miso.forms.mimo.engine.levels.data import CORNERS
from pyomo_miso.forms.mimo.engine.levels.pairing import surplus
from pyomo_miso.forms.mimo.engine.levels.small import add, add_outer, rows_times
from pyomo_miso.forms.mimo.engine.levels.smooth_pairing import NEGLIGIBLE, far_curvature
from pyomo_miso.forms.mimo.engine.levels.sphere import (
    LEVEL,
    SIGNAL,
    WEIGHT,
    Vector,
    cell_of,
    corner_bracket,
    corner_of,
    eigenvalues_at,
)

_MOST_ATOMS = 160
_DETERMINANT = 4
"""An atom is the four coordinates of R, and then det(I + R)."""
_MISSED = 0.25
"""A point becomes an atom if it beats the others by this part of tau."""


class Atoms(NamedTuple):
    table: Array  # [user, atom, number]
    used: Array  # [user]


def blank_atoms(users: int) -> Atoms:
    return Atoms(np.zeros((users, _MOST_ATOMS, _DETERMINANT + 1)), np.zeros(users, np.int64))


def scatter(atoms: Atoms, user: int, lower: Array, upper: Array) -> None:
    """Give a user its first atoms, on a coarse grid of the cell at each corner."""
    atoms.used[user] = 0
    width = upper[AZIMUTH] - lower[AZIMUTH]
    spacing = width / (3 if width > math.pi else 2)  # the two ends of a full circle are one
    for corner in range(CORNERS):
        a, b = eigenvalues_at(corner, lower, upper)
        if _first_like(corner, lower, upper) < corner:
            continue
        for i in range(3 if a > b else 1):
            polar = lower[POLAR] + (upper[POLAR] - lower[POLAR]) * i / 2
            across, height = math.sin(polar), math.cos(polar)
            for j in range(3 if a > b and across > 1e-12 else 1):
                azimuth = lower[AZIMUTH] + spacing * j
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
    line_slopes: Array,
) -> tuple[float, float]:
    """Return a bound on the bracket, and by how much the atoms that are added beat the old ones.

    The slopes that prove the bound are written to `line_slopes`.
    """
    cell = cell_of(lower, upper)
    top = -math.inf
    for atom in atoms.table[user, : atoms.used[user]]:
        top = max(top, _value(streams, z, atom, 1.0))
    bound, missed = -math.inf, 0.0
    for corner in range(CORNERS):
        earlier = _first_like(corner, lower, upper)
        if earlier < corner:
            line_slopes[corner] = line_slopes[earlier]
            continue
        a, b = eigenvalues_at(corner, lower, upper)
        at_corner = corner_of(streams, z, a, b)
        if not at_corner.determinant > 0:
            return math.inf, 0.0
        own, line_slopes[corner], value, n = corner_bracket(at_corner, cell, top, _MISSED * tau / 2)
        bound = max(bound, own)
        if value > top + _MISSED * tau and atoms.used[user] < _MOST_ATOMS:
            _add(atoms, user, a, b, n)
            missed = max(missed, value - top)
    return bound, missed


def smooth_sphere_bracket(
    atoms: Array, streams: int, z: Array, tau: float, gradient: Array, curvature: Array
) -> float:
    """Return the soft maximum over some atoms.

    Its derivatives by z are added to `gradient` and `curvature`, unless those are empty.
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
        if top - values[p] < NEGLIGIBLE * tau:
            shares[p] = math.exp((values[p] - top) / tau)
            mass += shares[p]
    if len(gradient):
        gradients, scratch = np.zeros((pieces, len(z))), np.zeros((3, len(z)))
        for p in range(pieces):
            shares[p] /= mass
            atom = atoms[p // choices]
            for a in range(4):
                gradients[p, LEVEL + a] = 2 * atom[a]
            for stream in range(streams):
                side = 1.0 - 2 * (stream + p % choices)
                _add_stream(z, atom, side, shares[p], gradients[p], curvature, scratch)
            for a in range(len(z)):
                gradient[a] += shares[p] * gradients[p, a]
        for p in range(pieces):
            shares[p] = shares[p] / tau + far_curvature(top - values[p], tau)
            for a in range(len(z)):
                gradients[p, a] -= gradient[a]
        add((gradients.T @ rows_times(shares, gradients)).ravel(), curvature.ravel())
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


def _eigenvalues(z: Array, atom: Array, side: float) -> tuple[float, float]:
    """Return those of M (I + R). The smaller is the first if `side` is positive.

    Unlike in `sphere.py`, they are kept a little apart, so that each has a derivative.
    """
    m0, mx, my, mz = z[SIGNAL], z[SIGNAL + 1], z[SIGNAL + 2], z[SIGNAL + 3]
    trace = 2 * (m0 * (1 + atom[0]) + mx * atom[1] + my * atom[2] + mz * atom[3])
    determinant = atom[_DETERMINANT] * (m0**2 - mx**2 - my**2 - mz**2)
    larger = (trace + math.sqrt(max(trace**2 - 4 * determinant, 1e-11 * trace**2))) / 2
    return (determinant / larger, larger) if side > 0 else (larger, determinant / larger)


def _value(streams: int, z: Array, atom: Array, side: float) -> float:
    first, second = _eigenvalues(z, atom, side)
    value = surplus(z[WEIGHT], first) + (surplus(z[WEIGHT], second) if streams == 2 else 0.0)
    for a in range(4):
        value += 2 * z[LEVEL + a] * atom[a]
    return value


def _add_stream(
    z: Array,
    atom: Array,
    side: float,
    share: float,
    gradient: Array,
    curvature: Array,
    scratch: Array,
) -> None:
    """Add the gradient of one eigenvalue's surplus, and a share of its curvature.

    The derivatives of an eigenvalue e follow from e^2 - trace e + determinant = 0.
    """
    own, other = _eigenvalues(z, atom, side)
    weight = z[WEIGHT]
    if own >= weight:
        return
    of_own, of_other, of_log = scratch[0], scratch[1], scratch[2]  # the last of ln(own / weight)
    bend = share * (1 - weight / own) / (other - own)
    gradient[WEIGHT] += math.log(weight / own)
    of_log[WEIGHT] = -1 / weight
    for a in range(SIGNAL, len(z)):
        sign = 1.0 if a == SIGNAL else -1.0  # that of the coordinate's square in det M
        of_trace = 2 * (atom[a - SIGNAL] + (a == SIGNAL))
        of_own[a] = (2 * sign * z[a] * atom[_DETERMINANT] - own * of_trace) / (other - own)
        of_other[a] = of_trace - of_own[a]
        of_log[a] = of_own[a] / own
        gradient[a] += (1 - weight / own) * of_own[a]
        curvature[a, a] += bend * 2 * sign * atom[_DETERMINANT]
    if share > 0:
        add_outer(curvature, share * weight, of_log, of_log)
        add_outer(curvature, -bend, of_own, of_other)
        add_outer(curvature, -bend, of_other, of_own)
