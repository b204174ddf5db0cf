"""State a weighted sum rate with several receive antennas, to compare a certificate with."""

import numpy as np

from ..problem import FIRST_CONSTRAINT
from ..rounding import Array
from .problem import Problem


def weighted_sum_rate(channels: Array, budgets: Array, weights: Array, streams: Array) -> Problem:
    """Return the problem of maximising the weighted sum of the users' rates in nats.

    Args:
        channels: [transmitter, user, receive, antenna] at a noise of 1. One transmitter serves all
            users, or transmitter k serves user k.
        budgets: [transmitter] the limit on its power.
        weights: [user] the weight of its rate.
        streams: [user] the highest rank of its covariance.
    """
    sites, users, _, antennas = channels.shape
    rows = FIRST_CONSTRAINT + sites
    limits = ["power"] if sites == 1 else [f"power[{s}]" for s in range(sites)]
    return Problem(
        channels=channels,
        site=np.arange(users) % sites,
        streams=streams,
        constant=np.concatenate([[0.0, 1.0], budgets]),
        rates=np.eye(rows, 1) * weights,
        traces=np.eye(sites, rows, FIRST_CONSTRAINT),
        weights=np.zeros((sites, rows, 0)),
        vectors=np.zeros((sites, 0, antennas), dtype=complex),
        names=[f"Q[{k}]" for k in range(users)],
        row_names=["the sum rate", "its denominator", *limits],
    )
