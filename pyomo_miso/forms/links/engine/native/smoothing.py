"""The brackets with their corners rounded by barriers, and their derivatives.

A barrier keeps each SINR and scalar inside its range, and another smooths the maximum over a
level's two ends. So even a linear function has a smooth bracket, whose slope is the relaxed point.
`lower` and `upper` [level] are the node's box, and tau is the weight of the barriers.
"""

import math

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import Brackets, envelope, highest, maximiser
from pyomo_miso.forms.links.engine.native.data import Layout, Work
from pyomo_miso.forms.links.engine.native.dense import add_real_product
from pyomo_miso.forms.links.engine.native.jit import inner
from pyomo_miso.forms.links.engine.native.lanes import WIDTH, add_times, load, store, zeros
from pyomo_miso.functions import slopes, value

ARGUMENT, VALUE, SLOPE, SENSITIVITY = range(4)
"""What `Work.ends` holds of a maximiser g: itself, f(g), f'(g), and -dg / dprice."""
GRADIENT, STEP, SLACK = range(3)
"""The rows of `Work.vectors`."""
BY_PRICE, BY_BOTH, BY_WEIGHT = range(3)
"""The rows of `Work.curves`."""

_RANGE_BARRIER = 0.05
"""The weight of the barrier on a curved function's range, beside the others."""
_SETTLED = 1e-3
"""A step of this relative length leaves an error of about its square."""
_CENTRING_STEPS = 40


@inner
def _centre(brackets: Brackets, v: int, price: float, high: float, tau: float, out: Array) -> float:
    """Return the most of w f(g) - price g + tau log((g - floor) (high - g)); `out` gets its g."""
    weight = brackets.weight[v]
    low = brackets.floor[v]
    knee = brackets.knee[v]
    width = high - low
    if knee < low and slopes(brackets, v, 1.0 + low)[1]:
        tau *= _RANGE_BARRIER
    g = maximiser(brackets, v, price, high)
    if knee > low:
        g = low if price > weight * brackets.chord[v] else min(max(g, knee), high)
    slope = 0.0
    sensitivity = 0.0
    barrier = 0.0
    if width > 1e-12 * abs(low) + 1e-140:
        above = g - low
        under = high - g
        for _ in range(_CENTRING_STEPS):
            # Let z be the distance from the nearer end. Keep that end's barrier as it is, and make
            # the rest of the derivative linear: pull - stiffness z + tau / z = 0.
            on_chord = g < knee or not weight > 0
            slope, curvature = (brackets.chord[v], 0.0) if on_chord else slopes(brackets, v, g)
            side = 1.0 if above <= under else -1.0
            near = min(above, under)
            far = max(above, under)
            push = tau / far
            stiffness = push / far - weight * curvature
            pull = side * (weight * slope - price) - push + stiffness * near
            root = math.sqrt(pull * pull + 4 * stiffness * tau)
            z = (pull + root) / (2 * stiffness) if pull > 0 else 2 * tau / (root - pull)
            z = min(z, near + 0.9 * far) if z > 0 else 1e-9 * width
            above = z if side > 0 else width - z
            under = width - z if side > 0 else z
            g = low + above if side > 0 else high - under
            sensitivity = z * z / (stiffness * z * z + tau)
            # What was made linear must have stayed so: the far barrier, and the function.
            moved = abs(z - near)
            same_piece = on_chord == (g < knee or not weight > 0)
            same_slope = -curvature * moved <= _SETTLED * abs(slope) and slope < math.inf
            if same_piece and same_slope and moved <= _SETTLED * far:
                break
        barrier = tau * math.log(above / width * (under / width))
    worth = envelope(brackets, v, g) if g < knee else value(brackets, v, g)
    worth = worth if abs(worth) < math.inf else 0.0
    out[ARGUMENT] = g
    out[VALUE] = worth
    out[SLOPE] = slope
    out[SENSITIVITY] = sensitivity
    return weight * worth - price * g + barrier


