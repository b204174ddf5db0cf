"""One small model of each kind that the link form takes, with a twin in plain NumPy.

A kind is written once, against a scene. `Modelled` turns it into a Pyomo model, and `Computed`
evaluates it for a batch of factors W[batch, stream, antenna, rank] without pyomo-miso.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

KINDS = {}


@dataclass
class Twin:
    function: Callable  # (W, scalars) -> objective to maximise, arrays that must be nonnegative
    covariances: list
    power: float
    scalars: tuple = ()


def rayleigh(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


class Scene:
    def __init__(self, H, probe, power, streams):
        self.H, self.probe, self.power = H, probe, power
        self.users, self.streams = range(len(H)), range(streams)

    def heard(self, h, streams):
        return sum(self.gain(j, h) for j in streams)

    def sinr(self, k, own=None, others=None, h=None, distortion=0):
        own, h = k if own is None else own, self.H[k] if h is None else h
        others = [j for j in self.streams if j != own] if others is None else others
        leak = self.heard(h, others) + (distortion * self.gain(own, h) if distortion else 0)
        return self.gain(own, h) / (1 + self.marked(leak))

    def rate(self, *arguments, **keywords):
        return self.f.log(1 + self.sinr(*arguments, **keywords))

    def sum_rate(self, **keywords):
        return sum(self.rate(k, **keywords) for k in self.users)

    def short_rate(self, k):
        return self.rate(k) - 0.3 * self.f.sqrt(1 - (1 + self.sinr(k)) ** -2)

    def leak(self, k):
        return self.heard(self.H[k], set(self.streams) - {k})

    def spent(self):
        return sum(map(self.sent, self.streams))

    def budget(self):
        self.at_least(self.power, self.spent())


class Modelled(Scene):
    f = pyo

    component = miso.Covariance

    def __init__(self, H, probe, power, streams):
        super().__init__(H, probe, power, streams)
        self.m, self.scalars = pyo.ConcreteModel(), []
        self.m.Q = self.component(self.streams, antennas=H.shape[1])
        self.m.rows = pyo.ConstraintList()

    def _added(self, component):
        self.m.add_component(f"c{len(self.m.component_map())}", component)
        return component

    def gain(self, j, h):
        return self.m.Q[j].gain(h)

    def sent(self, j):
        return self.m.Q[j].trace()

    def marked(self, leak):
        return self._added(miso.Interference(expr=leak))

    def switch(self, antenna):
        return self.binary()

    def binary(self):
        return self.scalar(1, pyo.Binary)

    def scalar(self, top, within=pyo.Reals):
        self.scalars.append(self._added(pyo.Var(bounds=(0, top), within=within)))
        return self.scalars[-1]

    def smallest(self, values):
        least = self._added(pyo.Var())
        for value in values:
            self.at_least(value, least)
        return least

    def at_least(self, more, less):
        self.m.rows.add(more >= less)

    def total(self):
        return sum(q.entries() for q in self.m.Q.values())

    def least_eigenvalue(self):
        return miso.smallest_eigenvalue(self.total())

    def trace_inverse(self):
        return miso.trace_inverse(self.total())

    def cross_power_over(self, A, below):
        return miso.quad_over_lin(sum(q.complex_trace(A) for q in self.m.Q.values()), below)


class AsPrinted(Modelled):
    """With vectors and without marks."""

    component = miso.Beamformer

    def gain(self, j, h):
        return abs(h @ self.m.Q[j]) ** 2

    def sent(self, j):
        return miso.norm(self.m.Q[j]) ** 2

    def marked(self, leak):
        return leak


class Computed(Scene):
    f = np

    def __init__(self, W, x, *scene):
        super().__init__(*scene)
        self.W, self.columns, self.rows = W, iter(x.T), []
        self.total = np.einsum("bjar,bjcr->bac", W, W.conj())

    def gain(self, j, h):
        return (abs(h @ self.W[:, j]) ** 2).sum(1)

    def sent(self, j):
        return (abs(self.W[:, j]) ** 2).sum((1, 2))

    def marked(self, leak):
        return leak

    def switch(self, antenna):
        on, self.W = self.binary(), self.W.copy()
        self.W[:, :, antenna] *= on[:, None, None]
        return on

    def binary(self):
        return (next(self.columns) > 0.02) * 1.0

    def scalar(self, top):
        return next(self.columns)

    def smallest(self, values):
        return np.min(values, axis=0)

    def at_least(self, more, less):
        self.rows.append((more - less) / (1 + abs(more)))

    def least_eigenvalue(self):
        return np.linalg.eigvalsh(np.nan_to_num(self.total))[:, 0]

    def trace_inverse(self):
        return (1 / np.linalg.eigvalsh(np.nan_to_num(self.total)).clip(1e-300)).sum(1)

    def cross_power_over(self, A, below):
        return abs(np.einsum("ac,bca->b", A, self.total)) ** 2 / below


def kind(extra_streams=0, modelled=Modelled):
    def register(rule):
        def make(rng, users, antennas, power):
            H = rayleigh(rng, users, antennas)
            scene = H, rayleigh(rng, antennas), power, users + extra_streams
            s = modelled(*scene)
            s.m.objective = pyo.Objective(expr=rule(s), sense=pyo.maximize)

            def computed(W, x):
                numbers = Computed(W, x, *scene)
                return rule(numbers), numbers.rows

            s.m.twin = Twin(computed, list(s.m.Q.values()), power, tuple(s.scalars))
            return s.m

        KINDS[rule.__name__] = make
        return rule

    return register


@kind()
def efficiency(s):
    s.budget()
    return s.sum_rate() / (4 + 2 * s.spent())


@kind()
def priced_power(s):
    s.budget()
    return s.sum_rate() - 0.2 * s.spent()


@kind()
def least_power(s):
    for k in s.users:
        s.at_least(s.rate(k), 0.3)
    return -s.spent()


@kind()
def least_power_for_a_sum_rate(s):
    s.budget()
    s.at_least(s.sum_rate(), np.log1p(s.power / 4))
    return -s.spent()


@kind()
def squared_error(s):
    s.budget()
    return -sum(1 / (1 + s.sinr(k)) for k in s.users)


@kind()
def balanced_sinr(s):
    s.budget()
    return s.smallest([s.sinr(k) for k in s.users])


@kind()
def proportional_fairness(s):
    s.budget()
    return sum(s.f.log(s.rate(k)) for k in s.users)


@kind()
def distortion(s):
    s.budget()
    return s.sum_rate(distortion=0.03)


@kind()
def imperfect_channels(s):
    s.budget()
    leaks = [s.heard(s.H[k], set(s.users) - {k}) + 0.02 * s.spent() for k in s.users]
    return sum(s.f.log(1 + s.gain(k, s.H[k]) / (1 + s.marked(leaks[k]))) for k in s.users)


@kind(extra_streams=1)
def harvesting(s):
    s.budget()
    s.at_least(s.heard(s.probe, s.streams), 0.4 * s.power * np.linalg.norm(s.probe) ** 2)
    return s.sum_rate()


@kind()
def multicast(s):
    s.budget()
    return s.smallest([s.rate(k, own=k % 2, others=[1 - k % 2]) for k in s.users])


@kind(extra_streams=1)
def rate_splitting(s):
    s.budget()
    common = s.scalar(30)
    for k in s.users:
        s.at_least(s.rate(k, own=len(s.users)), common)
    return common + sum(s.rate(k, others=set(s.users) - {k}) for k in s.users)


@kind(extra_streams=1)
def secrecy(s):
    s.budget()
    return s.sum_rate() - s.rate(0, h=0.7 * s.probe)


@kind()
def successive_decoding(s):
    s.budget()
    return sum(
        s.smallest([s.rate(k, own=j, others=s.users[j + 1 :]) for k in s.users[j:]])
        for j in s.users
    )


@kind()
def short_packets(s):
    s.budget()
    return s.sum_rate() - 0.3 * sum(s.f.sqrt(1 - (1 + s.sinr(k)) ** -2) for k in s.users)


@kind()
def sum_of_efficiencies(s):
    s.budget()
    return sum(s.rate(k) / (1 + 2 * s.sent(k)) for k in s.users)


@kind()
def smallest_efficiency(s):
    s.budget()
    return s.smallest([s.rate(k) / (1 + 2 * s.sent(k)) for k in s.users])


@kind()
def antenna_selection(s):
    antennas = np.eye(s.H.shape[1])
    on = [s.switch(n) for n in range(len(antennas))]
    s.budget()
    s.at_least(len(on) - 1, sum(on))
    for row, switch in zip(antennas, on, strict=True):
        s.at_least(s.power * switch, s.heard(row, s.streams))
    return s.sum_rate()


@kind(extra_streams=1)
def sensing_inequality(s):
    s.budget()
    s.at_least(s.least_eigenvalue(), 0.1 * s.power / s.H.shape[1])
    return s.sum_rate()


@kind(extra_streams=1)
def sensing_inverse(s):
    s.budget()
    s.at_least(s.sinr(0), 0.05 * s.power / s.H.shape[1])
    return -s.trace_inverse()


@kind()
def sensing_fraction(s):
    s.budget()
    s.at_least(s.sinr(0), 0.05 * s.power / s.H.shape[1])
    cross, echo = np.outer(s.probe.conj(), s.H[0]), 0.01 + s.heard(s.probe, s.streams)
    return s.heard(s.H[0], s.streams) - s.cross_power_over(cross, echo)


@kind(modelled=AsPrinted)
def unmarked_vectors(s):
    s.budget()
    return s.sum_rate() - 1 / (1 + s.sinr(0))


@kind()
def multiplied_out_sinrs(s):
    s.budget()
    sinrs = [s.scalar(30 * s.power) for _ in s.users]
    for k in s.users:
        s.at_least(s.gain(k, s.H[k]), sinrs[k] * (1 + s.marked(s.leak(k))))
    return sum(s.f.log(1 + sinr) for sinr in sinrs)


@kind()
def rates_in_exponents(s):
    s.budget()
    rates = [s.scalar(20) for _ in s.users]
    for k in s.users:
        s.at_least(s.sinr(k), 2 ** rates[k] - 1)
    return sum(rates)


@kind()
def delivery_time(s):
    s.budget()
    time = s.scalar(100)
    for k in s.users:
        s.at_least(time * s.rate(k), 0.1 * (1 + k) * np.log1p(s.power))
    return -time


@kind()
def switched_rates(s):
    s.budget()
    return sum(s.binary() * (s.rate(k) - 0.3) for k in s.users)


@kind()
def paid_rates(s):
    s.budget()
    price = s.scalar(2)
    return price * s.rate(0) - price**2 + s.sum_rate()


@kind(extra_streams=1)
def logistic_harvester(s):
    s.budget()
    received = s.heard(s.probe, s.streams) / (s.power * np.linalg.norm(s.probe) ** 2)
    return s.sum_rate() + 2 / (1 + s.f.exp(5 - 10 * received))


@kind()
def demand_matching(s):
    s.budget()
    return -sum(((0.7 + k) * np.log1p(s.power) - s.rate(k)) ** 2 for k in s.users)


@kind(extra_streams=1)
def time_slots(s):
    """The users share the first slot, and the probe's receiver has the second."""
    s.budget()
    first, second = s.scalar(1), s.scalar(1)
    s.at_least(1, first + second)
    leaks = [s.heard(s.H[k], set(s.users) - {k}) for k in s.users]
    shared = [s.f.log(1 + s.gain(k, s.H[k]) / (first + leaks[k])) for k in s.users]
    alone = s.f.log(1 + s.gain(len(s.users), s.probe) / second)
    return sum(first * rate for rate in shared) + 1.3 * second * alone


