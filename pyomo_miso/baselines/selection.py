"""Zero forcing with water-filling, on a set of users that a greedy search selects."""

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import EPS, Array
from pyomo_miso.scenarios.scenario import Scenario

_DEPENDENT = 1e-10
"""A channel has no direction of its own if it has this part in a linear dependence."""
_CLEAR = 1e-3
"""Unit channels with no smaller singular value than this lose few digits in an update."""
_LEAST_GAIN = 1e-12
_NUMBERS_AT_ONCE = 100_000


def zero_forcing_beams(scenario: Scenario) -> Array:
    """Return the beams [user, carrier, antenna] of two searches' better end.

    One starts from all users and one from none. Once the time is over, they end where they are.
    """
    shape = scenario.direct.shape[:2]
    ends = [_selected(scenario, np.full(shape, start)) for start in (True, False)]
    _, served = max(ends, key=lambda end: end[0])
    directions = _Inverses(scenario, slice(None), served.T).directions().swapaxes(0, 1)
    return filled_beams(scenario, directions)


def filled_beams(scenario: Scenario, directions: Array) -> Array:
    """Return water-filled beams along `directions` [user, any, antenna] that do not interfere.

    The squared length of a direction is the gain of its stream.
    """
    gains = (abs(directions) ** 2).sum(-1)
    powers = _water_filling(scenario, gains[None])[0]
    return directions * np.sqrt(powers / np.where(gains > 0, gains, 1.0))[..., None]


def _selected(scenario: Scenario, served: Array) -> tuple[float, Array]:
    """Switch over the one entry of `served` [user, carrier] that gains most, until none gains."""
    users, carriers = served.shape
    gains = _Inverses(scenario, slice(None), served.T).gains().T
    value = float(_sum_rates(scenario, gains[None])[0])
    switched: dict[int, Array] = {}  # by carrier, its gains [switched user, user]
    while True:
        values = np.zeros((users, carriers))
        for c in range(carriers):
            if c not in switched:
                switched[c] = _switched_gains(scenario, c, served[:, c])
            if clock.is_over():
                return value, served
            trials = np.tile(gains, (users, 1, 1))
            trials[:, :, c] = switched[c]
            values[:, c] = _sum_rates(scenario, trials)
        if not values.max() > value * (1 + _LEAST_GAIN):
            return value, served
        user, c = divmod(int(values.argmax()), carriers)
        served[user, c] = not served[user, c]
        gains[:, c] = switched.pop(c)[user]
        value = float(values.max())


def _switched_gains(scenario: Scenario, c: int, served: Array) -> Array:
    """Return the gains [switched user, user] on carrier c, if one user of `served` is switched."""
    channels, _ = scenario.sites
    carrier = slice(c, c + 1)
    sets = served ^ np.eye(len(served), dtype=bool)
    if len(channels) == 1:
        present = _Inverses(scenario, carrier, served[None])
        if present.are_well_conditioned(int(served.sum())):
            return sets * _updated_gains(channels[0, c], served, present.directions()[0])
    gains = np.zeros(sets.shape)
    step = max(_NUMBERS_AT_ONCE // channels[:, c].size, 1)
    for first in range(0, len(sets), step):
        if not clock.is_over():
            part = slice(first, first + step)
            gains[part] = _Inverses(scenario, carrier, sets[part]).gains()
    return gains


def _updated_gains(channels: Array, served: Array, directions: Array) -> Array:
    """Do the same for one transmitter, by updates of rank one. Both arrays are [user, antenna].

    A served user's gain is 1 / |p|^2, for its column p of the served channels' pseudo-inverse.
    """
    columns = directions / np.where(served, (abs(directions) ** 2).sum(1), 1.0)[:, None]
    gram = columns.conj() @ columns.T
    sizes = np.where(served, gram.diagonal().real, 1.0)
    without = sizes - abs(gram) ** 2 / sizes[:, None]
    mixture = channels @ columns.T  # [user, served user] the nearest one to each channel
    rest = (abs(channels - mixture @ channels) ** 2).sum(1) + 1e-200
    beside = sizes + abs(mixture) ** 2 / rest[:, None]
    gains = 1 / np.where(served[:, None], without.clip(1e-200), beside)
    np.fill_diagonal(gains, rest)
    return gains


class _Inverses:
    """The pseudo-inverses of the served users' channels, from each site and for some sets."""

    def __init__(self, scenario: Scenario, carriers: slice, served: Array) -> None:
        """The sets `served` [set, user] are all for one carrier, or one for each carrier."""
        channels, self._site = scenario.sites
        rows = channels[:, carriers] * served[..., None]  # [site, set, receiver, antenna]
        norms = np.linalg.norm(rows, axis=-1, keepdims=True)
        left, values, self._right = np.linalg.svd(rows / np.where(norms > 0, norms, 1.0), False)
        self._values = values
        kept = values > 4 * EPS * max(rows.shape[2:]) * values[..., :1]
        users = np.arange(len(self._site))
        own = left[self._site, :, users].conj() * kept[self._site]  # [user, set, direction]
        independent = (abs(own) ** 2).sum(-1) > 1 - _DEPENDENT
        own /= np.where(kept, values, 1.0)[self._site]
        size = np.where(independent, (abs(own) ** 2).sum(-1), np.inf)[..., None]
        self._along_right = own * norms[self._site, :, users] / size

    def are_well_conditioned(self, count: int) -> bool:
        """Return whether each set has this many channels that are clearly independent."""
        return bool((np.count_nonzero(self._values > _CLEAR, axis=-1) == count).all())

    def gains(self) -> Array:
        """Return [set, user] the power that a unit of power in its direction delivers."""
        return np.asarray((abs(self._along_right) ** 2).sum(-1).T)

    def directions(self) -> Array:
        """Return [set, user, antenna] each own channel, less its part along the others served."""
        found = np.zeros((*self.gains().shape, self._right.shape[-1]), dtype=complex)
        for site, right in enumerate(self._right):
            users = self._site == site
            found[:, users] = self._along_right[users].swapaxes(0, 1) @ right.conj()
        return found


def _sum_rates(scenario: Scenario, gains: Array) -> Array:
    """Return [set] the weighted sum rate in nats, for `gains` [set, user, carrier]."""
    return np.log1p(gains * _water_filling(scenario, gains)).sum(2) @ scenario.demands.weights


def _water_filling(scenario: Scenario, gains: Array) -> Array:
    """Return the powers that maximise the weighted sum rate, for `gains` [set, user, carrier]."""
    powers = np.zeros_like(gains)
    for transmitter, budget in enumerate(scenario.demands.power.tolist()):
        users = np.flatnonzero(scenario.serving == transmitter)
        if not len(users):
            continue
        own = gains[:, users].reshape(len(gains), -1)
        weights = np.repeat(scenario.demands.weights[users], gains.shape[2]) * (own > 0)
        noises = 1 / np.where(weights > 0, own, np.inf)
        order = np.argsort(-own * weights, axis=1)
        needed = budget + np.take_along_axis(noises, order, 1).cumsum(1)
        level = (needed / (np.take_along_axis(weights, order, 1).cumsum(1) + 1e-200)).min(1)
        filled = np.maximum(level[:, None] * weights - noises, 0.0)
        filled *= budget / np.maximum(filled.sum(1, keepdims=True), max(budget, 1e-300))
        powers[:, users] = filled.reshape(len(gains), -1, gains.shape[2])
    return powers
