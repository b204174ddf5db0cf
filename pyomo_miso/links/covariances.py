"""The covariances of a link problem in a conic program, whitened as Q = T X T^H.

A beam needs no semidefinite cone. With X = x x^H, its signal sigma = |e x|^2 for a unit row e, and
u = sqrt(sigma) x, the signal is linear, e u = sigma. Each other term is at most a variable p with
p sigma >= |f u|^2, which is a second-order cone.
"""

import numpy as np

from pyomo_miso.arrays import Array, adjoint, outer, pack, unpack
from pyomo_miso.backends.builder import HERMITIAN, NONNEGATIVE, SECOND_ORDER, ZERO
from pyomo_miso.backends.stacked import StackedBuilder
from pyomo_miso.links.reduction import Reduced

Entries = list[tuple[Array, Array | int, Array]]
"""(form, column, coefficient), broadcast against each other."""
_FAINT_EIGENVALUE = 1e-9


def _real(rows: Array) -> Array:
    """[..., m, n] complex rows as [..., 2 m, 2 n] real ones, with the real parts first."""
    upper = np.concatenate([rows.real, -rows.imag], -1)
    return np.concatenate([upper, np.concatenate([rows.imag, rows.real], -1)], -2)


class Covariances:
    def __init__(self, problem: Reduced, white: Array) -> None:
        self._problem, self._white = (
            problem,
            white * (1 - np.einsum("jaa->ja", problem.padding))[:, None],
        )
        self._vectors = problem.vectors @ self._white
        self._power = np.maximum((abs(self._white) ** 2).sum(1).max(1), 1e-200)
        self._norms = (abs(self._vectors) ** 2).sum(2) + problem.whole * self._power[:, None]
        self.strength = abs(problem.weight) * self._norms * ~problem.idle[:, None]
        """[covariance, term] what it adds to its form at X of order 1."""
        self._beams = problem.beams[problem.size[problem.beams] > 1]
        as_matrix = ~problem.idle & ((problem.beam_link < 0) | (problem.size == 1))
        sizes = sorted(set(problem.size[as_matrix].tolist()))
        self._groups = [np.flatnonzero(as_matrix & (problem.size == size)) for size in sizes]

    def state(self, builder: StackedBuilder, scale: Array) -> Entries:
        """State the cones, and return the covariances' part of each form's row.

        A level's row holds minus its interference. `scale` has the size of each form.
        """
        self._columns: list[Array] = []
        entries = [self._state_matrices(builder, group) for group in self._groups]
        return entries + (self._state_beams(builder, scale) if len(self._beams) else [])

    def _state_matrices(self, builder: StackedBuilder, group: Array) -> tuple[Array, Array, Array]:
        problem, size = self._problem, int(self._problem.size[group[0]])
        self._columns.append(columns := builder.columns(len(group), size * size))
        rows = builder.rows(HERMITIAN if size > 1 else NONNEGATIVE, len(group), size * size, size)
        builder.add(rows, columns.reshape(rows.positions.shape), 1.0)
        white, present = self._white[group, :, :size], problem.weight[group] != 0
        table = pack(outer(self._vectors[group, :, :size].conj()))
        table += problem.whole[group, :, None] * pack(adjoint(white) @ white)[:, None]
        form = problem.form[group]
        table *= (problem.weight[group] * -problem.sign[form])[..., None]
        return form[present, None], columns[np.nonzero(present)[0]], table[present]

    def _state_beams(self, builder: StackedBuilder, scale: Array) -> Entries:
        problem, beams = self._problem, self._beams
        count, antennas = len(beams), self._white.shape[1]
        own = problem.direct[beams, None] @ self._white[beams]
        gain = np.maximum((abs(own) ** 2).sum((1, 2)), 1e-200)
        signal_form = problem.levels + problem.beam_link[beams]
        self._sigma, self._u = builder.columns(count), builder.columns(count, 2 * antennas)
        rows = builder.rows(ZERO, count, 2)
        builder.add(
            rows.at((..., None)), self._u[:, None], _real(own / np.sqrt(gain)[:, None, None])
        )
        builder.add(rows.at(np.s_[:, 0]), self._sigma, -1.0)
        form = problem.form[beams]
        costs = (problem.weight[beams] != 0) & ~problem.is_signal[beams]
        weight = problem.weight[beams] * -problem.sign[form]

        def cones(beam: Array, matrices: Array) -> Array:
            usage = builder.columns(len(beam))
            rows = builder.rows(SECOND_ORDER, len(beam), 2 + matrices.shape[1])
            builder.add(rows.at(np.s_[:, :2]), usage[:, None], 0.5)
            builder.add(rows.at(np.s_[:, :2]), self._sigma[beam, None], np.array([0.5, -0.5]))
            builder.add(rows.at(np.s_[:, 2:, None]), self._u[beam, None], matrices)
            return usage

        beam, term = np.nonzero(costs & ~problem.whole[beams])
        unit = np.maximum(
            self._norms[beams[beam], term], 0.01 * scale[form[beam, term]] / abs(weight[beam, term])
        )
        leaks = cones(
            beam, _real((self._vectors[beams[beam], term] / np.sqrt(unit)[:, None])[:, None])
        )
        entries: Entries = [
            (signal_form, self._sigma, gain),
            (form[beam, term], leaks, weight[beam, term] * unit),
        ]
        white = (
            self._white[beams] / np.sqrt(self._power[beams, None, None]) + problem.padding[beams]
        )
        power = cones(np.arange(count), _real(white))
        beam, term = np.nonzero(costs & problem.whole[beams])
        return [
            *entries,
            (form[beam, term], power[beam], weight[beam, term] * self._power[beams[beam]]),
        ]

    def factors(self, x: Array) -> Array:
        """[covariance, antenna, rank] of a solution."""
        problem, antennas = self._problem, self._white.shape[1]
        factors = np.zeros((len(problem.size), antennas, problem.rank), dtype=complex)
        for group, columns in zip(self._groups, self._columns, strict=True):
            values, vectors = np.linalg.eigh(unpack(x[columns]))
            values = np.where(values > _FAINT_EIGENVALUE * values[:, -1:].clip(0), values, 0.0)
            size = values.shape[1]
            factors[group, :size, :size] = (vectors * np.sqrt(values)[:, None])[..., ::-1]
        if len(self._beams):
            u, sigma = x[self._u], x[self._sigma]
            factors[self._beams, :, 0] = (u[:, :antennas] + 1j * u[:, antennas:]) / np.sqrt(
                np.maximum(sigma, 1e-9)
            )[:, None]
            factors[self._beams[sigma <= 0]] = 0.0
        return self._white @ factors
