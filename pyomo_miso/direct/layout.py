"""Lay a weighted sum rate out as a link problem, straight from its channel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.direct.parameters import Parameters
from pyomo_miso.links.functions import FUNCTIONS, Rate
from pyomo_miso.links.functions.table import stacked
from pyomo_miso.links.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, LinkProblem
from pyomo_miso.network import Network


class Limit(NamedTuple):
    """A limit on the power that some streams send from some antennas."""

    budget: float
    streams: Array
    only_antennas: Array  # those that it is restricted to; it is empty for a whole trace


def limits_of(network: Network, parameters: Parameters) -> list[Limit]:
    """Return the limits of each transmitter that has a user, and those of its antennas."""
    users = np.arange(len(network.direct))
    joint = network.serving is None
    limits = []
    for t, budget in enumerate(parameters.budgets):
        streams = users if joint else users[network.serving == t]
        first = t * network.antennas if joint else 0  # a joint beam has all antennas in a row
        antennas = first + np.arange(network.antennas)
        is_part = joint and network.transmitters > 1
        limits.append(Limit(budget, streams, antennas if is_part else antennas[:0]))
        if parameters.antenna_budgets is not None:
            own = zip(parameters.antenna_budgets[t], antennas[:, None], strict=True)
            limits += [Limit(most, streams, antenna) for most, antenna in own]
    return [limit for limit in limits if len(limit.streams)]


def link_problem(channel: Array, parameters: Parameters, limits: list[Limit]) -> LinkProblem:
    """Return the problem for a `channel` [stream, receiver, antenna] whose noise is 1.

    Stream k is covariance k, link k and level k. Its first terms are its gains at the receivers.
    With K users, the first K quantities are the levels, the next K the signals, and the rest the
    rows, whose constraints are the limits.
    """
    users, _, antennas = channel.shape
    rows = FIRST_CONSTRAINT + len(limits)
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
    values = np.zeros((rows, users))
    values[OBJECTIVE] = parameters.weights / parameters.nats
    constant = np.zeros(rows)
    constant[DENOMINATOR] = 1.0
    constant[FIRST_CONSTRAINT:] = [budget for budget, _, _ in limits]
    problem = LinkProblem(
        size=np.full(users, antennas),
        vectors=vectors,
        is_trace=is_trace,
        weight=np.where(quantities < 2 * users, 1.0, -1.0),
        quantity=quantities,
        auxiliary=np.zeros((0, 3), dtype=int),
        level=np.arange(users),
        constant_signal=np.zeros(users),
        share=np.full(users, -1),
        lower=np.zeros(users),
        upper=np.full(users, np.inf),
        kind=np.full(users, FUNCTIONS.index(Rate)),
        parameter=np.zeros(users),
        tables=stacked([]),
        floor=np.zeros(users),
        top=np.full(users, np.inf),
        binary=np.zeros(users, dtype=bool),
        constant=constant,
        values=values,
        arguments=np.zeros((rows, users)),
        enforced=np.arange(rows) >= FIRST_CONSTRAINT,
        equal=np.zeros(rows, dtype=bool),
        implied=np.zeros(rows, dtype=bool),
        prices=np.eye(1, rows, OBJECTIVE)[0],
        ratio=False,
        offset=0.0,
    )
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
