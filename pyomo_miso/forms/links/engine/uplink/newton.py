"""Look for the prices that give a box its lowest bound. This guides, and proves nothing.

The unknowns are the prices of the gains, the shares at which the tangents touch, and the
multipliers of the constraints. Each has one equation. At the best prices, the brackets' mixtures
of peaks have the true gains, they have just those shares, and they meet the constraints.

As in a primal-dual method, the lean of each mixture is carried from step to step. The smoothing
follows the bound's distance from the threshold, so only a node that may close is solved accurately.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import FIRST_CONSTRAINT
from pyomo_miso.forms.links.engine.uplink.brackets import Box, bracket_of
from pyomo_miso.forms.links.engine.uplink.gains import scaled, squared
from pyomo_miso.forms.links.engine.uplink.peaks import (
    AMOUNT,
    GAIN,
    SHARE,
    VALUE,
    add_response,
    add_square,
)
from pyomo_miso.forms.links.engine.uplink.problem import Aim, Uplink, is_linear, prices_in
from pyomo_miso.forms.links.engine.uplink.trials import (
    BARRIER,
    Trial,
    hyperbola,
    merit,
    size_of,
    trial_at,
)

_MOST_DIVISIONS = 25
_MOST_TRIES = 5
_SHORTER = 0.3
"""A failed step is shortened so, and until it changes no gain's price or share by over 100%."""
_LARGEST_FACTOR = 10.0
"""No step changes a positive price by more."""
_LARGEST_PRICE = 1e80
_LEAST_PRICE = 1e-60
_SMALLEST_SIZE = 1e-40
"""A box without any incumbent can draw its prices up or down without end. These keep them, and the
size of their bound, in the range of a certificate."""
_LEAST_WORTH = 0.01
"""A gain whose price has become tiny is made worth this part of the smoothing."""
_FINEST = 0.3
"""All items' smoothing together is no less than this part of the gap."""
_ENOUGH = 0.2
"""The descent ends after a step that has promised less than this part of the bound's excess."""
_SURELY_CLOSED = 0.01
"""It ends early at a bound that is this part of the gap under the threshold."""


def descend(uplink: Uplink, box: Box, vector: Array, aim: Aim, inherited: float) -> Trial:
    """Improve the prices of `vector` in place, and return their trial.

    `inherited` is the parent's bound, which the best prices do not exceed. It is inf if unknown.
    """
    items = len(uplink.floor)
    here = trial_at(uplink, box, vector.copy(), np.zeros(items))
    is_far_off = inherited == math.inf or here.bound - inherited > inherited - aim.threshold
    if is_far_off and here.bound > aim.threshold:
        here = _deflated(here, aim)
    best = here = _lifted(here, _excess(here, aim, inherited) / items)
    smoothing = math.inf
    for _ in range(aim.steps):
        if not best.bound > aim.threshold - _SURELY_CLOSED * aim.gap:
            break
        excess = _excess(best, aim, inherited)
        smoothing = min(smoothing, max(excess, _FINEST * aim.gap) / items)
        direction, fall = _newton_step(here, smoothing)
        before = merit(here, smoothing)
        length = 1.0
        for _ in range(_MOST_TRIES):
            there = trial_at(uplink, box, _moved(here, direction, length), here.lean)
            best = there if there.bound < best.bound else best
            if merit(there, smoothing) < before:
                here = there
                break
            length = min(_SHORTER * length, 1 / _largest_change(here, direction))
        else:
            best = _deflated(best, aim)
            break
        if fall < _ENOUGH * min(smoothing * items, best.bound - aim.threshold):
            break
    for n in range(len(vector)):  # a slice would take numba seconds to compile
        vector[n] = best.vector[n]
    return best


def _excess(trial: Trial, aim: Aim, inherited: float) -> float:
    """Return how far a box's bound is over the threshold. Without one, its size stands in."""
    bound = min(trial.bound, inherited)
    return bound - aim.threshold if aim.threshold > -math.inf else size_of(trial) + abs(bound) / 100


def _lifted(trial: Trial, smoothing: float) -> Trial:
    """Raise the gains' prices that are tiny, as a step would only double them."""
    uplink, box = trial.brackets.uplink, trial.brackets.box
    vector = trial.vector.copy()
    gain_price = prices_in(uplink, vector).gain_price
    is_lifted = False
    for k in range(len(gain_price)):
        least = _LEAST_WORTH * smoothing / box.most_gain[k]
        if gain_price[k] < least / _LARGEST_FACTOR:
            gain_price[k], is_lifted = least, True
    return trial_at(uplink, box, vector, trial.lean) if is_lifted else trial


