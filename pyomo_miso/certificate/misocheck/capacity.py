"""Lemma 24: the dirty-paper capacity bounds a weighted sum of rates.

The bound holds on the whole region, whatever the box of its leaf. Nothing tests whether the problem
is a broadcast channel: the further it is from one, the higher is the bound.
"""

from collections import Counter

import numpy as np

from .directions import few_columns
from .lagrangian import constants_and_scalars
from .problem import DENOMINATOR, OBJECTIVE, Covariance, Problem
from .region import Region
from .rounding import EPS, TINY, Array, add_up, dot, drop_tiny, sum_error, sum_up, times
from .single_antennas import Stored
from .sizes import need_room
from .tree import Leaves
from .verdict import need

_DOES_NOT_APPLY = "a leaf is for a broadcast channel, and does not apply to this problem"
_TRACE = b""


def capacity_bounds(problem: Problem, region: Region, stored: Stored, leaves: Leaves) -> Array:
    """Return a bound for each leaf.

    A proof has each link's carrier, its turn and its power in the uplink, and then the multipliers
    of the rows. A link whose carrier is negative is bounded apart, by the top of its range.
    """
    need(not (problem.ratio or problem.shares), _DOES_NOT_APPLY)
    proofs, proof_of_leaf = np.unique(leaves.proof, return_inverse=True)
    numbers = stored(proofs, 3 * problem.links + len(problem.rows.constant))
    return np.array([_bound(problem, region, own) for own in numbers])[proof_of_leaf]


def _bound(problem: Problem, region: Region, numbers: Array) -> Array:
    carrier, turn, powers, y = np.split(numbers, problem.links * np.arange(1, 4))
    need(y[OBJECTIVE] == 1 and y[DENOMINATOR] == 0, "a leaf bounds another objective")
    need((y >= 0).all() and (powers >= 0).all(), "a multiplier is negative")
    _, _, gaining_terms = problem.by_quantity(problem.term_weight > 0)
    need((y == 0) | (gaining_terms == 0), _DOES_NOT_APPLY)
    prices = y * problem.power_limits
    weight = dot(y, problem.rows.values[:, : problem.links]) * (1 + sum_error(0))
    links = np.flatnonzero((weight > 0) & (carrier >= 0))
    sender, term = _senders(problem, links)

    at_top = problem.variables.functions.value_up(region.top)[: problem.links]
    parts = [
        constants_and_scalars(problem, y - prices, region.floor, region.top),
        sum_up(times(weight * (carrier < 0), np.maximum(at_top, 0.0))),
    ]
    steepest = TINY  # a slope under this may have underflowed
    for label in np.unique(carrier[links]):
        own = links[carrier[links] == label]
        own = own[np.argsort(turn[own], kind="stable")]
        covariances = [problem.covariances[j] for j in sender[own]]
        antennas = covariances[0].antennas
        need([covariance.antennas == antennas for covariance in covariances], _DOES_NOT_APPLY)
        channels = np.array([q.channels[t] for q, t in zip(covariances, term[own], strict=True)])
        mismatch = _mismatch(covariances, region.power[sender[own]], channels, problem.level[own])

        costs = _shared_costs(covariances, np.append(np.zeros(problem.first_row), prices))
        if set(costs) == {_TRACE}:
            channels = few_columns(channels)
        cost = _cost_rows(costs, channels.shape[1])
        height, slopes = _tangent(cost, channels, weight[own], powers[own])
        parts += [height, sum_up(2 * weight[own] * np.log1p(mismatch))]
        steepest = max(steepest, slopes.max())
    return add_up([*parts, steepest * sum_up(prices * problem.rows.constant)])


def _senders(problem: Problem, links: Array) -> tuple[Array, Array]:
    """Return [link] the covariance and the term of its signal.

    Each of the `links` must be a rate, whose signal is one term of a covariance of its own.
    """
    is_rate = problem.variables.functions.name[links] == "rate"
    _, terms, _ = problem.by_quantity(np.ones(len(problem.term_quantity)))
    need(is_rate & (problem.constant_signal[links] == 0) & (terms[links] == 1), _DOES_NOT_APPLY)
    need(len(set(problem.senders[links])) == len(links), "a leaf counts one stream twice")
    term = np.zeros(problem.quantities, dtype=int)
    for covariance in problem.covariances:
        term[covariance.quantity] = np.arange(len(covariance.quantity))
    return problem.senders, term[problem.levels :]


