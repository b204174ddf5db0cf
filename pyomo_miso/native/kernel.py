"""Expand a batch of nodes without the interpreter."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import numba

from pyomo_miso.arrays import Array
from pyomo_miso.bounding.brackets import bracket, sinr_target
from pyomo_miso.native.beams import row_image
from pyomo_miso.native.data import Network, Work
from pyomo_miso.native.jit import inner
from pyomo_miso.native.newton import minimise, prove
from pyomo_miso.problem.rates import FLOOR_TOLERANCE
from pyomo_miso.search.branching import CLOSED, branch
from pyomo_miso.search.nodes import Expansion


@inner
def _set_targets(net: Network, work: Work, cutoff: float) -> None:
    for t in range(len(net.size)):
        floor, least = net.floors[net.user[t]], cutoff - net.offset
        work.terms.target[t] = sinr_target(floor, net.sole_share[t], net.alpha, least)


@inner
def _start(net: Network, work: Work, y: Array, lower: Array, upper: Array) -> None:
    """Adapt the parent's multipliers to this box, or guess some of the right size."""
    streams, rows = net.strength.shape
    warm = len(net.free) > 0
    for a in net.free:
        warm = warm and (y[a] > 0 or (a < streams and y[a] != 0))
    if warm and prove(net, work, y, lower, upper, -math.inf)[0] < math.inf:
        for a in net.free:
            if a < streams and y[a] > 0 and upper[a] > lower[a]:
                rise = bracket(work.terms, a, upper[a]) - bracket(work.terms, a, lower[a])
                even = y[a] - rise / (upper[a] - lower[a])  # would make both ends worth the same
                y[a] = max(math.sqrt(y[a] * max(even, 0.1 * y[a])), 1e-30)
            elif a < streams:
                y[a] *= 0.7
        if prove(net, work, y, lower, upper, -math.inf)[0] == math.inf:
            for a in range(streams):
                y[a] = abs(y[a])
        return
    y[:] = 0.0
    work.rates[:] = 0.0
    work.load[:] = 0.0
    for t in range(streams):
        work.rates[net.user[t]] += net.share[t] * math.log1p(net.caps[t] / streams)
    total = 0.0
    for a in net.free:
        if a >= rows:
            rate, weight = max(work.rates[a - rows], 1e-30), max(net.weights[a - rows], 1e-3)
            y[a] = 1 / rate if net.alpha == math.inf else weight * rate**-net.alpha
            total += y[a]
    if net.alpha == math.inf:
        for a in range(rows, len(y)):
            y[a] /= total
    for t in range(streams):
        k = net.user[t]
        worth = (net.base[k] + y[rows + k]) * net.share[t] * min(1.0, net.caps[t])
        work.load[t] += worth / (1 + upper[t])
        for row in range(streams, rows):
            work.load[row] += worth if net.strength[t, row] > 0 else 0.0
    for a in net.free:
        if a < rows:
            y[a] = max(work.load[a], 1e-12)


@inner
def _feasible_value(net: Network, work: Work) -> float:
    """Fit the relaxed solution into the budgets as `work.beams`; its objective."""
    streams, rows = net.strength.shape
    work.theta[:] = 0.0
    for j in range(streams):
        for p in range(net.row_count[j]):
            work.theta[net.rows[j, p]] += work.signal[j] * work.cost[j, p]
    work.load[:] = 0.0
    for j in range(streams):
        worst = 1.0
        for p in range(net.row_count[j]):
            row = net.rows[j, p]
            worst = max(worst, work.theta[row] / (net.upper[row] if row < streams else 1.0))
        work.signal[j] /= worst
        for a in range(net.size[j]):
            work.beams[j, a] = work.beam[j, a] * math.sqrt(work.signal[j])
        for p in range(net.row_count[j]):
            row = net.rows[j, p]
            work.load[row] += row_image(net, j, row, streams, work.beams[j], work.column)
    work.rates[:] = 0.0
    for t in range(streams):
        if net.caps[t] > 0:
            sinr = work.signal[t] / (1 + max(work.load[t], net.lower[t]))
            work.rates[net.user[t]] += net.share[t] * math.log1p(sinr)
    value = math.inf if net.alpha == math.inf else 0.0
    for k in range(len(net.weights)):
        rate = work.rates[k]
        if rate < net.floors[k] * (1 - FLOOR_TOLERANCE):
            return -math.inf
        if net.alpha == math.inf:
            value = min(value, rate)
        elif net.weights[k] > 0:
            fair = math.log(rate) if net.alpha == 1 else rate ** (1 - net.alpha) / (1 - net.alpha)
            value += net.weights[k] * fair
    for row in range(streams, rows):
        value -= net.prices[row] * work.load[row]
    return value + net.offset


