"""The models of the stored certificates of format 7, by the ends of their files' names."""

import pyomo_miso as miso
from tests.support.reference import rayleigh

BROADCAST = "user,receive,antenna"
PAIRS = "transmitter,user,receive,antenna"


def levels(H=None, power=10, **changes):
    """Its tree cuts eigenvalues and angles."""
    H = rayleigh(0, 2, 2, 3) if H is None else H
    return miso.broadcast_channel(H, power, **{"axes": BROADCAST, "weights": [1, 1.5]} | changes)


def ratio(order=(0, 1)):
    """It has two sites, three receive antennas, a floor, and limits on antennas and streams."""
    H = (rayleigh(1, 2, 2, 3, 2) * [[[[1]], [[0.3]]], [[[0.3]], [[1]]]])[list(order)][:, order]
    own = {"min_rate": [(0, 2.0)[k] for k in order], "streams": [(1, 2)[k] for k in order]}
    return miso.interference_channel(H, 4, axes=PAIRS, antenna_power=3, circuit_power=1, **own)


def capacity():
    return miso.broadcast_channel(rayleigh(2, 4, 2, 2), 10, axes=BROADCAST)


def uplink():
    return miso.broadcast_channel(rayleigh(3, 3, 2, 12), 10, axes=BROADCAST)


MODELS = {build.__name__: build for build in (levels, ratio, capacity, uplink)}
