"""Broadcast channels and real uplinks, with their values at any powers by the textbook's formula.

The powers of a broadcast channel are those of its dual uplink, which has the same SINRs.
"""

from dataclasses import dataclass, replace

import numpy as np

import pyomo_miso as miso
from tests.support.reference import rayleigh
from tests.support.uplink_rates import rates_at


@dataclass
class Case:
    H: np.ndarray  # [user, antenna]
    power: float  # in all, or for each user of a real uplink
    is_real: bool = False
    weights: np.ndarray | None = None
    alpha: float = 0
    min_rate: np.ndarray | float = 0
    circuit_power: float | None = None
    snr_gap: float = 1

    @property
    def strength(self):
        return (abs(self.H) ** 2).sum(1)

    def model(self):
        names = "weights", "alpha", "min_rate", "circuit_power"
        build = miso.uplink_channel if self.is_real else miso.broadcast_channel
        m = build(self.H, self.power, **{name: getattr(self, name) for name in names})
        if self.snr_gap != 1:
            for k, sinr in enumerate(m.sinr.values()):
                m.rate[k] = miso.log2(1 + sinr / self.snr_gap)
        return m

    def rates(self, powers):
        """[..., user] for powers [..., user]."""
        return np.log2(1 + (2 ** rates_at(self.H, powers) - 1) / self.snr_gap)

    def load(self, powers):
        """[...] The part of the limit that they use."""
        return (powers.max(-1) if self.is_real else powers.sum(-1)) / self.power

    def worth(self, rates, spent):
        """[...] The objective, whatever the constraints say."""
        weights = np.ones(len(self.H)) if self.weights is None else np.asarray(self.weights)
        counted, weights, a = rates[..., weights > 0], weights[weights > 0], self.alpha
        if a == np.inf:
            return counted.min(-1)
        with np.errstate(divide="ignore"):
            total = (np.log(counted) if a == 1 else counted ** (1 - a) / (1 - a)) @ weights
        return total / (self.circuit_power + spent) if self.circuit_power else total

    def values(self, powers):
        """[...] The objective, or -inf where the powers [..., user] are infeasible."""
        rates = self.rates(powers)
        is_feasible = (rates >= self.min_rate).all(-1) & (self.load(powers) <= 1)
        return np.where(is_feasible, self.worth(rates, powers.sum(-1)), -np.inf)

    def even_rates(self):
        """[user] Those of equal powers that use up the limit."""
        powers = np.ones(len(self.H))
        return self.rates(powers / self.load(powers))

    def best_found(self, rng):
        return float(self.values(self.good_powers(rng)))

    def good_powers(self, rng, rounds=40, batch=100):
        """Sample on all scales, and climb by random steps."""
        shape = batch, len(self.H)
        powers = self.power * 10 ** (-rng.random(shape) * rng.uniform(0, 8, (batch, 1)))
        powers *= rng.random(shape) < rng.uniform(0.3, 2, (batch, 1))
        powers[0] = self.power
        for turn in range(rounds):
            if self.is_real:
                powers = np.minimum(powers, self.power)
            powers /= np.maximum(self.load(powers) * (1 + 1e-12), 1)[:, None]
            values = self.values(powers)
            best = powers[values.argmax()]
            steps = 10 ** rng.uniform(-1 - turn / 15, 0.5, (batch, 1)) * rng.normal(size=shape)
            powers = best * np.exp(steps) * (rng.random(shape) > 0.02)
            powers += self.power * rng.random(shape) ** 4 * (rng.random(shape) < 0.02)
            powers[0] = best
        return best


def _with_floors(case):
    return replace(case, min_rate=0.7 * case.even_rates() * (np.arange(len(case.H)) != 1))


GOALS = {
    "sum": lambda case: case,
    "weighted": lambda case: replace(case, weights=np.linspace(0.5, 2, len(case.H))),
    "proportional": lambda case: replace(case, alpha=1),
    "harmonic": lambda case: replace(case, alpha=2, weights=np.linspace(2, 1, len(case.H))),
    "max-min": lambda case: replace(case, alpha=np.inf),
    "floors": _with_floors,
    "efficiency": lambda case: replace(case, circuit_power=case.power / 3),
    "gap": lambda case: replace(case, snr_gap=4),
}


def example(goal="sum", is_real=False, shape=(3, 2), decibels=10, seed=0):
    """Rayleigh channels, of which the last is 6 dB weaker than the first."""
    H = rayleigh(seed, *shape) * np.geomspace(1, 0.5, shape[0])[:, None]
    return GOALS[goal](Case(H, 10 ** (decibels / 10), is_real))


def drawn_case(rng):
    """A broadcast channel. If it has floors, equal powers meet them."""
    users, antennas = rng.integers(2, 9), rng.integers(1, 10)
    H = rayleigh(rng, users, antennas)
    if rng.random() < 0.3:
        H = rayleigh(rng, antennas) + 10 ** rng.uniform(-2, 0) * H
    H *= 10 ** (-rng.choice([0.3, 1, 2]) * rng.random((users, 1)))
    weights = rng.uniform(0.2, 2, users)
    if rng.random() < 0.25:
        weights[rng.choice(users, rng.integers(1, users // 2 + 1), replace=False)] = 0
    case = Case(H, 10 ** rng.uniform(-2, 7), weights=weights)
    goal = rng.random()
    if goal < 0.3:
        case.alpha = rng.choice([0.5, 1, 2, np.inf])
    elif goal < 0.45:
        case.circuit_power = case.power * 10 ** rng.uniform(-2, 1)
    if rng.random() < 0.3:
        case.min_rate = rng.uniform(0.1, 0.95) * case.even_rates() * (rng.random(users) < 0.7)
    return case