@inner
def _smoothed_end(brackets: Brackets, work: Work, k: int, end: int, at: float, tau: float) -> float:
    """Return level k's smoothed bracket at one end of its range, whose interference is `at`."""
    total = brackets.level_price[k] * at
    for t in range(brackets.first_link[k], brackets.first_link[k + 1]):
        price = brackets.price[t] * (1 + at)
        total += _centre(brackets, t, price, highest(brackets, t, 1 + at), tau, work.ends[t, end])
    return total


@inner
def smoothed_sum(brackets: Brackets, work: Work, lower: Array, upper: Array, tau: float) -> float:
    """Return the sum of the smoothed brackets, and fill `work.ends` and `work.gaps`."""
    total = 0.0
    for v in range(len(brackets.cap), len(brackets.kind)):
        brackets.earned[v] = 0.0
    for k in range(len(lower)):
        at_lower = _smoothed_end(brackets, work, k, 0, lower[k], tau)
        at_upper = _smoothed_end(brackets, work, k, 1, upper[k], tau)
        # The smoothed maximum is the least of s - tau log((s - at_lower) (s - at_upper)), shifted
        # so that it is exact where the two are equal.
        half = abs(at_lower - at_upper) / 2
        near = tau + tau * tau / (math.sqrt(half * half + tau * tau) + half)
        far = near + 2 * half
        shift = near - tau * (2 + math.log(near / (2 * tau) * (far / (2 * tau))))
        if brackets.share[k] < 0:
            total += max(at_lower, at_upper) + shift
        else:
            brackets.earned[brackets.share[k]] += max(at_lower, at_upper) + shift
        work.gaps[k, 0] = near if at_lower > at_upper else far
        work.gaps[k, 1] = far if at_lower > at_upper else near
    for v in range(len(brackets.cap), len(brackets.kind)):
        price = brackets.price[v] - brackets.earned[v]
        total += _centre(brackets, v, price, brackets.top[v], tau, work.ends[v, 0])
    return total


@inner
def time_share(brackets: Brackets, work: Work, k: int) -> float:
    """After `smoothed_sum`, return level k's relaxed time share, or 1 if it has none."""
    return work.ends[brackets.share[k], 0, ARGUMENT] if brackets.share[k] >= 0 else 1.0


@inner
def relaxed_signals(brackets: Brackets, work: Work, lower: Array, upper: Array, tau: float) -> None:
    """After `smoothed_sum`, fill `work.signal`, `work.curves` and `work.curvature`."""
    for k in range(len(lower)):
        low = 1 + lower[k]
        high = 1 + upper[k]
        mix = work.mix[k]
        time = time_share(brackets, work, k)
        work.curvature[k] = 1 / (work.gaps[k, 0] / mix + work.gaps[k, 1] / (1 - mix))
        for t in range(brackets.first_link[k], brackets.first_link[k + 1]):
            one = work.ends[t, 0]
            two = work.ends[t, 1]
            sent_low = tau / work.gaps[k, 0] * low * one[ARGUMENT]
            work.signal[t] = time * (sent_low + tau / work.gaps[k, 1] * high * two[ARGUMENT])
            first = time * mix * one[SENSITIVITY]
            second = time * (1 - mix) * two[SENSITIVITY]
            work.curves[BY_PRICE, t] = first * low * low + second * high * high
            work.curves[BY_BOTH, t] = -first * low * one[SLOPE] - second * high * two[SLOPE]
            work.curves[BY_WEIGHT, t] = first * one[SLOPE] ** 2 + second * two[SLOPE] ** 2
    for v in range(len(brackets.cap), len(brackets.kind)):
        one = work.ends[v, 0]
        work.signal[v] = one[ARGUMENT]
        work.curves[BY_PRICE, v] = one[SENSITIVITY]
        work.curves[BY_BOTH, v] = -one[SENSITIVITY] * one[SLOPE]
        work.curves[BY_WEIGHT, v] = one[SENSITIVITY] * one[SLOPE] ** 2


@inner
def _blend(out: Array, add: bool, a: float, first: Array, b: float, second: Array) -> None:
    """Write a first + b second to `out`, or `add` it."""
    for column in range(0, len(out), WIDTH):
        total = load(out, (column,)) if add else zeros()
        total = add_times(total, a, load(first, (column,)))
        store(out, (column,), add_times(total, b, load(second, (column,))))


