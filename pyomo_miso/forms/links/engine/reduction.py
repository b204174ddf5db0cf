"""Shrink a link problem's covariances to the directions that matter, and sort them by kind."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint, row_span
from pyomo_miso.base.nulls import NullSpace, null_space
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, LinkProblem

_CAUTION = 200.0
"""The factor by which the error of a cheap, nearly nulled term is overestimated."""
_LARGEST_DRIFT = 5.0
"""The relative drift of the weakest term that is kept, whose amplitude equals its error."""


@dataclass(frozen=True)
class Reduced(LinkProblem):
    """A LinkProblem in which each covariance has an orthonormal basis of its own.

    Each covariance is of one of three kinds. An *idle* one can only do harm. A *beam* has one
    signal of rank one and helps nothing else. Any other is a *matrix*, which may need any rank.
    """

    basis: Array  # [covariance, original antenna, antenna]; empty if there was nothing to shrink
    rounding: float  # the relative error that is allowed for in a sum of terms and in its factor
    drift: Array  # [covariance, term] its error for a unit of power, from that of a null space
    relaxed_nulls: tuple[int, ...] = ()  # the covariances whose null space is a relaxed one
    is_carrier: bool = False  # whether it is one carrier's part of a larger problem

    def restore(self, factors: Array) -> Array:
        """Return `factors` [covariance, antenna, rank] in the original antennas."""
        return self.basis @ factors if self.basis.size else factors

    def project(self, factors: Array) -> Array:
        """Return `factors` [covariance, original antenna, rank] in the reduced bases."""
        return adjoint(self.basis) @ factors if self.basis.size else factors

    @cached_property
    def present(self) -> Array:
        """[covariance, antenna] Whether the covariance has this antenna."""
        return np.arange(self.vectors.shape[2]) < self.size[:, None]

    @cached_property
    def padding(self) -> Array:
        """[covariance, antenna, antenna] The identity on the antennas that a covariance lacks."""
        return ~self.present[:, None] * np.eye(self.vectors.shape[2])

    @cached_property
    def is_signal(self) -> Array:
        """[covariance, term] Whether the term is part of some link's signal."""
        in_signal = (self.quantity >= self.levels) & (self.quantity < self.signals.stop)
        return in_signal & (self.weight != 0)

    @cached_property
    def only_costs(self) -> Array:
        """[covariance] Whether all its terms, apart from signals, cost at any multipliers."""
        sign = self.sign.copy()
        sign[self.rows.start + DENOMINATOR] = 1.0
        sign[self.rows][self.equal] = 0.0
        costs = sign[self.quantity] * self.weight > 0
        return (costs | (self.weight == 0) | self.is_signal).all(1)

    @cached_property
    def idle(self) -> Array:
        """[covariance] Whether it can only do harm, and so stays zero."""
        return self.only_costs & ~self.is_signal.any(1)

    @cached_property
    def _first_signal_term(self) -> tuple[Array, Array]:
        """An index into [covariance, term] arrays."""
        return np.arange(len(self.size)), self.is_signal.argmax(1)

    @cached_property
    def beam_link(self) -> Array:
        """[covariance] The link whose whole signal is this beam, or -1 if it is no beam.

        The best price of such a signal has a closed form, and the covariance needs no cone.
        """
        term = self._first_signal_term
        signal = self.quantity[term]
        alone = self.by_quantity(self.is_signal)[signal] == 1
        rank_one = (self.is_signal.sum(1) == 1) & (~self.is_trace[term] | (self.size == 1))
        return np.where(self.only_costs & alone & rank_one, signal - self.levels, -1)

    @cached_property
    def beams(self) -> Array:
        """The covariances that are beams."""
        return np.flatnonzero(self.beam_link >= 0)

    @cached_property
    def matrices(self) -> Array:
        """The covariances that may need any rank."""
        return np.flatnonzero((self.beam_link < 0) & ~self.idle)

    @cached_property
    def direct(self) -> Array:
        """[covariance, antenna] The channel of its first signal term, or zero if it has none."""
        term = self._first_signal_term
        first_antenna = np.eye(1, self.vectors.shape[2])
        channels = self.vectors[term] + self.is_trace[term][:, None] * first_antenna
        return channels * np.sqrt(abs(self.weight[term]) * self.is_signal[term])[:, None]

    @property
    def rank(self) -> int:
        """The most columns that a point's factors need."""
        return int(self.size[self.matrices].max(initial=1))

    def carriers(self) -> list[tuple[Array, Array]]:
        """Return the covariances and the levels of each group that meets others only in rows."""
        from scipy.sparse import coo_matrix
        from scipy.sparse.csgraph import connected_components

        count = len(self.size)
        covariance, term = np.nonzero((self.quantity < self.signals.stop) & (self.weight != 0))
        level_of_quantity = np.append(np.arange(self.levels), self.level)
        level = level_of_quantity[self.quantity[covariance, term]]
        # The graph's vertices are the covariances, and then the levels.
        edges = np.ones(len(covariance)), (covariance, count + level)
        graph = coo_matrix(edges, (count + self.levels,) * 2)
        _, label = connected_components(graph, directed=False)
        groups = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
        return [(group[group < count], group[group >= count] - count) for group in groups]

    def carrier(self, covariances: Array, levels: Array) -> "Reduced":
        """Return the problem of one of the `carriers`, under the power limits alone."""
        links = np.flatnonzero(np.isin(self.level, levels))
        kept = np.concatenate([levels, self.levels + links, np.arange(self.quantities)[self.rows]])
        by_covariance = "size", "vectors", "is_trace", "weight", "uplink", "drift"
        by_link = "constant_signal", "binary", "kind", "parameter", "floor", "top"
        return replace(
            self,
            **{name: getattr(self, name)[covariances] for name in by_covariance},
            **{name: getattr(self, name)[links] for name in by_link},
            quantity=np.searchsorted(kept, self.quantity[covariances]),
            level=np.searchsorted(levels, self.level[links]),
            values=self.values[:, links],
            arguments=self.arguments[:, links],
            is_carrier=True,
            enforced=self.limits,
            share=self.share[levels],
            lower=self.lower[levels],
            upper=self.upper[levels],
            basis=self.basis[covariances] if self.basis.size else self.basis,
        )

    def under(self, prices: Array, lower: Array, upper: Array) -> "Reduced":
        """Return the problem with other `prices` [row], and another box [level] for its levels.

        No cached property depends on these three, so the copy inherits all that are known.
        """
        copy = object.__new__(Reduced)
        vars(copy).update(vars(self), prices=prices, lower=lower, upper=upper)
        return copy

    def with_terms(self, vectors: Array, weight: Array) -> "Reduced":
        """Return the problem with other channels. Each weight must keep its sign, or stay zero."""
        copy = object.__new__(Reduced)
        vars(copy).update(self._structure, vectors=vectors, weight=weight)
        return copy

    @cached_property
    def _structure(self) -> dict[str, object]:
        """The fields, and some cached properties that do not depend on the size of any term."""
        cached = "signals", "rows", "limits", "budget_weights", "functions", "has_shares", "padding"
        return {name: getattr(self, name) for name in (*(f.name for f in fields(self)), *cached)}


