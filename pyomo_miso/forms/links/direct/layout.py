"""Lay a weighted sum rate out as a link problem, straight from its channel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import (
    FIRST_CONSTRAINT,
    LinkProblem,
    sum_rate_problem,
)
from pyomo_miso.scenarios.keywords import Demands
from pyomo_miso.scenarios.scenario import Scenario


class Limit(NamedTuple):
    """A limit on the power that some streams send from some antennas."""

    budget: float
    streams: Array
    only_antennas: Array  # those that it is restricted to; it is empty for a whole trace


def limits_of(scenario: Scenario) -> list[Limit]:
    """Return the limits of each transmitter that has a user, and those of its antennas."""
    demands = scenario.demands
    users = np.arange(len(scenario.direct))
    joint = scenario.serving is None
    limits = []
    for t, budget in enumerate(demands.power):
        streams = users if joint else users[scenario.serving == t]
        first = t * scenario.antennas if joint else 0  # a joint beam has all antennas in a row
        antennas = first + np.arange(scenario.antennas)
        is_part = joint and scenario.transmitters > 1
        limits.append(Limit(budget, streams, antennas if is_part else antennas[:0]))
        if demands.antenna_power is not None:
            own = zip(demands.antenna_power[t], antennas[:, None], strict=True)
            limits += [Limit(most, streams, antenna) for most, antenna in own]
    return [limit for limit in limits if len(limit.streams)]


def link_problem(channel: Array, demands: Demands, limits: list[Limit]) -> LinkProblem:
    """Return the problem for a `channel` [stream, receiver, antenna] whose noise is 1.

    `sum_rate_problem` numbers its quantities. A stream's first terms are its gains at the users.
    """
    users, _, antennas = channel.shape
    terms: list[list[tuple[int, int | None]]] = [[] for _ in range(users)]  # quantity and antenna
    for quantity, (_, streams, covered) in enumerate(limits, 2 * users + FIRST_CONSTRAINT):
        for j in streams:
            terms[j] += [(quantity, antenna) for antenna in covered] or [(quantity, None)]
    shape = users, users + len(terms[0])
    quantities = np.zeros(shape, dtype=int)
    # A gain adds to the receiver's level, or to the stream's own signal.
    quantities[:, :users] = np.arange(users) + users * np.eye(users, dtype=int)
    vectors = np.zeros((*shape, antennas), dtype=complex)
    is_trace = np.full(shape, antennas == 1)
    for j, own in enumerate(terms):
        for t, (quantity, antenna) in enumerate(own, users):
            quantities[j, t] = quantity
            if antenna is None or antennas == 1:
                is_trace[j, t] = True
            else:
                vectors[j, t, antenna] = 1.0
    budgets = np.array([limit.budget for limit in limits])
    weights = demands.weights / demands.nats
    problem = sum_rate_problem(vectors, is_trace, quantities, weights, budgets)
    vectors, weight = terms_with(problem, channel)
    return replace(problem, vectors=vectors, weight=weight)


def terms_with(problem: LinkProblem, channel: Array) -> tuple[Array, Array]:
    """Return the vectors and the weights of a `link_problem` with another channel."""
    users, _, antennas = channel.shape
    vectors = problem.vectors.copy()
    weight = problem.weight.copy()
    if antennas == 1:  # all terms of a 1 x 1 matrix are traces
        weight[:, :users] = abs(channel[..., 0]) ** 2
    else:
        vectors[:, :users] = channel
    return vectors, weight
