"""Lemma 20: an uplink whose points include those of the problem.

The problem is an uplink itself, or a broadcast channel. The unknown x of a *user* is the SNR at
which the array receives it, and its SINR is at most x times its gain.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .problem import Covariance, Problem
from .region import Region
from .rounding import EPS, MARGIN, Array, sum_error
from .sizes import need_room
from .verdict import need

NO_LINK = -1


class Uplink(NamedTuple):
    gram: Array  # [user, user] at least that of the channels at unit length
    boost: Array  # [user] the factor on its gain
    link: Array  # [user] that of its signal, or NO_LINK
    per_snr: Array  # [row, user] what a unit of its SNR adds to each row
    lower: Array  # [user] its least SNR
    upper: Array
    may_rise: Array  # [row] whether `per_snr` holds for a positive multiplier
    may_fall: Array  # [row] and for a negative one


def applies(condition: ArrayLike) -> None:
    """Reject a leaf whose lemma assumes this condition, unless it holds."""
    need(condition, "a leaf is for an uplink or its dual, and does not apply to this problem")


def uplink_of(problem: Problem, region: Region, users: Array) -> Uplink:
    """Return the uplink whose users are these covariances."""
    applies((users >= 0) & (users < len(problem.covariances)))
    applies(0 < len(users) == len(np.unique(users)) and not problem.shares)
    need_room(len(users) * max(len(users), problem.quantities), "its uplink")
    return (_real if problem.uplink.size else _dual)(problem, region, users)


def _real(problem: Problem, region: Region, users: Array) -> Uplink:
    applies(len(users) == len(problem.covariances))
    table = np.zeros((problem.quantities, len(users)))
    for k, j in enumerate(users):
        own = problem.covariances[j]
        applies(len(np.unique(own.quantity)) == len(own.quantity))
        table[own.quantity, k] = np.sign(own.weight) * own.strength
    _, signals, rows = np.split(table, [problem.levels, problem.first_row])
    gram, strength = _gram(problem.uplink[users])
    has_link = signals.any(0)

    # A constraint that holds one power and nothing else may give it a least value.
    has_variables = problem.rows.values.any(1) | problem.rows.arguments.any(1)
    is_single = problem.constraints & ~has_variables & (np.count_nonzero(rows, axis=1) == 1)
    is_demand = is_single[:, None] & np.where(problem.rows.equal[:, None], rows != 0, rows > 0)
    demands = np.zeros(rows.shape)
    np.divide(-problem.rows.constant[:, None], rows, out=demands, where=is_demand)
    any_sign = np.ones(len(rows), dtype=bool)
    return Uplink(
        gram=gram,
        boost=np.where(has_link, signals.sum(0) / strength, 1.0) * (1 + MARGIN),
        link=np.where(has_link, signals.argmax(0), NO_LINK),
        per_snr=rows / strength,
        lower=demands.max(0) * strength * (1 - MARGIN),
        upper=region.power[users] * strength * (1 + MARGIN),
        may_rise=any_sign,
        may_fall=any_sign,
    )


def _dual(problem: Problem, region: Region, users: Array) -> Uplink:
    streams = [problem.covariances[j] for j in users]
    antennas = streams[0].antennas
    applies([own.antennas == antennas for own in streams])
    need_room(len(users) ** 2 * antennas, "its channels")
    link, signals = map(np.array, zip(*(_signal(problem, own) for own in streams), strict=True))
    _, signal_terms, _ = problem.by_quantity(np.ones(len(problem.term_quantity)))
    applies((signal_terms[link] == 1) & (problem.constant_signal[link] == 0))

    cost = np.min([_costs(problem, own) for own in streams], axis=0)
    is_limit = problem.power_limits & (cost > 0)
    budgets = np.maximum(problem.rows.constant[is_limit], 0.0) / cost[is_limit]
    budget = budgets.min(initial=region.power[users].sum()) * (1 + sum_error(len(users)))
    applies(budget < np.inf)

    scale, mismatch = _interference(streams, problem.level[link], signals)
    gram, strength = _gram(scale[:, None] * signals)
    loss = mismatch * np.sqrt(budget)
    applies(loss < 0.5)
    _, _, positive = problem.by_quantity(problem.term_weight > 0)
    _, _, negative = problem.by_quantity(problem.term_weight < 0)
    return Uplink(
        gram=gram,
        boost=(1 + MARGIN) / scale**2 / (1 - loss),
        link=link,
        per_snr=np.where(positive > 0, cost, -cost)[:, None] / strength,
        lower=np.zeros(len(users)),
        upper=budget * strength,
        may_rise=positive == 0,
        may_fall=negative == 0,
    )


def _signal(problem: Problem, stream: Covariance) -> tuple[int, Array]:
    """Return the one link whose signal a stream is, and the channel of that signal."""
    is_signal = (stream.quantity >= problem.levels) & (stream.quantity < problem.first_row)
    applies(is_signal.sum() == 1)
    channel = stream.channels[is_signal][0]
    applies(channel.any())
    return int(stream.quantity[is_signal][0]) - problem.levels, channel


def _costs(problem: Problem, stream: Covariance) -> Array:
    """Return [row] the size of the terms that a unit of a stream's power surely has in it."""
    is_whole = stream.is_trace | (stream.antennas == 1)
    sizes = np.bincount(stream.quantity, stream.strength * is_whole, problem.quantities)
    return sizes[problem.first_row :] * (1 - sum_error(len(stream.quantity)))


def _interference(streams: list[Covariance], level: Array, signals: Array) -> tuple[Array, Array]:
    """Return [user] the m and the d of the lemma, for the channels of the `signals`."""
    users, antennas = signals.shape
    if users == 1:
        return np.ones(1), np.zeros(1)
    heard = np.zeros((users, users, antennas), dtype=complex)  # [user, stream]
    for j, stream in enumerate(streams):
        user, term = np.nonzero(level[:, None] == stream.quantity)
        heard[user, j] = stream.channels[term]  # of several terms, any one will do
    heard = heard[~np.eye(users, dtype=bool)].reshape(users, users - 1, antennas)
    multiple = heard @ signals.conj()[..., None] / (abs(signals) ** 2).sum(1)[:, None, None]
    distance = np.linalg.norm(heard - multiple * signals[:, None], axis=2)
    distance += 8 * EPS * np.linalg.norm(heard, axis=2)
    scale = abs(multiple).min((1, 2)) * (1 - MARGIN)
    applies(scale > 0)
    return scale, distance.max(1) * (1 + sum_error(antennas))


def _gram(channels: Array) -> tuple[Array, Array]:
    """Return a matrix over the Gram matrix of the channels at unit length, and their strengths."""
    users, antennas = channels.shape
    strength = (abs(channels) ** 2).sum(1)
    strength[strength == 0] = 1.0
    directions = channels / np.sqrt(strength)[:, None]
    gram = directions @ directions.conj().T
    gram = (gram + gram.conj().T) / 2
    np.fill_diagonal(gram, 1 + users * (antennas + 8) * EPS)
    return gram, strength
