"""Where a rate's own signal is part of its interference, move that part into its function.

log(1 + s / (1 + i + k s)) is a `DistortedRate` of s / (1 + i). Its covariance then stays a beam,
and the level need not follow the signal. This works on factored terms, so it is part of the layout.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint, outer
from pyomo_miso.functions import DistortedRate, Function, Rate
from pyomo_miso.reading.factoring import TermList


class Variable(NamedTuple):
    """The function and the range of one variable of a link problem."""

    function: type[Function]
    parameter: float
    floor: float
    top: float


def without_own_signals(
    terms: TermList, links: list[Variable], level: Array, size: Array, shared: Array
) -> tuple[TermList, list[Variable]]:
    """Return the terms and the links, with each rate that has a level to itself rewritten.

    Args:
        terms: Those of the levels, the signals and the rows, in that order.
        links: [link]
        level: [link] its level.
        size: [covariance] its antennas.
        shared: [link] whether it has a time share, and so has to stay a plain rate.
    """
    levels = int(level.max(initial=-1)) + 1
    signals = terms.where((terms.affine >= levels) & (terms.affine < levels + len(level)))
    link_of_term = signals.affine - levels
    in_own_level = np.isin(
        level[link_of_term] * len(size) + signals.matrix, terms.affine * len(size) + terms.matrix
    )
    links = list(links)
    for t in np.unique(link_of_term[in_own_level]):
        function, _, floor, top = links[t]
        if function is not Rate or shared[t] or np.count_nonzero(level == level[t]) > 1:
            continue
        found = own_distortion(terms, int(level[t]), levels + t, size)
        if found and found[0] * floor < 1:
            distortion, terms = found
            ends = [
                g / (1 - distortion * g) if distortion * g < 1 else math.inf for g in (floor, top)
            ]
            links[t] = Variable(DistortedRate, distortion, *ends)
    return terms, links


def own_distortion(
    terms: TermList, level: int, signal: int, size: Array
) -> tuple[float, TermList] | None:
    """Return the largest k for which a level holds k times a signal, and the terms without that.

    `level` and `signal` are places among the terms' expressions, and `size` [covariance] gives
    the antennas. The result is None unless the signal has rank one and k is positive.
    """
    own = terms.where(terms.affine == signal)
    if len(own.weight) != 1:
        return None
    j = int(own.matrix[0])
    n = int(size[j])
    inside = (terms.affine == level) & (terms.matrix == j)
    if not inside.any() or (own.is_trace[0] and n > 1):
        return None
    h = np.sqrt(own.weight[0]) * (own.vectors[0, :n] + own.is_trace[0])
    _, _, weight, is_trace, vectors = terms.where(inside)
    matrix = (adjoint(vectors[:, :n]) * weight) @ vectors[:, :n] + weight @ is_trace * np.eye(n)

    # The largest k is 1 / (h M^+ h^H), if h lies in the range of the level's matrix M.
    values, axes = np.linalg.eigh(matrix)
    rounding = 4 * (4 + n) * EPS * values[-1]
    in_range = values > rounding
    parts = abs(h @ axes) ** 2
    if parts[~in_range].sum() > (16 * n * EPS) ** 2 * parts.sum():
        return None
    distortion = float(1 / (parts[in_range] / values[in_range]).sum())
    values, axes = np.linalg.eigh(matrix - distortion * outer(h.conj()))
    kept = values > rounding
    rows = adjoint(axes[:, kept] * np.sqrt(values[kept]))
    rest = TermList.of(level, j, np.ones(len(rows)), rows, terms.vectors.shape[1])
    return distortion, terms.where(~inside).joined(rest)