def _mismatch(covariances: list[Covariance], power: Array, channels: Array, level: Array) -> Array:
    """Return the d of the lemma for the links of one carrier, which stand in their turns."""
    need(channels.any(1), _DOES_NOT_APPLY)
    links, antennas = channels.shape
    norms = np.linalg.norm(channels, axis=1)
    error = (antennas + links + 16) * EPS * norms  # also that of `few_columns`
    squares = np.zeros(links)
    for u, covariance in enumerate(covariances):
        need_room(u * covariance.vectors.size, "its channels")
        earlier, term = np.nonzero(level[:u, None] == covariance.quantity)
        own, heard = channels[earlier], covariance.channels[term]
        factor = (own * heard.conj()).sum(1) / covariance.strength[term]
        factor /= np.maximum(abs(factor), 1.0)
        distance = norms[:u].copy()
        np.minimum.at(distance, earlier, np.linalg.norm(own - factor[:, None] * heard, axis=1))
        squares[:u] += times((distance + error[:u]) ** 2, power[u])
    return (np.sqrt(squares) + error * np.sqrt(power)) * (1 + sum_error(antennas + links))


def _shared_costs(covariances: list[Covariance], price: Array) -> Counter[bytes]:
    """Return the least price that these covariances pay for the trace, and for each vector."""
    paid: list[Counter[bytes]] = []
    for covariance in covariances:
        costs = drop_tiny(-price[covariance.quantity] * covariance.weight)
        costs *= 1 - sum_error(len(costs))
        paid.append(Counter())
        for t in np.flatnonzero(costs):
            key = _TRACE if covariance.is_trace[t] else covariance.vectors[t].tobytes()
            paid[-1][key] += costs[t]
        paid[0] &= paid[-1]
    return paid[0]


def _cost_rows(costs: Counter[bytes], antennas: int) -> Array:
    """Return an F for which each of the covariances pays at least trace(F^H F Q)."""
    need_room((len(costs) + 2 * antennas) * antennas, "the cost of its covariances")
    rows = [np.sqrt(costs[_TRACE]) * np.eye(antennas)]
    rows += [np.sqrt(cost) * np.frombuffer(key, complex) for key, cost in costs.items() if key]
    return np.vstack(rows)


def _tangent(cost: Array, channels: Array, weight: Array, powers: Array) -> tuple[Array, Array]:
    """Return a plane over the uplink's weighted sum rate: its height at zero, and its slopes."""
    antennas = cost.shape[1]
    whitener, logs = _whitener(cost)
    white = cost @ whitener
    error = np.linalg.norm(white.conj().T @ white - np.eye(antennas))
    error += 4 * np.sqrt(antennas) * np.linalg.norm(_errors(cost, whitener))
    need(error < 0.5, "a leaf lets some direction be free of cost")
    parts = [weight.max() * np.append(logs, -antennas * np.log1p(-error))]

    slopes = np.zeros(len(weight))
    heights = np.unique(weight)
    for height, step in zip(heights, np.diff(heights, prepend=0.0), strict=True):
        heavy = weight >= height
        whitener, logs = _whitener(np.vstack([cost, (np.sqrt(powers) * channels.T).T[heavy]]))
        slopes[heavy] += step * _gains(channels[heavy], whitener)
        parts.append(step * np.array([sum_up(_gains(cost, whitener)), -antennas, sum_up(-logs)]))
    return sum_up(np.concatenate(parts)), slopes * (1 + sum_error(len(heights) + antennas))


def _whitener(rows: Array) -> tuple[Array, Array]:
    """Return a triangular T, and each ln |T_nn|^2. It is best if rows @ T is orthonormal."""
    whitener = np.triu(np.linalg.inv(np.linalg.qr(rows, mode="r")))
    return whitener, 2 * np.log(abs(whitener.diagonal()))


def _errors(rows: Array, whitener: Array) -> Array:
    """Return [row] a bound on the error of rows @ whitener, with that of the rows themselves."""
    return (sum(rows.shape) + 4) * EPS * np.linalg.norm(abs(rows) @ abs(whitener), axis=1)


def _gains(rows: Array, whitener: Array) -> Array:
    """Return [row] an upper bound on the squared norms of rows @ whitener."""
    return (np.linalg.norm(rows @ whitener, axis=1) + _errors(rows, whitener)) ** 2