@kind(extra_streams=1)
def slots_with_peak_powers(s):
    """Each slot has a power limit of its own, and energy has a price."""
    first, second = s.scalar(1), s.scalar(1)
    s.at_least(1, first + second)
    sent, alone = sum(map(s.sent, s.users)), s.sent(len(s.users))
    s.at_least(s.power, sent)
    s.at_least(s.power, alone)
    shared = sum(s.rate(k, others=set(s.users) - {k}) for k in s.users)
    probed = s.f.log(1 + s.gain(len(s.users), s.probe))
    s.at_least(second * probed, 0.1 * first)
    return first * shared - 0.05 * (first * sent + second * alone)


@kind()
def secrecy_as_one_logarithm(s):
    s.budget()
    return s.f.log((1 + s.sinr(0)) / (1 + s.sinr(0, h=s.probe))) + s.rate(1)


@kind()
def compressed_fronthaul(s):
    """The first user hears the quantisation noise, which the fronthaul's capacity keeps up."""
    s.budget()
    noise = s.scalar(s.power)
    s.at_least(2, s.f.log(1 + s.sent(0) / noise))
    first = s.f.log(1 + s.gain(0, s.H[0]) / (1 + s.marked(s.leak(0) + noise)))
    return 2 * first + sum(s.rate(k) for k in s.users[1:])


