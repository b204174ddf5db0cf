"""Lay the covariances out in groups, each of which needs one factorisation.

The beams of one transmitter see the same channels and limits, so they share the matrix B. It then
holds each beam's own channel too, at its level's price, which is taken off its signal price again.
Any other covariance is a group by itself.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.links.engine.native.lanes import padded
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced

_MOST_SHARED_SINR = 1e9
"""Taking the level's price off loses as many digits as the SINR has."""
_INDEX = np.uint32  # compiled code tests a signed index for being negative
_MOST_VECTORS = 2
"""A quantity with more terms than this in one covariance is held as a dense matrix."""


class Groups(NamedTuple):
    """The dual matrices of all groups.

    A group's *parts* are its vectors, those of its beams first, and from `first_dense` on the
    identity and its dense matrices. Its Z is the sum of y[quantity] scale part over its terms.
    """

    size: Array  # [group]
    beams: Array  # [group] none if it is a covariance of any rank
    vector_count: Array  # [group]
    dense_count: Array  # [group] with the identity
    rows: Array  # [group, 2, vector, antenna]
    columns: Array  # [group, 2, antenna, vector] their adjoint
    dense: Array  # [group, matrix, 2, antenna, antenna]
    term_count: Array  # [group]
    free_count: Array  # [group] its first terms, those of unknowns, which are in rising order
    same_place: Array  # [group, term] the first term of the same unknown
    part: Array  # [group, term]
    quantity: Array  # [group, term]
    place: Array  # [group, term] of the quantity among the unknowns
    scale: Array  # [group, term]
    norm: Array  # [group, term] for the rounding error
    covariance: Array  # [group, beam]
    link: Array  # [group, beam]
    first_dense: int
    rounding: float


class GroupWork(NamedTuple):
    """One thread's scratch space."""

    theta: Array  # [group, part] its weight in Z
    factor: Array  # [group, 2, antenna, antenna] R, with R^H R = Z
    solved: Array  # [group, 2, antenna, vector] R^-H times the vectors' adjoint
    shared_price: Array  # [group, beam] 1 / (h B^-1 h^H)
    columns: Array  # [group, 2, antenna, column] beams of unit signal, or a factor of X
    cost: Array  # [group, beam, part] what each beam, or X, takes of each part
    primal: Array  # [group, 2, antenna, antenna] X, the estimate of the covariance
    inverse: Array  # [group, 2, antenna, antenna] of Z
    images: Array  # [matrix, 2, antenna, column]
    local: Array  # [part, part] a Hessian
    matrices: Array  # [4, 2, row, column] scratch
    vectors: Array  # [3, entry] scratch


class _Term(NamedTuple):
    quantity: int
    scale: float
    vector: bytes  # empty for the identity


class _Beam(NamedTuple):
    level: int  # -1 if its own channel is not in B
    channel: bytes


class _Group(NamedTuple):
    covariances: list[int]
    beams: list[_Beam]
    terms: list[_Term]  # those of its first covariance, without a beam's signal


class _Parts(NamedTuple):
    """A group's parts, and its terms in them."""

    vectors: list[bytes]
    dense: list[Array]  # the identity comes first
    terms: list[tuple[int, int, float]]  # the part (-1 - d for dense matrix d), quantity and scale


