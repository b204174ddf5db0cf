"""The directions and the columns that a good point needs."""

from dataclasses import replace

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, Factored, adjoint, row_span
from pyomo_miso.forms.mimo.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, Problem

TINY = 1e-300


class Space:
    """A problem in the span of its channels and cost vectors, less what its nulls shut.

    *Beams* are a point in these coordinates, as [user, stream, direction]. Sites with fewer
    directions are filled up with ones that reach nobody.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._basis = _reduced(problem)
        inner = self.problem

        # If a row gains from power, as a floor on sensing does, beams that no user hears may pay.
        gains = (inner.traces < 0).any(0) | (inner.weights < 0).any((0, 2))
        self.rewards_power = bool(np.delete(gains, DENOMINATOR).any())
        columns = _columns(inner, self.rewards_power)
        self.is_column = np.arange(max(columns.max(), 1)) < columns[:, None]  # [user, stream]
        self.silence = np.zeros((*self.is_column.shape, inner.antennas), complex)
        floors = inner.rates[(inner.constant < 0) & (np.count_nonzero(inner.rates, axis=1) == 1)]
        self.is_needed = floors.any(0)  # [user] whether it has a floor of its own

        # A user's *probes* are its site's channels to all receive antennas, and then the vectors of
        # its costs. One product with them gives all that the rows need of its beams, but the power.
        listeners = inner.channels.reshape(len(inner.channels), -1, inner.antennas)
        self.probes = np.concatenate([listeners, inner.vectors], 1)[inner.site]
        self.conjugate_probes = self.probes.conj()  # [user, probe, direction]
        self.own = inner.channels[inner.site, np.arange(inner.users)]  # [user, receive, direction]

        self.limits = inner.cost_matrices(inner.budget)  # [site, direction, direction] their sum
        self.is_limit = inner.budget[FIRST_CONSTRAINT:] > 0  # [constraint]
        self.shares = np.where(self.is_limit, 1 / max(self.is_limit.sum(), 1), 1.0)
        """[constraint] The part of the objective that it may be worth. The limits share one."""

    def point(self, beams: Array) -> Array:
        """Return the point of the whole problem."""
        return self._basis[self.problem.site] @ beams.swapaxes(1, 2)

    def beams(self, point: Array) -> Array:
        """Return the strongest streams of a point with any number of columns."""
        width = self.is_column.shape[1]
        inner = adjoint(self._basis[self.problem.site]) @ point
        beams = np.pad(inner, [(0, 0), (0, 0), (0, width)]).swapaxes(1, 2)
        return self.apart(beams)[0][:, :width] * self.is_column[..., None]

    def apart(self, beams: Array) -> tuple[Array, Array]:
        """Return beams of the same covariances that do not disturb each other, and their SINRs.

        The best come first. Among those that the receiver does not hear, these are the strongest.
        """
        _, interference = self.problem.received(beams.swapaxes(1, 2))
        heard = self.own @ beams.swapaxes(1, 2)
        gram = adjoint(heard) @ np.linalg.solve(np.eye(heard.shape[1]) + interference, heard)
        powers = beams.conj() @ beams.swapaxes(1, 2)
        order = _of_unit_trace(gram) + np.sqrt(EPS) * _of_unit_trace(powers)
        turn = np.linalg.eigh(order)[1][..., ::-1]
        return turn.swapaxes(1, 2) @ beams, (turn.conj() * (gram @ turn)).real.sum(1)


def _of_unit_trace(matrices: Array) -> Array:
    return matrices / np.einsum("kii->k", matrices).real.clip(TINY)[:, None, None]


def _columns(problem: Problem, rewards_power: bool) -> Array:
    """Return [user] how many columns its precoder gets.

    A rate needs no more than the receive antennas. Rewards for power may need spare ones, but few:
    a covariance of rank r has r^2 real unknowns, with which it can keep the costs in as many rows.
    """
    spare = int(np.sqrt(len(problem.constant))) if rewards_power else 0
    columns = np.minimum(problem.streams, min(problem.receive + spare, problem.antennas))
    return columns if rewards_power else columns * problem.rates.any(0)


def _reduced(problem: Problem) -> tuple[Problem, Array]:
    """Return the problem without its nulls in a basis [site, antenna, direction], and that."""
    nulls = _nulls(problem)
    sites = range(len(problem.channels))
    bases = [_basis(problem, site, [own[site] for own in nulls.values()]) for site in sites]
    size = max(1, *(own.shape[1] for own in bases))
    basis = np.array([np.pad(own, [(0, 0), (0, size - own.shape[1])]) for own in bases])
    is_kept = ~np.isin(np.arange(len(problem.constant)), list(nulls))
    weights = problem.weights[:, is_kept]
    is_term = weights.any((0, 1))
    inner = replace(
        problem,
        channels=problem.channels @ basis[:, None],
        constant=problem.constant[is_kept],
        rates=problem.rates[is_kept],
        traces=problem.traces[:, is_kept],
        weights=weights[..., is_term],
        vectors=problem.vectors[:, is_term] @ basis,
    )
    return inner, basis


def _nulls(problem: Problem) -> dict[int, list[Array]]:
    """Return for each row that holds a power at zero the channels that it shuts at each site."""
    nulls = {}
    is_zero = (problem.constant == 0) & ~problem.rates.any(1)
    is_zero[:FIRST_CONSTRAINT] = False
    for row in np.flatnonzero(is_zero).tolist():
        weights = problem.weights[:, row]
        if problem.traces[:, row].any() or (weights < 0).any():
            matrices = problem.cost_matrices(np.arange(len(is_zero)) == row)
            factors = [Factored.of(matrix) for matrix in matrices]
            if all((own.signs > 0).all() for own in factors):
                nulls[row] = [own.rows for own in factors]
        else:
            nulls[row] = [own[w > 0] for own, w in zip(problem.vectors, weights, strict=True)]
    return nulls


def _basis(problem: Problem, site: int, nulls: list[Array]) -> Array:
    """Return [antenna, direction] orthonormal columns for one site."""
    shut = row_span(np.vstack([np.zeros((1, problem.antennas)), *nulls]))
    free = np.linalg.svd(shut)[0][:, shut.shape[1] :] + 0j
    if not free.size or (np.delete(problem.traces[site], DENOMINATOR) < 0).any():
        return free  # power that reaches nobody may be wanted
    probes = np.vstack([*problem.channels[site], problem.vectors[site]])
    return free @ row_span(probes @ free)