@inner
def _keep(work: Work, best: Array) -> None:
    for j in range(best.shape[0]):
        for a in range(best.shape[1]):
            best[j, a] = work.beams[j, a]


@inner
def _dive(net: Network, work: Work, y: Array, value: float, gap: float, best: Array) -> float:
    """Climb from the point in `work` by solving ever smaller boxes around it."""
    lower, upper, own = work.dive[0], work.dive[1], work.dive_multipliers
    for a in range(len(y)):
        own[a] = abs(y[a])
    _set_targets(net, work, -math.inf)
    radius, previous = 0.6, -math.inf
    for _ in range(12):
        for t in range(len(lower)):
            centre = 1 + max(work.load[t], net.lower[t])
            lower[t] = max(centre * math.exp(-radius) - 1, net.lower[t])
            upper[t] = min(centre * math.exp(radius) - 1, net.upper[t])
        _start(net, work, own, lower, upper)
        bound, _, done = minimise(
            net, work, own, lower, upper, -math.inf, math.inf, gap / 50, 40, 0
        )
        if not done or bound == -math.inf:
            break
        found = _feasible_value(net, work)
        if found > value:
            value = found
            _keep(work, best)
        if found - previous < max(gap / 20, bound - found):
            if bound - found < gap / 10:
                break
            radius *= 0.4
        previous = found
    return value


@inner
def _expand(
    net: Network,
    work: Work,
    out: Expansion,
    first: int,
    stride: int,
    value: float,
    cutoff: float,
    gap: float,
    iterations: int,
    best: Array,
) -> float:
    """Fill rows first, first + stride, ... of `out`; the best value met, its beams in `best`.

    A failed node with a finite bound is *doubtful*: its relaxation is too tight to explain the
    gap, so splitting will not help. That happens where a rate is so small that it is nearly
    linear, and the multipliers then say little about the best signal.
    """
    for node in range(first, len(out.bound), stride):
        lower, upper, y = out.lower[node], out.upper[node], out.multipliers[node]
        _set_targets(net, work, cutoff)
        for signed in (len(lower), 0):  # the second try is cold and drops the lower rows
            _start(net, work, y, lower, upper)
            bound, excess, done = minimise(
                net, work, y, lower, upper, cutoff, cutoff, gap / 20, iterations, signed
            )
            if done:
                break
            y[:] = 0.0
        out.bound[node], out.failed[node] = bound if done else math.inf, not done
        if not done or bound <= cutoff:
            continue
        out.axis[node] = branch(work.terms, excess, work.error, lower, upper, out.split[node])
        found = _feasible_value(net, work)
        if found > value:
            _keep(work, best)
            value = _dive(net, work, y, found, gap, best) if found > value + gap / 10 else found
        overstated = 0.0
        for error in work.error:
            overstated += max(error, 0.0)
        if bound > value + 0.99 * gap:
            out.failed[node] = out.axis[node] == CLOSED or overstated < 0.1 * excess
    return value


def _compiled() -> Callable[..., float]:
    # numba's cache notices edits of this file alone, but it also keys on closure variables.
    package = Path(__file__).parent.parent
    rooms = ("native", "bounding", "search", "problem")
    files = sorted(path for room in rooms for path in (package / room).glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
    sources = int.from_bytes(digest[:7], "big")

    def expand(
        net: Network,
        work: Work,
        out: Expansion,
        first: int,
        stride: int,
        value: float,
        cutoff: float,
        gap: float,
        iterations: int,
        best: Array,
    ) -> float:
        assert sources >= 0
        return _expand(net, work, out, first, stride, value, cutoff, gap, iterations, best)

    try:
        return numba.njit(nogil=True, cache=True)(expand)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(nogil=True)(expand)


expand = _compiled()
