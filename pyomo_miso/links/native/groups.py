"""Lay the covariances out in groups, each of which needs one factorisation.

The beams of one transmitter see the same channels and limits, so they share the matrix B. It then
holds each beam's own channel too, at its level's price, which is taken off its signal price again.
Any other covariance is a group by itself.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.links.native.lanes import padded
from pyomo_miso.links.ranges import Ranges
from pyomo_miso.links.reduction import Reduced

_MOST_SHARED_SINR = 1e9
"""Taking the level's price off loses as many digits as the SINR has."""
_INDEX = np.uint32  # compiled code tests a signed index for being negative
_MOST_VECTORS = 2
"""A form with more terms than this in one covariance is held as a dense matrix."""


class Groups(NamedTuple):
    """A group's *parts* are its vectors, those of its beams first, and from `first_dense` on the
    identity and its dense matrices. Z is the sum of y[form] scale part over its terms."""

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
    form: Array  # [group, term]
    place: Array  # [group, term] of the form among the unknowns
    scale: Array  # [group, term]
    norm: Array  # [group, term] for the rounding error
    block: Array  # [group, beam] the covariances
    link: Array  # [group, beam]
    first_dense: int
    rounding: float


class GroupWork(NamedTuple):
    theta: Array  # [group, part] its weight in Z
    factor: Array  # [group, 2, antenna, antenna] R, with R^H R = Z
    solved: Array  # [group, 2, antenna, vector] R^-H times the vectors' adjoint
    whole_price: Array  # [group, beam] 1 / (h B^-1 h^H)
    columns: Array  # [group, 2, antenna, column] beams of unit signal, or a factor of X
    cost: Array  # [group, beam, part] what each beam, or X, takes of each part
    primal: Array  # [group, 2, antenna, antenna] X, the estimate of the covariance
    inverse: Array  # [group, 2, antenna, antenna] of Z
    images: Array  # [matrix, 2, antenna, column]
    local: Array  # [part, part] a Hessian
    matrices: Array  # [4, 2, row, column] scratch
    vectors: Array  # [3, entry] scratch


class _Group(NamedTuple):
    blocks: list[int]
    own: list[tuple[int, bytes]]  # each beam's level, or -1 if that is not in B, and its channel
    terms: list[tuple[int, float, bytes]]  # form, scale, and the vector; empty for the identity


def _grouped(problem: Reduced, ranges: Ranges) -> list[_Group]:
    length, links = problem.vectors[0, 0].nbytes, problem.beam_link.tolist()
    vectors = (problem.vectors * np.sqrt(abs(problem.weight))[..., None]).tobytes()
    scales = (
        np.where(problem.whole, problem.weight, np.sign(problem.weight))
        * problem.sign[problem.form]
    )
    kept = (problem.weight != 0) & ~(problem.is_signal & (problem.beam_link >= 0)[:, None])
    shared = ranges.cap.max(initial=0.0) < _MOST_SHARED_SINR
    found: dict[object, _Group] = {}
    table = zip(
        problem.form.tolist(), scales.tolist(), problem.whole.tolist(), kept.tolist(), strict=True
    )
    for j, (forms, factors, whole, present) in enumerate(table):
        if problem.idle[j]:
            continue
        start = j * len(forms) * length
        terms = [
            (
                form,
                factors[p],
                b"" if whole[p] else vectors[start + p * length : start + (p + 1) * length],
            )
            for p, form in enumerate(forms)
            if present[p]
        ]
        key: object = j
        own = [(-1, problem.direct[j].tobytes())] if links[j] >= 0 else []
        if (
            own
            and shared
            and problem.size[j] > 1
            and (level := int(problem.level[links[j]])) not in [t[0] for t in terms]
        ):
            own = [(level, own[0][1])]
            key = problem.size[j], frozenset([*terms, (level, 1.0, own[0][1])])
            key = j if key in found and own[0] in found[key].own else key
        group = found.setdefault(key, _Group([], [], terms))
        group.blocks.append(j)
        group.own.extend(own)
    return list(found.values())


def _split(matrices: Array) -> Array:
    """[..., 2, row, column] from [..., row, column]."""
    return np.ascontiguousarray(np.stack([matrices.real, matrices.imag], -3))


