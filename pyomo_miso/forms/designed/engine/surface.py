"""A reflecting surface: the channel is the direct path plus each element's path times its phase.

Let the row c_m be path m's part of U^H H, with the direct path as m = 0 and t_0 = 1. The supply
bounds |sum_m t_m c_m|^2 by the semidefinite relaxation of T = t^H t. Its prices are the multipliers
d_m of |t_m|^2 = 1, and the multipliers e_m of the arcs. An arc with the middle z, of modulus 1, and
the half-width w is the constraint Re(conj(z) t_m) >= cos w. The prices have to keep the matrix S of

    sum_m d_m |t_m|^2 - 2 sum_m e_m Re(conj(z_m t_0) t_m) - |sum_m t_m c_m|^2

positive definite. Completing the squares puts each phase in a disc, with the centre z e / d and
some radius. The *share* of Lemma 15, which a certificate stores, is d times the squared radius.

The smooth supply is the sum of the shares, less the smoothing times log det S, and less weaker
barriers on d and e. Where it is least, the smoothing times S^-1 is nearly the relaxed T.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, unpack
from pyomo_miso.forms.designed.engine.design import (
    Design,
    Slopes,
    Splits,
    Supply,
    shared_among,
    solve_definite,
)

_OF_DOUBT = 0.3
"""A split of an element gains about this part of its price, times its doubt 1 - |t|^2."""
_LEAST_DOUBT = 1e-3
_FIRST_CHOICES = 4
_NARROWEST_ARC = 1e-6
_LEAST_SHARE = 1e-13
"""In a proof, each path has at least this part of the summed shares."""


@dataclass(frozen=True)
class SurfaceDesign(Design):
    """A choice holds each element's phase: in turns, or as the number of its phase level."""

    paths: Array  # [1 + element, user, antenna] the direct one first
    phase_levels: int | None  # the number of equally spaced phases, or None for all phases

    @cached_property
    def top(self) -> Array:
        """Without a direct path, turning all phases alike changes nothing, so the first is 0."""
        top = np.full(len(self.paths) - 1, self.phase_levels - 1.0 if self.phase_levels else 1.0)
        top[0] *= self.paths[0].any()
        return top

    @cached_property
    def reach(self) -> Array:
        return np.asarray(np.linalg.norm(self.paths, axis=2).sum(0) ** 2)

    @property
    def proof_size(self) -> int:
        return 3 * len(self.paths) - 2

    @property
    def step_size(self) -> float:
        return float(len(self.paths) + self.paths[0].size / 4)

    @property
    def step(self) -> float:
        """The angle in radians of one unit of a choice."""
        return 2 * np.pi / (self.phase_levels or 1)

    @property
    def is_real(self) -> bool:
        """Whether all phases are 1 or -1. The relaxation is then real too, and much tighter."""
        return self.phase_levels == 2

    def phases(self, choice: Array) -> Array:
        """Return the unit-modulus numbers [..., element] of some choices."""
        return 1 - 2 * choice if self.is_real else np.exp(1j * self.step * choice)

    def nearest(self, angles: Array) -> Array:
        """Return the choices that are nearest to some angles [..., element] in radians."""
        units = angles / self.step
        return np.asarray(units.round() % self.phase_levels if self.phase_levels else units % 1)

    def channels(self, choice: Array) -> Array:
        return np.asarray(self.paths[0] + np.tensordot(self.phases(choice), self.paths[1:], 1))

    def supply(self, lower: Array, upper: Array) -> "SurfaceSupply":
        if self.phase_levels:
            lower, upper = np.ceil(lower), np.floor(upper)
        free = upper > lower
        on_arc = free & (upper - lower < self.top)
        return SurfaceSupply(np.zeros(len(lower), dtype=bool), self, lower, upper, free, on_arc)

    def first_choices(self, rng: np.random.Generator) -> Array:
        return self.nearest(rng.uniform(0, 2 * np.pi, (_FIRST_CHOICES, len(self.top))))

    def neighbours(self, choice: Array) -> Array:
        """One element moves by one phase level."""
        if not self.phase_levels:
            return np.zeros((0, len(choice)))
        single = np.eye(len(choice))
        return np.asarray(
            (choice + (single if self.is_real else np.vstack([single, -single])))
            % self.phase_levels
        )

    @cached_property
    def stacked(self) -> tuple[Array, Array]:
        """The paths, and the matrix [user^2, row, row] that each entry of pack(Y) stands for.

        For real phases both are real, with the users' imaginary parts as further rows.
        """
        basis = unpack(np.eye(self.paths.shape[1] ** 2))
        if not self.is_real:
            return self.paths, basis
        paths = np.concatenate([self.paths.real, self.paths.imag], axis=1)
        return paths, np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])


