"""Check that the stored precoders are feasible, and worth what the certificate claims."""

import numpy as np

from ..problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE
from ..rounding import EPS, Array
from ..sizes import need_room
from ..solution import FAINT_SINR, LEAK, TOLERANCE, largest_leak
from ..verdict import need
from .brackets import norms
from .problem import Problem, adjoint

_CLEAR = 1e3
"""A denominator of so many tolerances has lost too few digits to change the value."""


def check_point(problem: Problem, precoders: Array | None, claimed: float) -> str:
    """Reject the certificate unless its point is feasible and the objective there is `claimed`.

    The precoders are [user, antenna, stream]. Returns a sentence on the largest leak that they
    need, or an empty text.
    """
    if precoders is None:
        need(claimed == -np.inf, "a value is claimed without a solution")
        return ""
    _, rows, terms = problem.weights.shape
    of_receivers = problem.users * problem.receive * max(problem.receive, problem.antennas)
    of_user = max(of_receivers, terms * max(rows, problem.antennas), rows)
    need_room(problem.users * of_user + precoders.size * problem.users, "its solution")
    need(precoders.any(1).sum(1) <= problem.streams, "the solution has too many streams")
    values, tolerance, leak = _rows(problem, precoders)
    for r in range(FIRST_CONSTRAINT, rows):
        need(-values[r] <= tolerance[r] + leak[r], f"the solution breaks {problem.row_names[r]!r}")

    # The value is compared in the unit of row 0, so it is multiplied by the denominator.
    is_clear = values[DENOMINATOR] > _CLEAR * tolerance[DENOMINATOR]
    need(is_clear, "the denominator is not clearly positive at the solution")
    value = values[OBJECTIVE] / values[DENOMINATOR]
    missed = -values
    missed[OBJECTIVE] = abs(value - claimed) * values[DENOMINATOR]
    tolerance[OBJECTIVE] += FAINT_SINR * problem.rates[OBJECTIVE].sum()
    worth = f"the solution is worth {problem.sense * value:.9g}"
    need(missed[OBJECTIVE] <= tolerance[OBJECTIVE] + leak[OBJECTIVE], worth)
    return largest_leak(problem.row_names, missed * (missed > tolerance))


def _rows(problem: Problem, precoders: Array) -> tuple[Array, Array, Array]:
    """Return [row] the values, by how much each may be missed, and by how much more in a null."""
    earned = problem.rates @ _rates(problem, precoders)
    power = (abs(precoders) ** 2).sum((1, 2))
    gains = (abs(problem.vectors[problem.site] @ precoders) ** 2).sum(2)  # [user, term]
    traces, weights = problem.traces[problem.site], problem.weights[problem.site]
    costs = power @ traces + np.einsum("krt,kt->r", weights, gains)
    sizes = power @ abs(traces) + np.einsum("krt,kt->r", abs(weights), gains)
    unnulled = np.einsum("krt,kt,k->r", abs(weights), problem.strengths[problem.site], power)
    may_be_null = (problem.constant == 0) | (np.arange(len(costs)) < FIRST_CONSTRAINT)
    leak = LEAK * np.where(may_be_null, unnulled, np.sqrt(unnulled) * np.sqrt(sizes))
    rounding = (2 * (problem.antennas + 2) * EPS) ** 2 * unnulled
    tolerance = TOLERANCE * (abs(problem.constant) + earned + sizes) + rounding
    return problem.constant + earned - costs, tolerance, leak


def _rates(problem: Problem, precoders: Array) -> Array:
    """Return each user's rate, with the rounding errors of its amplitudes counted against it."""
    channels = problem.channels[problem.site]  # [sender, receiver, receive, antenna]
    amplitudes = channels @ precoders[:, None]
    error = (problem.antennas + 8 * problem.receive) * EPS
    errors = error * norms(abs(channels) @ abs(precoders[:, None]))
    is_own = np.eye(problem.users, dtype=bool)
    noise = np.tile(np.eye(problem.receive), (problem.users, 1, 1))
    others = np.concatenate([noise, *np.where(is_own[..., None, None], 0.0, amplitudes)], axis=2)
    bases, strengths, _ = np.linalg.svd(others, full_matrices=False)
    whitened = adjoint(bases) @ amplitudes[is_own] / strengths[..., None]
    signals = np.maximum(np.linalg.svd(whitened, compute_uv=False) - errors[is_own][:, None], 0.0)
    signals /= (1 + error + (errors * ~is_own).sum(0))[:, None]
    return np.asarray(np.log1p(signals**2).sum(1))
