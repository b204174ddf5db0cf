"""Lemma 13: a bound on a box of binary variables, for links that are on at a fixed power or off.

It needs no multipliers.
"""

import numpy as np

from .lagrangian import Subject, within_region
from .problem import OBJECTIVE, Problem
from .rounding import MARGIN, Array, dot, sum_error
from .single_antennas import Network, applies, network_of
from .sizes import need_room
from .tree import Leaves


def schedule_bounds(subject: Subject, leaves: Leaves) -> Array:
    """Return a bound for each leaf, or -inf if no schedule in it meets some constraint."""
    problem = subject.problem
    rows = problem.rows
    links = problem.links
    network = network_of(problem, subject.region)
    applies(network.idle_rows.size == 0)
    applies(problem.variables.binary[links:])
    applies(~rows.values[:, links:].any())
    applies((problem.variables.functions.name == "rate") | ~rows.values.any(0))
    powers = _tied_powers(problem, network)
    switches = 1.0 * (powers > 0)
    signal = network.gain * powers.sum(1)
    leak = dot(network.leak, powers)  # [link, binary]

    box = within_region(subject, leaves)
    occupied = np.asarray((box.floor <= box.top).all(1))
    on = box.floor[:, links:] * occupied[:, None]  # [leaf, binary]
    undecided = box.top[:, links:] * occupied[:, None] - on
    noise = 1 + dot(on, leak.T)
    further = dot(undecided, leak.T)
    best_sinr = signal * ((on + undecided) @ switches.T) / noise
    occupied &= (best_sinr * (1 + MARGIN) >= problem.variables.floor[:links]).all(1)

    # An undecided link gains at most its best rate. One that is on loses at least along its chord.
    is_on = on @ switches.T
    best_rate = np.log1p(best_sinr)
    loss = is_on * (best_rate - np.log1p(signal / (noise + further)))
    chord = np.divide(loss, further, out=np.zeros(loss.shape), where=further > 0)

    def peak(r: int, sign: float) -> Array:
        """Return an upper bound [leaf] on row r times a sign. An equation has no rates."""
        weight = rows.values[r, :links]
        arguments = rows.arguments[r, links:]
        linear = sign * (arguments + dot(network.rows[r], powers))
        fixed_part = sign * rows.constant[r] + dot(on, linear) + dot(is_on * best_rate, weight)
        slopes = linear + dot(weight * best_rate, switches) - dot(weight * chord, leak)
        size = abs(rows.constant[r]) + abs(arguments).sum() + abs(network.rows[r]) @ powers.sum(1)
        size += 2 * weight @ np.log1p(signal)  # a rate enters as its best value and as its loss
        rounding = 3 * sum_error(len(arguments)) * size  # for the noise, the slopes and their sum
        return np.asarray(fixed_part + (undecided * np.maximum(slopes, 0.0)).sum(1) + rounding)

    for r in np.flatnonzero(problem.constraints).tolist():
        for sign in (1.0, -1.0) if rows.equal[r] else (1.0,):
            occupied &= peak(r, sign) >= 0
    return np.where(occupied, peak(OBJECTIVE, 1.0), -np.inf)


def _tied_powers(problem: Problem, network: Network) -> Array:
    """Return [power, binary] the one multiple of a binary variable that each power has to equal."""
    rows = problem.rows
    arguments = rows.arguments[:, problem.links :]
    is_tie = rows.equal & (rows.constant == 0) & (np.count_nonzero(arguments, axis=1) == 1)
    is_tie &= np.count_nonzero(network.rows, axis=1) == 1
    need_room(problem.links * arguments.shape[1], "its schedules")
    powers = np.zeros((problem.links, arguments.shape[1]))
    for r, t in np.argwhere(network.rows * is_tie[:, None]):
        multiples = -arguments[r] / network.rows[r, t]
        if multiples.max() > 0:
            powers[t] = multiples
    applies(powers.any(1))
    return powers
