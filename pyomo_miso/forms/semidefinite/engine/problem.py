"""A convex problem with matrix inequalities and traces of inverses, as sparse arrays.

The vector x holds each covariance as `arrays.pack` lays it out, and then the scalars. A *row* is

    e_r = constant_r + linear_r . x - sum_f weights_rf trace(M_f(x)^-1),

with weights that are never negative. Row 0 is maximised, and the others are e_r >= 0 or e_r = 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array, adjoint, pack, unpack

if TYPE_CHECKING:  # importing SciPy would make Pyomo import much more of it
    from scipy.sparse import csr_matrix

_EQUATION_STEPS = 5
_CANCELLED = 1e-5
"""Terms that cancel in a row count with this part of their size, which allows for rounding."""


class Point(NamedTuple):
    """Values for the unknowns."""

    factors: list[Array]  # [antenna, rank] V for each covariance, with Q = V V^H
    scalars: Array

    def packed(self) -> Array:
        """Return its x."""
        return np.concatenate([*(pack(v @ adjoint(v)) for v in self.factors), self.scalars])


class MatrixMap(NamedTuple):
    """A Hermitian matrix M(x), whose packed entries are constant + linear @ x."""

    constant: Array
    linear: "csr_matrix"

    @property
    def size(self) -> int:
        """The number of its rows."""
        return math.isqrt(len(self.constant))

    @property
    def diagonal(self) -> Array:
        """[entry] Whether it lies on the diagonal."""
        return pack(np.eye(self.size)) > 0

    def at(self, x: Array) -> Array:
        """Return the matrix."""
        return unpack(self.constant + self.linear @ x)

    def diagonal_sizes(self, x: Array) -> Array:
        """Return the summed sizes [row] of the terms in each diagonal entry."""
        return unpack(abs(self.constant) + abs(self.linear) @ abs(x)).diagonal().real


@dataclass(frozen=True)
class Problem:
    """Its rows hold, and the matrix of each of its `inequalities` is PSD."""

    sizes: list[int]  # those of the covariances
    lower: Array  # [scalar]
    upper: Array
    constant: Array  # [row]
    linear: "csr_matrix"  # [row, x]
    weights: Array  # [row, inverse]
    equal: Array  # [row]
    inverses: list[MatrixMap]
    inequalities: list[MatrixMap]

    @cached_property
    def places(self) -> list[slice]:
        """Where each covariance stands in x."""
        ends = np.cumsum([0, *(size**2 for size in self.sizes)]).tolist()
        return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]

    @cached_property
    def scalars(self) -> slice:
        """Where the scalars stand in x."""
        return slice(self.places[-1].stop, None)

    @property
    def cone_sizes(self) -> tuple[int, ...]:
        """Those of its conic program: the covariances, the bordered inverses, the inequalities."""
        bordered = (2 * inverse.size for inverse in self.inverses)
        return *self.sizes, *bordered, *(own.size for own in self.inequalities)

    def rows(self, x: Array) -> tuple[Array, Array]:
        """Return the rows [row] and the sizes of their terms. A singular M_f makes them NaN."""
        spectra = [np.linalg.eigvalsh(inverse.at(x)) for inverse in self.inverses]
        of_inverses = self.weights @ [(1 / own).sum() if own[0] > 0 else np.nan for own in spectra]
        terms = self.linear @ x
        return self.constant + terms - of_inverses, abs(self.constant) + abs(terms) + of_inverses

    def value(self, point: Point) -> float:
        """Return the objective at a point, or -inf unless the point is feasible."""
        x = point.packed()
        within = (self.lower <= point.scalars) & (point.scalars <= self.upper)
        if not (np.isfinite(x).all() and within.all()):
            return -np.inf
        rows, sizes = self.rows(x)
        sizes += _CANCELLED * (abs(self.linear) @ abs(x))
        missed = np.where(self.equal, abs(rows), -rows)
        if np.isnan(rows[0]) or not (missed <= FEASIBILITY * sizes)[1:].all():
            return -np.inf
        for inequality in self.inequalities:  # each row of the matrix is judged in its own scale
            scale = np.sqrt(inequality.diagonal_sizes(x)) + 1e-150
            if np.linalg.eigvalsh(inequality.at(x) / np.outer(scale, scale))[0] < -FEASIBILITY:
                return -np.inf
        return float(rows[0])

    def on_equations(self, point: Point, units: Array) -> Point:
        """Return a nearby point of the same ranks that meets the equations, by Newton's method.

        `units` [scalar] has the likely sizes of the scalars.
        """
        if not self.equal.any():
            return point
        linear = self.linear[self.equal]
        table = linear.toarray()
        matrices = [unpack(table[:, place]) for place in self.places]  # each [equation, a, b]
        amplitude = max(np.linalg.norm(v) for v in point.factors) or 1.0
        for _ in range(_EQUATION_STEPS):
            free = units / amplitude * ((self.lower < point.scalars) & (point.scalars < self.upper))
            of_factors = [own @ v for own, v in zip(matrices, point.factors, strict=True)]
            of_scalars = table[:, self.scalars] * free
            parts = [2 * own.reshape(len(table), -1).view(float) for own in of_factors]
            jacobian = np.hstack([*parts, of_scalars])
            norms = np.linalg.norm(jacobian, axis=1) + 1e-150
            missed = (self.constant[self.equal] + linear @ point.packed()) / norms
            gram = jacobian @ jacobian.T / np.outer(norms, norms)
            if not np.isfinite(gram @ missed).all():
                break
            prices = -np.linalg.lstsq(gram, missed, rcond=1e-12)[0] / norms
            moves = [2 * np.tensordot(prices, own, 1) for own in of_factors]
            scalars = point.scalars + (prices @ of_scalars) * free
            factors = [v + move for v, move in zip(point.factors, moves, strict=True)]
            point = Point(factors, scalars.clip(self.lower, self.upper))
        return point
