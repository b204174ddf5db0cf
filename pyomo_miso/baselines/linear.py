"""Precoders in closed form. Each takes a builder's arguments and `channel`, "bc" or "ic"."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.arrays import Array, adjoint, row_span
from pyomo_miso.baselines.scenario import Precoding, Scenario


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
    scenario = Scenario(H, power, channel, noise, weights, unit, serving)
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
    scenario = Scenario(H, power, channel, noise, weights, unit, serving)
    return scenario.answer(regularized_beams(scenario))


def regularized_beams(scenario: Scenario) -> Array:
    share = scenario.budgets[scenario.owner] / scenario.pooled(np.ones(scenario.direct.shape[:2]))
    left, values, right = np.linalg.svd(scenario.channel.swapaxes(1, 2), full_matrices=False)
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
    scenario = Scenario(H, power, channel, noise, weights, unit, serving)
    users, carriers, _ = scenario.direct.shape

    @cache
    def nulling(carrier: int, served: tuple[bool, ...]) -> Array:
        """[user, antenna] each own channel, less its part along the other served ones."""
        directions = np.zeros_like(scenario.direct[:, 0])
        for j in np.flatnonzero(served):
            others = np.array(served) & (np.arange(users) != j)
            span = row_span(scenario.channel[j, others, carrier])
            own = rest = scenario.direct[j, carrier].conj()
            for _ in range(2):  # twice, for orthogonality to rounding
                rest = rest - span @ (adjoint(span) @ rest)
            directions[j] = rest if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(own) else 0.0
        return directions

    def plan(chosen: Array) -> tuple[float, Array]:
        directions = np.stack([nulling(c, tuple(chosen[:, c])) for c in range(carriers)], axis=1)
        gains = (abs(directions) ** 2).sum(-1)
        worth, powers = np.outer(scenario.weights, np.ones(carriers)), np.zeros_like(gains)
        for owner, budget in enumerate(scenario.budgets):
            on = (scenario.owner == owner)[:, None] & (gains * worth > 0)
            powers[on] = _water_fill(gains[on], worth[on], budget)
        beams = directions * np.sqrt(powers / np.where(gains > 0, gains, 1.0))[..., None]
        return float((worth * np.log1p(gains * powers)).sum()), beams

    switches = np.eye(users * carriers, dtype=bool).reshape(-1, users, carriers)
    ends = []
    for chosen in (np.zeros_like(switches[0]), np.ones_like(switches[0])):
        while True:
            trials = [chosen, *(chosen ^ switches)]
            if not (best := int(np.argmax([plan(trial)[0] for trial in trials]))):
                break
            chosen = trials[best]
        ends.append(plan(chosen))
    return scenario.answer(max(ends, key=lambda end: end[0])[1])


def _water_fill(gains: Array, weights: Array, budget: float) -> Array:
    """The powers that maximise sum weights log(1 + gains p) under a total."""
    if not len(gains):
        return gains
    order = np.argsort(-gains * weights)
    level = ((budget + np.cumsum(1 / gains[order])) / np.cumsum(weights[order])).min()
    powers = np.maximum(level * weights - 1 / gains, 0.0)
    return powers * budget / max(powers.sum(), budget, 1e-300)
