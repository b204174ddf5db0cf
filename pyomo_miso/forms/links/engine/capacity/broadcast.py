"""Find the broadcast channel in a link problem whose objective is a weighted sum of rates."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint
from pyomo_miso.forms.links.engine.capacity.weights import multipliers_of_ceilings
from pyomo_miso.forms.links.engine.problem import LinkProblem
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.functions import FUNCTIONS, Rate

_LARGEST_MISMATCH = 1e-3
"""A receiver whose channels differ by more than this amplitude over the noise has no single one."""
_PAID_OFF = 1e-9
"""A rate that exceeds a floor by no more than this part is taken to end at it."""
_MOST_ANTENNAS = 256
"""On a larger array only the limits on traces count, which need no matrix of its size."""
_ROUNDING = 1e-12
"""The constants and the scalars are raised by this part of their sizes."""


class Broadcast(NamedTuple):
    """Weighted rates on some carriers, under limits that all streams of a carrier share.

    The *places* of a carrier hold its links by falling weight, and zeros after those. A limit
    bounds a weighted sum of the powers that the streams send along some *directions*.
    """

    channels: Array  # [carrier, place, antenna]
    weights: Array  # [carrier, place]
    directions: Array  # [carrier, direction, antenna] the antennas themselves come first
    usage: Array  # [carrier, direction, limit] the weights of those sums
    budgets: Array  # [limit]
    rest: float  # the most by which the objective exceeds the weighted rates

    # Where these are in the link problem.
    links: Array  # [link here] those whose rates count
    carrier: Array  # [link here]
    place: Array  # [link here]
    turn: Array  # [link here] it suffers from all links of its carrier whose turn is later
    limits: Array  # [limit] its row
    multipliers: Array  # [row] those that make the objective a sum of rates

    @property
    def steps(self) -> Array:
        """[carrier, place] By how much its weight exceeds the next."""
        return -np.diff(self.weights, append=0.0)


def broadcast_of(problem: LinkProblem, ranges: Ranges) -> Broadcast | None:
    """Return the broadcast channel, or None if the problem is none.

    Its covariances must have one basis, as they do in the model's own antennas.
    """
    if (
        problem.ratio
        or problem.has_shares
        or problem.uplink.size
        or ranges.empty
        or not problem.links
    ):
        return None
    sender, channels, terms = problem.signal_terms()
    y = multipliers_of_ceilings(problem, channels, ranges.top)
    weight = y @ problem.values
    links, rest = _rates_that_count(problem, ranges, y)
    if not len(links) or (terms[links] != 1).any() or problem.constant_signal[links].any():
        return None

    sender, weight = sender[links], weight[links]
    antennas = problem.size[sender[0]]
    channels = channels[links, :antennas]
    is_plain = channels.any(1) & (problem.size[sender] == antennas)
    if len(set(sender)) < len(links) or not is_plain.all():
        return None

    carrier, turn, mismatch = _encoding(problem, links, sender, channels, ranges.power[sender])
    if not mismatch.max() <= _LARGEST_MISMATCH:
        return None
    place = _places(carrier, -weight)
    channels = _by_place(channels, carrier, place)
    is_directed = problem.by_quantity((problem.norm != 0) & ~problem.is_trace)[problem.rows] > 0
    limits = np.flatnonzero(problem.limits & ~(is_directed & (antennas > _MOST_ANTENNAS)))
    if not is_directed[limits].any():  # then only the span of the channels matters
        channels = adjoint(np.asarray(np.linalg.qr(adjoint(channels), mode="r")))
        antennas = channels.shape[2]
    directions, usage = _shared_usage(problem, limits, sender, carrier, antennas)
    if np.min(np.linalg.matrix_rank(usage.any(2, keepdims=True) * directions)) < antennas:
        return None  # some direction is free
    used = usage.any((0, 1))
    return Broadcast(
        channels=channels,
        weights=_by_place(weight, carrier, place),
        directions=directions,
        usage=usage[..., used],
        budgets=problem.constant[limits[used]],
        rest=float(rest + 2 * weight @ mismatch),
        links=links,
        carrier=carrier,
        place=place,
        turn=turn,
        limits=limits[used],
        multipliers=y,
    )


def _rates_that_count(problem: LinkProblem, ranges: Ranges, y: Array) -> tuple[Array, float]:
    """Return the links whose rates the capacity bounds, and the most that all else adds to y . e.

    There are none if y . e holds another function, or gains from a covariance. A rate that can at
    most pay off the constant of its row, as one that is capped at its floor, counts at its top.
    """
    weight = y @ problem.values
    is_rate = (problem.kind == FUNCTIONS.index(Rate)) & (np.arange(len(weight)) < problem.links)
    if weight[~is_rate].any() or y @ problem.by_quantity(problem.weight > 0)[problem.rows]:
        return np.zeros(0, dtype=int), np.inf
    owed = np.maximum(-y * problem.enforced * problem.constant, 0.0) @ (problem.values > 0)
    most = weight * np.log1p(np.where(weight > 0, ranges.highest, 0.0))
    is_apart = most <= owed * (1 + _PAID_OFF)
    rest = _constants_and_scalars(problem, y, ranges) + most[is_apart].sum() * (1 + _ROUNDING)
    return np.flatnonzero(~is_apart), rest


def _encoding(
    problem: LinkProblem, links: Array, sender: Array, channels: Array, power: Array
) -> tuple[Array, Array, Array]:
    """Return each link's carrier, its turn, and its mismatch d of the lemma.

    The arguments after the problem are [link], for the links that count.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    count, antennas = channels.shape
    victim, source, term = problem.level_terms(links, sender)
    hears = coo_matrix((np.ones(len(term)), (victim, source)), shape=(count, count))
    _, carrier = connected_components(hears, directed=False)
    turn = _places(carrier, -np.bincount(victim, minlength=count))

    own = channels[victim]
    heard = problem.channels_of(sender[source], term)[:, :antennas]
    factor = (own * heard.conj()).sum(1) / np.maximum((abs(heard) ** 2).sum(1), 1e-300)
    factor /= np.maximum(abs(factor), 1.0)  # more interference does no harm
    norms = np.linalg.norm(channels, axis=1, keepdims=True)
    distance = norms.repeat(turn.max() + 1, axis=1)  # [link, turn] of a link that it suffers from
    unheard = np.linalg.norm(own - factor[:, None] * heard, axis=1)
    np.minimum.at(distance, (victim, turn[source]), unheard)
    later = _by_place(power, carrier, turn)[carrier] * (np.arange(turn.max() + 1) > turn[:, None])
    error = 4 * (antennas + later.shape[1] + 16) * EPS * norms  # also that of a change of basis
    of_level = np.sqrt(((distance + error) ** 2 * later).sum(1))
    return carrier, turn, of_level + error[:, 0] * np.sqrt(power)


