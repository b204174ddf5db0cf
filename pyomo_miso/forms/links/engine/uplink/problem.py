"""An uplink with MMSE receivers, as arrays.

The *items* are the users, and then all other variables of the link problem, which are *plain*.
Each item has one unknown x. For a user, that is the SNR at which the array receives it. Its SINR is
g = x c, for a *gain* c that falls as the other users send more. A plain item has g = x. A row is

    e_r = constant_r + values_r . f(g) + arguments_r . x.

Row 0 is the objective and row 1 its denominator. The others are constraints, e_r >= 0 or e_r = 0.
Compiled code takes the tuples of this file, so they hold nothing but numbers and arrays.
"""

from typing import NamedTuple

from pyomo_miso.base.arrays import Array


class Functions(NamedTuple):
    """The items' functions f, as the package `functions` takes them."""

    kind: Array  # [item]
    parameter: Array  # [item]
    tables: Array


class Uplink(NamedTuple):
    """The problem, but for the ranges of the users' SNRs, which are a node's box."""

    gram: Array  # [user, user] of the channels at unit length, raised by its rounding error
    boost: Array  # [user] a factor on its gain, which is 1 over any SNR gap of its rate
    load: Array  # [user] the part of the tightest shared limit that a unit of its SNR uses, or 0

    functions: Functions
    floor: Array  # [item] its least g
    top: Array  # [item] a plain item's largest g; a user's f is constant above it

    constant: Array  # [row]
    values: Array  # [row, item] never negative
    arguments: Array  # [row, item]
    equal: Array  # [row] whether it is an equation


def is_linear(uplink: Uplink, r: int) -> bool:
    """Return whether row r holds no function."""
    for k in range(len(uplink.floor)):
        if uplink.values[r, k] != 0:
            return False
    return True


class Prices(NamedTuple):
    """All that a node's bound rests on, as views of the one vector that the tree keeps for it."""

    touching: Array  # [user] the SNRs at which the tangents touch
    shift: Array  # [user] s, which gives the user the share 1 / (x + s)
    gain_price: Array  # [user]
    row: Array  # [row] its multiplier


def prices_in(uplink: Uplink, vector: Array) -> Prices:
    """Return the parts of a node's vector."""
    users = len(uplink.boost)
    return Prices(
        vector[:users],
        vector[users : 2 * users],
        vector[2 * users : 3 * users],
        vector[3 * users :],
    )


class Aim(NamedTuple):
    """What the nodes are measured against, in the unit of the objective's numerator."""

    threshold: float  # a bound at or under this closes a node
    gap: float
    steps: int  # the most of Newton's method for one node
