"""A rate problem's envelope relaxation on one box, scaled so that all of it is of order 1."""

import math

import numpy as np

from pyomo_miso.arrays import (
    ONE,
    Array,
    Linear,
    adjoint,
    dense,
    evaluate,
    matrix_power,
    outer,
    pack,
    unpack,
)
from pyomo_miso.backends.builder import UNIT, Builder, Row, combine
from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.general import envelope as envelopes
from pyomo_miso.problem.rates import ScaledRates

FAINT = 0.02
"""The largest SNR at which a rate is modelled by its series."""


def _function(cap: float, typical: Array | None) -> envelopes.Perspective:
    if typical is None:
        return envelopes.no_rate
    return envelopes.rate if cap > FAINT else envelopes.faint_rate


class RateRelaxation:
    """The program, and the way back from its solution. `typical` holds likely user rates.

    Without them it only asks whether the SINR targets can be met, which needs no logarithm.
    """

    def __init__(
        self,
        problem: ScaledRates,
        lower: Array,
        upper: Array,
        targets: Array,
        typical: Array | None,
    ) -> None:
        self._problem, self.lower, self.upper = problem, lower, upper
        self.targets = targets
        self.whitening = problem.whitening(upper)
        self._caps = np.maximum(problem.caps, 1e-30)
        builder = Builder()
        self._matrices = [builder.matrix(size) for size in problem.size.tolist()]
        streams = np.column_stack([lower, upper, self._caps, targets]).tolist()
        self._envelopes = [
            envelopes.envelope(
                builder,
                _function(cap, typical),
                1 + low,
                1 + high,
                cap,
                target,
            )
            for low, high, cap, target in streams
        ]
        levels = [self._level_row(builder, t) for t in range(problem.streams)]
        limits = [builder.nonnegative(UNIT) for _ in problem.budgets]
        signals = [builder.nonnegative(combine((-1.0, e.signal))) for e in self._envelopes]
        self.unit, self._typical = 1.0, np.ones(len(problem.weights))
        self._objective, users = ({}, []) if typical is None else self._utility(builder, typical)
        gain = dense(self._objective, builder.columns)
        channel = problem.channel @ self.whitening
        for j, size in enumerate(problem.size.tolist()):
            if size:
                gains = pack(outer(channel[j, :, :size].conj()))
                white = self.whitening[j, :, :size]
                usage = pack(adjoint(white) @ problem.limits[:, j] @ white)
                signal = gains[j] / self._caps[j]
                gains[j] = 0.0
                block = np.vstack([-gains / (1 + upper[:, None]), -usage, signal])
                builder.add_dense([*levels, *limits, signals[j]], self._matrices[j], block)
                gain[self._matrices[j]] -= problem.prices @ usage / self.unit
        self._rows = [builder.index(rows) for rows in (levels, limits, signals, users)]
        self.program = builder.program(gain, scaled=True)

    def _level_row(self, builder: Builder, t: int) -> Row:
        low, high = float(self.lower[t]), float(self.upper[t])
        mix = self._envelopes[t].mix
        return builder.zero(combine((high / (1 + high), UNIT), ((low - high) / (1 + high), mix)))

    def _utility(self, builder: Builder, typical: Array) -> tuple[Linear, list[Row]]:
        """The objective over `self.unit`, and the rows whose duals are xi."""
        problem, alpha = self._problem, self._problem.alpha
        parts: list[list[tuple[float, Linear]]] = [[] for _ in problem.weights]
        for t, envelope in enumerate(self._envelopes):
            parts[problem.user[t]].append((float(problem.share[t]), envelope.value))
        rates = [combine(*part) for part in parts]
        self._typical = np.full_like(typical, typical.min()) if alpha == math.inf else typical
        if alpha == 0:
            worth = problem.weights[problem.user] * problem.share * np.minimum(self._caps, 1.0)
        else:
            worth = self._typical if alpha == math.inf else problem.weights * typical ** (1 - alpha)
        self.unit = float(worth.max()) or 1.0
        objective = [(w / self.unit, rate) for w, rate in zip(problem.base, rates, strict=True)]
        least, rows = builder.variable() if alpha == math.inf else {}, []
        for k in np.flatnonzero(problem.weighed).tolist():
            size = float(self._typical[k])
            granted = least or builder.variable()
            rows.append(builder.nonnegative(combine((1 / size, rates[k]), (-1.0, granted))))
            builder.nonnegative(combine((1.0, granted), (-problem.floors[k] / size, UNIT)))
            if 0 < alpha < math.inf and problem.weights[k] > 0:
                fair = builder.variable()
                if alpha == 1:
                    builder.exponential(fair, UNIT, granted)
                    fair = combine((1.0, fair), (math.log(size), UNIT))
                else:
                    builder.power(1 - alpha, granted, fair)
                    fair = combine((1 / (1 - alpha), fair))
                objective.append((worth[k] / self.unit, fair))
        return combine(*objective, (1.0, least)), rows

    def objective(self, x: Array) -> float:
        scaled = self._objective.get(ONE, 0.0) - self.program.c @ x
        return float(self._problem.offset + self.unit * scaled)

    def multipliers(self, solution: ConicSolution) -> tuple[Array, Array]:
        """[lam, nu, xi] and the signal prices. A ray owes nothing to the objective."""
        problem = self._problem
        levels, limits, signals, users = (solution.y[rows] * self.unit for rows in self._rows)
        xi = -problem.base if solution.status == "infeasible" else np.zeros(len(problem.base))
        if len(users):
            xi[problem.weighed] += np.maximum(users, 0.0) / self._typical[problem.weighed]
        levels = levels / (1 + self.upper) * problem.strength[:, : problem.streams].any(0)
        return np.concatenate([levels, np.maximum(limits, 0.0), xi]), signals / self._caps

    def overstatement(self, x: Array) -> Array:
        """[stream] the relaxed rate less the true one at the relaxed signal and level."""
        value, signal, mix = np.array(
            [[evaluate(e, x) for e in parts] for parts in self._envelopes]
        ).T
        level = self.upper + np.clip(mix, 0, 1) * (self.lower - self.upper)
        return value - np.log1p(np.maximum(signal, 0.0) * self._caps / (1 + level))

    def beams(self, x: Array) -> Array:
        """v = Q h^H / sqrt(h Q h^H) keeps each signal and takes no more of any row than Q."""
        matrices = np.zeros_like(self.whitening)
        for j, size in enumerate(self._problem.size.tolist()):
            matrices[j, :size, :size] = unpack(x[self._matrices[j]])
        own = self._problem.direct[:, None] @ self.whitening
        image = matrix_power(matrices, 1.0) @ adjoint(own)
        signal = np.maximum((own @ image).real, 1e-100)
        return (self.whitening @ image / np.sqrt(signal))[..., 0]
