"""The argument of a matrix function, with the blocks in which it holds whole covariances.

A robust design has the argument M = [[Q + t I, Q h^H], [h Q, c]], for example. Its first rows are a
*block*, as they hold all of Q, and its last row is the *border*. The columns of B keep the span of
each block and all of the border. R has one row for each block, with its mean diagonal outside the
span. rewritings/isotropy.py says why B^H M B and R can stand for M.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import (
    Array,
    adjoint,
    entries_of,
    from_coefficients,
    from_entries,
    trace_coefficients,
)
from pyomo_miso.base.clock import check_time
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.spans import Part, Span, rounding
from pyomo_miso.reading.symbols import Matrix, Symbol

_PROBES = 4
"""M is evaluated at so many random points, to find the directions that it singles out."""
_ALIKE = 1e-10
"""Entries count as alike if they differ by under this part of the largest in their row."""


def place(row: int, column: int, size: int) -> int:
    """Return where `entries_of` has the real part of an entry on or under the diagonal."""
    return size**2 - (size - column) ** 2 + max(2 * (row - column) - 1, 0)


def blocks_of(function: Symbol, fewest_antennas: int) -> dict[int, set[Matrix]]:
    """Return the first row of each block, and the covariances that it is a weighted sum of.

    A block is known by the entries just under its diagonal.
    """
    size = math.isqrt(len(function.args))
    under = [function.args[place(a + 1, a, size)].linear for a in range(size - 1)]
    blocks = {}
    for start, first in enumerate(under):
        held = {symbol.matrix for symbol in first}
        antennas = max((matrix.size for matrix in held), default=0)
        if not fewest_antennas <= antennas <= size - start:
            continue
        if all(matrix.size == antennas for matrix in held) and all(
            under[start + n].keys() == {m.entries[place(n + 1, n, antennas)] for m in held}
            for n in range(antennas - 1)
        ):
            blocks[start] = held
    return blocks


class Compressed(NamedTuple):
    """The entries of two small matrices, in the order of `entries_of`.

    They are in the small covariances, apart from gains and from the entries of the border.
    """

    inside: list[Affine]  # B^H M B, with the blocks' rows first
    rest: list[Affine]  # R

    def diagonal(self) -> list[Affine]:
        """Return the entries of diag(B^H M B, R)."""
        first = math.isqrt(len(self.inside))
        size = first + math.isqrt(len(self.rest))
        places = _places(np.arange(first), size) + _places(np.arange(first, size), size)
        entries = dict(zip(places, self.inside + self.rest, strict=True))
        return [entries.get(k) or Affine() for k in range(size**2)]


class Argument:
    """A Hermitian matrix M, whose entries are a sparse table times some *columns*.

    The columns are the entries of the covariances that are to shrink, then all other symbols that
    occur, and last the number 1.
    """

    def __init__(self, function: Symbol, starts: Sequence[int], matrices: Sequence[Matrix]) -> None:
        """`starts` has the first row of each block of these `matrices`."""
        from scipy.sparse import csr_matrix

        self._entries = function.args
        self._size = math.isqrt(len(function.args))
        self._matrices = matrices
        self._blocks = np.add.outer(starts, np.arange(matrices[0].size))  # [block, antenna]
        self._border = np.setdiff1d(np.arange(self._size), self._blocks)
        numbers: dict[Any, int] = {}
        for matrix in matrices:
            numbers |= {entry: k for k, entry in enumerate(matrix.entries, len(numbers))}
        self._first_other = len(numbers)
        rows, columns, coefficients = [], [], []
        for r, affine in enumerate(function.args):
            check_time()
            for symbol, coefficient in (*affine.linear.items(), *affine.terms.items()):
                rows.append(r)
                columns.append(numbers.setdefault(symbol, len(numbers)))
                coefficients.append(coefficient)
        self.columns = list(numbers)
        rows += range(len(function.args))
        columns += [len(numbers)] * len(function.args)
        coefficients += [affine.constant for affine in function.args]
        self._table = csr_matrix((coefficients, (rows, columns)))

    def border(self) -> list[Affine]:
        """Return the entries whose row and column both lie outside the blocks."""
        return [self._entries[k] for k in _places(self._border, self._size)]

    def directions(self) -> Array:
        """Return rows [row, antenna] that M singles out where the covariances single out none."""
        antennas = self._blocks.shape[1]
        rng = np.random.default_rng(0)
        rows = []
        for _ in range(_PROBES):
            matrix = self._at([rng.random() * np.eye(antennas) for _ in self._matrices], rng)
            for block in self._blocks:
                rows += [matrix[np.ix_(self._border, block)]]
                rows += [Part.of(matrix[np.ix_(block, block)]).rest.rows]
        return np.vstack(rows)

    def is_alike_outside(self, span: Span) -> bool:
        """Return whether M tells no directions outside a span apart, at one random point."""
        rng = np.random.default_rng(1)
        count = span.inside.shape[1] + 1
        smalls = rng.normal(size=(len(self._matrices), count, count, 2)) @ np.array([1, 1j])
        factors = [span.spread(small, rng.random()) for small in smalls]
        matrix = self._at([factor @ adjoint(factor) for factor in factors], rng)
        outside = self._on_blocks(span.outside)
        blocks = len(self._blocks)
        within = (adjoint(outside) @ matrix @ outside).reshape(blocks, span.others, blocks, -1)
        even = np.kron(np.einsum("anbn->ab", within) / span.others, np.eye(span.others))
        error = abs(matrix @ outside - outside @ even)
        size = abs(matrix[:, self._blocks.ravel()]).max(1, keepdims=True)
        return bool((error <= _ALIKE * size).all())

    def compressed(self, span: Span) -> Compressed | None:
        """Return B^H M B and R, or None if they need more of a covariance than its small matrix."""
        kept = np.hstack([self._on_blocks(span.inside), np.eye(self._size)[:, self._border]])
        count = kept.shape[1]
        border = np.arange(count - len(self._border), count)
        stated = dict(zip(_places(border, count), self.border(), strict=True))
        inside = [
            stated[k] if k in stated else self._trace_with(kept @ picker @ adjoint(kept), span)
            for k, picker in enumerate(_pickers(count))
        ]
        outside = self._on_blocks(span.outside)
        mean = np.eye(span.others) / span.others
        rest = [
            self._trace_with(outside @ np.kron(picker, mean) @ adjoint(outside), span)
            for picker in _pickers(len(self._blocks))
        ]
        if None in inside or None in rest:
            return None
        return Compressed(list(filter(None, inside)), list(filter(None, rest)))

    def _trace_with(self, picker: Array, span: Span) -> Affine | None:
        """Return trace(picker M) in the small matrices, without the terms that rounding leaves."""
        check_time()
        weights = trace_coefficients(picker)
        sums = weights @ self._table
        noise = rounding(self._size) * (abs(weights) @ abs(self._table))
        others = (sums * (abs(sums) > noise))[self._first_other :].tolist()
        terms = [
            (s, c) for s, c in zip(self.columns[self._first_other :], others, strict=False) if c
        ]
        parts = [
            Affine(
                others[-1],
                terms={s: c for s, c in terms if isinstance(s, Symbol)},
                linear={s: c for s, c in terms if not isinstance(s, Symbol)},
            )
        ]
        shape = len(self._matrices), -1
        tables = from_coefficients(sums[: self._first_other].reshape(shape))
        noises = np.linalg.norm(noise[: self._first_other].reshape(shape), axis=1)
        basis = np.hstack([span.inside, span.outside])
        count = span.inside.shape[1]
        for matrix, table, own_noise in zip(self._matrices, tables, noises, strict=True):
            turned = adjoint(basis) @ table @ basis
            spare = turned.diagonal()[count:].real.mean()
            small = np.pad(turned[:count, :count], (0, 1))
            small[-1, -1] = spare
            turned[count:, count:] -= spare * np.eye(span.others)
            if abs(turned[count:]).max() > own_noise:
                return None
            cleaned = small.view(float) * (abs(small.view(float)) > own_noise)
            parts.append(span.trace_with(matrix, cleaned.view(complex)))
        return total(parts)

    def _at(self, covariances: Sequence[Array], rng: np.random.Generator) -> Array:
        """Return M at these covariances, and at random values of all other symbols."""
        others = rng.random(len(self.columns) - self._first_other)
        columns = np.concatenate([*map(entries_of, covariances), others, [1.0]])
        return from_entries(self._table @ columns)

    def _on_blocks(self, columns: Array) -> Array:
        """Return some `columns` [antenna, column] once for each block, in that block's rows."""
        placed = np.zeros((self._size, len(self._blocks), columns.shape[1]), dtype=complex)
        for b, rows in enumerate(self._blocks):
            placed[rows, b] = columns
        return placed.reshape(self._size, -1)


def _places(rows: Array, size: int) -> list[int]:
    """Return where `entries_of` has the submatrix of some rising rows, in its own order."""
    return [
        place(a, b, size) + part
        for b in rows.tolist()
        for a in rows[rows >= b].tolist()
        for part in range(1 + (a > b))
    ]


def _pickers(size: int) -> Iterator[Array]:
    """Yield for each entry of a Hermitian M the matrix P for which it is trace(P M)."""
    return (from_coefficients(np.eye(1, size**2, k)[0]) for k in range(size**2))
