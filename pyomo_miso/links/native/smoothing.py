"""The brackets with their corners rounded by barriers, and their derivatives.

A barrier keeps each SINR and scalar inside its range, and another smooths the maximum over a
level's two ends. So even a linear function has a smooth bracket, whose slope is the relaxed point.
"""

import math

from pyomo_miso.arrays import Array
from pyomo_miso.links.brackets import Terms, best_within, envelope, highest
from pyomo_miso.links.functions import slopes, value
from pyomo_miso.links.native.data import Layout, Work
from pyomo_miso.links.native.dense import add_real_product
from pyomo_miso.links.native.jit import inner
from pyomo_miso.links.native.lanes import WIDTH, add_times, load, store, zeros

ARGUMENT, VALUE, SLOPE, GIVE = range(4)
GRADIENT, STEP, SLACK = range(3)
_RANGE_BARRIER = 0.05
"""The weight of the barrier on a curved function's range, beside the others."""
_SETTLED = 1e-3
"""A step of this relative length leaves an error of about its square."""


@inner
def _centre(terms: Terms, v: int, price: float, high: float, tau: float, out: Array) -> float:
    """The most of w f(g) - price g + tau log((g - floor) (high - g)); its point goes to `out`."""
    kind, a, weight, low, knee = (
        terms.kind[v],
        terms.parameter[v],
        terms.weight[v],
        terms.floor[v],
        terms.knee[v],
    )
    width = high - low
    tau *= _RANGE_BARRIER if knee < low and slopes(kind, 1.0 + low, a)[1] else 1.0
    g, give, barrier = best_within(kind, a, weight, price, low, high), 0.0, 0.0
    if knee > low:
        g = low if price > weight * terms.chord[v] else min(max(g, knee), high)
    slope = 0.0
    if width > 1e-12 * abs(low) + 1e-140:
        above, under = g - low, high - g
        for _ in range(40):
            # Keep the nearer end's barrier as it is, and make all else linear: pull - stiff z.
            straight = g < knee or not weight > 0
            slope, bend = (terms.chord[v], 0.0) if straight else slopes(kind, g, a)
            side, near, far = (1.0, above, under) if above <= under else (-1.0, under, above)
            push = tau / far
            stiff = push / far - weight * bend
            pull = side * (weight * slope - price) - push + stiff * near
            root = math.sqrt(pull * pull + 4 * stiff * tau)
            z = (pull + root) / (2 * stiff) if pull > 0 else 2 * tau / (root - pull)
            z = min(z, near + 0.9 * far) if z > 0 else 1e-9 * width
            above, under = (z, width - z) if side > 0 else (width - z, z)
            g = low + above if side > 0 else high - under
            give = z * z / (stiff * z * z + tau)
            # What was made linear must have stayed so: the far barrier, and the function.
            moved = abs(z - near)
            level = straight == (g < knee or not weight > 0) and -bend * moved <= _SETTLED * abs(
                slope
            )
            if level and moved <= _SETTLED * far and slope < math.inf:
                break
        barrier = tau * math.log(above / width * (under / width))
    worth = envelope(terms, v, g) if g < knee else value(kind, g, a)
    worth = worth if abs(worth) < math.inf else 0.0
    out[ARGUMENT], out[VALUE], out[SLOPE], out[GIVE] = g, worth, slope, give
    return weight * worth - price * g + barrier


@inner
def smoothed_sum(terms: Terms, work: Work, lower: Array, upper: Array, tau: float) -> float:
    """The sum of the smoothed brackets. Fills `work.ends` and `work.gaps`."""
    total = 0.0
    for k in range(len(lower)):
        for end in range(2):
            level = upper[k] if end else lower[k]
            worth = terms.level_price[k] * level
            for t in range(terms.first_link[k], terms.first_link[k + 1]):
                worth += _centre(
                    terms,
                    t,
                    terms.price[t] * (1 + level),
                    highest(terms, t, 1 + level),
                    tau,
                    work.ends[t, end],
                )
            work.gaps[k, end] = worth
        first, second = work.gaps[k, 0], work.gaps[k, 1]
        half = abs(first - second) / 2
        near = tau + tau * tau / (math.sqrt(half * half + tau * tau) + half)
        far = near + 2 * half
        total += max(first, second) + near - tau * math.log(near * far)
        work.gaps[k, 0], work.gaps[k, 1] = (near, far) if first > second else (far, near)
    for v in range(len(terms.cap), len(terms.kind)):
        total += _centre(terms, v, terms.price[v], terms.top[v], tau, work.ends[v, 0])
    return total


