"""Designed channels in NumPy and as models, with a truth that shares nothing with their bound.

The truth about one setting of the hardware is the link form's answer for that fixed channel.
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso
from pyomo_miso.forms.designed import form as designed
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.solving import route
from tests.support.reference import rayleigh, solve

GOALS = ("sum", "fair", "min", "weighted min", "power")


@dataclass
class Design:
    """User k wants stream `stream[k]`. A stream's rate is that of its worst user."""

    H: np.ndarray
    power: float
    goal: str = "sum"
    cascade: np.ndarray | None = None
    phase_levels: int | None = None
    chains: int | None = None  # the most antennas that may be on
    apart: list = field(default_factory=list)  # pairs of antennas that may not both be on
    stream: np.ndarray | None = None
    weights: np.ndarray | None = None  # [stream]
    floors: np.ndarray | None = None  # [user] SINRs

    def __post_init__(self):
        users = len(self.H)
        self.stream = np.arange(users) if self.stream is None else np.array(self.stream)
        self.streams = self.stream.max() + 1
        self.weights = np.ones(self.streams) if self.weights is None else np.array(self.weights)
        self.floors = np.zeros(users) if self.floors is None else np.array(self.floors)
        self.sense = -1 if self.goal == "power" else 1

    def model(self):
        m = pyo.ConcreteModel()
        channels = self.H
        if self.cascade is not None:
            m.t = miso.Phases(self.cascade.shape[1], self.phase_levels)
            channels = [h + m.t @ C for h, C in zip(self.H, self.cascade, strict=True)]
        self._state(m, channels, miso.Beamformer)
        if self.chains is not None:
            antennas = range(self.H.shape[1])
            m.on = pyo.Var(antennas, within=pyo.Binary)
            m.rows.add(sum(m.on.values()) <= self.chains)
            for n in antennas:
                m.rows.add(sum(abs(w[n]) ** 2 for w in m.w.values()) <= self.power * m.on[n])
            for a, b in self.apart:
                m.rows.add(m.on[a] + m.on[b] <= 1)
        return m

    def _state(self, m, channels, kind):
        m.w = kind(range(self.streams), antennas=self.H.shape[1])
        m.rows = pyo.ConstraintList()
        power = sum(w.trace() for w in m.w.values())
        m.rows.add(power <= self.power)
        m.r = pyo.Var(range(self.streams), bounds=(0, None))
        for k, (h, own) in enumerate(zip(channels, self.stream, strict=True)):
            signal = m.w[own].gain(h)
            base = 1 + sum(w.gain(h) for g, w in m.w.items() if g != own)
            if self.floors[k]:
                m.rows.add(signal >= self.floors[k] * base)
            wanted = {"min": m.r[0], "weighted min": self.weights[own] * m.r[0]}
            if self.goal != "power":
                m.rows.add(wanted.get(self.goal, m.r[own]) <= pyo.log(1 + signal / base))
        rates = list(m.r.values())
        objective = {
            "sum": lambda: self.weights @ rates,
            "fair": lambda: self.weights @ [pyo.log(rate) for rate in rates],
            "power": lambda: power,
        }.get(self.goal, lambda: m.r[0])()
        m.goal = pyo.Objective(expr=objective, sense=-self.sense)

    def channel(self, setting):
        """A setting holds the complex phases, or the antennas' zeros and ones."""
        return self.H * setting if self.cascade is None else self.H + setting @ self.cascade

    def settings(self):
        """All of them. The phases must have phase levels."""
        if self.cascade is not None:
            phases = np.exp(2j * np.pi * np.arange(self.phase_levels) / self.phase_levels)
            return np.array(list(itertools.product(phases, repeat=self.cascade.shape[1])))
        if self.chains is None:
            return np.ones((1, self.H.shape[1]))
        every = np.array(list(itertools.product([0, 1], repeat=self.H.shape[1])))
        return every[[self.allows(on) and on.any() for on in every]]

    def allows(self, on):
        return on.sum() <= self.chains and not any(on[a] and on[b] for a, b in self.apart)

    def held(self, model):
        """The beams [antenna, stream] and the setting that a solved model holds."""
        beams = np.transpose([w.vector() for w in model.w.values()])
        if self.cascade is not None:
            return beams, model.t.vector()
        if self.chains is None:
            return beams, np.ones(self.H.shape[1])
        return beams, np.array([on.value for on in model.on.values()])

    def value(self, beams, setting):
        """The objective as it is maximised, or -inf. The beams may have leading axes."""
        heard = abs(self.channel(setting) @ beams) ** 2
        wants = self.stream[:, None] == np.arange(self.streams)
        sinr = (heard * wants).sum(-1) / (1 + (heard * ~wants).sum(-1))
        rates = np.where(wants, np.log1p(sinr)[..., None], np.inf).min(-2)
        power = (abs(beams) ** 2).sum((-2, -1))
        with np.errstate(divide="ignore"):
            value = {
                "sum": rates @ self.weights,
                "fair": np.log(rates) @ self.weights,
                "min": rates.min(-1),
                "weighted min": (rates / self.weights).min(-1),
                "power": -power,
            }[self.goal]
        is_feasible = (sinr >= self.floors * (1 - 1e-8)).all(-1) & (
            power <= self.power * (1 + 1e-8)
        )
        return np.where(is_feasible, value, -np.inf)

    def at_setting(self, setting, **options):
        """A value and a bound, as they are maximised. Multicast gets the bound of covariances."""
        m = pyo.ConcreteModel()
        self._state(m, self.channel(setting), miso.Covariance)
        found = solve(m, backend="native", **options)
        ends = found.problem.lower_bound, found.problem.upper_bound
        value, bound = self.sense * np.array(ends)[:: self.sense]
        return -np.inf if found.extra_info.get("high_ranks") else value, bound

    def climbed(self, rng, setting, rounds=400):
        """The best value that a random search finds in the beams."""
        shape = 200, self.H.shape[1], self.streams
        best = np.zeros(shape[1:], dtype=complex)
        sends = setting if self.cascade is None else np.ones(shape[1])
        for turn in range(rounds):
            size = np.linalg.norm(best) * 0.99**turn or np.sqrt(self.power)
            steps = gaussian(rng, *shape) * size * 10 ** rng.uniform(-2.5, 0, (shape[0], 1, 1))
            tried = best + steps * sends[:, None]
            power = (abs(tried) ** 2).sum((1, 2), keepdims=True)
            tried *= np.sqrt(np.minimum(self.power / power, 1.0))
            values = self.value(tried, setting)
            if values.max() > self.value(best, setting):
                best = tried[values.argmax()]
        return float(self.value(best, setting))


