"""Minimise a node's Lagrangian bound by a primal-dual barrier method.

With each signal at its price m_j the bound is a convex function of the multipliers y alone.
One barrier keeps y and m_j positive and smooths the maximum over a range's two ends. Every
iterate proves a bound, so the method stops as soon as the node's fate is clear.
"""

import math

from pyomo_miso.arrays import Array
from pyomo_miso.bounding.brackets import best_signal, conjugate, rate_bound, utility_bound
from pyomo_miso.native.beams import cheapest_beam, signal_price
from pyomo_miso.native.data import Network, Work
from pyomo_miso.native.jit import inner


@inner
def prove(
    net: Network, work: Work, y: Array, lower: Array, upper: Array, cutoff: float
) -> tuple[float, float]:
    """The bound that y proves and its excess (see `utility_bound`). Fills `work.terms`."""
    streams, rows = net.strength.shape
    constant = 0.0
    for row in range(rows):
        work.theta[row] = y[row] + net.prices[row]
        constant += y[row] if row >= streams else 0.0
    for k in range(len(net.base)):
        work.omega[k] = net.base[k] + y[rows + k]
    for j in range(streams):
        price, charge = signal_price(net, work, j, work.theta)
        if not price >= 0:
            return math.inf, math.inf
        constant += charge
        work.terms.signal_price[j] = price
        work.terms.level_price[j] = y[j]
        work.terms.weight[j] = work.omega[net.user[j]] * net.share[j]
    rates = rate_bound(work.terms, lower, upper, constant)
    return utility_bound(rates, work.omega, net.alpha, net.weights, net.floors, net.offset, cutoff)


@inner
def _merit(
    net: Network, work: Work, y: Array, lower: Array, upper: Array, tau: float, signed: int
) -> float:
    """After `prove`: the barrier function. Fills `work.ends`."""
    streams, rows = net.strength.shape
    terms, total = work.terms, 0.0
    for t in range(streams):
        for end in range(2):
            level = upper[t] if end else lower[t]
            weight, price = terms.weight[t], terms.signal_price[t]
            signal = best_signal(weight, price, 1 + level, terms.target[t], terms.cap[t])
            rate = math.log1p(signal / (1 + level))
            work.ends[t, end, 0], work.ends[t, end, 1] = signal, rate
            work.ends[t, end, 2] = weight * rate - price * signal + y[t] * level
        first, second = work.ends[t, 0, 2], work.ends[t, 1, 2]
        half = abs(first - second) / 2
        near = tau + tau * tau / (math.sqrt(half * half + tau * tau) + half)
        far = near + 2 * half
        total += max(first, second) + near - tau * math.log(near * far)
        work.ends[t, 0, 2], work.ends[t, 1, 2] = (near, far) if first > second else (far, near)
        if signed and terms.cap[t] > 0:
            total -= tau * math.log(terms.signal_price[t])
    for a in net.free:
        if a >= signed:
            total -= tau * math.log(y[a])
        if streams <= a < rows:
            total += y[a]
        elif a >= rows and net.alpha < math.inf:
            k = a - rows
            total += conjugate(net.alpha, net.weights[k], net.floors[k], work.omega[k])[0]
    return total