def reduce(problem: LinkProblem, names: Sequence[str]) -> Reduced:
    """Return the problem in the least bases that lose nothing; see Lemma 2 of docs/proof-links.md.

    Args:
        problem: The problem in the model's own antennas.
        names: [covariance] for the error.

    Raises:
        VagueNulls: Rounding decides which directions the limits of zero leave.
    """
    count, terms, antennas = problem.vectors.shape
    parts = {field.name: getattr(problem, field.name) for field in fields(LinkProblem)}
    rounding = (antennas + terms + 4) * EPS
    is_null = np.zeros(problem.quantities, dtype=bool)
    is_null[problem.rows] = problem.limits & (problem.constant == 0)
    nulled = is_null[problem.quantity] & (problem.weight != 0)  # [covariance, term]
    has_few_channels = problem.vectors.any(2).sum(1) < problem.size
    if not (nulled.any() or (has_few_channels & (problem.size > 1)).any()):
        no_basis = np.zeros((0, 0, 0), dtype=complex)
        return Reduced(**parts, basis=no_basis, rounding=rounding, drift=np.zeros((count, terms)))

    nulls = {
        j: _null_space(problem, j, nulled[j], names[j]) for j in range(count) if nulled[j].any()
    }
    size, basis = _bases(problem, nulls)
    vectors = np.einsum("jta,jab->jtb", problem.vectors, basis)  # equal rows stay equal

    # These are amplitudes for a unit of power: what a term keeps, and by how much that may be off.
    kept = np.sqrt(abs(problem.weight) * ((abs(vectors) ** 2).sum(2) + problem.is_trace))
    angle = np.array([nulls[j].angle if j in nulls else 0.0 for j in range(count)])
    error = angle[:, None] * np.sqrt(abs(problem.norm))
    # A term that is nulled to within its error is left out. For interference that only relaxes the
    # problem. The drift of any other still counts in the range of its quantity.
    faded = kept <= error
    absent = nulled | (faded & (problem.quantity < problem.levels)) | (size == 0)[:, None]
    drift = np.where(absent, 0.0, (2 * kept + 3 * error) * error)
    kept[absent | faded] = 0.0
    rounding += _relative_drift(problem, drift, kept, angle)

    weight = problem.weight * (kept > 0)
    single = size == 1  # all terms of a 1 x 1 matrix are traces
    weight[single] *= abs(vectors[single, :, 0]) ** 2 + problem.is_trace[single]
    vectors[single] = 0.0
    is_trace = problem.is_trace | single[:, None]
    parts.update(size=size, vectors=vectors, weight=weight, is_trace=is_trace)
    return Reduced(
        **parts,
        basis=basis,
        rounding=rounding,
        drift=drift,
        relaxed_nulls=tuple(j for j, space in nulls.items() if space.relaxed),
    )


