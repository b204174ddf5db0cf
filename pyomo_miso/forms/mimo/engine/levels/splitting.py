"""What the relaxation of a node sends, and where its box is split.

A bracket overrates the relaxed point because it mixes the ends of the box's ranges, and
ln det(I + R) is concave. The box is split on the axis where such a mixture gains most.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, matrix_power
from pyomo_miso.forms.mimo.engine.levels.boxes import AZIMUTH, POLAR
from pyomo_miso.forms.mimo.engine.levels.data import Proofs, matrices_of
from pyomo_miso.forms.mimo.engine.levels.newton import Relaxed
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.nodes import CLOSED, NARROWEST

_ANYWAY = 0.005
"""This part of the gain in a range's middle counts even if the relaxed point lies at its end."""
_UNCONFIRMED = 0.01
"""So does this part of a gain that the receiver's own excess does not confirm."""
_OF_ANGLES = 1 / 3
"""A gain in an angle counts for this part, as splitting an eigenvalue often removes it too."""
_CAP = 0.4
"""A cell around the pole keeps this part of its polar angle."""


class Points(NamedTuple):
    """The relaxed points of some nodes. Each array is [node, user, ...]."""

    precoders: Array
    levels: Array  # the eigenvalues of the interference, the largest first
    weights: Array  # of the rates
    excess: Array  # by how much the bracket overrates the point


def relaxed_points(
    problem: Problem, frames: Array, spans: Array, proofs: Proofs, relaxed: Relaxed
) -> Points:
    """Return the points that send each user the mean signal of its bracket."""
    signals = matrices_of(-relaxed.gradients[..., 1 + problem.receive**2 :] / 2)
    precoders = spans[problem.site] @ relaxed.senders @ matrix_power(signals, 0.5)
    S, R = (adjoint(frames) @ own @ frames for own in problem.received(precoders))
    levels = np.maximum(np.linalg.eigvalsh(R)[..., ::-1], 0.0)
    rates = np.linalg.slogdet(np.eye(problem.receive) + R + S)[1] - np.log1p(levels).sum(-1)
    weights = proofs.multipliers @ problem.rates
    earned = matrices_of(proofs.level_prices) @ R - matrices_of(proofs.signal_prices) @ S
    worth = weights * rates + np.einsum("nkpp->nk", earned).real
    return Points(precoders, levels, weights, relaxed.brackets - worth)


def splits_of(lower: Array, upper: Array, points: Points) -> tuple[Array, Array]:
    """Return [node] the axis, or CLOSED if no split helps, and the place on it."""
    nodes, _, receive = points.levels.shape
    low, high = lower[..., :receive], upper[..., :receive]
    levels = points.levels.clip(low, high)
    gains, places = _in_eigenvalues(low, high, levels)
    if receive == 2:
        of_angles, middles = _in_angles(lower, upper, levels)
        gains, places = np.dstack([gains, _OF_ANGLES * of_angles]), np.dstack([places, middles])
    gains *= points.weights[..., None]
    gains = np.clip(points.excess[..., None], 0.0, gains) + _UNCONFIRMED * gains
    gains, places = np.nan_to_num(gains).reshape(nodes, -1), places.reshape(nodes, -1)
    axis = gains.argmax(1)
    return np.where(gains.max(1) > 0, axis, CLOSED), places[np.arange(nodes), axis]


def _in_eigenvalues(low: Array, high: Array, levels: Array) -> tuple[Array, Array]:
    """Return how far ln(1 + r) lies over its chord, and a place between level and middle."""
    width, height = np.log1p((high - low) / (1 + low)), np.log1p((levels - low) / (1 + low))
    at_level, in_middle = (
        at - width * np.expm1(at) / np.expm1(width) for at in (height, width / 2)
    )
    gains = np.where(width > NARROWEST, at_level + _ANYWAY * in_middle, 0.0)
    return np.maximum(gains, 0.0), low + (1 + low) * np.expm1(width / 4 + height / 2)


def _in_angles(lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
    """Return what ln det(I + R) gains in the mean of a cell's two sides, and the cell's middle."""
    north, south = lower[..., POLAR], upper[..., POLAR]
    azimuths = upper[..., AZIMUTH] - lower[..., AZIMUTH]
    is_cap = (north == 0) & (azimuths > np.pi)  # its sides lie across the pole from each other
    half_angles = np.dstack([np.where(is_cap, south, (south - north) / 2), azimuths / 2])
    radii = np.sin(np.minimum(half_angles, np.pi / 2))
    radii[..., 1] *= ~is_cap * np.sin(np.clip(np.pi / 2, north, south))
    a, b = levels[..., :1], levels[..., 1:]
    gains = np.log1p(((a - b) / 2 * radii) ** 2 / (1 + a) / (1 + b)) * (radii > NARROWEST)
    polar = np.where(is_cap, _CAP * south, (north + south) / 2)
    return gains, np.dstack([polar, lower[..., AZIMUTH] + azimuths / 2])
