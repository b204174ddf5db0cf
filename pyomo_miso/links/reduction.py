"""Shrink a link problem's covariances to the directions that matter, and sort them by kind."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pyomo_miso.arrays import EPS, Array, adjoint, row_span, split_space
from pyomo_miso.links.problem import DENOMINATOR, LinkProblem


@dataclass(frozen=True)
class Reduced(LinkProblem):
    """A LinkProblem in orthonormal bases of its own."""

    basis: Array  # [covariance, original antenna, antenna]; empty if there was nothing to shrink
    rounding: float  # relative error allowed for in a sum of terms and in its factor
    is_part: bool = False

    def restore(self, factors: Array) -> Array:
        return self.basis @ factors if self.basis.size else factors

    def project(self, factors: Array) -> Array:
        return adjoint(self.basis) @ factors if self.basis.size else factors

    @cached_property
    def padding(self) -> Array:
        """[covariance, antenna, antenna] the identity on the antennas that a covariance lacks."""
        antennas = self.vectors.shape[2]
        return (np.arange(antennas) >= self.size[:, None])[:, None] * np.eye(antennas)

    @cached_property
    def is_signal(self) -> Array:
        """[covariance, term]"""
        return (self.form >= self.levels) & (self.form < self.signals.stop) & (self.weight != 0)

    @cached_property
    def only_costs(self) -> Array:
        """[covariance] whether all its power, apart from signals, costs at any multipliers."""
        sign = self.sign.copy()
        sign[self.rows.start + DENOMINATOR] = 1.0
        sign[self.rows][self.equal] = 0.0
        return ((sign[self.form] * self.weight > 0) | (self.weight == 0) | self.is_signal).all(1)

    @cached_property
    def idle(self) -> Array:
        """[covariance] whether it can only do harm, and so stays zero."""
        return self.only_costs & ~self.is_signal.any(1)

    @cached_property
    def beam_link(self) -> Array:
        """[covariance] the link whose whole signal is this one's rank-one beam, else -1.

        The best price of such a signal has a closed form, and the covariance needs no cone.
        """
        own = np.arange(len(self.size)), self.is_signal.argmax(1)
        alone = self.by_form(self.is_signal)[self.form[own]] == 1
        rank_one = (self.is_signal.sum(1) == 1) & (~self.whole[own] | (self.size == 1))
        return np.where(self.only_costs & alone & rank_one, self.form[own] - self.levels, -1)

    @cached_property
    def beams(self) -> Array:
        """The covariances that have a `beam_link`."""
        return np.flatnonzero(self.beam_link >= 0)

    @cached_property
    def matrices(self) -> Array:
        """The covariances that may need any rank."""
        return np.flatnonzero((self.beam_link < 0) & ~self.idle)

    @cached_property
    def direct(self) -> Array:
        """[covariance, antenna] the channel of its first signal term; zero if it has none."""
        own = np.arange(len(self.size)), self.is_signal.argmax(1)
        rows = self.vectors[own] + self.whole[own][:, None] * np.eye(1, self.vectors.shape[2])
        return rows * np.sqrt(abs(self.weight[own]) * self.is_signal[own])[:, None]

    @property
    def rank(self) -> int:
        """The most columns that a point's factors need."""
        return int(self.size[self.matrices].max(initial=1))

    def carriers(self) -> list[tuple[Array, Array]]:
        """The covariances and levels of each group that meets the others only in the rows."""
        from scipy.sparse import coo_matrix
        from scipy.sparse.csgraph import connected_components

        count = len(self.size)
        block, term = np.nonzero((self.form < self.signals.stop) & (self.weight != 0))
        level = np.append(np.arange(self.levels), self.level)[self.form[block, term]]
        edges = coo_matrix(
            (np.ones(len(block)), (block, count + level)), (count + self.levels,) * 2
        )
        groups, label = connected_components(edges, directed=False)
        order = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
        return [(own[own < count], own[own >= count] - count) for own in order[:groups]]

    def part(self, blocks: Array, levels: Array) -> "Reduced":
        """One of the `carriers` under the limits alone. The caller sets its prices and box."""
        links = np.flatnonzero(np.isin(self.level, levels))
        kept = np.concatenate([levels, self.levels + links, np.arange(self.forms)[self.rows]])
        terms = {
            name: getattr(self, name)[blocks] for name in ("size", "vectors", "whole", "weight")
        }
        variables = {
            name: getattr(self, name)[links]
            for name in ("steady", "binary", "kind", "parameter", "floor", "top")
        }
        return replace(
            self,
            **terms,
            **variables,
            form=np.searchsorted(kept, self.form[blocks]),
            level=np.searchsorted(levels, self.level[links]),
            values=self.values[:, links],
            arguments=self.arguments[:, links],
            prices=self.prices.copy(),
            is_part=True,
            enforced=self.limits,
            lower=self.lower[levels],
            upper=self.upper[levels],
            basis=self.basis[blocks] if self.basis.size else self.basis,
        )


