"""The problem as the bound takes it, and the vector of a node's prices.

The unknowns x of the bound are a multiplier for each row, and then the coordinates of a price L_k
for each receiver's interference. At a site with the cost Z and the channels H_k, they make

    B = Z + sum over k of H_k^H L_k H_k.

That is a sum of outer products, B = left^H diag(spread @ x) right, which keeps derivatives cheap.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, row_span, unpack
from pyomo_miso.forms.mimo.engine.problem import Problem

CORNERS = 5
"""The ranges of two sorted eigenvalues make a polygon with at most so many corners."""
_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Layout(NamedTuple):
    """The arrays of a problem, in the receivers' frames and with few antennas."""

    site: Array  # [user]
    streams: Array  # [user] at most its receive antennas
    own: Array  # [user, receive, antenna] the channel of its signal
    left: Array  # [user, antenna, product]
    right: Array  # [site, product, antenna]
    spread: Array  # [site, product, unknown]
    sizes: Array  # [site, unknown] the most that a unit of it adds to the norm of B
    most_power: Array  # [site]
    constant: Array  # [row]
    rates: Array  # [user, row]
    budget: Array  # [row] as in `Problem`, but of the size of usual multipliers
    usual: Array  # [row] a multiplier above this meets no barrier
    basis: Array  # [coordinate, receive, receive] that of `matrices_of`
    faint: float  # this is added to each gain, so that a signal's price stays finite


class Prices(NamedTuple):
    """The parts of the vectors that nodes carry. They begin with the unknowns x."""

    multipliers: Array  # [..., row]
    levels: Array  # [..., user, coordinate] the prices L of the interference
    signals: Array  # [..., user, coordinate] the prices M of the signal
    slopes: Array  # [..., user, corner] of the lines in `sphere.py`

    @staticmethod
    def size(problem: Problem) -> int:
        return len(problem.constant) + problem.users * (2 * problem.receive**2 + CORNERS)

    @classmethod
    def of(cls, problem: Problem, vectors: Array) -> "Prices":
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


def lay_out(problem: Problem, frames: Array, spans: Array, weight: float, faint: float) -> Layout:
    """Return the layout of a problem, whose rates get about this `weight` in a bound."""
    users, receive, rows = problem.users, problem.receive, len(problem.constant)
    channels = adjoint(frames) @ problem.channels @ spans[:, None]
    sites, antennas = len(spans), spans.shape[2]
    basis = matrices_of(np.eye(receive**2))

    # The products are those of the traces, of the terms, and of each entry of each L.
    costs = np.hstack([np.tile(np.eye(antennas), (sites, 1, 1)), problem.vectors @ spans])
    by_entry = channels.repeat(receive, 2), np.tile(channels, (1, 1, receive, 1))
    left, right = (np.hstack([costs, own.reshape(sites, -1, antennas)]) for own in by_entry)
    first = costs.shape[1]
    spread = np.zeros((sites, left.shape[1], rows + users * receive**2), dtype=complex)
    spread[:, :antennas, :rows] = problem.traces[:, None]
    spread[:, antennas:first, :rows] = problem.weights.swapaxes(1, 2)
    spread[:, first:, rows:] = np.kron(np.eye(users), basis.reshape(receive**2, -1).T)
    lengths = np.linalg.norm(left, axis=2) * np.linalg.norm(right, axis=2)
    left = adjoint(left)[problem.site]
    for k in range(users):  # its own interference costs a user nothing
        left[k, :, first + k * receive**2 : first + (k + 1) * receive**2] = 0.0

    worth = weight * users * receive
    sizes = abs(problem.constant) + problem.rates.sum(1)
    sizes = np.where(sizes > 0, sizes, problem.most_power @ problem.highest_costs)
    return Layout(
        site=problem.site.astype(np.int64),
        streams=np.minimum(problem.streams, receive).astype(np.int64),
        own=np.ascontiguousarray(channels[problem.site, np.arange(users)]),
        left=np.ascontiguousarray(left),
        right=np.ascontiguousarray(right),
        spread=spread,
        sizes=np.einsum("sp,spi->si", lengths, abs(spread)),
        most_power=problem.most_power,
        constant=problem.constant.astype(float),
        rates=np.ascontiguousarray(problem.rates.T, dtype=float),
        budget=worth * problem.budget / (problem.budget @ problem.constant),
        usual=worth / np.where(sizes > 0, sizes, 1.0),
        basis=basis,
        faint=float(faint),
    )
