"""Shrink a link problem's covariances to the directions that matter, and sort them by kind."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pyomo_miso.arrays import EPS, Array, adjoint, row_span
from pyomo_miso.links.problem import DENOMINATOR, LinkProblem
from pyomo_miso.nulls import NullSpace, null_space

_CAUTION = 200.0
"""The factor by which the error of a cheap, nearly nulled term is overestimated."""
_LARGEST_DRIFT = 5.0
"""The relative drift of the weakest term that is kept, whose amplitude equals its error."""


@dataclass(frozen=True)
class Reduced(LinkProblem):
    """A LinkProblem in orthonormal bases of its own."""

    basis: Array  # [covariance, original antenna, antenna]; empty if there was nothing to shrink
    rounding: float  # relative error allowed for in a sum of terms and in its factor
    drift: Array  # [covariance, term] its error for a unit of power, from that of a null space
    relaxed_nulls: tuple[int, ...] = ()  # the covariances whose null space is a relaxed one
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
            name: getattr(self, name)[blocks]
            for name in ("size", "vectors", "whole", "weight", "drift")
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


def reduce(problem: LinkProblem, names: Sequence[str]) -> Reduced:
    """`names` are those of the covariances. Raises VagueNulls."""
    count, terms, antennas = problem.vectors.shape
    parts = {field.name: getattr(problem, field.name) for field in fields(LinkProblem)}
    rounding = (antennas + terms + 4) * EPS
    closed = np.zeros(problem.forms, dtype=bool)
    closed[problem.rows] = problem.limits & (problem.constant == 0)
    shut = closed[problem.form] & (problem.weight != 0)
    few = problem.vectors.any(2).sum(1) < problem.size
    if not (shut.any() or (few & (problem.size > 1)).any()):
        no_basis = np.zeros((0, 0, 0), dtype=complex)
        return Reduced(**parts, basis=no_basis, rounding=rounding, drift=np.zeros((count, terms)))

    nulls = {j: _null_space(problem, j, shut[j], names[j]) for j in range(count) if shut[j].any()}
    known: dict[object, Array] = {}
    bases = [nulls[j].basis if j in nulls else _span(problem, j, known) for j in range(count)]
    size = np.array([columns.shape[1] for columns in bases])
    basis = np.zeros((count, antennas, size.max(initial=1)), dtype=complex)
    for j, columns in enumerate(bases):
        basis[j, : len(columns), : size[j]] = columns
    vectors = np.einsum("jta,jab->jtb", problem.vectors, basis)  # equal rows stay equal

    # These are amplitudes for a unit of power: what a term keeps, and by how much that may be off.
    kept = np.sqrt(abs(problem.weight) * ((abs(vectors) ** 2).sum(2) + problem.whole))
    angle = np.array([nulls[j].angle if j in nulls else 0.0 for j in range(count)])
    shift = angle[:, None] * np.sqrt(abs(problem.norm))
    # A term that is nulled to within its error is left out. For interference that only relaxes the
    # problem. The drift of any other still counts in the range of its form.
    faded = kept <= shift
    absent = shut | (faded & (problem.form < problem.levels)) | (size == 0)[:, None]
    drift = np.where(absent, 0.0, (2 * kept + 3 * shift) * shift)
    kept[absent | faded] = 0.0
    rounding += _relative_drift(problem, drift, kept, angle)

    weight = problem.weight * (kept > 0)
    single = size == 1  # all terms of a 1 x 1 matrix are whole
    weight[single] *= abs(vectors[single, :, 0]) ** 2 + problem.whole[single]
    vectors[single] = 0.0
    whole = problem.whole | single[:, None]
    parts.update(size=size, vectors=vectors, weight=weight, whole=whole)
    return Reduced(
        **parts,
        basis=basis,
        rounding=rounding,
        drift=drift,
        relaxed_nulls=tuple(j for j, space in nulls.items() if space.relaxed),
    )


def _relative_drift(problem: LinkProblem, drift: Array, kept: Array, angle: Array) -> float:
    """Return what the null spaces' error adds to the relative rounding, which is paid 8 times.

    A nearly nulled term has a large relative error. It counts in full where the term can have a
    high price: in a row that is no budget, or in the signal of a link that has a floor or a steep
    function. Any other signal matters as much as it weighs beside the strongest one.
    """
    relative = np.divide(drift, kept**2, out=np.zeros_like(drift), where=kept > 0)
    steep = ~np.isfinite(problem.slopes(np.zeros(len(problem.kind)))) | (problem.floor > 0)
    dear = np.ones(problem.forms, dtype=bool)
    dear[: problem.levels] = False
    dear[problem.signals] = steep[: problem.links]
    dear[problem.rows] = ~problem.limits
    is_signal = (problem.form >= problem.levels) & (problem.form < problem.signals.stop)
    strongest = np.max(kept[is_signal] ** 2, initial=1e-100)
    beside_strongest = _CAUTION * np.maximum(angle[:, None], is_signal * drift / strongest)
    most = np.where(dear[problem.form], _LARGEST_DRIFT, beside_strongest)
    return float(np.minimum(relative, most).max()) / 4


def _null_space(problem: LinkProblem, j: int, shut: Array, name: str) -> NullSpace:
    """Return the directions that the budgets of zero leave to covariance j."""
    size = problem.size[j]
    if (problem.whole[j] & shut).any():
        return NullSpace(np.zeros((size, 0), dtype=complex), angle=0.0, relaxed=False)
    rows = problem.vectors[j, :, :size] * np.sqrt(abs(problem.weight[j]))[:, None]
    limits = np.unique(problem.form[j, shut])
    return null_space([rows[shut & (problem.form[j] == form)] for form in limits], name)


def _span(problem: LinkProblem, j: int, known: dict[object, Array]) -> Array:
    """Columns for covariance j. Streams with the same channels get the very same ones."""
    size, present = problem.size[j], problem.weight[j] != 0
    vectors, whole = problem.vectors[j, :, :size], problem.whole[j] & present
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
