"""State a weighted sum-rate problem from its channels, to compare a certificate with."""

import numpy as np

from .functions import Functions
from .problem import FIRST_CONSTRAINT, OBJECTIVE, Covariance, Problem, Rows, Variables
from .rounding import Array


def weighted_sum_rate(channel: Array, budgets: Array, noise: Array, weights: Array) -> Problem:
    """Return the problem of maximising the weighted sum of the users' rates in nats.

    Args:
        channel: [transmitter, user, carrier, antenna]. One transmitter serves all users, or
            transmitter k serves user k.
        budgets: [transmitter] the limit on its power over all carriers.
        noise: [user] the noise power.
        weights: [user] the weight of its rate.
    """
    transmitters, users, carriers, _ = channel.shape
    channel = channel / np.sqrt(noise)[:, None, None]
    streams = users * carriers  # each has a covariance, a level and a link, in this order
    covariances = [
        _covariance(channel, user, carrier) for user in range(users) for carrier in range(carriers)
    ]
    values = np.zeros((FIRST_CONSTRAINT + transmitters, streams))
    values[OBJECTIVE] = np.repeat(weights, carriers)
    limits = ["power"] if transmitters == 1 else [f"power[{k}]" for k in range(transmitters)]
    return Problem(
        covariances=covariances,
        level=np.arange(streams),
        constant_signal=np.zeros(streams),
        variables=Variables(
            names=["the sum rate"] * streams,
            functions=Functions(np.full(streams, "rate"), np.zeros(streams)),
            floor=np.zeros(streams),
            top=np.full(streams, np.inf),
            binary=np.zeros(streams, dtype=bool),
        ),
        rows=Rows(
            names=["the sum rate", "its denominator", *limits],
            constant=np.concatenate([[0.0, 1.0], budgets]),
            values=values,
            arguments=np.zeros(values.shape),
            equal=np.zeros(len(values), dtype=bool),
        ),
        ratio=False,
        offset=0.0,
        sense=1,
        uplink=np.zeros((streams, 0), dtype=complex),
    )


def _covariance(channel: Array, user: int, carrier: int) -> Covariance:
    """A stream is its own user's signal, interferes with the others, and spends power."""
    transmitters, users, carriers, antennas = channel.shape
    streams = users * carriers
    transmitter = user if transmitters > 1 else 0
    received = np.arange(users) * carriers + carrier  # the level of each user on this carrier
    received[user] += streams  # its signal instead
    vectors = np.vstack([channel[transmitter, :, carrier], np.zeros(antennas)])
    is_trace = np.arange(users + 1) == users
    covariance = Covariance(
        name=f"Q[{user},{carrier}]",
        quantity=np.append(received, 2 * streams + FIRST_CONSTRAINT + transmitter),
        weight=np.where(is_trace, -1.0, 1.0),
        is_trace=is_trace,
        vectors=vectors.astype(complex),
    )
    return covariance.only(is_trace | vectors.any(1))