@inner
def _add_stream(
    net: Network, work: Work, j: int, lower: float, upper: float, tau: float, signed: int
) -> None:
    """Add stream j's smoothed bracket to the gradient and to the Hessian's lower triangle."""
    weight, price, share = work.terms.weight[j], work.terms.signal_price[j], net.share[j]
    ends, mix, hessian = work.ends[j], work.mix[j], work.hessian
    omega = net.strength.shape[1] + net.user[j]
    exact = tau / ends[0, 2]
    signal = exact * ends[0, 0] + (1 - exact) * ends[1, 0]
    rate = exact * ends[0, 1] + (1 - exact) * ends[1, 1]
    level = exact * lower + (1 - exact) * upper
    work.signal[j] = signal
    work.error[j] = weight * (rate - math.log1p(signal / (1 + level)))
    work.gradient[j] += level
    work.gradient[omega] += share * rate

    # The Hessian in (m_j, lam_j, omega): the kink between the ends, then each end's own curve.
    bend = work.bend[j] = 1 / (ends[0, 2] / mix + ends[1, 2] / (1 - mix))
    by_price, by_level = ends[1, 0] - ends[0, 0], lower - upper
    by_omega = share * (ends[0, 1] - ends[1, 1])
    price_price, price_omega = bend * by_price**2, bend * by_price * by_omega
    omega_omega = bend * by_omega**2
    if weight > 0 and work.terms.cap[j] > 0:
        for end in range(2):
            received = 1 + (upper if end else lower) + ends[end, 0]
            # Where the signal sits at a limit the curve is flat; feel the bend ahead all the same.
            distance = price - weight / received
            curve = (1 - mix if end else mix) / (weight / received**2 + distance**2 / tau)
            price_price += curve
            price_omega -= curve * share / received
            omega_omega += curve * (share / received) ** 2
    hessian[j, j] += bend * by_level**2
    hessian[omega, j] += bend * by_level * by_omega
    hessian[omega, omega] += omega_omega

    size = net.size[j]
    cheapest_beam(net, work, j, price, True)
    pull = 2 * (mix * ends[0, 0] + (1 - mix) * ends[1, 0])
    if signed and work.terms.cap[j] > 0:
        signal += tau / price
        pull += 2 * work.waste[j]
        price_price += work.waste[j] / price
    for p in range(net.row_count[j]):
        row, cost = net.rows[j, p], work.cost[j, p]
        work.gradient[row] -= signal * cost
        hessian[max(row, j), min(row, j)] += bend * by_price * by_level * cost
        hessian[omega, row] += price_omega * cost
        for q in range(p + 1):
            gram = 0.0
            if size > 1 and pull > 0:
                for a in range(size):
                    gram += work.images[0, p, a] * work.images[0, q, a]
                    gram += work.images[1, p, a] * work.images[1, q, a]
            hessian[row, net.rows[j, q]] += price_price * cost * work.cost[j, q] + pull * gram


@inner
def _newton_step(
    net: Network, work: Work, y: Array, lower: Array, upper: Array, tau: float, signed: int
) -> float:
    """After `_merit`: write the step to `work.step` and return the decrease it predicts."""
    streams, rows = net.strength.shape
    count, system, solution = len(net.free), work.system, work.solution
    work.gradient[:] = 0.0
    work.hessian[:] = 0.0
    for j in range(streams):
        _add_stream(net, work, j, lower[j], upper[j], tau, signed)
    for p in range(count):
        a = net.free[p]
        if a >= signed:
            work.gradient[a] += (1.0 if streams <= a < rows else 0.0) - tau / y[a]
            work.hessian[a, a] += work.slack[a] / y[a]
        if a >= rows and net.alpha < math.inf:
            weight, floor, omega = net.weights[a - rows], net.floors[a - rows], work.omega[a - rows]
            rate = conjugate(net.alpha, weight, floor, omega)[1]
            work.gradient[a] -= rate
            if net.alpha > 0 and rate > floor * (1 + 1e-12):
                work.hessian[a, a] += rate / (net.alpha * omega)
        pivot = work.hessian[a, a] * (1 + 1e-13)
        downhill, on_sum = -work.gradient[a], 1.0 if a >= rows else 0.0
        for q in range(p):
            entry = work.hessian[a, net.free[q]]
            for r in range(q):
                entry -= system[p, r] * system[q, r]
            entry = system[p, q] = entry * system[q, q]
            pivot -= entry * entry
            downhill -= entry * solution[0, q]
            on_sum -= entry * solution[1, q]
        system[p, p] = 1 / math.sqrt(max(pivot, 1e-14 * work.hessian[a, a]))
        solution[0, p], solution[1, p] = downhill * system[p, p], on_sum * system[p, p]
    if net.alpha == math.inf:  # keep the sum of omega
        along, norm = 0.0, 0.0
        for p in range(count):
            along += solution[0, p] * solution[1, p]
            norm += solution[1, p] ** 2
        for p in range(count):
            solution[0, p] -= along / norm * solution[1, p]
    decrease = 0.0
    for p in range(count - 1, -1, -1):
        entry = solution[0, p]
        decrease += entry * entry
        for q in range(p + 1, count):
            entry -= system[q, p] * work.step[net.free[q]]
        work.step[net.free[p]] = entry * system[p, p]
    return decrease