def _bases(problem: LinkProblem, nulls: dict[int, NullSpace]) -> tuple[Array, Array]:
    """Return each covariance's new size, and its basis [covariance, original antenna, antenna]."""
    count, _, antennas = problem.vectors.shape
    known: dict[object, Array] = {}
    bases = [nulls[j].basis if j in nulls else _span(problem, j, known) for j in range(count)]
    size = np.array([columns.shape[1] for columns in bases])
    padded = np.zeros((count, antennas, size.max(initial=1)), dtype=complex)
    for j, columns in enumerate(bases):
        padded[j, : len(columns), : size[j]] = columns
    return size, padded


def _relative_drift(problem: LinkProblem, drift: Array, kept: Array, angle: Array) -> float:
    """Return what the null spaces' error adds to the relative rounding, which is paid 8 times.

    A nearly nulled term has a large relative error. It counts in full where the term can have a
    high price: in a row that is no budget, or in the signal of a link that has a floor or a steep
    function. Any other signal matters as much as it weighs beside the strongest one.
    """
    relative = np.divide(drift, kept**2, out=np.zeros_like(drift), where=kept > 0)
    steep = ~np.isfinite(problem.slopes(np.zeros(len(problem.kind)))) | (problem.floor > 0)
    dear = np.zeros(problem.quantities, dtype=bool)
    dear[problem.signals] = steep[: problem.links]
    dear[problem.rows] = ~problem.limits
    is_signal = (problem.quantity >= problem.levels) & (problem.quantity < problem.signals.stop)
    strongest = np.max(kept[is_signal] ** 2, initial=1e-100)
    beside_strongest = _CAUTION * np.maximum(angle[:, None], is_signal * drift / strongest)
    most = np.where(dear[problem.quantity], _LARGEST_DRIFT, beside_strongest)
    return float(np.minimum(relative, most).max()) / 4


def _null_space(problem: LinkProblem, j: int, nulled: Array, name: str) -> NullSpace:
    """Return the directions that are left to covariance j if its `nulled` [term] are zero."""
    size = problem.size[j]
    if (problem.is_trace[j] & nulled).any():
        return NullSpace(np.zeros((size, 0), dtype=complex), angle=0.0, relaxed=False)
    rows = problem.vectors[j, :, :size] * np.sqrt(abs(problem.weight[j]))[:, None]
    limits = np.unique(problem.quantity[j, nulled])
    return null_space([rows[nulled & (problem.quantity[j] == limit)] for limit in limits], name)


def _span(problem: LinkProblem, j: int, known: dict[object, Array]) -> Array:
    """Return columns that span the channels of covariance j.

    Streams with the same channels get the very same columns, which `known` remembers.
    """
    size = problem.size[j]
    is_gain = (problem.weight[j] != 0) & ~problem.is_trace[j]
    spare = _needs_spare_direction(problem, j)
    channels = {row.tobytes(): row for row in problem.vectors[j, is_gain, :size]}
    if len(channels) + spare >= size:
        return np.eye(size, dtype=complex)
    order = sorted(channels)
    key = size, spare, *order
    if key not in known:
        span = row_span(np.reshape([channels[row] for row in order], (-1, size)))
        if spare:
            least_covered = int((abs(span) ** 2).sum(1).argmin())
            other = np.eye(size, 1, -least_covered, dtype=complex)
            other -= span @ (adjoint(span) @ other)
            span = np.hstack([span, other / np.linalg.norm(other)])
        known[key] = span
    return known[key]


def _needs_spare_direction(problem: LinkProblem, j: int) -> bool:
    """Power outside the channels' span reaches nobody, but it may be needed to fill a row."""
    quantity = problem.quantity[j]
    present = problem.weight[j] != 0
    traces = present & problem.is_trace[j]
    gain_in_row = present & ~traces & (quantity >= problem.rows.start)
    wanted = (problem.weight[j] > 0) & (quantity >= problem.levels)
    wanted &= quantity != problem.rows.start + DENOMINATOR
    wanted_trace = traces & wanted
    if (traces == present).all() and (traces & (quantity < problem.levels)).any():
        return True  # it is useless, but a certificate's root box has to hold its interference
    return bool(gain_in_row.any() or wanted_trace.any() or problem.equal.any() or not traces.any())
