"""Lemma 10: a bound by tangents, for single-antenna links whose functions are concave in log g.

Such a problem is concave in the logarithms of the powers. The bound holds on the whole region,
whatever the box of its leaf.
"""

import numpy as np

from .problem import OBJECTIVE, Problem
from .region import Region
from .rounding import MARGIN, Array, sum_up, times
from .single_antennas import Stored, applies, network_of, peak_under_tangents, power_prices
from .tree import Leaves
from .verdict import need


def tangent_bounds(problem: Problem, region: Region, stored: Stored, leaves: Leaves) -> Array:
    """Return a bound for each leaf.

    A proof has the multipliers of the floors, the signals at which the tangents touch, and the
    multipliers of the rows.
    """
    network = network_of(problem, region)
    links = problem.links
    floor = problem.variables.floor
    functions = problem.variables.functions
    weight = problem.rows.values[OBJECTIVE]
    applies(len(floor) == links)
    applies(functions.concave_in_log() | (weight == 0))

    numbers = stored(leaves.proof, 2 * links + len(problem.rows.constant))
    on_floors, signals, on_rows = np.split(numbers, [links, 2 * links], axis=1)
    prices = power_prices(problem, network, on_rows)
    need((on_floors == 0) | (floor > 0), "a multiplier is on a floor that is not there")
    need(on_floors >= 0, "a multiplier is negative")
    need(signals > 0, "a tangent touches at no power")

    # The Lagrangian at the powers where the tangents touch, without the cost of those powers.
    touching = signals / network.gain
    sinr = signals / network.noise(touching)
    over_floors = np.divide(sinr, floor, out=np.ones(sinr.shape), where=on_floors > 0)
    # Its slope by the logarithm of each SINR.
    helps = times(weight, sinr * functions.slope(sinr)) + on_floors
    least_power = region.floor / network.gain * (1 - MARGIN)
    parts = [
        on_rows * problem.rows.constant,
        weight * functions.value_up(sinr),
        on_floors * np.log(over_floors),
        peak_under_tangents(network, helps, touching, prices, least_power)[:, None],
    ]
    return sum_up(np.hstack(parts))
