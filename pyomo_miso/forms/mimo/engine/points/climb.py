"""Climb to a local optimum, by preconditioned L-BFGS on an augmented Lagrangian."""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.points.slopes import Place, flat
from pyomo_miso.forms.mimo.engine.points.space import TINY
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT

ACCURACY = 1e-8
_ROUNDS = 60
_STEPS = 20
_MEMORY = 10
_PENALTY = 10.0
_PATIENCE = 5.0


class _Model:
    """A quadratic model of the Lagrangian, and a linear one of the constraints."""

    def __init__(self, place: Place, prices: Array) -> None:
        self._inverse = np.linalg.inv(place.curvature(prices)).conj()
        self._shape = place.beams.shape
        self.linearise(place)

    def linearise(self, place: Place) -> None:
        self._place = place
        self._jacobian = place.jacobian()
        self._moves = self._step(self._jacobian)
        self._gram = self._moves @ self._jacobian.T

    def _step(self, slopes: Array) -> Array:
        shaped = slopes.view(complex).reshape(-1, *self._shape)
        return flat(shaped @ self._inverse).reshape(slopes.shape)

    def prices(self, old: Array, penalty: Array, slope: Array) -> Array:
        """Return the prices at the model's optimum, if the Lagrangian has this slope at the old."""
        if not len(old):
            return old
        matrix = self._gram + np.diag(1 / penalty + 1e-12 * self._gram.diagonal())
        unit = matrix.diagonal() ** -0.5
        factor = np.linalg.cholesky(unit[:, None] * matrix * unit)
        wanted = matrix @ old - self._place.slack - self._moves @ slope
        target = np.linalg.solve(factor, unit * wanted)
        size = abs(target).max() + TINY
        return size * unit * nnls(factor.T, target / size, maxiter=30 * len(old))[0]

    def correction(self, prices: Array) -> Array:
        """Return the shortest step onto the broken constraints and those that have a price."""
        stiff = 1e12 * self._place.scale / self._place.sizes**2
        return (self.prices(prices, stiff, np.zeros(self._moves.shape[1])) - prices) @ self._moves

    def preconditioner(self, penalty: Array, is_active: Array) -> Callable[[Array], Array]:
        """Return the inverse of the curvature, with that of the active penalties."""
        moves = self._moves[is_active]
        matrix = self._gram[np.ix_(is_active, is_active)] + np.diag(1 / penalty[is_active])
        held = np.linalg.solve(matrix, moves)
        return lambda slope: self._step(slope) - (moves @ slope) @ held


def climb(place: Place, to_beat: float = -np.inf) -> tuple[Place, Array]:
    """Return a nearly feasible local optimum and its prices, or give up under `to_beat`."""
    prices = _first_prices(place)
    stiffness, violation = _PENALTY, np.inf
    for _ in range(_ROUNDS):
        if clock.is_over():
            break
        scale, sizes = place.scale, place.sizes
        penalty = stiffness * np.maximum(prices * sizes, scale / max(len(sizes), 1)) / sizes**2
        model = _Model(place, prices)
        prices = model.prices(prices, penalty, place.slope(place.multipliers(prices)))
        merit = _Merit(prices, penalty)
        before = merit.at(place)
        precondition = model.preconditioner(penalty, prices > 0)
        place, has_ended = _ascend(merit, place, precondition, ACCURACY * scale / 10)
        prices, after = merit.prices_at(place), merit.at(place)
        gain = after - before
        if place.violation < 1e-4 and gain < ACCURACY * scale:
            break
        if place.violation < 1e-2 and after + _PATIENCE * gain < to_beat:
            break
        if has_ended and place.violation > max(violation / 4, 1e-6):
            stiffness *= 4
            if stiffness > 1e8:
                break
        violation = place.violation
    return place, prices


def restored(place: Place, prices: Array) -> Place:
    """Return a place nearby that keeps the constraints up to rounding, if Newton's method finds one."""
    model = _Model(place, prices)
    for _ in range(12):
        place = place.moved(model.correction(prices))
        if not 1e-12 < place.violation < 1 or clock.is_overdue():
            break
        model.linearise(place)
    return place


def _first_prices(place: Place) -> Array:
    """Return equal prices on the limits that are nearly met, at which more power gains nothing."""
    shares = place.space.problem.budget[FIRST_CONSTRAINT:]
    gain = place.slope(place.multipliers(0 * shares)) @ flat(place.beams) / 2
    shares = shares * (shares * place.slack < 0.9)
    return max(gain, 0.0) * shares / max(np.count_nonzero(shares), 1)


class _Merit:
    """The augmented Lagrangian."""

    def __init__(self, prices: Array, penalty: Array) -> None:
        self._prices, self._penalty = prices, penalty

    def prices_at(self, place: Place) -> Array:
        return np.maximum(self._prices - self._penalty * place.slack, 0.0)

    def at(self, place: Place) -> float:
        slack = np.minimum(place.slack, self._prices / self._penalty)
        return float(place.value + slack @ (self._prices - self._penalty * slack / 2))

    def slope(self, place: Place) -> Array:
        return place.slope(place.multipliers(self.prices_at(place)))


def _ascend(
    merit: _Merit, place: Place, precondition: Callable[[Array], Array], least_gain: float
) -> tuple[Place, bool]:
    """Take some steps of L-BFGS, and say whether they have come to an end."""
    memory: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    height, slope = merit.at(place), merit.slope(place)
    for _ in range(_STEPS):
        step, shares = slope, []
        for moved, change, bend in reversed(memory):
            shares.append(moved @ step / bend)
            step = step - shares[-1] * change
        step = precondition(step)
        for moved, change, bend in memory:
            step += (shares.pop() - change @ step / bend) * moved
        promise = slope @ step
        if not promise > least_gain or clock.is_over():
            return place, True
        length = min(1.0, np.linalg.norm(place.beams) / np.linalg.norm(step))
        while (
            not (gain := merit.at(new := place.moved(length * step)) - height)
            > 1e-4 * length * promise
        ):
            length *= max(0.1, 0.5 / (1 - gain / (length * promise)))
            if not length * promise > least_gain:
                return place, True
        place, height, old = new, height + gain, slope
        slope = merit.slope(place)
        bend = length * step @ (old - slope)
        if bend > 0:
            memory.append((length * step, old - slope, bend))
    return place, False