@inner
def relaxed_signals(terms: Terms, work: Work, lower: Array, upper: Array, tau: float) -> None:
    """After `smoothed_sum`: the signals and scalars, and each bracket's own second derivatives."""
    for k in range(len(lower)):
        low, high, mix, exact = 1 + lower[k], 1 + upper[k], work.mix[k], tau / work.gaps[k, 0]
        work.bend[k] = 1 / (work.gaps[k, 0] / mix + work.gaps[k, 1] / (1 - mix))
        for t in range(terms.first_link[k], terms.first_link[k + 1]):
            one, two = work.ends[t, 0], work.ends[t, 1]
            work.signal[t] = (
                exact * low * one[ARGUMENT] + tau / work.gaps[k, 1] * high * two[ARGUMENT]
            )
            first, second = mix * one[GIVE], (1 - mix) * two[GIVE]
            work.curves[0, t] = first * low * low + second * high * high
            work.curves[1, t] = -first * low * one[SLOPE] - second * high * two[SLOPE]
            work.curves[2, t] = first * one[SLOPE] ** 2 + second * two[SLOPE] ** 2
    for v in range(len(terms.cap), len(terms.kind)):
        one = work.ends[v, 0]
        work.signal[v], work.curves[0, v] = one[ARGUMENT], one[GIVE]
        work.curves[1, v], work.curves[2, v] = -one[GIVE] * one[SLOPE], one[GIVE] * one[SLOPE] ** 2


@inner
def _blend(out: Array, keep: float, one: float, first: Array, two: float, second: Array) -> None:
    """out = one first + two second, added to it if `keep`."""
    for column in range(0, len(out), WIDTH):
        total = load(out, (column,)) if keep else zeros()
        total = add_times(
            add_times(total, one, load(first, (column,))), two, load(second, (column,))
        )
        store(out, (column,), total)


@inner
def add_derivatives(
    layout: Layout, terms: Terms, work: Work, lower: Array, upper: Array, tau: float
) -> None:
    """Add the brackets' gradient and Hessian, once the prices' gradients are in `work.jacobian`.

    Row k of `work.left` is then the gradient of the difference between level k's ends.
    """
    gradient, levels = work.vectors[GRADIENT], len(lower)
    for k in range(levels):
        kink, first, second = work.left[k], tau / work.gaps[k, 0], tau / work.gaps[k, 1]
        for t in range(terms.first_link[k], terms.first_link[k + 1]):
            one, two = work.ends[t, 0], work.ends[t, 1]
            sent = (1 + upper[k]) * two[ARGUMENT] - (1 + lower[k]) * one[ARGUMENT]
            _blend(
                kink,
                t - terms.first_link[k],
                sent,
                work.jacobian[t],
                one[VALUE] - two[VALUE],
                layout.weight_slopes[t],
            )
            _blend(
                gradient,
                1,
                -work.signal[t],
                work.jacobian[t],
                first * one[VALUE] + second * two[VALUE],
                layout.weight_slopes[t],
            )
        kink[layout.place[k]] += lower[k] - upper[k]
        gradient[layout.place[k]] += first * lower[k] + second * upper[k]
        _blend(work.right[k], 0, work.bend[k], kink, 0.0, kink)
    count = levels
    for v in range(len(terms.kind)):
        by_price, by_weight = work.jacobian[v], layout.weight_slopes[v]
        if v >= len(terms.cap):
            _blend(gradient, 1, -work.signal[v], by_price, work.ends[v, 0, VALUE], by_weight)
        for row in range(1 + layout.moving[v]):
            _blend(work.left[count], 0, 1.0 - row, by_price, 1.0 * row, by_weight)
            _blend(
                work.right[count],
                0,
                work.curves[row, v],
                by_price,
                work.curves[row + 1, v],
                by_weight,
            )
            count += 1
    add_real_product(work.hessian, work.left, work.right, count, len(layout.free))


@inner
def overstatement(terms: Terms, work: Work, lower: Array, upper: Array) -> float:
    """Fill `work.error`, by which each mixture beats its envelopes, and `work.variables`."""
    total = 0.0
    for k in range(len(lower)):
        mix = work.gaps[k, 1] / (work.gaps[k, 0] + work.gaps[k, 1])
        base, work.error[k] = 1 + mix * lower[k] + (1 - mix) * upper[k], 0.0
        for t in range(terms.first_link[k], terms.first_link[k + 1]):
            work.variables[t] = work.signal[t] / base
            if terms.weight[t] > 0 and terms.cap[t] > 0:
                mixed = mix * work.ends[t, 0, VALUE] + (1 - mix) * work.ends[t, 1, VALUE]
                work.error[k] += terms.weight[t] * (mixed - envelope(terms, t, work.variables[t]))
        total += max(work.error[k], 0.0)
    for v in range(len(terms.cap), len(terms.kind)):
        work.variables[v] = work.signal[v]
    return total
