"""The price of a unit of signal, m_j = 1 / (h B_j^-1 h^H), with its derivatives.

B_j sums stream j's matrices in each row, weighted by the rows' multipliers.
"""

import math

from pyomo_miso.arrays import Array
from pyomo_miso.bounding.rate_dual import RIDGE_CHARGE, TINY
from pyomo_miso.native.data import Network, Work
from pyomo_miso.native.jit import inner


@inner
def signal_price(net: Network, work: Work, j: int, weights: Array) -> tuple[float, float]:
    """m_j for these row weights, and the charge for rounding. Leaves B_j factored in `work`."""
    streams, size, low = len(net.size), net.size[j], work.factor[j]
    trace = 0.0
    for position in range(net.row_count[j]):
        trace += abs(weights[net.rows[j, position]]) * net.strength[j, net.rows[j, position]]
    ridge = net.rounding * trace + TINY
    if size == 1:
        low[0, 0] = ridge
        for position in range(net.row_count[j]):
            low[0, 0] += weights[net.rows[j, position]] * _scalar_gain(net, j, position)
        gain = net.channel[j, j, 0].real ** 2 + net.channel[j, j, 0].imag ** 2
        return low[0, 0].real / (gain + TINY), RIDGE_CHARGE * ridge
    for a in range(size):
        for b in range(a):
            low[a, b] = 0.0
        low[a, a] = ridge
    for position in range(net.row_count[j]):
        row = net.rows[j, position]
        weight = weights[row]
        if row < streams:
            for a in range(size):
                scaled = net.channel[j, row, a]
                scaled = complex(weight * scaled.real, -weight * scaled.imag)
                for b in range(a + 1):
                    low[a, b] += scaled * net.channel[j, row, b]
        else:
            for a in range(size):
                for b in range(a if net.diagonal[row - streams, j] else 0, a + 1):
                    low[a, b] += weight * net.limits[row - streams, j, a, b]
    norm = 0.0
    for a in range(size):
        pivot, right = low[a, a].real, net.channel[j, j, a].conjugate()
        for b in range(a):
            entry = low[a, b]
            for c in range(b):
                entry -= low[a, c] * low[b, c].conjugate()
            entry = complex(entry.real * low[b, b].real, entry.imag * low[b, b].real)
            low[a, b] = entry
            pivot -= entry.real**2 + entry.imag**2
            right -= entry * work.solved[j, b]
        inverse = 1 / math.sqrt(pivot)
        low[a, a] = inverse
        work.solved[j, a] = right * inverse
        norm += (right.real**2 + right.imag**2) * inverse**2
    return 1 / (norm + TINY), RIDGE_CHARGE * ridge


@inner
def _scalar_gain(net: Network, j: int, position: int) -> float:
    row, streams = net.rows[j, position], len(net.size)
    if row < streams:
        return net.channel[j, row, 0].real ** 2 + net.channel[j, row, 0].imag ** 2
    return net.limits[row - streams, j, 0, 0].real


@inner
def cheapest_beam(net: Network, work: Work, j: int, price: float, curvature: bool) -> None:
    """After `signal_price`: the beam that attains m_j, and its row costs, the gradient of m_j.

    With `curvature`, also the images W whose Gram matrix gives the Hessian -2 Re W^H W.
    """
    streams, size, low, beam = len(net.size), net.size[j], work.factor[j], work.beam[j]
    if size == 1:
        gain = net.channel[j, j, 0].real ** 2 + net.channel[j, j, 0].imag ** 2 + TINY
        beam[0] = net.channel[j, j, 0].conjugate() / gain
        for position in range(net.row_count[j]):
            work.cost[j, position] = _scalar_gain(net, j, position) / gain
        return
    for a in range(size - 1, -1, -1):
        entry = work.solved[j, a] * price
        for b in range(a + 1, size):
            entry -= low[b, a].conjugate() * beam[b]
        beam[a] = entry * low[a, a].real
    for position in range(net.row_count[j]):
        cost = row_image(net, j, net.rows[j, position], streams, beam, work.column)
        work.cost[j, position] = cost
        if curvature:
            for a in range(size):
                entry = work.column[a]
                for b in range(a):
                    entry -= low[a, b] * work.column[b]
                entry = complex(entry.real * low[a, a].real, entry.imag * low[a, a].real)
                work.column[a] = entry
                work.images[0, position, a] = entry.real - cost * work.solved[j, a].real
                work.images[1, position, a] = entry.imag - cost * work.solved[j, a].imag


@inner
def row_image(net: Network, j: int, row: int, streams: int, beam: Array, image: Array) -> float:
    """Write C v to `image` and return v^H C v, for stream j's matrix C in a row."""
    size = net.size[j]
    if row < streams:
        amplitude = 0j
        for a in range(size):
            amplitude += net.channel[j, row, a] * beam[a]
        for a in range(size):
            image[a] = net.channel[j, row, a].conjugate() * amplitude
        return amplitude.real**2 + amplitude.imag**2
    cost, diagonal = 0.0, net.diagonal[row - streams, j]
    for a in range(size):
        entry = 0j
        for b in range(a if diagonal else 0, a + 1 if diagonal else size):
            entry += net.limits[row - streams, j, a, b] * beam[b]
        image[a] = entry
        cost += entry.real * beam[a].real + entry.imag * beam[a].imag
    return cost
