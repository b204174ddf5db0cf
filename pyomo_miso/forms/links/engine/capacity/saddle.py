"""Find the powers of the dual uplink and the prices of the limits that give the capacity.

With the cost C = sum_l y_l C_l of the limits, the uplink's weighted sum rate is

    F(x, y) = sum_m step_m [logdet(C + sum_{t <= m} x_t h_t^H h_t) - logdet C].

The capacity is the saddle value of F - sum(x) + budgets . y, which is concave in the powers x and
convex in the prices y. A primal-dual interior-point method finds it. Nothing here has to be exact.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint, outer
from pyomo_miso.forms.links.engine.capacity.broadcast import Broadcast

_TOLERANCE = 1e-8
_MOST_STEPS = 80
_TO_BOUNDARY = 0.95
_NULL = 1e-14
"""A budget counts as at least this part of the largest, so that its price stays finite."""


class Saddle(NamedTuple):
    powers: Array  # [carrier, place]
    prices: Array  # [limit]
    has_converged: bool = False


def saddle_of(broadcast: Broadcast) -> Saddle:
    """Return the point with the lowest bound. The search ends early if the time is over."""
    usage = broadcast.usage
    _, first, limits = usage.shape  # the users follow the directions
    budgets = np.maximum(broadcast.budgets, _NULL * broadcast.budgets.max())
    x = np.full(broadcast.weights.shape, 1 / broadcast.weights.size)
    y = 1 / (limits * budgets)
    scale = _derivatives(broadcast, x, y)[1][:, first:].max()  # F depends only on x / y
    x, y = scale * x, scale * y
    slack_x, slack_y = np.ones_like(x), budgets.copy()
    best, lowest = Saddle(x, y), np.inf
    target = (x.sum() + y @ budgets) / (x.size + limits)
    for _ in range(_MOST_STEPS):
        rate, slopes, curvature = _derivatives(broadcast, x, y)
        by_x = slopes[:, first:] - 1
        by_y = np.einsum("cd,cdl->l", slopes[:, :first], usage) + budgets
        bound = rate - (x * (by_x + 1)).sum() + (by_x.max() + 1) * (budgets @ y)
        if bound < lowest:
            best, lowest = Saddle(x, y), bound
        gap = (x * slack_x).sum() + y @ slack_y
        residual = abs(by_x + slack_x).max() * x.sum() + abs(by_y - slack_y) @ y
        if gap + residual <= _TOLERANCE * bound:
            return best._replace(has_converged=True)
        if clock.is_over() or not np.isfinite(bound):
            break

        # Newton's step towards x slack_x = y slack_y = target, with the powers eliminated.
        if residual <= gap:  # the last target has been reached
            target = min(target, 0.1 * gap / (x.size + limits))
        in_x = (slack_x / x)[..., None] * np.eye(x.shape[1]) - curvature[:, first:, first:]
        mixed = curvature[:, first:, :first] @ usage
        solved = np.linalg.solve(in_x, np.dstack([mixed, by_x + target / x]))
        coupled = np.tensordot(mixed, solved, ((0, 1), (0, 1)))
        in_y = np.tensordot(usage, curvature[:, :first, :first] @ usage, ((0, 1), (0, 1)))
        in_y += coupled[:, :-1] + np.diag(slack_y / y)
        dy = y * np.linalg.solve(y[:, None] * in_y * y, target - y * (by_y + coupled[:, -1]))
        dx = solved @ np.append(dy, 1.0)
        point = x, y, slack_x, slack_y
        step = dx, dy, (target - slack_x * (x + dx)) / x, (target - slack_y * (y + dy)) / y
        steepest = max((-move / now).max() for now, move in zip(point, step, strict=True))
        length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
        x, y, slack_x, slack_y = (a + length * b for a, b in zip(point, step, strict=True))
    return best


def _derivatives(broadcast: Broadcast, x: Array, y: Array) -> tuple[float, Array, Array]:
    """Return F, with its slopes [carrier, v] and its curvature [carrier, v, v].

    These are by the coefficients of the matrices v^H v in the determinants, for the directions and
    then the channels v. For logdet A they are v A^-1 v^H and -|v A^-1 u^H|^2.
    """
    first = broadcast.usage.shape[1]
    root = np.linalg.qr(np.sqrt(broadcast.usage @ y)[..., None] * broadcast.directions, mode="r")
    rows = np.hstack([broadcast.directions, broadcast.channels]) @ np.linalg.inv(root)

    # Keep the rows whitened as the users join A. Square roots stay accurate at a high SNR.
    rate = 0.0
    losses = []  # each user takes the outer product of one from the matrix of all v A^-1 u^H
    for t, weight in enumerate(broadcast.weights.T):
        own = rows[:, first + t, None] * np.sqrt(x[:, t, None, None])
        sinr = (abs(own) ** 2).sum(2, keepdims=True)
        loss = rows @ adjoint(own) / np.sqrt(1 + sinr)
        rows -= loss * (own / (1 + np.sqrt(1 + sinr)))
        rate += weight @ np.log1p(sinr.ravel())
        losses.append(loss[..., 0])

    products = rows @ adjoint(rows)
    slopes, curvature = np.zeros(products.shape[:2]), np.zeros(products.shape)
    steps = np.vstack([-broadcast.weights[:, 0], broadcast.steps.T])  # logdet C comes first
    for users in reversed(range(len(steps))):
        size = first + users
        if steps[users].any():
            slopes[:, :size] += steps[users, :, None] * np.einsum("cvv->cv", products).real
            curvature[:, :size, :size] -= steps[users, :, None, None] * abs(products) ** 2
        if users:
            products = products[:, :-1, :-1] + outer(losses[users - 1][:, : size - 1])
    return rate, slopes, curvature
