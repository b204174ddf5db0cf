"""Climb to a local optimum, by preconditioned L-BFGS on an augmented Lagrangian.

Each round makes a quadratic model. It gives new prices, and its curvature scales the round's steps.
So the units, the SNR and the stiffness of the penalties have little effect on their number.

A constraint's penalty is stiffness * worth / size^2, where its worth is its price times its size,
or its share of the objective if that is more. The *stiffness* grows after a round that has not cut
the violation enough, unless the steps had more left to gain than the prices.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.base.descent import Memory
from pyomo_miso.forms.mimo.engine.points.iterate import Iterate, flat
from pyomo_miso.forms.mimo.engine.points.space import TINY
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT

ROUGH, FINE = 3e-6, 1e-8
"""The gains at which a climb ends, as parts of the objective's terms."""
NOTICEABLE = 10
"""Values that differ by so many times such a gain are really different."""

_ROUNDS = 60
_STEPS = 20  # in one round
_MEMORY = 10  # the steps that L-BFGS remembers
_CORRECTIONS = 12  # the steps back onto the constraints, after a climb
_FIRST_STIFFNESS, _MOST_STIFFNESS = 3.0, 1e7
_GROWTH = 4
"""The stiffness grows by this factor, unless the violation has fallen by it."""
_RIGID = 1e9
"""A penalty of so many times the curvature makes a constraint as good as hard."""
_DEPENDENT = 1e-13
"""The least eigenvalue of the prices' scaled matrix, which dependent constraints make singular."""
_REACH = 10
"""A step that costs half of the objective uses some slack. At most so many times that counts."""
_PATIENCE = 20.0
"""A climb is given up once it lacks so many times what its next step promises."""
_FAINT = 1e-3
"""The part of the objective that woken streams may cost."""


class _Model:
    """A model of the Lagrangian with the curvature B, and of the constraints with the slopes J."""

    def __init__(self, iterate: Iterate, prices: Array) -> None:
        self._inverse = np.linalg.inv(iterate.curvature(prices)).conj()
        self.linearise(iterate)

    def linearise(self, iterate: Iterate) -> None:
        self._iterate = iterate
        jacobian = iterate.slope(np.eye(len(iterate.space.problem.constant))[FIRST_CONSTRAINT:])
        self._moves = self._free_step(jacobian)  # J B^-1
        self._gram = self._moves @ jacobian.T  # J B^-1 J^T

    def _free_step(self, slopes: Array) -> Array:
        """Return B^-1 times each slope, which is Newton's step without constraints."""
        shaped = slopes.view(complex).reshape(-1, *self._iterate.beams.shape)
        return flat(shaped @ self._inverse).reshape(slopes.shape)

    def step(self, slope: Array, penalty: Array) -> Array:
        """Return Newton's step, under these penalties on changes of the constraints."""
        matrix = np.eye(len(penalty)) + penalty[:, None] * self._gram
        held = np.linalg.solve(matrix, penalty * (self._moves @ slope))
        return self._free_step(slope) - held @ self._moves

    def prices(self, old: Array, penalty: Array, slope: Array) -> Array:
        """Return the prices at the model's optimum, if the Lagrangian has this slope at the old.

        They solve the model's dual: over prices >= 0, and with d = prices - old, minimise

            d^T M d / 2 - lack^T d,   M = J B^-1 J^T + diag(1 / penalty).

        The lack is what the constraints miss after the free step. With M scaled to a unit diagonal
        and factored as F^T F, that is the least |F d - F^-T lack|, which `nnls` finds.
        """
        matrix = self._gram + np.diag(1 / penalty)
        unit = matrix.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(unit[:, None] * matrix * unit)
        values = values.clip(_DEPENDENT)
        factor = (vectors * np.sqrt(values)).T
        reach = _REACH * np.sqrt(self._iterate.scale) / unit  # more would drown the other rows
        lack = -np.minimum(self._iterate.slack, reach) - self._moves @ slope
        target = factor @ (old / unit) + factor @ (unit * lack) / values
        size = np.linalg.norm(target)
        try:
            return size * unit * nnls(factor, target / size)[0] if 0 < size < np.inf else old
        except RuntimeError:  # too many iterations
            return old

    def correction(self, prices: Array) -> Array:
        """Return the shortest step onto the broken constraints and those that have a price."""
        rigid = _RIGID / np.where(self._gram.diagonal() > 0, self._gram.diagonal(), 1.0)
        return (self.prices(prices, rigid, np.zeros(self._moves.shape[1])) - prices) @ self._moves

    def faint(self, slopes: Array) -> Array:
        """Return a short step along these slopes, with an equal share for each of their streams."""
        steps = slopes @ self._inverse
        bends = (slopes.conj() * steps).real.sum(2, keepdims=True)
        share = _FAINT * self._iterate.scale / slopes.any(2).sum()
        return flat(steps * np.sqrt(share) / np.sqrt(bends.clip(TINY)))


