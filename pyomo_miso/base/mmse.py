"""MMSE receivers: those of a user with several antennas, and what those of an uplink achieve.

In an uplink at unit noise, with R_k = I + sum_{j != k} p_j h_j^H h_j, user k has the SINR
p_k h_k R_k^-1 h_k^H. That is p_k |h_k|^2 / (1 + i_k), where i_k is its *residual interference*.
"""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint


def combiners(own: Array, disturbance: Array) -> Array:
    """Return the U [..., receive, stream] for which U^H y estimates a user's streams best.

    Args:
        own: H V [..., receive, stream], for the user's channel H and its precoder V.
        disturbance: [..., receive, receive] The covariance of the noise plus the interference.
    """
    return np.linalg.solve(disturbance + own @ adjoint(own), own)


def decoupled(precoder: Array, channel: Array, whitened: Array) -> tuple[Array, Array]:
    """Return the one precoder that stands for all with the same covariance, and its SINRs.

    Its streams do not disturb each other behind the combiner, and the strongest comes first. Each
    has a real and nonnegative amplitude at the user's first antenna.

    Args:
        precoder: V [antenna, stream].
        channel: The user's own H [receive, antenna].
        whitened: T H V, for a T that whitens the noise plus the interference.
    """
    _, amplitudes, right = np.linalg.svd(whitened)
    turned = precoder @ adjoint(right)
    return turned * np.exp(-1j * np.angle(channel[0] @ turned)), amplitudes**2


def strengths(channels: Array) -> Array:
    """Return |h_k|^2 [user] for `channels` [user, antenna]."""
    return (abs(channels) ** 2).sum(-1)


def residuals(channels: Array, powers: Array) -> Array:
    """Return i [..., user] for `channels` [user, antenna] and `powers` [..., user].

    With R for all users, h_k R_k^-1 h_k^H is h_k R^-1 h_k^H over user k's mean squared error. One
    SVD gives both as sums of squares, so nothing cancels at a high SNR. If a power is negative or
    not finite, all of that point's residuals are NaN.
    """
    if channels.shape[1] > len(channels):
        channels = adjoint(np.asarray(np.linalg.qr(adjoint(channels), mode="r")))
    is_valid = ((powers >= 0) & (powers < np.inf)).all(-1, keepdims=True)
    amplitudes = np.sqrt(np.where(is_valid, powers, 0.0))
    left, values, right = np.linalg.svd(amplitudes[..., None] * channels)
    antennas = channels.shape[1]
    shrinkage = np.ones((*powers.shape, 1))
    shrinkage[..., :antennas, 0] = 1 / (1 + values**2)
    errors = abs(left) ** 2 @ shrinkage
    lengths = np.sqrt(strengths(channels))[:, None]
    directions = channels / np.where(lengths > 0, lengths, 1.0)
    kept = abs(directions @ adjoint(right)) ** 2 @ shrinkage[..., :antennas, :]
    found = (errors / np.where(lengths > 0, kept, np.inf))[..., 0] - 1
    return np.where(is_valid, np.maximum(found, 0.0), np.nan)