def _deflated(best: Trial, aim: Aim) -> Trial:
    """Divide the gains' prices, the linear constraints' or both, while that lowers the bound much.

    At a high SNR, prices that are far too high give a bound from which Newton's method gets lost.
    """
    uplink, box = best.brackets.uplink, best.brackets.box
    for of_gains, of_rows in (
        (_LARGEST_FACTOR, _LARGEST_FACTOR),
        (_LARGEST_FACTOR, 1.0),
        (1.0, _LARGEST_FACTOR),
    ):
        for _ in range(_MOST_DIVISIONS):
            if not size_of(best) > _SMALLEST_SIZE:
                break
            vector = best.vector.copy()
            prices = prices_in(uplink, vector)
            for k in range(len(prices.gain_price)):
                prices.gain_price[k] /= of_gains
            for r in range(FIRST_CONSTRAINT, len(prices.row)):
                if is_linear(uplink, r):  # a row of rates has to balance its scalar's weight
                    prices.row[r] /= of_rows
            trial = trial_at(uplink, box, vector, best.lean)
            if not trial.bound < best.bound - _ENOUGH * abs(_excess(best, aim, math.inf)):
                break
            best = trial
    return best


def _moved(trial: Trial, direction: Array, length: float) -> Array:
    """Return the prices after a step along a direction [unknown]."""
    uplink, box = trial.brackets.uplink, trial.brackets.box
    vector = trial.vector.copy()
    prices = prices_in(uplink, vector)
    users = len(uplink.boost)
    for k in range(users):
        prices.gain_price[k] = _changed(prices.gain_price[k], length * direction[k])
        shifted = prices.touching[k] + prices.shift[k]
        growth = max(length * direction[users + k] * shifted, 1e-9 - 1)  # of the share
        snr = prices.touching[k] - shifted * growth / (1 + growth)
        prices.touching[k] = min(max(snr, box.lower[k]), box.upper[k])
    for r in range(FIRST_CONSTRAINT, len(prices.row)):
        change = length * direction[2 * users + r - FIRST_CONSTRAINT]
        prices.row[r] = (
            prices.row[r] + change if uplink.equal[r] else _changed(prices.row[r], change)
        )
    return vector


def _largest_change(trial: Trial, direction: Array) -> float:
    """Return the largest relative change that a direction makes in a gain's price or a share.

    It counts as at least 1.
    """
    prices = trial.brackets.prices
    users = len(prices.gain_price)
    largest = 1.0
    for k in range(users):
        of_share = direction[users + k] * (prices.touching[k] + prices.shift[k])
        largest = max(largest, abs(direction[k] / prices.gain_price[k]), abs(of_share))
    return largest


def _changed(price: float, change: float) -> float:
    return min(
        max(price + change, price / _LARGEST_FACTOR, min(price, _LEAST_PRICE)),
        price * _LARGEST_FACTOR,
        _LARGEST_PRICE,
    )


def _newton_step(trial: Trial, smoothing: float) -> tuple[Array, float]:
    """Return a direction [unknown] and the fall that it promises, and update the leans."""
    uplink, prices = trial.brackets.uplink, trial.brackets.prices
    users, items = len(uplink.boost), len(uplink.floor)
    size = 2 * users + len(prices.row) - FIRST_CONSTRAINT
    means = np.empty((items, 4))
    hessians = np.zeros((items, 4, 4))
    _mix(trial, smoothing, means, hessians)

    # An equation holds the same features whose prices its unknown sets. A share sets them all.
    holds = np.zeros((items, 4, size))
    _mark_features(uplink, holds)
    moves = holds.copy()
    _set_share_moves(trial.slope, _concavity(trial), moves)
    responses = np.empty((items, 4, size))
    for k in range(items):
        np.dot(hessians[k], moves[k], responses[k])
    gather = holds.reshape(-1, size).T
    matrix = np.dot(gather, responses.reshape(-1, size))
    residual = np.dot(gather, means.reshape(-1))
    _add_own_terms(trial, smoothing, matrix, residual)

    direction = _solved(matrix, -residual)
    changes = np.dot(moves.reshape(-1, size), direction).reshape(items, 4)
    fall = 0.0
    for n in range(size):
        is_share = users <= n < 2 * users
        fall -= residual[n] * (changes[n - users, SHARE] if is_share else direction[n])
    for k in range(items):
        rise = 0.0
        for i in range(4):
            rise += (trial.features[k, 1, i] - trial.features[k, 0, i]) * changes[k, i]
        own, radius = hyperbola(trial.heights, k, smoothing)
        trial.lean[k] = min(max(own + (1 - trial.lean[k] * own) * rise / radius, -1.0), 1.0)
    return direction, fall