class _Discs(NamedTuple):
    """Each phase is its centre plus some u, and S is diag(diagonal) - c c^H in terms of the u."""

    centres: Array  # [node, element]
    diagonal: Array  # [node, path]
    shares: Array  # [node, path] the diagonal times the largest |u|^2


class _Mixture(NamedTuple):
    """The relaxation's products of phases, from which all derivatives follow."""

    T: Array  # [node, path, path] the smoothing times S^-1
    of_diagonal: Array  # [node, path, path] the inverse of S without its part in the c_m
    moduli: Array  # [node, path] the mean of each |t_m|^2
    means: Array  # [node, element] the mean of each t_m
    times_paths: Array  # [node, path, user, antenna] T times the paths
    blocks: Array  # [node, user, antenna, user, antenna] C_l^H T C_k, for user k's paths C_k
    gram: Array  # [node, user, user]


@dataclass(frozen=True)
class SurfaceSupply(Supply):
    """Its prices are d [node, path], followed by e [node, element]."""

    design: SurfaceDesign
    lower: Array  # [node, element] the first choice that is left
    upper: Array
    free: Array  # [node, element] whether several are left
    on_arc: Array  # [node, element] whether several are left, but not all

    @property
    def _middle(self) -> Array:
        """[node, element] The phase in the middle of its arc."""
        return self.design.phases(
            np.where(self.free & ~self.on_arc, 0, self.lower + self.upper) / 2
        )

    @property
    def _cosine(self) -> Array:
        """[node, element] The cosine of half its arc."""
        return np.asarray(np.cos(self.design.step * (self.upper - self.lower) / 2))

    @property
    def _has_price(self) -> Array:
        """[node, price] Whether it is in use. The others stay at zero."""
        return np.column_stack([np.ones(len(self.free), dtype=bool), self.free, self.on_arc])

    def _discs(self, prices: Array) -> _Discs:
        first, d, e = np.split(prices, [1, 1 + self.free.shape[1]], axis=1)
        d = np.where(self.free, d, 1.0)
        offset = np.where(self.free, e / d, 1.0)  # of the centre from the origin
        first = first - (e * offset).sum(1, keepdims=True)
        radius_squared = self.free * (1 + offset**2 - 2 * offset * self._cosine)
        shares = np.hstack([first, d * radius_squared])
        return _Discs(offset * self._middle, np.hstack([first, d]), shares)

    def _rows(self, U: Array, centres: Array) -> Array:
        """Return the rows c [node, path, entry] of the u. The centres join the direct path."""
        paths = self.design.paths
        by_user = paths.swapaxes(0, 1).reshape(paths.shape[1], -1)
        rows = (adjoint(U) @ by_user).reshape(*U.shape[::2], *paths.shape[::2])
        rows = np.ascontiguousarray(rows.swapaxes(1, 2)).reshape(len(U), len(paths), -1)
        rows = rows.view(float) if self.design.is_real else rows
        rows[:, :1] += centres[:, None] @ rows[:, 1:]
        rows[:, 1:] *= self.free[..., None]
        return rows

    def _spectrum(self, U: Array, discs: _Discs) -> Array:
        """Return eigenvalues [node, value] that are all under 1 where S is positive definite."""
        rows = self._rows(U, discs.centres) / np.sqrt(discs.diagonal)[..., None]
        gram = rows @ adjoint(rows) if rows.shape[1] <= rows.shape[2] else adjoint(rows) @ rows
        is_broken = ~np.isfinite(gram.sum((1, 2)))
        gram[is_broken] = 0.0
        return np.where(is_broken[:, None], np.nan, np.linalg.eigvalsh(gram))

    def start(self, U: Array, proof: Array, smoothing: Array) -> Array:
        paths = len(self.design.paths)
        shares, centres = proof[:, :paths], proof[:, paths:].copy().view(complex)
        offset = np.maximum((centres * self._middle.conj()).real, 0.1) * self.on_arc
        centres = np.where(self.free, offset, 1.0) * self._middle
        sizes = np.linalg.norm(self._rows(U, centres), axis=2)
        barrier_weight = shared_among(smoothing, self.free)

        # The diagonal keeps the parent's shares. At the root it follows the sizes of the paths.
        d = shares[:, 1:] / (1 + offset**2 - 2 * offset * self._cosine).clip(1e-12)
        d = np.where(self.on_arc | ~self.free, d, shares[:, 1:])
        first = shares[:, :1] + (shares[:, 1:] * ~self.free).sum(1, keepdims=True)
        is_root = ~shares.any(1, keepdims=True)
        by_size = sizes * sizes.sum(1, keepdims=True)
        guess = np.where(is_root, by_size, np.hstack([first, d])) + barrier_weight

        # It is scaled until S is just singular, and then by about two smoothings more.
        least = guess * self._spectrum(U, _Discs(centres, guess, shares))[:, -1:]
        room = 2 * smoothing[:, None] / (least.sum(1, keepdims=True) + barrier_weight)
        diagonal = least * (1 + room) + barrier_weight
        d = diagonal[:, 1:] * self.free
        first = diagonal[:, :1] + (d * offset**2).sum(1, keepdims=True)
        return np.hstack([first, d, d * offset])

    def evaluate(self, U: Array, prices: Array, smoothing: Array) -> tuple[Array, Array]:
        discs = self._discs(prices)
        spectrum = self._spectrum(U, discs)
        of_arcs = np.where(self.on_arc, prices[:, len(self.design.paths) :], 1.0)
        of_elements = np.log(np.hstack([discs.diagonal, of_arcs])).sum(1)
        barrier = smoothing * np.log1p(-spectrum).sum(1)
        barrier += shared_among(smoothing, self.free)[:, 0] * of_elements
        total = discs.shares.sum(1)
        return total - barrier, total * spectrum[:, -1]

    def _inverses(self, U: Array, discs: _Discs) -> Array:
        """Return [2, node, path, path] the inverses of S, and of S without its part in the c_m."""
        rows = self._rows(U, discs.centres)
        nodes, paths, entries = rows.shape
        both = np.zeros((2, nodes, paths, paths), dtype=rows.dtype)
        if paths <= entries:
            both[0] = np.linalg.inv(
                discs.diagonal[..., None] * np.eye(paths) - rows @ adjoint(rows)
            )
        else:
            scaled = rows / discs.diagonal[..., None]
            small = np.linalg.inv(np.eye(entries) - adjoint(rows) @ scaled)
            np.matmul(scaled @ small, adjoint(scaled), out=both[0])
        np.einsum("sbmm->sbm", both)[int(paths <= entries) :] += 1 / discs.diagonal
        # So far they are in terms of the u. A phase is its u, if it is free, plus its centre.
        moved = np.flatnonzero((self.on_arc | ~self.free).any(0))
        free, centres = self.free[:, None, moved], discs.centres[:, None, moved]
        for view, shift in ((both, centres), (both.swapaxes(2, 3), centres.conj())):
            view[..., 1 + moved] = view[..., 1 + moved] * free + view[..., :1] * shift
        return both

    def _mixture(self, U: Array, prices: Array, smoothing: Array) -> _Mixture:
        T, of_diagonal = self._inverses(U, self._discs(prices))
        T *= smoothing[:, None, None]
        stacked, basis = self.design.stacked
        flat = stacked.reshape(len(stacked), -1)
        times_paths = T @ flat
        blocks = (adjoint(flat) @ times_paths).reshape(-1, *stacked.shape[1:] * 2)
        traces = np.einsum("blnkn->blk", blocks).reshape(len(T), -1)
        gram = unpack((traces @ basis.reshape(len(basis), -1).T).real)
        surplus = self._surplus(smoothing)
        moduli = (np.einsum("bmm->bm", T) - surplus * np.einsum("bmm->bm", of_diagonal)).real
        means = T[:, 0, 1:] - surplus * of_diagonal[:, 0, 1:]
        times_paths = times_paths.reshape(-1, *stacked.shape)
        return _Mixture(T, of_diagonal, moduli, means, times_paths, blocks, gram)

    def _surplus(self, smoothing: Array) -> Array:
        """Return by how much [node, 1] log det S alone would overweight the diagonal's barrier."""
        return np.asarray(smoothing[:, None] - shared_among(smoothing, self.free))

    def relaxed(self, U: Array, prices: Array, smoothing: Array) -> tuple[Array, Array]:
        mixture = self._mixture(U, prices, smoothing)
        return mixture.gram, mixture.means / np.sqrt(mixture.moduli[:, :1] * mixture.moduli[:, 1:])

    def slopes(self, U: Array, prices: Array, smoothing: Array) -> Slopes:
        mu, barrier_weight = smoothing[:, None, None], shared_among(smoothing, self.free)
        mixture = self._mixture(U, prices, smoothing)
        count = len(self.design.paths)
        basis = self.design.stacked[1].reshape(len(self.design.stacked[1]), -1)

        # A price's slope is the slack of its constraint.
        inverse_e = self.on_arc / np.where(self.on_arc, prices[:, count:], 1.0)
        along_middle = (self._middle.conj() * mixture.means).real
        of_arcs = 2 * (along_middle - self._cosine) - barrier_weight * inverse_e
        gradient = np.hstack([1 - mixture.moduli, of_arcs]) * self._has_price

        # Each second derivative is trace(T A T B) / mu, for the matrices A and B by which two
        # unknowns enter S. Only the e of the elements `arcs` are in use.
        arcs = np.flatnonzero(self.on_arc.any(0))
        used = np.append(np.arange(count), count + arcs)
        turn = self._middle.conj()[:, arcs, None]
        in_y = _in_y(mixture.blocks, basis) / mu
        mixed = np.zeros((*prices.shape, len(basis)))
        mixed[:, used] = _in_prices_and_y(mixture.times_paths, 1 + arcs, turn, basis) / mu

        def solve(columns: Array) -> Array:
            hessian = _in_prices(mixture.T, 1 + arcs, turn) / mu
            of_diagonal = _in_prices(mixture.of_diagonal, 1 + arcs, turn)
            hessian -= self._surplus(smoothing)[..., None] * of_diagonal
            np.einsum("bii->bi", hessian)[:, count:] += barrier_weight * inverse_e[:, arcs] ** 2
            found = np.zeros(columns.shape)
            found[:, used] = solve_definite(hessian, columns[:, used], ~self._has_price[:, used])
            return found

        return Slopes(mixture.gram, gradient, in_y, mixed, solve)

    def proof(self, prices: Array) -> Array:
        centres, _, shares = self._discs(prices)
        shares = shares + _LEAST_SHARE * shares.sum(1, keepdims=True)
        return np.hstack([shares, centres.astype(complex).view(float)])

    def splits(self, U: Array, prices: Array, relaxed: Array) -> Splits:
        doubt = (1 - abs(relaxed) ** 2).clip(0)
        middle = (self.lower + self.upper) / 2
        if self.design.phase_levels:
            off_phase_level = abs(relaxed - self.design.phases(self.rounded(relaxed))) ** 2
            doubt = np.maximum(doubt, off_phase_level.clip(0, 1))
            middle = np.floor(middle) + 0.5
        doubt += _LEAST_DOUBT * (1 - self._cosine)
        gain = _OF_DOUBT * prices[:, 1 : len(self.design.paths)] * doubt
        return Splits(np.where(self.upper - self.lower > _NARROWEST_ARC, gain, -np.inf), middle)

    def rounded(self, relaxed: Array) -> Array:
        return self.design.nearest(np.angle(relaxed))