def _shared_usage(
    problem: LinkProblem, limits: Array, sender: Array, carrier: Array, antennas: int
) -> tuple[Array, Array]:
    """Return the directions, and the least usage of these limits among each carrier's streams."""
    limit_of = np.full(problem.quantities, -1)
    limit_of[problem.rows.start + limits] = np.arange(len(limits))
    units = {row.tobytes(): n for n, row in enumerate(np.eye(antennas, dtype=complex))}
    directions, usages = [], []
    for own in (sender[carrier == c] for c in range(carrier.max() + 1)):
        limit = limit_of[problem.quantity[own]]
        stream, term = np.nonzero((limit >= 0) & (problem.norm[own] != 0))
        at, limit = (own[stream], term), limit[stream, term]
        vectors = problem.vectors[at][:, :antennas] + 0.0  # which has no negative zeros
        vectors[problem.is_trace[at], 0] = 1.0  # a trace counts here, and on the other antennas
        numbers = dict(units)  # equal vectors, known by their bytes, are one direction
        direction = np.array([numbers.setdefault(v.tobytes(), len(numbers)) for v in vectors], int)
        usage = np.zeros((len(own), len(numbers), len(limits)))
        np.subtract.at(usage, (stream, direction, limit), problem.weight[at])
        of_traces = problem.weight[at] * problem.is_trace[at]
        np.subtract.at(usage[:, 1:antennas].swapaxes(1, 2), (stream, limit), of_traces[:, None])
        directions.append(np.frombuffer(b"".join(numbers), dtype=complex).reshape(-1, antennas))
        usages.append(usage.min(0))
    labels = np.repeat(np.arange(len(usages)), [*map(len, usages)])
    places = _places(labels, labels)
    padded = [_by_place(np.vstack(tables), labels, places) for tables in (directions, usages)]
    return padded[0], padded[1]


def _constants_and_scalars(problem: LinkProblem, y: Array, ranges: Ranges) -> float:
    """Return the most that these add to y . e."""
    size = y @ abs(problem.arguments)
    ends = np.where(size > 0, [ranges.floor, ranges.top], 0.0)
    most = y @ problem.constant + (y @ problem.arguments * ends).max(0).sum()
    sizes = y @ abs(problem.constant) + size @ abs(ends).max(0)
    return float(most + _ROUNDING * sizes)


def _places(carrier: Array, key: Array) -> Array:
    """Return [link] its place on its carrier, in the order of the keys."""
    order = np.lexsort((key, carrier))
    return (np.arange(len(key)) - np.searchsorted(carrier[order], carrier[order]))[order.argsort()]


def _by_place(numbers: Array, carrier: Array, place: Array) -> Array:
    """Spread [link, ...] out as [carrier, place, ...], with zeros in the empty places."""
    table = np.zeros((carrier.max() + 1, place.max() + 1, *numbers.shape[1:]), numbers.dtype)
    table[carrier, place] = numbers
    return table
