"""The covariances of a link problem in a conic program, whitened as Q = T X T^H.

A beam needs no semidefinite cone. With X = x x^H, its signal is sigma = |e x|^2 for a unit row e.
In terms of u = sqrt(sigma) x, the signal is linear: e u = sigma. Each other term |f x|^2 is at most
a variable p with p sigma >= |f u|^2, which is a second-order cone.
"""

import numpy as np

from pyomo_miso.backends.builder import HERMITIAN, NONNEGATIVE, SECOND_ORDER, ZERO
from pyomo_miso.backends.stacked import StackedBuilder
from pyomo_miso.base.arrays import Array, adjoint, outer, pack, unpack
from pyomo_miso.forms.links.engine.reduction import Reduced

Entries = list[tuple[Array, Array | int, Array]]
"""Triples (quantity, column, coefficient), whose parts are broadcast against each other."""
_FAINT_EIGENVALUE = 1e-9
"""An eigenvalue under this part of the largest is the backend's noise."""
_LEAST_UNIT = 0.01
"""A leak's variable has a unit of at least this part of the quantity that it adds to."""


def _real(rows: Array) -> Array:
    """Return complex rows [..., m, n] as real ones [..., 2 m, 2 n], with the real parts first."""
    of_real_part = np.concatenate([rows.real, -rows.imag], -1)
    of_imaginary_part = np.concatenate([rows.imag, rows.real], -1)
    return np.concatenate([of_real_part, of_imaginary_part], -2)


class Covariances:
    """The columns and cones of all covariances in one program."""

    def __init__(self, problem: Reduced, white: Array) -> None:
        """`white` [covariance, antenna, antenna] has the matrices T."""
        self._problem = problem
        self._white = white * problem.present[:, None]
        self._vectors = problem.vectors @ self._white
        self._power = np.maximum((abs(self._white) ** 2).sum(1).max(1), 1e-200)
        self._norms = (abs(self._vectors) ** 2).sum(2) + problem.is_trace * self._power[:, None]
        self.strength = abs(problem.weight) * self._norms * ~problem.idle[:, None]
        """[covariance, term] What it adds to its quantity at an X of order 1."""
        self._beams = problem.beams[problem.size[problem.beams] > 1]
        as_matrix = ~problem.idle & ((problem.beam_link < 0) | (problem.size == 1))
        sizes = sorted(set(problem.size[as_matrix].tolist()))
        self._groups = [np.flatnonzero(as_matrix & (problem.size == size)) for size in sizes]

    def state(self, builder: StackedBuilder, scale: Array) -> Entries:
        """State the cones in the builder, and return the covariances' part of each quantity's row.

        A level's row holds minus its interference. `scale` [quantity] has the rows' sizes.
        """
        self._columns: list[Array] = []
        entries: Entries = [self._state_matrices(builder, group) for group in self._groups]
        if len(self._beams):
            entries += self._state_beams(builder, scale)
        return entries

    def _state_matrices(self, builder: StackedBuilder, group: Array) -> tuple[Array, Array, Array]:
        problem = self._problem
        size = int(problem.size[group[0]])
        columns = builder.columns(len(group), size * size)
        self._columns.append(columns)
        rows = builder.rows(HERMITIAN if size > 1 else NONNEGATIVE, len(group), size * size, size)
        builder.add(rows, columns.reshape(rows.positions.shape), 1.0)

        white = self._white[group, :, :size]
        table = pack(outer(self._vectors[group, :, :size].conj()))  # [covariance, term, entry]
        table += problem.is_trace[group, :, None] * pack(adjoint(white) @ white)[:, None]
        quantity = problem.quantity[group]
        table *= (problem.weight[group] * -problem.sign[quantity])[..., None]
        present = problem.weight[group] != 0
        return quantity[present, None], columns[np.nonzero(present)[0]], table[present]

    def _state_beams(self, builder: StackedBuilder, scale: Array) -> Entries:
        problem = self._problem
        beams = self._beams
        signals = self._state_signals(builder)
        quantity = problem.quantity[beams]
        costs = (problem.weight[beams] != 0) & ~problem.is_signal[beams]
        weight = problem.weight[beams] * -problem.sign[quantity]

        beam, term = np.nonzero(costs & ~problem.is_trace[beams])
        least_unit = _LEAST_UNIT * scale[quantity[beam, term]] / abs(weight[beam, term])
        unit = np.maximum(self._norms[beams[beam], term], least_unit)
        channels = self._vectors[beams[beam], term] / np.sqrt(unit)[:, None]
        leak_columns = self._state_squares(builder, beam, channels[:, None])
        leaks = quantity[beam, term], leak_columns, weight[beam, term] * unit

        power = self._power[beams]
        white = self._white[beams] / np.sqrt(power[:, None, None]) + problem.padding[beams]
        power_columns = self._state_squares(builder, np.arange(len(beams)), white)
        beam, term = np.nonzero(costs & problem.is_trace[beams])
        traces = quantity[beam, term], power_columns[beam], weight[beam, term] * power[beam]
        return [signals, leaks, traces]

    def _state_signals(self, builder: StackedBuilder) -> tuple[Array, Array, Array]:
        """Make the columns sigma and u of each beam, with e u = sigma."""
        problem = self._problem
        count = len(self._beams)
        direct = problem.direct[self._beams, None] @ self._white[self._beams]
        gain = np.maximum((abs(direct) ** 2).sum((1, 2)), 1e-200)
        self._sigma = builder.columns(count)
        self._u = builder.columns(count, 2 * self._white.shape[1])
        rows = builder.rows(ZERO, count, 2)
        unit_rows = _real(direct / np.sqrt(gain)[:, None, None])
        builder.add(rows.at((..., None)), self._u[:, None], unit_rows)
        builder.add(rows.at(np.s_[:, 0]), self._sigma, -1.0)
        return problem.levels + problem.beam_link[self._beams], self._sigma, gain

    def _state_squares(self, builder: StackedBuilder, beam: Array, matrices: Array) -> Array:
        """Return new columns p with p sigma >= |F u|^2, for a beam and a complex matrix F each."""
        real = _real(matrices)
        columns = builder.columns(len(beam))
        rows = builder.rows(SECOND_ORDER, len(beam), 2 + real.shape[1])
        builder.add(rows.at(np.s_[:, :2]), columns[:, None], 0.5)
        builder.add(rows.at(np.s_[:, :2]), self._sigma[beam, None], np.array([0.5, -0.5]))
        builder.add(rows.at(np.s_[:, 2:, None]), self._u[beam, None], real)
        return columns

    def factors(self, x: Array) -> Array:
        """Return the factors [covariance, antenna, rank] of the program's solution `x` [column]."""
        problem = self._problem
        antennas = self._white.shape[1]
        factors = np.zeros((len(problem.size), antennas, problem.rank), dtype=complex)
        for group, columns in zip(self._groups, self._columns, strict=True):
            values, vectors = np.linalg.eigh(unpack(x[columns]))
            values = np.where(values > _FAINT_EIGENVALUE * values[:, -1:].clip(0), values, 0.0)
            size = values.shape[1]
            factors[group, :size, :size] = (vectors * np.sqrt(values)[:, None])[..., ::-1]
        if len(self._beams):
            sigma = x[self._sigma]
            u = x[self._u[:, :antennas]] + 1j * x[self._u[:, antennas:]]
            factors[self._beams, :, 0] = u / np.sqrt(np.maximum(sigma, 1e-9))[:, None]
            factors[self._beams[sigma <= 0]] = 0.0
        return self._white @ factors
