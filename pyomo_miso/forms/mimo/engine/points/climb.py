"""Climb to a local optimum, by preconditioned L-BFGS on an augmented Lagrangian.

Each round makes a quadratic model. It gives new prices, and its curvature scales the round's steps.
So the units, the SNR and the stiffness of the penalties have little effect on their number.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.forms.mimo.engine.points.slopes import Place, flat
from pyomo_miso.forms.mimo.engine.points.space import TINY
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT

ROUGH, FINE = 3e-6, 1e-8
"""The gains at which a climb ends, as parts of the objective's terms."""
_ROUNDS, _STEPS, _MEMORY, _CORRECTIONS = 60, 20, 10, 12
_STIFFNESS, _MOST_STIFFNESS = 3.0, 1e7
_PATIENCE = 20.0
"""A climb is given up once it lacks so many times what its next step promises."""
_FAINT = 1e-3
"""The part of the objective that woken streams may cost."""


class _Model:
    """A quadratic model of the Lagrangian, and a linear one of the constraints."""

    def __init__(self, place: Place, prices: Array) -> None:
        self._inverse = np.linalg.inv(place.curvature(prices)).conj()
        self.linearise(place)

    def linearise(self, place: Place) -> None:
        self._place = place
        jacobian = place.slope(np.eye(len(place.space.problem.constant))[FIRST_CONSTRAINT:])
        self._moves = self._free_step(jacobian)
        self._gram = self._moves @ jacobian.T

    def _free_step(self, slopes: Array) -> Array:
        shaped = slopes.view(complex).reshape(-1, *self._place.beams.shape)
        return flat(shaped @ self._inverse).reshape(slopes.shape)

    def step(self, slope: Array, penalty: Array) -> Array:
        """Return Newton's step, under these penalties on changes of the constraints."""
        matrix = np.eye(len(penalty)) + penalty[:, None] * self._gram
        held = np.linalg.solve(matrix, penalty * (self._moves @ slope))
        return self._free_step(slope) - held @ self._moves

    def prices(self, old: Array, penalty: Array, slope: Array) -> Array:
        """Return the prices at the model's optimum, if the Lagrangian has this slope at the old."""
        matrix = self._gram + np.diag(1 / penalty)
        unit = matrix.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(unit[:, None] * matrix * unit)
        factor = (vectors * np.sqrt(values.clip(1e-13))).T
        reach = 10 * np.sqrt(self._place.scale) / unit  # more slack would only drown the other rows
        lack = -np.minimum(self._place.slack, reach) - self._moves @ slope
        target = factor @ (old / unit) + factor @ (unit * lack) / values.clip(1e-13)
        size = np.linalg.norm(target)
        try:
            return size * unit * nnls(factor, target / size)[0] if 0 < size < np.inf else old
        except RuntimeError:  # too many iterations
            return old

    def correction(self, prices: Array) -> Array:
        """Return the shortest step onto the broken constraints and those that have a price."""
        rigid = 1e9 / np.where(self._gram.diagonal() > 0, self._gram.diagonal(), 1.0)
        return (self.prices(prices, rigid, np.zeros(self._moves.shape[1])) - prices) @ self._moves

    def faint(self, slopes: Array) -> Array:
        """Return a short step along these slopes, with an equal share for each of their streams."""
        steps = slopes @ self._inverse
        bends = (slopes.conj() * steps).real.sum(2, keepdims=True)
        share = _FAINT * self._place.scale / slopes.any(2).sum()
        return flat(steps * np.sqrt(share) / np.sqrt(bends.clip(TINY)))


class _Merit(NamedTuple):
    """The augmented Lagrangian."""

    prices: Array
    penalty: Array

    def at(self, place: Place) -> float:
        slack = np.minimum(place.slack, self.prices / self.penalty)
        return float(place.value + slack @ (self.prices - self.penalty * slack / 2))

    def prices_at(self, place: Place) -> Array:
        return np.maximum(self.prices - self.penalty * place.slack, 0.0)

    def slope(self, place: Place) -> Array:
        return place.slope(place.multipliers(self.prices_at(place)))


def climb(
    place: Place, prices: Array, nudges: Array, to_beat: float, best: float
) -> tuple[Place, Array]:
    """Return a nearly feasible local optimum and its prices.

    Args:
        nudges: A beam of zero has no slope. It first gets a faint one, as if this were its slope.
        to_beat: The climb is given up if it will not reach this value.
        best: The climb is only rough unless it passes this value.
    """
    model, first_scale = _Model(place, prices), place.scale
    if nudges.any():
        place = place.moved(model.faint(nudges))
        model.linearise(place)
    stiffness, violation, accuracy = _STIFFNESS, np.inf, ROUGH
    for _ in range(_ROUNDS):
        scale, sizes = place.scale, place.sizes
        penalty = stiffness * np.maximum(prices * sizes, scale * place.space.shares) / sizes**2
        prices = model.prices(prices, penalty, place.slope(place.multipliers(prices)))
        merit = _Merit(prices, penalty)
        place, promise = _ascend(merit, model, place, accuracy * scale / 10, to_beat)
        prices, height, scale = merit.prices_at(place), merit.at(place), place.scale
        unsettled = abs(place.slack) @ abs(prices - merit.prices)
        accuracy = FINE if height > best + 10 * FINE * scale else ROUGH
        if max(promise, unsettled) < accuracy * scale and place.violation**2 < accuracy:
            break
        if promise < unsettled and place.violation > violation / 4:
            stiffness *= 4
        is_lost = stiffness > _MOST_STIFFNESS or not scale > EPS * first_scale
        if is_lost or height + _PATIENCE * promise < to_beat or clock.is_over():
            break
        violation, model = place.violation, _Model(place, prices)
    return place, prices


def restored(place: Place, prices: Array) -> Place:
    """Return a place nearby that keeps the constraints, if Newton's method finds one."""
    model = _Model(place, prices)
    for _ in range(_CORRECTIONS):
        place = place.moved(model.correction(prices))
        if not 1e-12 < place.violation < 1 or clock.is_overdue():
            break
        model.linearise(place)
    return place


def _ascend(
    merit: _Merit, model: _Model, place: Place, least_gain: float, to_beat: float
) -> tuple[Place, float]:
    """Take some steps of L-BFGS. Return their end, and the gain that the last one promised."""
    memory: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    height, slope = merit.at(place), merit.slope(place)
    for _ in range(_STEPS):
        step, shares = slope, []
        for moved, change, bend in reversed(memory):
            shares.append(moved @ step / bend)
            step = step - shares[-1] * change
        step = model.step(step, merit.penalty * (merit.prices_at(place) > 0))
        for moved, change, bend in memory:
            step += (shares.pop() - change @ step / bend) * moved
        promise = float(slope @ step)
        if not promise > max(least_gain, (to_beat - height) / _PATIENCE) or clock.is_over():
            break
        length = min(1.0, float(np.linalg.norm(place.beams) / np.linalg.norm(step)))
        while True:
            new = place.moved(length * step)
            kept = (merit.at(new) - height) / (length * promise)
            if kept > 1e-4:
                break
            length *= max(0.1, 0.5 / (1 - kept))
            if not length * promise > least_gain:
                return place, 0.0
        place, height, old, slope = new, merit.at(new), slope, merit.slope(new)
        if (bend := length * step @ (old - slope)) > 0:
            memory.append((length * step, old - slope, bend))
    return place, promise
