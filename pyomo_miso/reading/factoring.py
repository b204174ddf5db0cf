"""Factor the covariances' parts of some expressions into gains of rank one and traces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, Factored, outer
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.linear import DenseTerms, LinearTerms, dense_terms
from pyomo_miso.reading.symbols import Matrix


class TermList(NamedTuple):
    """Terms weight |vector V|^2 or weight trace(Q), for Q = V V^H. Each array is [term]."""

    affine: Array  # the place of the expression that it adds to
    matrix: Array  # the place of Q
    weight: Array  # never zero
    is_trace: Array
    vectors: Array  # [term, antenna] zero for a trace

    @classmethod
    def of(
        cls,
        affine: Array | int,
        matrix: Array | int,
        weight: Array,
        rows: Array | None,
        antennas: int,
    ) -> "TermList":
        """Return gains with these `rows` [term, antenna], padded; or traces if that is None."""
        count = len(weight)
        vectors = np.zeros((count, antennas), dtype=complex)
        if rows is not None:
            vectors[:, : rows.shape[1]] = rows
        return cls(
            affine=np.full(count, affine, dtype=int),
            matrix=np.full(count, matrix, dtype=int),
            weight=weight,
            is_trace=np.full(count, rows is None),
            vectors=vectors,
        )

    @property
    def norm(self) -> Array:
        """The most that a unit of power adds through each term, with its sign."""
        return self.weight * ((abs(self.vectors) ** 2).sum(1) + self.is_trace)

    def where(self, chosen: Array) -> "TermList":
        """Return the terms that `chosen` [term] selects."""
        return TermList._make(column[chosen] for column in self)

    def joined(self, *others: "TermList") -> "TermList":
        """Return these terms followed by the others."""
        return TermList._make(map(np.concatenate, zip(self, *others, strict=True)))


def factored_terms(affines: Sequence[Affine], matrices: Sequence[Matrix]) -> TermList:
    """Return the terms of the `affines`, all of whose matrices are among `matrices`.

    An expression's part in one matrix is PSD if all its terms have positive weights.
    """
    antennas = max((matrix.size for matrix in matrices), default=1)
    terms = LinearTerms.of(affines, matrices)
    found = []
    for dense in dense_terms(terms.where(terms.entry >= 0), matrices):
        found += _factored(dense, antennas)
    joined = _of_gains(terms.where(terms.entry < 0), antennas)
    joined = found[0].joined(*found[1:], joined) if found else joined
    return joined.where(joined.weight != 0)


def _of_gains(gains: LinearTerms, antennas: int) -> TermList:
    """A gain has its factors already, and gives one term for each."""
    factored = [gain.factored for gain in gains.symbol]
    counts = np.array([len(own.signs) if own else 1 for own in factored], dtype=int)
    vectors = np.zeros((counts.sum(), antennas), dtype=complex)
    weight = gains.coefficient.repeat(counts)
    for own, end in zip(factored, counts.cumsum().tolist(), strict=True):
        if own:
            rows, signs = own
            vectors[end - len(signs) : end, : rows.shape[1]] = rows
            weight[end - len(signs) : end] *= signs
    is_trace = np.array([own is None for own in factored], dtype=bool).repeat(counts)
    return TermList(
        gains.affine.repeat(counts), gains.matrix.repeat(counts), weight, is_trace, vectors
    )


def _factored(dense: DenseTerms, antennas: int) -> list[TermList]:
    """Multiples of the identity and matrices of rank one are found at once, for all pairs."""
    affine, matrix, table = dense
    diagonal = np.einsum("pnn->pn", table).real
    is_trace = (table == diagonal[:, :1, None] * np.eye(table.shape[1])).all((1, 2))
    found = [TermList.of(affine[is_trace], matrix[is_trace], diagonal[is_trace, 0], None, antennas)]
    affine, matrix, table, diagonal = (part[~is_trace] for part in (*dense, diagonal))

    # A matrix of rank one is given by the row of its largest diagonal entry.
    pivots = np.arange(len(table)), abs(diagonal).argmax(1)
    sign = np.sign(diagonal[pivots])
    root = np.sqrt(abs(diagonal))
    rows = sign[:, None] * table[pivots] / np.maximum(root[pivots], 1e-300)[:, None]
    error = abs(sign[:, None, None] * outer(rows.conj()) - table)
    one = (error <= 16 * EPS * outer(root)).all((1, 2))
    found.append(TermList.of(affine[one], matrix[one], sign[one], rows[one], antennas))
    for pair in np.flatnonzero(~one):
        rows, signs = Factored.of(table[pair])
        found.append(TermList.of(affine[pair], matrix[pair], signs, rows, antennas))
    return found