def _terms_by_covariance(problem: Reduced) -> list[list[_Term]]:
    """Vectors are held as bytes, so that equal ones are quickly found."""
    length = problem.vectors[0, 0].nbytes
    vectors = (problem.vectors * np.sqrt(abs(problem.weight))[..., None]).tobytes()
    scales = np.where(problem.is_trace, problem.weight, np.sign(problem.weight))
    scales *= problem.sign[problem.quantity]
    kept = (problem.weight != 0) & ~(problem.is_signal & (problem.beam_link >= 0)[:, None])
    found: list[list[_Term]] = [[] for _ in problem.size]
    columns = problem.quantity[kept], scales[kept], problem.is_trace[kept], np.flatnonzero(kept)
    for quantity, scale, is_trace, place in zip(*(c.tolist() for c in columns), strict=True):
        vector = b"" if is_trace else vectors[place * length : (place + 1) * length]
        found[place // kept.shape[1]].append(_Term(quantity, scale, vector))
    return found


def may_share(ranges: Ranges) -> bool:
    """Return whether the signals are weak enough for several beams to form one group."""
    return bool(ranges.cap.max(initial=0.0) < _MOST_SHARED_SINR)


def _grouped(problem: Reduced, ranges: Ranges) -> list[_Group]:
    shares = may_share(ranges)
    found: dict[object, _Group] = {}
    for j, terms in enumerate(_terms_by_covariance(problem)):
        if problem.idle[j]:
            continue
        key: object = j
        beams = []
        if problem.beam_link[j] >= 0:
            beam = _Beam(-1, problem.direct[j].tobytes())
            level = int(problem.level[problem.beam_link[j]])
            if shares and problem.size[j] > 1 and all(t.quantity != level for t in terms):
                beam = _Beam(level, beam.channel)
                key = problem.size[j], frozenset([*terms, _Term(level, 1.0, beam.channel)])
                if key in found and beam in found[key].beams:
                    key = j
            beams.append(beam)
        group = found.setdefault(key, _Group([], [], terms))
        group.covariances.append(j)
        group.beams.extend(beams)
    return list(found.values())


def _parts(group: _Group, antennas: int, place: list[int]) -> _Parts:
    shared = group.beams if len(group.covariances) > 1 else []
    parts = _Parts(
        vectors=[beam.channel for beam in group.beams],
        dense=[np.eye(antennas)],
        terms=[(c, beam.level, 1.0) for c, beam in enumerate(shared)],
    )
    by_quantity: dict[int, list[_Term]] = {}
    for term in group.terms:
        if not term.vector:
            parts.terms.append((-1, term.quantity, term.scale))
        elif (term.quantity, term.vector) not in shared:
            by_quantity.setdefault(term.quantity, []).append(term)
    for quantity, terms in by_quantity.items():
        if len(terms) > _MOST_VECTORS:
            rows = _rows([term.vector for term in terms], antennas)
            parts.dense.append((adjoint(rows) * [term.scale for term in terms]) @ rows)
            parts.terms.append((-len(parts.dense), quantity, 1.0))
        else:
            for term in terms:
                parts.terms.append((len(parts.vectors), quantity, term.scale))
                parts.vectors.append(term.vector)
    parts.terms.sort(key=lambda term: place[term[1]])
    return parts


def _rows(vectors: list[bytes], antennas: int) -> Array:
    return np.frombuffer(b"".join(vectors), complex).reshape(-1, antennas)


def split(matrices: Array) -> Array:
    """Return complex matrices [..., row, column] as real ones [..., 2, row, column]."""
    parts = np.empty((*matrices.shape[:-2], 2, *matrices.shape[-2:]))
    parts[..., 0, :, :] = matrices.real
    parts[..., 1, :, :] = matrices.imag
    return parts


def lay_out(problem: Reduced, ranges: Ranges, place: Array) -> Groups:
    """Return the groups of a problem. `place` [quantity] has the positions among the unknowns."""
    antennas = problem.vectors.shape[2]
    groups = _grouped(problem, ranges)
    places = place.tolist()
    parts = [_parts(group, antennas, places) for group in groups]
    vector_count = np.array([len(own.vectors) for own in parts], dtype=int)
    dense_count = np.array([len(own.dense) for own in parts], dtype=int)
    term_count = np.array([len(own.terms) for own in parts], dtype=int)
    first_dense = padded(vector_count.max(initial=0))
    width = padded(antennas)

    count = len(groups)
    rows = np.zeros((count, first_dense, width), dtype=complex)
    matrices = np.zeros((count, dense_count.max(initial=1), antennas, width), dtype=complex)
    table = np.zeros((count, term_count.max(initial=0) + 1, 3))
    members = max((len(group.covariances) for group in groups), default=1)
    covariance = np.zeros((count, members), dtype=int)
    for g, (group, own) in enumerate(zip(groups, parts, strict=True)):
        rows[g, : vector_count[g], :antennas] = _rows(own.vectors, antennas)
        matrices[g, : dense_count[g], :, :antennas] = own.dense
        table[g, : term_count[g]] = np.reshape(own.terms, (-1, 3))
        covariance[g, : len(group.covariances)] = group.covariances

    part = table[..., 0].astype(int)
    part = np.where(part < 0, first_dense - 1 - part, part)
    quantity = table[..., 1].astype(int)
    scale = table[..., 2].copy()
    dense_norms = np.sqrt(antennas * (abs(matrices) ** 2).sum((2, 3)))
    norms = np.hstack([(abs(rows) ** 2).sum(2), dense_norms])
    norms[:, first_dense] = 1.0
    order = np.arange(quantity.shape[1])
    is_free = (place[quantity] < place[problem.rows.start]) & (order < term_count[:, None])
    starts = np.where(np.diff(place[quantity], axis=1, prepend=-1) != 0, order, 0)
    return Groups(
        size=problem.size[covariance[:, 0]],
        beams=np.array([len(group.beams) for group in groups], dtype=int),
        vector_count=vector_count,
        dense_count=dense_count,
        rows=split(rows),
        columns=split(adjoint(rows)[:, :antennas]),
        dense=split(matrices),
        term_count=term_count,
        free_count=is_free.sum(1),
        same_place=np.maximum.accumulate(starts, axis=1),
        part=part.astype(_INDEX),
        quantity=quantity.astype(_INDEX),
        place=place[quantity].astype(_INDEX),
        scale=scale,
        norm=abs(scale) * np.take_along_axis(norms, part, 1),
        covariance=covariance,
        link=problem.beam_link[covariance],
        first_dense=first_dense,
        rounding=problem.rounding,
    )


def workspace(groups: Groups) -> GroupWork:
    """Return one thread's scratch space for these groups."""
    count, dense, _, antennas, width = groups.dense.shape
    parts = groups.first_dense + dense
    beams = groups.covariance.shape[1]
    longest = max(groups.first_dense, width)
    barriers = count if (groups.beams == 0).any() else 0
    return GroupWork(
        theta=np.zeros((count, parts)),
        factor=np.zeros((count, 2, antennas, width)),
        solved=np.zeros(groups.columns.shape),
        shared_price=np.zeros((count, padded(beams))),
        columns=np.zeros((count, 2, antennas, max(padded(beams), width * bool(barriers)))),
        cost=np.zeros((count, beams, parts)),
        primal=np.zeros((barriers, 2, antennas, width)),
        inverse=np.zeros((barriers, 2, antennas, width)),
        images=np.zeros((dense, 2, antennas, longest)),
        local=np.zeros((parts, parts)),
        matrices=np.zeros((4, 2, longest, longest)),
        vectors=np.zeros((3, max(longest, parts))),
    )