def _mix(trial: Trial, smoothing: float, means: Array, hessians: Array) -> None:
    """Write each mixture's features [item, 4], and their derivatives [item, 4, 4] by its prices."""
    for k in range(len(means)):
        bracket = bracket_of(trial.brackets, k)
        own, radius = hyperbola(trial.heights, k, smoothing)
        left, right = trial.features[k, 0], trial.features[k, 1]
        for i in range(4):
            means[k, i] = ((1 - own) * left[i] + (1 + own) * right[i]) / 2
        gain = trial.gains[k] if k < len(trial.gains) else 1.0
        add_response(bracket, left[AMOUNT], gain, (1 - own) / 2, hessians[k])
        add_response(bracket, right[AMOUNT], gain, (1 + own) / 2, hessians[k])
        jump = right[0] - left[0], right[1] - left[1], right[2] - left[2], right[3] - left[3]
        add_square(hessians[k], (1 - trial.lean[k] * own) / (2 * radius), jump)


def _mark_features(uplink: Uplink, holds: Array) -> None:
    """Write the coefficients [item, 4, equation] of the features in the equations."""
    users = len(uplink.boost)
    for k in range(len(holds)):
        if k < users:
            holds[k, GAIN, k] = holds[k, SHARE, users + k] = 1.0
        for r in range(FIRST_CONSTRAINT, len(uplink.constant)):
            holds[k, VALUE, 2 * users + r - FIRST_CONSTRAINT] = uplink.values[r, k]
            holds[k, AMOUNT, 2 * users + r - FIRST_CONSTRAINT] = uplink.arguments[r, k]


def _set_share_moves(slope: Array, concavity: Array, moves: Array) -> None:
    """Write into `moves` [item, 4, unknown] the derivatives of the shares' prices."""
    users = len(slope)
    for k in range(users):
        for j in range(users):
            moves[k, SHARE, j] = slope[j, k]
            moves[k, SHARE, users + j] = -concavity[k, j]


def _concavity(trial: Trial) -> Array:
    """Return [user, user] the negative Hessian of the priced gains by the shares."""
    snr, whitened, mse = trial.receivers
    prices = trial.brackets.prices
    price = prices.gain_price * trial.brackets.uplink.boost
    shifted = snr + prices.shift
    ones = np.ones(len(snr))
    leaked = squared(trial.leaks)
    through_others = np.dot(trial.leaks.T, scaled(trial.leaks.conj(), price, ones))
    through_own = np.dot(leaked.T, scaled(leaked, price * snr * mse, ones))
    by_snr = (through_others * whitened).real + through_own
    concavity = scaled(by_snr, -2 * shifted * shifted, shifted * shifted)
    for k in range(len(snr)):
        concavity[k, k] += 2 * shifted[k] * trial.brackets.share_price[k]
    return concavity


def _add_own_terms(trial: Trial, smoothing: float, matrix: Array, residual: Array) -> None:
    """Add to the equations all that is no feature: true gains, shares, constants and barriers."""
    uplink, prices = trial.brackets.uplink, trial.brackets.prices
    users = len(uplink.boost)
    for k in range(users):
        push = BARRIER * smoothing / prices.gain_price[k]
        residual[k] += trial.gains[k] - push
        matrix[k, k] += push / prices.gain_price[k]
        for j in range(users):
            matrix[k, users + j] += trial.slope[k, j]
        residual[users + k] -= 1 / (prices.touching[k] + prices.shift[k])
        matrix[users + k, users + k] -= 1.0
    for r in range(FIRST_CONSTRAINT, len(prices.row)):
        n = 2 * users + r - FIRST_CONSTRAINT
        slack = residual[n] + uplink.constant[r]
        if uplink.equal[r]:  # its multiplier has no barrier, and is only damped
            residual[n] = slack
            matrix[n, n] += slack * slack / (abs(slack * prices.row[r]) + size_of(trial))
        else:
            push = BARRIER * smoothing / prices.row[r]
            residual[n] = slack - push
            matrix[n, n] += max(slack, push) / prices.row[r]


def _solved(matrix: Array, right: Array) -> Array:
    """Return the solution of a linear system, or zeros if there is none."""
    try:
        return np.linalg.solve(matrix, right)
    except Exception:  # compiled code can name no other class
        return np.zeros(len(right))
