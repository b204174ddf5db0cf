"""The problem as the bound takes it, and the vector of a node's prices.

The unknowns x of the bound are a multiplier for each row, and then the coordinates of a price L_k
for each receiver's interference. A user whose covariance has the cost Z in the rows, and the
channel H_k to receiver k, then has the cost

    B = Z + sum over the other receivers k of H_k^H L_k H_k.

That is a sum of outer products, B = left diag(spread @ x) right, which keeps derivatives cheap.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint, row_span, unpack
from pyomo_miso.forms.mimo.engine.problem import Problem

CORNERS = 5
"""The ranges of two sorted eigenvalues make a polygon with at most so many corners."""
_FEW_OPERATIONS = 1500
"""The checker allows so many roundings for a few operations, and the bound has to cover that."""
_PADDING = 10
"""Newton's method counts rounding so many times, or the price of what is zero would drift."""
_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Data(NamedTuple):
    """The arrays of a problem, in the receivers' frames and in the directions of `spans_of`."""

    site: Array  # [user]
    streams: Array  # [user] at most its receive antennas
    own: Array  # [user, receive, antenna] the channel of its signal
    faint: Array  # [user] this is added to its gains, so that the price of a signal stays finite
    left: Array  # [user, antenna, product]
    rates: Array  # [user, row]
    right: Array  # [site, product, antenna]
    spread: Array  # [site, product, unknown]
    sizes: Array  # [site, unknown] the most that a unit of it adds to the terms of B
    most_power: Array  # [site]
    constant: Array  # [row]
    padding: Array  # [unknown] what a unit of it costs in rounding, as Newton's method sees that
    usual: Array  # [row] the size that its multiplier is likely to have
    budget: Array  # [row] as in `Problem`, but of such a size
    basis: Array  # [coordinate, receive, receive] that of `matrices_of`
    allowance: float  # for rounding, as a part of the terms' sizes


class Proofs(NamedTuple):
    """The parts of the vectors that prove the nodes' bounds. The first two are the unknowns x."""

    multipliers: Array  # [node, row]
    level_prices: Array  # [node, user, coordinate] L
    signal_prices: Array  # [node, user, coordinate] M
    line_slopes: Array  # [node, user, corner] of the lines in `sphere.py`

    @staticmethod
    def size(problem: Problem) -> int:
        return len(problem.constant) + problem.users * (2 * problem.receive**2 + CORNERS)

    @classmethod
    def of(cls, problem: Problem, vectors: Array) -> "Proofs":
        """Return views of the vectors [node, number]."""
        rows, users, square = len(problem.constant), problem.users, problem.receive**2
        multipliers, *rest = np.split(vectors, rows + users * square * np.arange(3), axis=1)
        widths = square, square, CORNERS
        return cls(
            multipliers, *(a.reshape(-1, users, n) for a, n in zip(rest, widths, strict=True))
        )


def matrices_of(coordinates: Array) -> Array:
    """Return the Hermitian matrices that have these coordinates [..., coordinate].

    Their basis has trace(E_a E_b) = 2 if a is b, and else 0.
    """
    if coordinates.shape[-1] == len(_PAULI):
        return np.tensordot(coordinates, _PAULI, 1)
    return np.sqrt(2) * unpack(coordinates)


def spans_of(problem: Problem) -> Array:
    """Return [site, antenna, direction] orthonormal directions, beside which nothing is heard.

    All further directions have the same costs, so one of them stands for the others.
    """
    rows = np.hstack(
        [problem.channels.reshape(len(problem.channels), -1, problem.antennas), problem.vectors]
    )
    spans = [row_span(own) for own in rows]
    count = max(span.shape[1] for span in spans) + 1
    filled = [np.hstack([span, np.eye(problem.antennas, count)]) for span in spans]
    return np.array([np.linalg.qr(own)[0][:, :count] for own in filled])


def data_of(problem: Problem, frames: Array, spans: Array, weight: float, row_sizes: Array) -> Data:
    """Return the data of a problem. The last two arguments give the multipliers their sizes."""
    users, receive = problem.users, problem.receive
    channels = adjoint(frames) @ problem.channels @ spans[:, None]
    own = np.ascontiguousarray(channels[problem.site, np.arange(users)])
    basis = matrices_of(np.eye(receive**2))
    left, right, spread = _products(problem, channels, spans, basis)

    # The checker rounds on all antennas, and not only in the spans.
    allowance = (_FEW_OPERATIONS + 8 * (problem.antennas + sum(spread.shape[1:]))) * EPS
    lengths = np.linalg.norm(left, axis=2) * np.linalg.norm(right, axis=2)
    sizes = np.einsum("sp,spi->si", lengths, abs(spread)) * problem.antennas / spans.shape[2]
    power = problem.most_power[problem.site]

    worth = weight * users * receive  # about what all multipliers times their constants add up to
    return Data(
        site=problem.site.astype(np.int64),
        streams=np.minimum(problem.streams, receive).astype(np.int64),
        own=own,
        faint=_faint_gains(own, power, allowance) / weight,
        left=_without_own_receivers(adjoint(left)[problem.site], receive),
        rates=np.ascontiguousarray(problem.rates.T, dtype=float),
        right=np.ascontiguousarray(right),
        spread=spread,
        sizes=sizes,
        most_power=problem.most_power,
        constant=problem.constant.astype(float),
        padding=_PADDING * allowance * power @ sizes[problem.site],
        usual=worth / row_sizes,
        budget=worth * problem.budget / (problem.budget @ problem.constant),
        basis=basis,
        allowance=allowance,
    )


def _without_own_receivers(left: Array, receive: int) -> Array:
    """A user is no interference at its own receiver, so those products are zero for it."""
    left = np.ascontiguousarray(left)
    for k, own in enumerate(left):
        first = own.shape[1] - (len(left) - k) * receive**2
        own[:, first : first + receive**2] = 0.0
    return left


def _products(
    problem: Problem, channels: Array, spans: Array, basis: Array
) -> tuple[Array, Array, Array]:
    """Return the two rows [site, product, antenna] of each outer product, and the spread.

    The products are those of the traces, of the terms, and of each entry of each L.
    """
    sites, users, receive, antennas = channels.shape
    rows = len(problem.constant)
    costs = np.hstack([np.tile(np.eye(antennas), (sites, 1, 1)), problem.vectors @ spans])
    by_entry = channels.repeat(receive, 2), np.tile(channels, (1, 1, receive, 1))
    left, right = (np.hstack([costs, own.reshape(sites, -1, antennas)]) for own in by_entry)
    first = costs.shape[1]
    spread = np.zeros((sites, left.shape[1], rows + users * receive**2), dtype=complex)
    spread[:, :antennas, :rows] = problem.traces[:, None]
    spread[:, antennas:first, :rows] = problem.weights.swapaxes(1, 2)
    spread[:, first:, rows:] = np.kron(np.eye(users), basis.reshape(receive**2, -1).T)
    return left, right, spread


def _faint_gains(own: Array, power: Array, allowance: float) -> Array:
    """Return [user] a gain that is as good as none.

    Where a channel lacks a direction, a bound loses about this gain, and for rounding the allowance
    times the SNR over it. The two are made equal. Other channels get a far smaller one.
    """
    snrs = np.linalg.eigvalsh(own @ adjoint(own)) * power[:, None]
    balanced = np.sqrt(allowance * (1 + snrs[:, -1]))
    return np.where(snrs[:, 0] < balanced, balanced, 1e-4 * balanced)
