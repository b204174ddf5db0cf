"""What Lemmas 10, 12 and 13 share: links with one antenna and one power each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Problem
from .region import Region
from .rounding import MARGIN, Array, add_up, dot, sum_up
from .sizes import need_room
from .verdict import need

Stored = Callable[[Array, int], Array]
"""Takes some proofs and a count, and gives [proof, count] the first numbers of each."""

_DO_NOT_APPLY = "a leaf is for single antennas, and does not apply to this problem"


class Network(NamedTuple):
    """The problem in terms of the powers, each numbered like the link whose signal it sends."""

    gain: Array  # [link] of its own power
    leak: Array  # [link, power] what a unit of power adds to its level
    rows: Array  # [row, power] and to each row
    most_power: Array  # [power]
    idle_rows: Array  # [row, covariance] what those that send no signal add to each row

    def noise(self, powers: Array) -> Array:
        """Return the noise plus interference [..., link] at some `powers` [..., power]."""
        return 1 + dot(powers, self.leak.T)


def applies(condition: ArrayLike) -> None:
    """Reject a leaf whose lemma assumes this condition, unless it holds."""
    need(condition, _DO_NOT_APPLY)


def network_of(problem: Problem, region: Region) -> Network:
    """Reject a problem unless each SINR is G q / (1 + H q), with a power q of the link's own."""
    applies(problem.links > 0 and not (problem.ratio or problem.shares))
    applies([covariance.antennas == 1 for covariance in problem.covariances])
    applies((problem.constant_signal == 0) & (problem.variables.top[: problem.links] == np.inf))
    need_room(problem.quantities * len(problem.covariances), "its gains")
    table = np.zeros((problem.quantities, len(problem.covariances)))
    for j, covariance in enumerate(problem.covariances):
        applies(len(np.unique(covariance.quantity)) == len(covariance.quantity))
        table[covariance.quantity, j] = np.sign(covariance.weight) * covariance.strength
    leak, signal, rows = np.split(table, [problem.levels, problem.first_row])
    signals_sent = np.count_nonzero(signal, axis=0)
    applies(np.count_nonzero(signal, axis=1) == 1)
    applies(signals_sent <= 1)
    sender = signal.argmax(1)
    return Network(
        gain=signal.max(1),
        leak=leak[problem.level][:, sender],
        rows=rows[:, sender],
        most_power=region.power[sender],
        idle_rows=rows[:, signals_sent == 0],
    )


def power_prices(problem: Problem, network: Network, on_rows: Array) -> Array:
    """Return what a unit of each power costs [..., power], for multipliers [..., row].

    Those have to add nothing but power limits to the objective.
    """
    is_objective = (on_rows[..., OBJECTIVE] == 1) & (on_rows[..., DENOMINATOR] == 0)
    need(is_objective, "a leaf bounds another objective")
    need(on_rows >= 0, "a multiplier is negative")
    applies(((on_rows == 0) | problem.power_limits)[..., FIRST_CONSTRAINT:])
    applies(network.idle_rows[OBJECTIVE] <= 0)  # so those powers are best at zero
    prices = -sum_up(on_rows[..., None, :] * network.rows.T)
    applies(prices >= 0)
    return prices


def peak_under_tangents(
    network: Network, helps: Array, touching: Array, prices: Array, least_power: Array
) -> Array:
    """Return [...] an upper bound on helps . log(g / g at the touching powers) - prices . q.

    All arrays are [..., link], and none is negative. Each power q runs from its least to its most.
    """
    need((helps == 0) | (touching > 0), "a tangent touches at no power")
    harms = dot(helps / network.noise(touching), network.leak) * touching
    largest_slope = add_up([helps, -harms])
    least_slope = -add_up([-helps, harms])
    peaks = np.maximum(
        *(
            _peak(slope, prices, touching, least_power, network.most_power)
            for slope in (least_slope, largest_slope)
        )
    )
    allowance = MARGIN * (helps + harms)  # for the rounding of logarithms near zero
    return sum_up(np.concatenate([peaks, allowance], axis=-1))


def _peak(slope: Array, price: Array, touching: Array, least: Array, most: Array) -> Array:
    """Return the peak of slope log(q / touching) - price q over least <= q <= most."""
    balanced = np.divide(slope, price, out=np.full(slope.shape, np.inf), where=price > 0)
    best = np.where(slope > 0, np.minimum(np.maximum(balanced, least), most), least)
    endless = (slope != 0) & ((best == 0) | (best == np.inf))
    best = np.where(endless, touching, best)
    ratio = np.divide(best, touching, out=np.ones(slope.shape), where=slope != 0)
    return np.where(endless, np.inf, add_up([slope * np.log(ratio), -price * best]))