def reduce(problem: LinkProblem) -> Reduced:
    count, terms, antennas = problem.vectors.shape
    parts = {field.name: getattr(problem, field.name) for field in fields(LinkProblem)}
    closed = np.zeros(problem.forms, dtype=bool)
    closed[problem.rows] = problem.limits & (problem.constant == 0)
    shut = closed[problem.form] & (problem.weight != 0)
    few = problem.vectors.any(2).sum(1) < problem.size
    basis = np.zeros((0, 0, 0), dtype=complex)
    if shut.any() or (few & (problem.size > 1)).any():
        known: dict[object, Array] = {}
        bases = [_basis(problem, j, shut[j], known) for j in range(count)]
        size = np.array([columns.shape[1] for columns in bases])
        basis = np.zeros((count, antennas, size.max(initial=1)), dtype=complex)
        for j, columns in enumerate(bases):
            basis[j, : len(columns), : size[j]] = columns
        vectors = np.einsum("jta,jab->jtb", problem.vectors, basis)  # equal rows stay equal
        gone = shut | (size == 0)[:, None] | ~(problem.whole | vectors.any(2))
        weight, single = problem.weight * ~gone, size == 1  # all terms of a 1 x 1 matrix are whole
        weight[single] *= abs(vectors[single, :, 0]) ** 2 + problem.whole[single]
        vectors[single] = 0.0
        parts |= {
            "size": size,
            "vectors": vectors,
            "weight": weight,
            "whole": problem.whole | single[:, None],
        }
    return Reduced(**parts, basis=basis, rounding=(antennas + terms + 4) * EPS)


def _basis(problem: LinkProblem, j: int, shut: Array, known: dict[object, Array]) -> Array:
    """Columns for covariance j. Streams with the same channels get the very same ones."""
    size, present = problem.size[j], problem.weight[j] != 0
    vectors, whole = problem.vectors[j, :, :size], problem.whole[j] & present
    basis = np.eye(size, 0 if (whole & shut).any() else size, dtype=complex) if shut.any() else None
    if basis is not None and basis.size:  # a budget of zero leaves only its null space
        rows = vectors[shut] / np.linalg.norm(vectors[shut], axis=1, keepdims=True)
        basis = split_space(adjoint(rows) @ rows)[0]
    if basis is not None:
        return basis
    # Power outside the channels' span reaches nobody, but it may be needed to fill a row.
    in_rows = present & (problem.form[j] >= problem.rows.start)
    gains = (problem.weight[j] > 0) & (problem.form[j] >= problem.levels)
    gains &= problem.form[j] != problem.rows.start + DENOMINATOR
    spare = bool(
        (in_rows & ~whole).any() or (whole & gains).any() or problem.equal.any() or not whole.any()
    )
    rows_by_bytes = {row.tobytes(): row for row in vectors[present & ~whole]}
    key = size, spare, *sorted(rows_by_bytes)
    if len(rows_by_bytes) + spare >= size:
        return np.eye(size, dtype=complex)
    if key not in known:
        span = row_span(np.reshape([rows_by_bytes[row] for row in key[2:]], (-1, size)))
        if spare:
            other = np.eye(size, 1, -int((abs(span) ** 2).sum(1).argmin()), dtype=complex)
            other -= span @ (adjoint(span) @ other)
            span = np.hstack([span, other / np.linalg.norm(other)])
        known[key] = span
    return known[key]
