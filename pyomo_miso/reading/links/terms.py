"""Factor a link problem's linear forms into terms of rank one and multiples of the identity."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import EPS, Array, Factored, adjoint, outer
from pyomo_miso.reading.algebra import Affine
from pyomo_miso.reading.form import GAINS, Form, Pieces


class TermList(NamedTuple):
    """[term] as in a LinkProblem, but not yet sorted by covariance."""

    form: Array
    block: Array
    weight: Array
    whole: Array
    vectors: Array

    def where(self, chosen: Array) -> "TermList":
        return TermList._make(column[chosen] for column in self)

    def joined(self, *others: "TermList") -> "TermList":
        return TermList._make(map(np.concatenate, zip(self, *others, strict=True)))

    def table(self, blocks: int) -> dict[str, Array]:
        """The [covariance, term] arrays of a LinkProblem. A form's terms stand together."""
        own = self.where(np.lexsort((self.form, self.block)))
        place = np.arange(len(own.block)) - np.searchsorted(own.block, own.block)
        found = {}
        for name in ("form", "weight", "whole", "vectors"):
            column = getattr(own, name)
            found[name] = np.zeros(
                (blocks, place.max(initial=0) + 1, *column.shape[1:]), column.dtype
            )
            found[name][own.block, place] = column
        found["quantity"], found["is_trace"] = found.pop("form"), found.pop("whole")
        return found


def _terms(
    form: Array | int, block: Array | int, weight: Array, rows: Array | None, antennas: int
) -> TermList:
    vectors, count = np.zeros((len(weight), antennas), dtype=complex), len(weight)
    if rows is not None:
        vectors[:, : rows.shape[1]] = rows
    return TermList(
        form=np.full(count, form, dtype=int),
        block=np.full(count, block, dtype=int),
        weight=weight,
        whole=np.full(count, rows is None),
        vectors=vectors,
    )


def _factored(pieces: Pieces, antennas: int) -> list[TermList]:
    form, block, table = pieces
    diagonal = np.einsum("pnn->pn", table).real
    plain = (table == diagonal[:, :1, None] * np.eye(table.shape[1])).all((1, 2))
    found = [_terms(form[plain], block[plain], diagonal[plain, 0], None, antennas)]
    form, block, table, diagonal = (part[~plain] for part in (*pieces, diagonal))
    pivots = np.arange(len(table)), abs(diagonal).argmax(1)
    sign, root = np.sign(diagonal[pivots]), np.sqrt(abs(diagonal))
    rows = table[pivots] / np.maximum(root[pivots], 1e-300)[:, None]
    rank_one = (
        abs(sign[:, None, None] * outer(rows.conj()) - table) <= 16 * EPS * outer(root)
    ).all((1, 2))
    found.append(
        _terms(
            form[rank_one],
            block[rank_one],
            sign[rank_one],
            (sign[:, None] * rows)[rank_one],
            antennas,
        )
    )
    for p in np.flatnonzero(~rank_one):
        factored = Factored.of(table[p])
        found.append(_terms(form[p], block[p], factored.signs, factored.rows, antennas))
    return found


def terms_of(form: Form, affines: list[Affine], powers: list[int]) -> TermList:
    """The powers are covariances of one antenna, after the form's own."""
    antennas, terms = max((m.size for m in form.matrices), default=1), form.terms(affines)
    compact = terms.symbol <= GAINS
    found = [
        part
        for pieces in form.pieces(terms.where(~compact))
        for part in _factored(pieces, antennas)
    ]
    for affine, block, symbol, coefficient in zip(*terms.where(compact), strict=True):
        rows, signs = form.gains[GAINS - symbol].factored or (None, np.ones(1))
        found.append(_terms(affine, block, coefficient * signs, rows, antennas))
    blocks = {s: j for j, s in enumerate(powers, len(form.matrices))}
    scalars = [
        (a, blocks[s], c)
        for a, own in enumerate(affines if powers else ())
        for s, c in own.terms.items()
        if s in blocks
    ]
    affine, block, weight = np.reshape(scalars, (-1, 3)).T
    joined = _terms(affine, block, weight, None, antennas).joined(*found)
    return joined.where(joined.weight != 0)


def own_share(
    terms: TermList, level: int, signal: int, size: Array
) -> tuple[float, TermList] | None:
    """The largest k such that a level holds k times a rank-one signal, and the terms without it."""
    if len(own := np.flatnonzero(terms.form == signal)) != 1:
        return None
    j, antennas = int(terms.block[own[0]]), terms.vectors.shape[1]
    inside, n = (terms.form == level) & (terms.block == j), int(size[j])
    if not inside.any() or (terms.whole[own[0]] and n > 1):
        return None
    h = np.sqrt(terms.weight[own[0]]) * (terms.vectors[own[0], :n] + terms.whole[own[0]])
    _, _, weight, whole, vectors = terms.where(inside)
    matrix = (adjoint(vectors[:, :n]) * weight) @ vectors[:, :n] + weight @ whole * np.eye(n)
    values, axes = np.linalg.eigh(matrix)
    rounding, parts = 4 * (4 + n) * EPS * values[-1], abs(h @ axes) ** 2
    if parts[values <= rounding].sum() > (16 * n * EPS) ** 2 * parts.sum():
        return None
    share = float(1 / (parts[values > rounding] / values[values > rounding]).sum())
    values, axes = np.linalg.eigh(matrix - share * outer(h.conj()))
    kept = values > rounding
    rest = _terms(
        level, j, np.ones(kept.sum()), adjoint(axes[:, kept] * np.sqrt(values[kept])), antennas
    )
    return share, terms.where(~inside).joined(rest)
