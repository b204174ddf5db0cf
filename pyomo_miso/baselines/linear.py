"""Precoders in closed form. Each takes a builder's arguments and `channel`, "bc" or "ic"."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.baselines.scenario import Precoding, Scenario
from pyomo_miso.baselines.selection import zero_forcing_beams


def matched_filter(
    H: ArrayLike,
    power: ArrayLike,
    *,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
) -> Precoding:
    """Each beam along its own channel, with equal power."""
    scenario = Scenario.of(H, power, channel, noise, weights, unit, serving)
    return scenario.answer(scenario.equal_power(scenario.direct.conj()))


def regularized_zero_forcing(
    H: ArrayLike,
    power: ArrayLike,
    *,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
) -> Precoding:
    """Beams along (I + p sum_k h_k^H h_k / n_k)^-1 h^H, each with the equal power p."""
    scenario = Scenario.of(H, power, channel, noise, weights, unit, serving)
    return scenario.answer(regularized_beams(scenario))


def regularized_beams(scenario: Scenario) -> Array:
    share = scenario.budgets[scenario.owner] / scenario.pooled(np.ones(scenario.direct.shape[:2]))
    channels, site = scenario.sites
    left, values, right = (part[site] for part in np.linalg.svd(channels, full_matrices=False))
    own = np.einsum("kcks->kcs", left).conj() * values / (1 + share[:, None, None] * values**2)
    directions = (adjoint(right) @ own[..., None])[..., 0]
    return scenario.equal_power(directions * scenario.direct.any(-1, keepdims=True))


def zero_forcing(
    H: ArrayLike,
    power: ArrayLike,
    *,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
) -> Precoding:
    """No interference among the served users, water-filling, and greedy user selection.

    From no user and from all, the search switches over one user on one carrier at a time, for
    as long as the weighted sum rate rises.
    """
    scenario = Scenario.of(H, power, channel, noise, weights, unit, serving)
    return scenario.answer(zero_forcing_beams(scenario))
