"""The directions that some expressions tell apart, and covariances that hold only those.

A small matrix X stands for a covariance Q. It holds Q within the span of those directions, and on
one last antenna the power that Q has outside it.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import (
    EPS,
    Array,
    Factored,
    adjoint,
    from_coefficients,
    trace_coefficients,
)
from pyomo_miso.base.clock import check_time
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.symbols import Gain, Matrix, MatrixEntry


def rounding(size: int) -> float:
    """Return the relative error that is allowed for in products of matrices of this size."""
    return 2 * (size + 4) * EPS


class Part(NamedTuple):
    """A Hermitian matrix, as a multiple of the identity plus one of low rank."""

    identity: float
    rest: Factored

    @classmethod
    def of(cls, matrix: Array) -> "Part":
        """The multiple is the median eigenvalue."""
        values, vectors = np.linalg.eigh(matrix)
        noise = rounding(len(matrix)) * abs(values).max()
        identity = float(np.median(values))
        identity = identity if abs(identity) > noise else 0.0
        values -= identity
        kept = abs(values) > noise
        rows = adjoint(vectors[:, kept] * np.sqrt(abs(values[kept])))
        return cls(identity, Factored(rows, np.sign(values[kept])))


class Span:
    """Orthonormal directions for some matrices of one size, and the small matrices for them."""

    def __init__(self, matrices: Sequence[Matrix], directions: Array) -> None:
        """`directions` [antenna, direction] are any orthonormal columns of the span."""
        antennas, count = directions.shape
        self.others = antennas - count
        """The number of directions outside it."""
        # These columns depend on the span alone, so that a certificate fits any machine's reading.
        # `fixed` is an arbitrary matrix of full rank, which is the same on every machine.
        fixed = np.sin(np.arange(antennas * count) ** 2 + 1.0).reshape(antennas, count)
        turn, triangle = np.linalg.qr(adjoint(directions) @ fixed)
        self.inside = directions @ (turn * np.sign(triangle.diagonal().real))
        self.outside = np.linalg.qr(self.inside, mode="complete")[0][:, count:]
        self.shrunk = {matrix: replace(matrix, size=count + 1) for matrix in matrices}

    @classmethod
    def of(
        cls, matrices: Sequence[Matrix], affines: Sequence[Affine], rows: Sequence[Array]
    ) -> "Span | None":
        """Return that of some expressions and further `rows`, if it leaves two directions out."""
        antennas = matrices[0].size
        parts = (part for affine in affines for _, _, part in _parts(affine, matrices))
        found = np.vstack([*(part.rest.rows for part in parts), *rows])
        norms = np.linalg.norm(found, axis=1)
        _, values, right = np.linalg.svd(found[norms > 0] / norms[norms > 0, None], False)
        directions = adjoint(right[values > rounding(antennas) * values.max(initial=0.0)])
        return cls(matrices, directions) if directions.shape[1] + 2 <= antennas else None

    def image(self, affine: Affine) -> Affine:
        """Return one of the expressions that it was made for, in the small matrices."""
        linear = {s: c for s, c in affine.linear.items() if s.matrix not in self.shrunk}
        if len(linear) == len(affine.linear):
            return affine
        images = []
        for matrix, factor, (identity, rest) in _parts(affine, self.shrunk):
            rows = np.pad(rest.rows @ self.inside, ((0, 0), (0, 1)))
            small = Factored(rows, rest.signs).matrix() + identity * np.eye(rows.shape[1])
            images.append(self.trace_with(matrix, small) * factor)
        return total([replace(affine, linear=linear), *images])

    def trace_with(self, matrix: Matrix, small: Array) -> Affine:
        """Return trace(small X), for the X that stands for a matrix."""
        pairs = zip(self.shrunk[matrix].entries, trace_coefficients(small).tolist(), strict=True)
        return Affine(linear={entry: c for entry, c in pairs if c})

    def shrink(self, factor: Array) -> Array:
        """Return a factor of X for a `factor` [antenna, rank] of Q."""
        small = np.pad(adjoint(self.inside) @ factor, ((0, 1), (0, 1)))
        small[-1, -1] = np.linalg.norm(adjoint(self.outside) @ factor)
        return small

    def spread(self, factor: Array, spare: float) -> Array:
        """Return a factor of Q for one of X, with the `spare` power spread evenly outside."""
        inside = self.inside @ factor[:-1]
        return np.hstack([inside, self.outside * np.sqrt(spare / self.others)]) if spare else inside


def _parts(affine: Affine, matrices: Container[Matrix]) -> Iterator[tuple[Matrix, float, Part]]:
    """Yield an expression's terms c trace(F Q) in these matrices, as Q, c and F."""
    entries: dict[Matrix, Array] = {}
    for symbol, coefficient in affine.linear.items():
        matrix = symbol.matrix
        if matrix not in matrices:
            continue
        if isinstance(symbol, MatrixEntry):
            if matrix not in entries:
                entries[matrix] = np.zeros(matrix.size**2)
            entries[matrix][symbol.index] = coefficient
        else:
            yield matrix, coefficient, _part_of(symbol)
    for matrix, coefficients in entries.items():
        check_time()
        yield matrix, 1.0, Part.of(from_coefficients(coefficients))


def _part_of(gain: Gain) -> Part:
    size = gain.matrix.size
    if gain.factored is None:
        return Part(1.0, Factored(np.zeros((0, size), dtype=complex), np.zeros(0)))
    has_low_rank = 2 * len(gain.factored.signs) < size
    return Part(0.0, gain.factored) if has_low_rank else Part.of(gain.factored.matrix())
