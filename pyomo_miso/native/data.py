"""The arrays that the compiled code reads and works in.

The multipliers y are [lam (streams), nu (limits), xi (users)], and omega = base + xi.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.bounding.brackets import Terms
from pyomo_miso.problem.rates import ScaledRates


class Network(NamedTuple):
    """A ScaledRates, with the sparsity that the loops exploit."""

    channel: Array
    size: Array
    limits: Array
    diagonal: Array  # [limit, stream] whether the matrix is diagonal
    prices: Array  # [row] zero on the interference rows
    strength: Array
    rows: Array  # [stream, position] the rows that the stream enters
    row_count: Array
    free: Array  # the multipliers that are optimised; the others stay zero
    user: Array
    share: Array
    sole_share: Array
    weights: Array
    base: Array
    floors: Array
    caps: Array
    lower: Array
    upper: Array
    alpha: float
    offset: float
    rounding: float


class Work(NamedTuple):
    """One thread's scratch space."""

    terms: Terms
    factor: Array  # [stream, antenna, antenna] Cholesky factor of B_j, diagonal inverted
    solved: Array  # [stream, antenna] L^-1 h^H
    beam: Array  # [stream, antenna] the cheapest beam of unit signal
    cost: Array  # [stream, position] its usage of each row
    images: Array  # [2, position, antenna] real and imaginary parts
    column: Array  # [antenna]
    theta: Array  # [row] multipliers plus prices
    omega: Array
    ends: Array  # [stream, end, (signal, rate, slack)]
    mix: Array  # [stream] primal estimate of the lower end's weight
    bend: Array  # [stream] curvature of the smoothed maximum
    waste: Array  # [stream] primal estimate of the signal that is sent but not counted
    signal: Array  # [stream] of the relaxed solution
    error: Array
    slack: Array  # [multiplier] primal estimate of each row's slack
    gradient: Array
    hessian: Array
    system: Array  # the Hessian of the free multipliers, factored
    solution: Array  # [2, free multiplier]
    step: Array
    trial: Array
    beams: Array  # [stream, antenna] a feasible point
    load: Array  # [row] its interference and usage
    rates: Array  # [user]
    dive: Array  # [2, stream] a small box around a point
    dive_multipliers: Array


def network(problem: ScaledRates) -> Network:
    enters = problem.strength > 0
    off_diagonal = problem.limits * (1 - np.eye(problem.channel.shape[2]))
    arrays = (
        problem.channel,
        problem.size,
        problem.limits,
        ~off_diagonal.any((2, 3)),
        np.concatenate([np.zeros(problem.streams), problem.prices]),
        problem.strength,
        np.argsort(~enters, axis=1, kind="stable"),
        enters.sum(1),
        np.flatnonzero(np.concatenate([enters.any(0), problem.weighed])),
        problem.user,
        problem.share,
        problem.sole_share,
        problem.weights,
        problem.base,
        problem.floors,
        problem.caps,
        problem.lower,
        problem.upper,
    )
    scalars = float(problem.alpha), float(problem.offset), float(problem.rounding)
    return Network._make([*map(np.ascontiguousarray, arrays), *scalars])


def workspace(net: Network) -> Work:
    streams, rows = net.strength.shape
    antennas, users, free = net.channel.shape[2], len(net.weights), len(net.free)
    count = rows + users
    vectors = dict.fromkeys(("solved", "beam", "beams"), (streams, antennas))
    complex_shapes = {**vectors, "factor": (streams, antennas, antennas), "column": (antennas,)}
    real_shapes = {
        **dict.fromkeys(("mix", "bend", "waste", "signal", "error"), (streams,)),
        **dict.fromkeys(("slack", "gradient", "step", "trial", "dive_multipliers"), (count,)),
        "cost": (streams, rows),
        "images": (2, rows, antennas),
        "theta": (rows,),
        "omega": (users,),
        "ends": (streams, 2, 3),
        "hessian": (count, count),
        "system": (free, free),
        "solution": (2, free),
        "load": (rows,),
        "rates": (users,),
        "dive": (2, streams),
    }
    return Work(
        terms=Terms._make([*np.zeros((4, streams)), net.caps]),
        **{name: np.zeros(shape, dtype=complex) for name, shape in complex_shapes.items()},
        **{name: np.zeros(shape) for name, shape in real_shapes.items()},
    )