def _in_y(blocks: Array, basis: Array) -> Array:
    """Return trace(T A T B) [node, user^2, user^2] for each two entries of pack(Y)."""
    nodes, size = blocks.shape[:2]
    pairs = blocks.transpose(0, 1, 3, 2, 4).reshape(nodes, size * size, -1)
    products = (pairs @ adjoint(pairs)).reshape(-1, size, size, size, size)
    products = products.transpose(0, 1, 3, 4, 2).reshape(nodes, size * size, -1)
    return np.asarray((basis @ products @ basis.T).real)


def _in_prices_and_y(times_paths: Array, arcs: Array, turn: Array, basis: Array) -> Array:
    """Return trace(T A T B) [node, price, user^2], with the prices as in `_in_prices`."""
    with_d = times_paths.conj() @ times_paths.swapaxes(2, 3)
    with_e = times_paths[:, arcs].conj() @ times_paths[:, :1].swapaxes(2, 3) * turn[..., None]
    parts = np.concatenate([-with_d, 2 * with_e], axis=1)
    return np.asarray((parts.reshape(*parts.shape[:2], -1) @ basis.T).real)


def _in_prices(T: Array, arcs: Array, turn: Array) -> Array:
    """Return trace(T A T B) for the matrices A and B by which two prices enter S.

    The prices are all d, and the e of the paths `arcs`. `turn` [node, arc, 1] has the conjugates of
    the middles of those arcs.
    """
    of_d = T.real**2 + T.imag**2 if np.iscomplexobj(T) else T**2
    if not len(arcs):
        return of_d
    rows = turn.conj() * T[:, arcs]  # [node, arc, path]
    mixed = -2 * (rows * T[:, None, :, 0]).real
    first = rows[:, :, :1]
    among = rows[:, :, arcs] * turn.swapaxes(1, 2)
    of_e = 2 * (first * first.swapaxes(1, 2) + among * T[:, :1, :1]).real
    return np.block([[of_d, mixed.swapaxes(1, 2)], [mixed, of_e]])
