"""What the relaxation of a node sends, and where its box is split."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, matrix_power
from pyomo_miso.forms.mimo.engine.levels.boxes import POLAR
from pyomo_miso.forms.mimo.engine.levels.layout import Layout, Prices
from pyomo_miso.forms.mimo.engine.levels.newton import Relaxed
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.nodes import CLOSED, NARROWEST

T = [0.05, 4, 0.01, 1.0, 1.0, 0.0, 0.5]


class Points(NamedTuple):
    """The relaxed points of some nodes. Each array is [node, user, ...]."""

    precoders: Array
    heard: Array  # the interference R, in the receiver's frame
    signals: Array
    excess: Array  # by how much the bracket overrates the point


def relaxed_points(
    problem: Problem, layout: Layout, frames: Array, spans: Array, prices: Prices, relaxed: Relaxed
) -> Points:
    """Return the points that send each user the mean signal of its bracket."""
    receive = problem.receive
    slopes = np.nan_to_num(relaxed.slopes, posinf=0.0, neginf=0.0)
    coordinates = prices.levels, prices.signals, -slopes[..., 1 + receive**2 :] / 2
    L, M, S = np.tensordot(np.array(coordinates), layout.basis, 1)
    precoders = spans[problem.site] @ relaxed.beams @ matrix_power(S, 0.5)
    S, R = (adjoint(frames) @ own @ frames for own in problem.received(precoders))
    noisy = np.eye(receive) + R
    rates = np.linalg.slogdet(noisy + S)[1] - np.linalg.slogdet(noisy)[1]
    earned = np.einsum("nkpq,nkqp->nk", L, R) - np.einsum("nkpq,nkqp->nk", M, S)
    worth = prices.multipliers @ problem.rates * rates + earned.real
    return Points(precoders, R, S, relaxed.brackets - worth)


def splits_of(lower: Array, upper: Array, points: Points, gap: float) -> tuple[Array, Array]:
    """Return [node, user, axis] what a split promises, and its place."""
    heard, excess = np.linalg.eigvalsh(points.heard)[..., ::-1].clip(0), points.excess
    receive = heard.shape[-1]
    low, high = lower[..., :receive], upper[..., :receive]
    width = np.log1p(high) - np.log1p(low)
    errors = np.minimum(width**2 / 8, width / 2) * np.minimum(
        1, T[0] + T[1] * abs(heard - low) / (1 + low)
    )
    errors *= width > NARROWEST
    places = np.expm1(
        (1 - T[5]) * (np.log1p(low) + width * T[6]) + T[5] * np.log1p(heard.clip(low, high))
    )
    if receive == 2:
        spread = heard[..., 0].clip(low[..., 0], high[..., 0]) - low[..., 1]
        angles = upper[..., POLAR:] - lower[..., POLAR:]
        is_cap = (angles[..., 1] > 6) & (lower[..., POLAR] == 0)
        sine = np.sin(np.clip(np.pi / 2, lower[..., POLAR], upper[..., POLAR]))
        turns = np.stack(
            [
                angles[..., 0] / (2 - is_cap) * 1.01,
                ~is_cap * np.arcsin(sine * np.sin(np.minimum(angles[..., 1] / 2, np.pi / 2))),
            ],
            -1,
        )
        scale = spread**2 / (1 + spread) / (1 + low[..., 1])
        of_angles = (
            T[3] * 0.5 * np.log1p(scale[..., None] * np.sin(np.minimum(turns, np.pi / 2) / 2) ** 2)
        )
        errors = np.concatenate([errors, of_angles], -1)
        places = np.concatenate([places, (lower + upper)[..., POLAR:] / 2], -1)
    promise = (
        errors * (np.minimum(errors, np.maximum(excess, 0)[..., None]) + T[2] * errors)
    ).reshape(len(lower), -1)
    axis = promise.argmax(1)
    return np.where(promise.max(1) > 0, axis, CLOSED), places.reshape(len(lower), -1)[
        np.arange(len(axis)), axis
    ]