def lay_out(problem: Reduced, ranges: Ranges, place: Array) -> Groups:
    """`place` has each form's position among the unknowns."""
    groups, antennas = _grouped(problem, ranges), problem.vectors.shape[2]
    vectors: list[list[bytes]] = []
    dense: list[list[Array]] = []
    terms: list[list[tuple[int, int, float]]] = []  # part (dense ones negative), form, scale
    for group in groups:
        several = len(group.blocks) > 1
        vectors.append([channel for _, channel in group.own])
        terms.append([(c, level, 1.0) for c, (level, _) in enumerate(group.own) if several])
        dense.append([np.eye(antennas)])
        by_form: dict[int, list[tuple[float, bytes]]] = {}
        for form, scale, vector in group.terms:
            if not vector:
                terms[-1].append((-1, form, scale))
            elif not (several and (form, vector) in group.own):
                by_form.setdefault(form, []).append((scale, vector))
        for form, own in by_form.items():
            if len(own) > _MOST_VECTORS:
                rows = np.frombuffer(b"".join(v for _, v in own), complex).reshape(len(own), -1)
                dense[-1].append((adjoint(rows) * [scale for scale, _ in own]) @ rows)
                terms[-1].append((-len(dense[-1]), form, 1.0))
            else:
                terms[-1] += [
                    (len(vectors[-1]) + k, form, scale) for k, (scale, _) in enumerate(own)
                ]
                vectors[-1] += [vector for _, vector in own]
    places = place.tolist()
    for own_terms in terms:
        own_terms.sort(key=lambda term: places[term[1]])
    count, first_dense = len(groups), padded(max(map(len, vectors), default=0))
    rows = np.zeros((count, first_dense, padded(antennas)), dtype=complex)
    matrices = np.zeros(
        (count, max(map(len, dense), default=1), antennas, padded(antennas)), dtype=complex
    )
    table = np.zeros((count, max(map(len, terms), default=0) + 1, 3))
    block = np.zeros((count, max((len(group.blocks) for group in groups), default=1)), dtype=int)
    for g, group in enumerate(groups):
        rows[g, : len(vectors[g]), :antennas] = np.frombuffer(
            b"".join(vectors[g]), complex
        ).reshape(-1, antennas)
        matrices[g, : len(dense[g]), :, :antennas] = dense[g]
        table[g, : len(terms[g])] = np.reshape(terms[g], (-1, 3))
        block[g, : len(group.blocks)] = group.blocks
    part, forms = table[..., 0].astype(int), table[..., 1].astype(int)
    part = np.where(part < 0, first_dense - 1 - part, part)
    norms = np.hstack(
        [(abs(rows) ** 2).sum(2), np.sqrt(antennas * (abs(matrices) ** 2).sum((2, 3)))]
    )
    norms[:, first_dense] = 1.0
    term_count, order = np.array(list(map(len, terms)), dtype=int), np.arange(forms.shape[1])
    starts = np.where(np.diff(place[forms], axis=1, prepend=-1) != 0, order, 0)
    return Groups(
        size=problem.size[block[:, 0]],
        beams=np.array([len(g.own) for g in groups], dtype=int),
        vector_count=np.array(list(map(len, vectors)), dtype=int),
        dense_count=np.array(list(map(len, dense)), dtype=int),
        rows=_split(rows),
        columns=_split(adjoint(rows)[:, :antennas]),
        dense=_split(matrices),
        term_count=term_count,
        free_count=((place[forms] < place[problem.rows.start]) & (order < term_count[:, None])).sum(
            1
        ),
        same_place=np.maximum.accumulate(starts, axis=1),
        part=part.astype(_INDEX),
        form=forms.astype(_INDEX),
        place=place[forms].astype(_INDEX),
        scale=table[..., 2].copy(),
        norm=abs(table[..., 2]) * np.take_along_axis(norms, part, 1),
        block=block,
        link=problem.beam_link[block],
        first_dense=first_dense,
        rounding=problem.rounding,
    )


def workspace(groups: Groups) -> GroupWork:
    count, dense, _, antennas, width = groups.dense.shape
    parts, beams = groups.first_dense + dense, groups.block.shape[1]
    longest, barriers = max(groups.first_dense, width), count if (groups.beams == 0).any() else 0
    return GroupWork(
        theta=np.zeros((count, parts)),
        factor=np.zeros((count, 2, antennas, width)),
        solved=np.zeros(groups.columns.shape),
        whole_price=np.zeros((count, padded(beams))),
        columns=np.zeros((count, 2, antennas, max(padded(beams), width * bool(barriers)))),
        cost=np.zeros((count, beams, parts)),
        primal=np.zeros((barriers, 2, antennas, width)),
        inverse=np.zeros((barriers, 2, antennas, width)),
        images=np.zeros((dense, 2, antennas, longest)),
        local=np.zeros((parts, parts)),
        matrices=np.zeros((4, 2, longest, longest)),
        vectors=np.zeros((3, max(longest, parts))),
    )
