"""Lemma 10: a bound by tangents, for single-antenna links whose functions are concave in log g.

Such a problem is concave in the logarithms of the powers. The bound holds on the whole region,
whatever the box of its leaf.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Problem
from .region import Region
from .rounding import MARGIN, Array, add_up, dot, sum_up, times
from .tree import Leaves
from .verdict import need

_DO_NOT_APPLY = "tangents do not apply to this problem"


class Network(NamedTuple):
    """The problem in terms of the powers, each numbered like the link whose signal it sends."""

    gain: Array  # [link] of its own power
    leak: Array  # [link, power] what a unit of power adds to its level
    rows: Array  # [row, power] and to each row
    most_power: Array  # [power]


def tangent_bounds(
    problem: Problem, region: Region, stored: Callable[[Array, int], Array], leaves: Leaves
) -> Array:
    """Return a bound for each leaf. `stored(proofs, count)` gives that many numbers of each proof.

    They are the multipliers of the floors, the signals at which the tangents touch, and the
    multipliers of the rows.
    """
    network = _network(problem, region)
    links = problem.links
    bounds = []
    for numbers in stored(leaves.proof, 2 * links + len(problem.rows.constant)):
        on_floors, signals, on_rows = np.split(numbers, [links, 2 * links])
        bounds.append(_tangent_bound(problem, region, network, on_floors, signals, on_rows))
    return np.array(bounds)


def _network(problem: Problem, region: Region) -> Network:
    variables = problem.variables
    counts = {problem.links, problem.levels, len(variables.floor), len(problem.covariances)}
    need(len(counts) == 1 and not problem.ratio, _DO_NOT_APPLY)
    need([covariance.antennas == 1 for covariance in problem.covariances], _DO_NOT_APPLY)
    need((problem.constant_signal == 0) & (variables.top == np.inf), _DO_NOT_APPLY)
    need(
        variables.functions.concave_in_log() | (problem.rows.values[OBJECTIVE] == 0), _DO_NOT_APPLY
    )

    table = np.zeros((problem.quantities, problem.links))  # [quantity, covariance]
    for j, covariance in enumerate(problem.covariances):
        need(len(np.unique(covariance.quantity)) == len(covariance.quantity), _DO_NOT_APPLY)
        table[covariance.quantity, j] = np.sign(covariance.weight) * covariance.strength
    leak, signal, rows = np.split(table, [problem.levels, problem.first_row])
    one_to_one = (np.count_nonzero(signal, axis=0) == 1) & (np.count_nonzero(signal, axis=1) == 1)
    need(one_to_one, _DO_NOT_APPLY)
    sender = signal.argmax(1)
    return Network(signal.max(1), leak[:, sender], rows[:, sender], region.power[sender])


def _tangent_bound(
    problem: Problem,
    region: Region,
    network: Network,
    on_floors: Array,
    signals: Array,
    on_rows: Array,
) -> float:
    floor = problem.variables.floor
    need(on_rows[OBJECTIVE] == 1 and on_rows[DENOMINATOR] == 0, "a leaf bounds another objective")
    need((on_rows == 0)[FIRST_CONSTRAINT:] | problem.power_limits[FIRST_CONSTRAINT:], _DO_NOT_APPLY)
    need((on_floors == 0) | (floor > 0), "a multiplier is on a floor that is not there")
    need(np.append(on_floors, on_rows) >= 0, "a multiplier is negative")
    need(signals > 0, "a tangent touches at no power")

    # The Lagrangian at the powers where the tangents touch, without the cost of those powers.
    powers = signals / network.gain
    noise = 1 + dot(network.leak, powers)
    sinr = signals / noise
    weight = problem.rows.values[OBJECTIVE]
    functions = problem.variables.functions
    floored = on_floors > 0
    above_floors = on_floors[floored] * np.log(sinr[floored] / floor[floored])

    # Its slope by the logarithm of each SINR, and so by the logarithm of each power.
    helps = times(weight, sinr * functions.slope(sinr)) + on_floors
    harms = dot(helps / noise, network.leak) * powers
    largest_slope = add_up([helps, -harms])
    least_slope = -add_up([-helps, harms])

    price = -sum_up(on_rows * network.rows.T)
    need(price >= 0, _DO_NOT_APPLY)
    least_power = region.floor / network.gain * (1 - MARGIN)
    peaks = [
        max(
            _peak(slope[j], price[j], powers[j], least_power[j], network.most_power[j])
            for slope in (least_slope, largest_slope)
        )
        for j in range(problem.links)
    ]
    parts = [
        on_rows * problem.rows.constant,
        weight * functions.value_up(sinr),
        above_floors,
        peaks,
        MARGIN * (helps + harms),  # for the rounding of logarithms near zero
    ]
    return float(sum_up(np.concatenate(parts)))


def _peak(slope: float, price: float, touching: float, least: float, most: float) -> float:
    """Return the peak of slope log(p / touching) - price p over least <= p <= most."""
    if slope <= 0:
        best = least
    else:
        best = most if price == 0 else min(max(slope / price, least), most)
    if slope == 0:
        return float(-price * best)
    if not 0 < best < np.inf:
        return np.inf
    return float(add_up([slope * np.log(best / touching), -price * best]))