@inner
def add_derivatives(
    layout: Layout, brackets: Brackets, work: Work, lower: Array, upper: Array, tau: float
) -> None:
    """Add the brackets' gradient and Hessian, once the prices' gradients are in `work.jacobian`.

    Row k of `work.right` then tells how a step moves the weight of level k's lower end.
    """
    gradient = work.vectors[GRADIENT]
    for v in range(len(brackets.cap), len(brackets.kind)):
        _blend(work.net_jacobian[v], False, 1.0, work.jacobian[v], 0.0, work.jacobian[v])
    for k in range(len(lower)):
        # A bracket adds to the bound, or is taken off the price of its level's time share.
        shared = brackets.share[k] >= 0
        target = work.net_jacobian[brackets.share[k]] if shared else gradient
        sign = -1.0 if shared else 1.0
        time = time_share(brackets, work, k)
        difference = work.left[k]  # the gradient of the lower end's bracket less the upper end's
        of_lower = tau / work.gaps[k, 0]
        of_upper = tau / work.gaps[k, 1]
        for t in range(brackets.first_link[k], brackets.first_link[k + 1]):
            one = work.ends[t, 0]
            two = work.ends[t, 1]
            by_price = work.jacobian[t]
            by_weight = layout.weight_slopes[t]
            more_signal = (1 + upper[k]) * two[ARGUMENT] - (1 + lower[k]) * one[ARGUMENT]
            is_later = t > brackets.first_link[k]
            _blend(difference, is_later, more_signal, by_price, one[VALUE] - two[VALUE], by_weight)
            mean_value = of_lower * one[VALUE] + of_upper * two[VALUE]
            _blend(
                target, True, -sign * work.signal[t] / time, by_price, sign * mean_value, by_weight
            )
        difference[layout.place[k]] += lower[k] - upper[k]
        target[layout.place[k]] += sign * (of_lower * lower[k] + of_upper * upper[k])
        _blend(work.right[k], False, work.curvature[k], difference, 0.0, difference)
        if shared:
            _blend(difference, False, time, difference, 0.0, difference)
    count = len(lower)
    for v in range(len(brackets.kind)):
        by_price = work.jacobian[v] if v < len(brackets.cap) else work.net_jacobian[v]
        by_weight = layout.weight_slopes[v]
        if v >= len(brackets.cap):
            _blend(gradient, True, -work.signal[v], by_price, work.ends[v, 0, VALUE], by_weight)
        for row in range(1 + layout.moving[v]):  # of the 2 x 2 Hessian in the price and the weight
            curves = work.curves[row, v], work.curves[row + 1, v]
            _blend(work.left[count], False, 1.0 - row, by_price, 1.0 * row, by_weight)
            _blend(work.right[count], False, curves[0], by_price, curves[1], by_weight)
            count += 1
    add_real_product(work.hessian, work.left, work.right, count, len(layout.free))


@inner
def overstatement(brackets: Brackets, work: Work, lower: Array, upper: Array) -> float:
    """Fill `work.overstatement` and `work.variables`, and return the sum of the former.

    A level's overstatement is the amount by which its mixture beats its links' envelopes.
    """
    total = 0.0
    for k in range(len(lower)):
        mix = work.gaps[k, 1] / (work.gaps[k, 0] + work.gaps[k, 1])
        noise = 1 + mix * lower[k] + (1 - mix) * upper[k]
        time = time_share(brackets, work, k)
        amount = 0.0
        for t in range(brackets.first_link[k], brackets.first_link[k + 1]):
            work.variables[t] = work.signal[t] / (time * noise)
            if brackets.weight[t] > 0 and brackets.cap[t] > 0:
                mixed = mix * work.ends[t, 0, VALUE] + (1 - mix) * work.ends[t, 1, VALUE]
                amount += brackets.weight[t] * (mixed - envelope(brackets, t, work.variables[t]))
        work.overstatement[k] = time * amount
        total += max(time * amount, 0.0)
    for v in range(len(brackets.cap), len(brackets.kind)):
        work.variables[v] = work.signal[v]
    return total