@kind()
def smallest_sinr_in_db(s):
    s.budget()
    return s.smallest([10 * s.f.log10(s.sinr(k)) for k in s.users])


@kind()
def power_splitting(s):
    s.budget()
    share = s.scalar(1)
    split = share * s.gain(0, s.H[0]) / (share * (1 + s.marked(s.leak(0))) + 0.5)
    harvested = (1 - share) * s.heard(s.H[0], s.streams)
    s.at_least(harvested, 0.2 * s.power * np.linalg.norm(s.H[0]) ** 2)
    return s.f.log(1 + split) + sum(s.rate(k) for k in s.users[1:])


@kind()
def coherent_amplitudes(s):
    s.budget()
    amplitude = s.f.sqrt(s.gain(0, s.H[0])) + 0.5 * s.f.sqrt(s.gain(0, s.probe))
    boosted = s.f.log(1 + amplitude**2 / (1 + s.marked(s.leak(0))))
    return boosted + sum(s.rate(k) for k in s.users[1:])


@kind()
def two_eavesdroppers(s):
    s.budget()
    secret = [s.rate(0) - s.rate(0, h=h) for h in (0.7 * s.probe, 0.5 * s.probe[::-1])]
    return s.smallest(secret) + sum(s.rate(k) for k in s.users[1:])


@kind()
def secrecy_efficiency(s):
    s.budget()
    return (s.sum_rate() - s.rate(0, h=0.7 * s.probe)) / (4 + 2 * s.spent())


@kind()
def worst_case_signals(s):
    s.budget()
    signals = [s.gain(k, s.H[k]) - 0.05 * s.sent(k) for k in s.users]
    leaks = [s.leak(k) + 0.05 * (s.spent() - s.sent(k)) for k in s.users]
    return sum(s.f.log(1 + signals[k] / (1 + s.marked(leaks[k]))) for k in s.users)


@kind()
def short_packets_with_sensing(s):
    s.budget()
    s.at_least(s.heard(s.probe, s.streams), 0.6 * s.power * np.linalg.norm(s.probe) ** 2)
    return sum(map(s.short_rate, s.users))
