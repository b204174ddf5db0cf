"""Lemma 12: a bound on a box of SINRs, for the rates of single-antenna links.

A rate is convex in log g, so a rate less a multiple of log g peaks at an end of g's range. Those
multiples are bounded as in Lemma 10, by tangents in the logarithms of the powers.
"""

import numpy as np

from .lagrangian import Subject, within_region
from .problem import OBJECTIVE, Problem
from .rounding import MARGIN, TINY, Array, add_up, drop_tiny, sum_up
from .single_antennas import (
    Network,
    Stored,
    applies,
    network_of,
    peak_under_tangents,
    power_prices,
)
from .tree import Leaves
from .verdict import need


def log_power_bounds(subject: Subject, stored: Stored, leaves: Leaves) -> Array:
    """Return a bound for each leaf.

    A proof has the multipliers of the log SINRs, the signals at which the tangents touch, and the
    multipliers of the rows.
    """
    problem = subject.problem
    network = network_of(problem, subject.region)
    links = problem.links
    weight = problem.rows.values[OBJECTIVE]
    applies(len(weight) == links)
    applies((problem.variables.functions.name == "rate") | (weight == 0))
    box = within_region(subject, leaves)
    applies(box.top < np.inf)

    numbers = stored(leaves.proof, 2 * links + len(problem.rows.constant))
    helps, signals, on_rows = np.split(numbers, [links, 2 * links], axis=1)
    prices = power_prices(problem, network, on_rows)
    need((helps >= 0) & (signals >= 0), "a multiplier is negative")
    priced = helps > 0
    need(~priced | (box.floor > 0), "a multiplier is on the logarithm of an SINR that can be zero")

    touching = drop_tiny(signals / network.gain)
    least_power = np.maximum(box.floor / network.gain, _least_powers(problem, network))
    of_powers = peak_under_tangents(network, helps, touching, prices, least_power * (1 - MARGIN))
    sinr = network.gain * touching / network.noise(touching)

    def bracket(g: Array) -> Array:
        rise = np.log(np.divide(g, sinr, out=np.ones(g.shape), where=priced))
        return add_up([weight * np.log1p(g), -helps * rise])

    brackets = np.maximum(bracket(box.floor), bracket(np.maximum(box.top, TINY)))
    bounds = sum_up(np.hstack([on_rows * problem.rows.constant, brackets, of_powers[:, None]]))
    return np.where((box.floor <= box.top).all(1), bounds, -np.inf)


def _least_powers(problem: Problem, network: Network) -> Array:
    """Return [power] what the constraints demand that hold one power and nothing else."""
    rows = problem.rows
    _, _, terms = problem.by_quantity(np.ones(len(problem.term_quantity)))
    is_bound = problem.constraints & (terms == 1) & ~rows.values.any(1)
    demands = np.zeros(network.rows.shape)
    is_demand = is_bound[:, None] & (network.rows > 0)
    np.divide(-rows.constant[:, None], network.rows, out=demands, where=is_demand)
    return np.asarray(demands.max(0, initial=0.0))
