"""Lemmas 30 and 31: the dual uplink of a broadcast channel, and the capacity that bounds it."""

from typing import NamedTuple

import numpy as np

from ..directions import few_columns
from ..rounding import EPS, HUGE, TINY, Array, add_up, drop_tiny, sum_error, sum_up
from ..sizes import need_room
from ..verdict import need
from .problem import Problem, adjoint


class DualUplink(NamedTuple):
    """The weighted rows are at most constant + weights @ rates - the sum of the traces of X."""

    constant: float
    weights: Array  # [user]
    channels: Array  # [user, receive, direction] they are about zero in all further directions
    errors: Array  # [user] bounds on the Frobenius norms of the channels' errors


def lagrangian_bound(
    problem: Problem, most_power: Array, multipliers: Array, numbers: Array
) -> float:
    """Return the bound of Lemma 31. It holds at any power, so `most_power` is not needed.

    The numbers are a root of each user's covariance, at which the plane touches.
    """
    uplink = dual_uplink(problem, multipliers)
    (roots,) = matrices_of(numbers, 1, uplink)
    users, receive, directions = uplink.channels.shape
    arriving = adjoint(roots) @ uplink.channels
    heights = np.unique(uplink.weights[uplink.weights > 0])
    steps = np.diff(heights, prepend=0.0)
    traces, logs = np.zeros(len(steps)), np.zeros(len(steps))
    slopes, reach = np.zeros((users, receive, receive), complex), np.zeros(users)
    for m, (height, step) in enumerate(zip(heights, steps, strict=True)):
        heavy = uplink.weights >= height
        rows = np.vstack([np.eye(directions), *arriving[heavy]])
        whitener = np.triu(np.linalg.inv(np.linalg.qr(rows, mode="r")))
        traces[m] = squared_norms(whitener) + (problem.antennas - directions)
        logs[m] = sum_up(-2 * np.log(abs(whitener.diagonal())))
        heard = uplink.channels[heavy] @ whitener
        slopes[heavy] += step * heard @ adjoint(heard)
        reach[heavy] += step * traces[m]
    errors = uplink.errors + (directions + 4) * EPS * np.sqrt(squared_norms(uplink.channels))
    highest = np.linalg.eigvalsh(slopes)[:, -1] * (1 + receive * sum_error(directions + users))
    steepest = max(((np.sqrt(highest) + errors * np.sqrt(reach)) ** 2).max() * (1 + 16 * EPS), 1.0)
    planes = add_up(
        [traces / steepest, logs, -problem.antennas, problem.antennas * np.log(steepest)]
    )
    return float(add_up([uplink.constant, sum_up(steps * planes)]))


def is_broadcast(problem: Problem) -> bool:
    """Return whether all users are sent through the same channels."""
    channels = problem.channels[np.unique(problem.site)]
    return bool((channels == channels[0]).all())


def dual_uplink(problem: Problem, y: Array) -> DualUplink:
    """Return the uplink of Lemma 30, for the multipliers y."""
    need(is_broadcast(problem), "a leaf is for a broadcast channel, and this problem is none")
    channels, vectors = problem.channels[problem.site[0]], problem.vectors[problem.site[0]]
    users, receive, antennas = channels.shape
    need_room(2 * (users * receive + antennas) ** 2, "its channels")
    y = drop_tiny(y)
    weights = y @ problem.rates + sum_error(len(y)) * (abs(y) @ problem.rates)
    need(weights >= 0, "a multiplier is negative")

    on_trace, on_terms = shared_costs(problem, y)
    cost = cost_matrix(on_trace, on_terms, vectors)
    try:
        whitener = adjoint(np.linalg.inv(np.linalg.cholesky(cost)))
    except np.linalg.LinAlgError:
        whitener = np.eye(antennas)
    size = abs(on_trace) * squared_norms(whitener)
    size += abs(on_terms) @ squared_norms(abs(vectors[:, None]) @ abs(whitener))
    least = np.linalg.eigvalsh(adjoint(whitener) @ cost @ whitener)[0]
    least -= 4 * (antennas + len(vectors) + 4) * EPS * size
    need(least > 0.5, "a leaf lets some direction be free of cost")

    whitener = whitener / np.sqrt(least)
    white = few_columns(channels.reshape(-1, antennas) @ whitener).reshape(users, receive, -1)
    sizes = np.sqrt(squared_norms(abs(channels) @ abs(whitener)))
    errors = 2 * (antennas + users * receive + 16) * EPS * sizes
    return DualUplink(float(sum_up(y * problem.constant)), weights, white, errors)


def shared_costs(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return the least that any user pays for its trace [...], and for each term [..., term].

    The multipliers are [..., row]. A term whose vector differs between the sites is free. If it
    earns something, that is taken off the price of the trace.
    """
    sites = np.unique(problem.site)
    vectors = problem.vectors[sites]
    is_shared = (vectors == vectors[0]).all((0, 2))
    table = np.dstack([problem.traces[sites], problem.weights[sites]])
    rows = np.atleast_2d(y)
    prices = rows @ table - sum_error(rows.shape[1]) * (abs(rows) @ abs(table))
    strengths = ~is_shared * squared_norms(vectors[:, :, None])
    earned = sum_up(np.maximum(-prices[..., 1:], 0.0) * strengths[:, None])
    on_trace = -add_up([-prices[..., 0], earned]).max(0)
    on_terms = is_shared * prices[..., 1:].min(0)
    return on_trace.reshape(y.shape[:-1]), on_terms.reshape(*y.shape[:-1], -1)


def cost_matrix(on_trace: Array, on_terms: Array, vectors: Array) -> Array:
    """Return the Z for which a covariance Q pays trace(Z Q) at these prices."""
    return on_trace * np.eye(vectors.shape[1]) + (adjoint(vectors) * on_terms) @ vectors


def matrices_of(numbers: Array, count: int, uplink: DualUplink) -> Array:
    """Return a leaf's numbers as complex matrices [count, user, receive, receive]."""
    users, receive, _ = uplink.channels.shape
    need(numbers.shape == (2 * count * users * receive**2,), "a leaf has too many or few numbers")
    need(abs(numbers) <= HUGE, "a leaf has a number that is too large")
    return (drop_tiny(numbers).reshape(count, users, receive, receive, 2)) @ [1, 1j]


def squared_norms(matrices: Array) -> Array:
    """Return upper bounds on the squared Frobenius norms, which no underflow can spoil."""
    return sum_up(sum_up(abs(matrices) ** 2)) + TINY**3