def in_designed_form():
    """Even a model that the link form would close is searched in the designed form."""
    return patch.object(route, "FIRST", (_designed_if_possible, *route.FIRST))


def _designed_if_possible(request):
    with suppress(Unfit):
        return designed.read(request.program)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def example(hardware, goal, seed=0):
    """A small design for three users."""
    shapes = {"switches": (3, 5), "multicast": (6, 2), "groups": (5, 3)}
    H = rayleigh(seed, *shapes.get(hardware, (3, 3)))
    keywords = {"floors": np.full(len(H), 0.3)} if goal == "power" else {}
    if hardware == "switches":
        keywords |= {"chains": 3, "apart": [(0, 1), (2, 4)]}
    elif hardware in ("multicast", "groups"):
        keywords["stream"] = np.arange(len(H)) % (1 + (hardware == "groups"))
    else:
        phase_levels, elements = {"binary": (2, 4), "three phases": (3, 2), "any phase": (None, 3)}[
            hardware
        ]
        keywords |= {
            "phase_levels": phase_levels,
            "cascade": rayleigh(seed + 100, 3, elements, 3) / 2,
        }
    design = Design(H, 4.0, goal, **keywords)
    design.weights = np.linspace(1, 1.5, design.streams)
    return design


def drawn(rng):
    """A hard design with few enough settings to try them all."""
    users, antennas = rng.integers(1, 5), rng.integers(1, 5)
    hardware = rng.choice(["surface", "surface", "switches", "multicast"])
    stream = np.arange(users)
    if hardware == "multicast" or rng.random() < 0.1:
        stream = np.arange(rng.integers(2, 8)) % rng.integers(1, 3)
        users = len(stream)
    antennas += 2 * (hardware == "switches")
    loss = 10 ** rng.uniform(-2, 0, (users, 1)) if rng.random() < 0.3 else np.ones((users, 1))
    unit = 10.0 ** rng.choice([0, 0, -6, 4])
    H = gaussian(rng, users, antennas)
    if users > 1 and rng.random() < 0.15:
        H[1] = H[0] + 10 ** rng.uniform(-6, -1) * H[1]
    keywords = {}
    if hardware == "surface":
        phase_levels = [None, 1, 2, 2, 2, 3, 4][rng.integers(7)]
        elements = rng.integers(1, 6 if phase_levels in (None, 2) else 3)
        cascade = gaussian(rng, users, elements, 1) * gaussian(rng, elements, antennas)
        cascade *= rng.random((users, elements, 1)) > 0.1
        keywords = {"phase_levels": phase_levels, "cascade": cascade * loss[..., None] * unit}
        H *= rng.choice([0, 0.1, 1, 10]) if cascade.any((1, 2)).all() else 1
    elif hardware == "switches":
        pairs = [rng.permutation(antennas)[:2] for _ in range(rng.integers(3))]
        keywords = {"chains": int(rng.integers(1, antennas)), "apart": pairs}
    goal = rng.choice([g for g in GOALS if g != "fair" or stream.max() == users - 1])
    power = 10 ** rng.uniform(-2, 5)
    floors = np.minimum(power * loss[:, 0] ** 2, 3) * rng.random(users) / users
    floors *= goal == "power" or (rng.random(users) < 0.5) * (rng.random() < 0.3)
    weights = rng.uniform(0.3, 3, stream.max() + 1)
    return Design(
        H * loss * unit,
        power / unit**2,
        goal,
        stream=stream,
        weights=weights,
        floors=floors,
        **keywords,
    )


def check(design, model, results, rng, **options):
    """Assert that a solve agrees with NumPy, and with the truth about the settings."""
    ends = results.problem.lower_bound, results.problem.upper_bound
    value, bound = design.sense * np.array(ends)[:: design.sense]
    is_continuous = design.cascade is not None and not design.phase_levels
    if is_continuous:
        settings = list(np.exp(2j * np.pi * rng.random((4, design.cascade.shape[1]))))
    else:
        settings = list(design.settings())
    slack = 1e-7 * (abs(value) if np.isfinite(value) else 0) + 1e-9 * (design.goal == "fair")
    if value > -np.inf:
        beams, setting = design.held(model)
        assert abs(design.value(beams, setting) - value) <= slack, "the point has another value"
        assert design.chains is None or design.allows(setting)
        assert is_continuous or abs(settings - setting).max(1).min() < 1e-12, "no such setting"
        settings.append(setting)
    truths = np.array([design.at_setting(setting, **options) for setting in settings])
    assert truths[:, 0].max() <= bound + slack, "a setting beats the bound"
    assert value <= truths[:, 1].max() + slack, "the value beats the bounds of all settings"
    if design.streams < len(design.H):
        best = settings[truths[:, 1].argmax()]
        assert design.climbed(rng, best) <= bound + slack, "single beams beat the bound"