class _Merit(NamedTuple):
    """The augmented Lagrangian."""

    prices: Array
    penalty: Array

    def at(self, iterate: Iterate) -> float:
        slack = np.minimum(iterate.slack, self.prices / self.penalty)
        return float(iterate.value + slack @ (self.prices - self.penalty * slack / 2))

    def prices_at(self, iterate: Iterate) -> Array:
        return np.maximum(self.prices - self.penalty * iterate.slack, 0.0)

    def slope(self, iterate: Iterate) -> Array:
        return iterate.slope(iterate.multipliers(self.prices_at(iterate)))


def climb(
    iterate: Iterate, prices: Array, nudges: Array, to_beat: float, best: float
) -> tuple[Iterate, Array]:
    """Return a nearly feasible local optimum and its prices.

    Args:
        iterate: The start.
        prices: [constraint] The first prices.
        nudges: A beam of zero has no slope. It first gets a faint one, as if this were its slope.
        to_beat: The climb is given up if it will not reach this value.
        best: The climb is only rough unless it passes this value.
    """
    model, first_scale = _Model(iterate, prices), iterate.scale
    if nudges.any():
        iterate = iterate.moved(model.faint(nudges))
        model.linearise(iterate)
    stiffness, violation, accuracy = _FIRST_STIFFNESS, np.inf, ROUGH
    for _ in range(_ROUNDS):
        scale, sizes = iterate.scale, iterate.sizes
        worth = np.maximum(prices * sizes, scale * iterate.space.shares)
        penalty = stiffness * worth / sizes**2
        prices = model.prices(prices, penalty, iterate.slope(iterate.multipliers(prices)))
        merit = _Merit(prices, penalty)
        iterate, promise = _ascend(merit, model, iterate, accuracy * scale / 10, to_beat)
        prices, height, scale = merit.prices_at(iterate), merit.at(iterate), iterate.scale
        unsettled = abs(iterate.slack) @ abs(prices - merit.prices)  # left for the prices to gain
        accuracy = FINE if height > best + NOTICEABLE * FINE * scale else ROUGH
        if max(promise, unsettled) < accuracy * scale and iterate.violation**2 < accuracy:
            break
        if promise < unsettled and iterate.violation > violation / _GROWTH:
            stiffness *= _GROWTH
        is_lost = stiffness > _MOST_STIFFNESS or not scale > EPS * first_scale
        if is_lost or height + _PATIENCE * promise < to_beat or clock.is_over():
            break
        violation, model = iterate.violation, _Model(iterate, prices)
    return iterate, prices


def restored(iterate: Iterate, prices: Array) -> Iterate:
    """Return an iterate nearby that keeps the constraints, if Newton's method finds one."""
    model = _Model(iterate, prices)
    for _ in range(_CORRECTIONS):
        iterate = iterate.moved(model.correction(prices))
        if not 1e-12 < iterate.violation < 1 or clock.is_overdue():
            break
        model.linearise(iterate)
    return iterate


def _ascend(
    merit: _Merit, model: _Model, iterate: Iterate, least_gain: float, to_beat: float
) -> tuple[Iterate, float]:
    """Take some steps of L-BFGS. Return their end, and the gain that the last one promised.

    Unlike `descend`, it only ever shortens a step, and so needs no slope at a trial that fails.
    """
    memory = Memory(_MEMORY)
    height, slope = merit.at(iterate), merit.slope(iterate)
    for _ in range(_STEPS):
        active = merit.penalty * (merit.prices_at(iterate) > 0)
        step = memory.solve(slope, partial(model.step, penalty=active))
        promise = float(slope @ step)
        if not promise > max(least_gain, (to_beat - height) / _PATIENCE) or clock.is_over():
            break
        length = min(1.0, float(np.linalg.norm(iterate.beams) / np.linalg.norm(step)))
        while True:
            new = iterate.moved(length * step)
            kept = (merit.at(new) - height) / (length * promise)
            if kept > 1e-4:
                break
            length *= max(0.1, 0.5 / (1 - kept))  # to the top of the parabola
            if not length * promise > least_gain:
                return iterate, 0.0
        iterate, height, old, slope = new, merit.at(new), slope, merit.slope(new)
        memory.add(length * step, old - slope)
    return iterate, promise
