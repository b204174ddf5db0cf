"""Zero forcing with water-filling, on a set of users that a greedy search selects."""

import math
import time

import numpy as np

from pyomo_miso.arrays import EPS, Array, adjoint
from pyomo_miso.baselines.scenario import Scenario

_DEPENDENT = 1e-10
"""A channel has no direction of its own if it has this part in a linear dependence."""


def zero_forcing_beams(scenario: Scenario, deadline: float = math.inf) -> Array:
    """Return the better end of two searches, from all users and from none.

    At the deadline, on the clock of time.perf_counter, they end where they are.
    """
    shape = scenario.direct.shape[:2]
    ends = [_selected(scenario, np.full(shape, start), deadline) for start in (True, False)]
    _, served = max(ends, key=lambda end: end[0])
    directions = _directions(scenario, slice(None), served.T).swapaxes(0, 1)
    gains = (abs(directions) ** 2).sum(-1)
    powers = _water_filling(scenario, gains[None])[0]
    return directions * np.sqrt(powers / np.where(gains > 0, gains, 1.0))[..., None]


def _selected(scenario: Scenario, served: Array, deadline: float) -> tuple[float, Array]:
    """Switch over the one entry of `served` [user, carrier] that gains most, until none gains."""
    users, carriers = served.shape
    gains = (abs(_directions(scenario, slice(None), served.T)) ** 2).sum(-1).T
    value = float(_sum_rates(scenario, gains[None])[0])
    switched: dict[int, Array] = {}  # by carrier, its gains [switched user, user]
    while True:
        values = np.zeros((users, carriers))
        for c in range(carriers):
            if time.perf_counter() > deadline:
                return value, served
            if c not in switched:
                sets = served[:, c] ^ np.eye(users, dtype=bool)
                switched[c] = (abs(_directions(scenario, slice(c, c + 1), sets)) ** 2).sum(-1)
            trials = np.tile(gains, (users, 1, 1))
            trials[:, :, c] = switched[c]
            values[:, c] = _sum_rates(scenario, trials)
        if not values.max() > value:
            return value, served
        user, c = divmod(int(values.argmax()), carriers)
        served[user, c] = not served[user, c]
        gains[:, c] = switched.pop(c)[user]
        value = float(values.max())


def _directions(scenario: Scenario, carriers: slice, served: Array) -> Array:
    """Return [set, user, antenna] each own channel, less its part along the other served ones.

    The sets `served` [set, user] are all for one carrier, or there is one for each carrier.
    """
    channels, site = scenario.sites
    rows = channels[:, carriers] * served[..., None]  # [site, set, receiver, antenna]
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    left, values, right = np.linalg.svd(rows / np.where(norms > 0, norms, 1.0), False)
    kept = values > 4 * EPS * max(rows.shape[2:]) * values[..., :1]
    users = np.arange(len(site))
    own = left[site, :, users].conj() * kept[site]  # [user, set, direction]
    independent = (abs(own) ** 2).sum(-1) > 1 - _DEPENDENT
    own /= np.where(kept, values, 1.0)[site]  # the user's column of the pseudo-inverse
    size = np.where(independent, (abs(own) ** 2).sum(-1), np.inf)[..., None]
    directions = (adjoint(right)[site] @ own[..., None])[..., 0] * norms[site, :, users] / size
    return directions.swapaxes(0, 1)


def _sum_rates(scenario: Scenario, gains: Array) -> Array:
    return np.log1p(gains * _water_filling(scenario, gains)).sum(2) @ scenario.weights


def _water_filling(scenario: Scenario, gains: Array) -> Array:
    """Return the powers that maximise the weighted sum rate, for `gains` [set, user, carrier]."""
    powers = np.zeros_like(gains)
    for owner in np.unique(scenario.owner):
        users = scenario.owner == owner
        budget = float(scenario.budgets[owner])
        own = gains[:, users].reshape(len(gains), -1)
        weights = np.repeat(scenario.weights[users], gains.shape[2]) * (own > 0)
        noises = 1 / np.where(weights > 0, own, np.inf)
        order = np.argsort(-own * weights, axis=1)
        needed = budget + np.take_along_axis(noises, order, 1).cumsum(1)
        level = (needed / (np.take_along_axis(weights, order, 1).cumsum(1) + 1e-200)).min(1)
        filled = np.maximum(level[:, None] * weights - noises, 0.0)
        filled *= budget / np.maximum(filled.sum(1, keepdims=True), max(budget, 1e-300))
        powers[:, users] = filled.reshape(len(gains), -1, gains.shape[2])
    return powers