@inner
def _update_primal(
    net: Network, work: Work, y: Array, lower: Array, upper: Array, tau: float, signed: int
) -> float:
    """Move the primal estimates as the Newton step predicts; the longest sensible step."""
    streams, rows = net.strength.shape
    length = 1.0
    for a in net.free:
        if a >= signed:
            predicted = (tau - work.slack[a] * work.step[a]) / y[a]
            work.slack[a] = max(predicted, 0.1 * work.slack[a])
            if work.step[a] < 0:
                length = min(length, -0.95 * y[a] / work.step[a])
    for j in range(streams):
        ends, price_step = work.ends[j], 0.0
        for p in range(net.row_count[j]):
            price_step += work.cost[j, p] * work.step[net.rows[j, p]]
        if signed and work.terms.cap[j] > 0:
            price = work.terms.signal_price[j]
            work.waste[j] = max((tau - work.waste[j] * price_step) / price, 0.1 * work.waste[j])
            if price_step < 0:
                length = min(length, -0.9 * price / price_step)
        shift = (ends[1, 0] - ends[0, 0]) * price_step + (lower[j] - upper[j]) * work.step[j]
        shift += net.share[j] * (ends[0, 1] - ends[1, 1]) * work.step[rows + net.user[j]]
        predicted, mix = tau / ends[0, 2] + work.bend[j] * shift, work.mix[j]
        work.mix[j] = min(max(predicted, 0.1 * mix, 1e-12), 1 - max(0.1 * (1 - mix), 1e-12))
    return length


@inner
def minimise(
    net: Network,
    work: Work,
    y: Array,
    lower: Array,
    upper: Array,
    cutoff: float,
    reference: float,
    accuracy: float,
    iterations: int,
    signed: int,
) -> tuple[float, float, bool]:
    """Improve y in place. Returns its bound, its excess and whether the method finished.

    It has finished at a bound under the cutoff, or when the possible gain is under `accuracy`
    or a small part of the distance to `reference`. The relaxed solution is left in `work`.
    The first `signed` multipliers may turn negative: the streams' count keeps the lower rows.
    """
    streams = len(net.size)
    barriers = len(net.free) + streams
    bound, excess = prove(net, work, y, lower, upper, cutoff)
    if not bound < math.inf:
        return bound, excess, False
    scale = 0.0
    for t in range(streams):
        scale += work.terms.weight[t] * min(1.0, work.terms.cap[t])
    tau = max(min(0.3 * (bound - reference), scale), accuracy) / barriers
    for iteration in range(iterations):
        if bound <= cutoff:
            return bound, excess, True
        merit = _merit(net, work, y, lower, upper, tau, signed)
        if iteration == 0:
            for a in net.free:
                work.slack[a] = tau / y[a]
            for t in range(streams):
                work.waste[t] = tau / work.terms.signal_price[t]
                work.mix[t] = min(max(tau / work.ends[t, 0, 2], 0.1), 0.9)
        decrease = _newton_step(net, work, y, lower, upper, tau, signed)
        if not decrease < math.inf:
            break
        enough = max(accuracy, 0.15 * min(bound - reference, 0.1 * scale))
        centred = decrease <= 0.5 * tau * barriers
        if decrease <= 0.2 * tau * barriers and tau * barriers <= enough:
            return bound, excess, True
        length = _update_primal(net, work, y, lower, upper, tau, signed)
        for _ in range(30):
            for a in range(len(y)):
                work.trial[a] = y[a] + length * work.step[a]
            bound, excess = prove(net, work, work.trial, lower, upper, cutoff)
            if bound <= cutoff:
                break
            if bound < math.inf:
                rise = _merit(net, work, work.trial, lower, upper, tau, signed) - merit
                if rise <= -0.01 * length * decrease:
                    break
            length *= 0.4
        else:
            break
        for a in range(len(y)):
            y[a] = work.trial[a]
        if centred and tau * barriers > enough:
            tau = max(0.2 * tau, 0.7 * enough / barriers)
    bound, excess = prove(net, work, y, lower, upper, cutoff)
    return bound, excess, bound <= cutoff
