"""Random small models with each kind of hardware, for the soak `hardware`.

A *setting* is what `vector()` of the hardware returns, or the switches [site, antenna]. The truth
about one setting is the link form's answer for its fixed channel. Points are judged in NumPy.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag, orth

import pyomo_miso as miso
from tests.support.hardware import rayleigh
from tests.support.reference import solve

SURFACES = ("phases", "absorbing", "star", "two panels", "connected", "symmetric")
KINDS = (*SURFACES, "hybrid", "network", "switches")
GOALS = ("sum", "sum", "fair", "min", "efficiency", "price", "least power", "most sensing")
_MOST_SETTINGS = 9


class Row(NamedTuple):
    """Some streams' powers on the antennas, along a probe, or at the last receiver."""

    on_streams: np.ndarray
    on_antennas: np.ndarray | None = None
    probe: np.ndarray | None = None
    limit: float = 0.0
    is_equation: bool = False


@dataclass
class Case:
    """Stream k is for user k, and one more is a radar's. The last receiver only listens."""

    kind: str
    direct: np.ndarray  # [site, receiver, antenna]
    to_users: np.ndarray  # [receiver, element]
    to_surface: np.ndarray  # [site, element, antenna]
    site: np.ndarray  # [stream]
    levels: int | None
    width: int  # the sides, the size of a group, the chains, or the most antennas that are on
    power: float  # of each site
    goal: str
    weights: np.ndarray
    floors: np.ndarray  # [user] SINRs
    probe: np.ndarray  # that of the goal "most sensing"
    rows: list = field(default_factory=list)
    builder_keywords: dict | None = None  # with these, a builder can state all the rows

    def __post_init__(self):
        self.sites, receivers, self.antennas = self.direct.shape
        self.users, self.elements = receivers - 1, self.to_users.shape[1]
        self.side = np.arange(receivers) % self.width
        self.total = Row(np.ones(len(self.site)), np.ones(self.antennas))

    # The hardware. A setting `t` holds numbers, or is the model's own component.

    def channel(self, t, site, receiver):
        direct, hop = self.direct[site, receiver], self.to_users[receiver]
        if self.kind in ("connected", "symmetric"):
            return direct + hop @ t @ self.to_surface[site]
        if self.kind == "two panels":
            paths = hop[:, None] * self.to_surface[site]
            return direct + t[0] @ paths[:1] + t[1].conj() @ paths[1:]
        if self.kind in SURFACES:
            own = t[int(self.side[receiver])] if self.kind == "star" else t
            return direct + (hop * own) @ self.to_surface[site]
        return self.before_array(t, site, direct)

    def before_array(self, t, site, vector):
        """A channel from the antennas, as one from the entries of a beam."""
        if self.kind == "hybrid":
            return t @ (vector[:, None] * self.feeds)
        if self.kind == "network":
            return vector @ t
        return vector * t[site] if self.kind == "switches" else vector

    @property
    def feeds(self):
        blocks = np.array_split(np.ones(self.antennas), self.width)
        return block_diag(*(block[:, None] / np.sqrt(len(block)) for block in blocks))

    def phases(self, rng, *shape, levels):
        turns = rng.integers(levels, size=shape) / levels if levels else rng.random(shape)
        return np.exp(2j * np.pi * turns)

    def random_setting(self, rng):
        kind, count = self.kind, self.elements
        if kind == "switches":
            on = rng.permutation(self.sites * self.antennas) < self.width
            return 1.0 * on.reshape(self.sites, -1)
        if kind in ("connected", "symmetric"):
            blocks = np.linalg.qr(rayleigh(rng, count // self.width, self.width, self.width))[0]
            return block_diag(*(blocks @ blocks.swapaxes(1, 2) if kind == "symmetric" else blocks))
        if kind == "two panels":
            return self.phases(rng, 1, levels=2), self.phases(rng, count - 1, levels=self.levels)
        shape = {
            "star": (self.width, count),
            "hybrid": (self.antennas,),
            "network": (self.antennas, self.width),
        }.get(kind, (count,))
        amplitudes = rng.random(shape) if kind in ("star", "absorbing") else 1.0
        amplitudes /= np.linalg.norm(amplitudes, axis=0) if kind == "star" else 1.0
        return amplitudes * self.phases(rng, *shape, levels=self.levels)

    def all_settings(self):
        """Return them if they are few, and otherwise an empty list."""
        if self.kind == "switches":
            every = itertools.product([0.0, 1.0], repeat=self.sites * self.antennas)
            found = [np.reshape(on, (self.sites, -1)) for on in every if 0 < sum(on) <= self.width]
        elif self.kind in ("phases", "hybrid") and self.levels:
            phases = np.exp(2j * np.pi * np.arange(self.levels) / self.levels)
            count = self.elements if self.kind == "phases" else self.antennas
            found = list(np.array(list(itertools.product(phases, repeat=count))))
        else:
            found = []
        return found if len(found) <= _MOST_SETTINGS else []

    def allows(self, t):
        kind = self.kind
        if kind == "switches":
            return np.isin(t, (0, 1)).all() and t.sum() <= self.width
        if kind in ("connected", "symmetric"):
            group = np.arange(self.elements) // self.width
            errors = [t @ t.conj().T - np.eye(len(t)), t * (group[:, None] != group)]
            return abs(np.array([*errors, (t - t.T) * (kind == "symmetric")])).max() < 1e-9
        if kind == "two panels":
            if abs(t[0] ** 2 - 1).max() > 1e-9:
                return False
            t = t[1]
        norms = np.linalg.norm(t, axis=0) if kind == "star" else abs(t)
        off_level = abs(t**self.levels - abs(t) ** self.levels).max() if self.levels else 0
        return max(off_level, norms.max() - 1, (1 - norms.min()) * (kind != "absorbing")) < 1e-9

    # The problem, in the terms of `gain(stream, channel)`, which gives numbers or expressions.

    def usage(self, row, gain, t):
        def power(j):
            site = self.site[j]
            if row.on_antennas is None:
                if row.probe is None:
                    return gain(j, self.channel(t, site, -1))
                return gain(j, self.before_array(t, site, row.probe))
            units = np.eye(self.antennas)
            units = self.feeds if self.kind == "hybrid" else units
            units = [unit @ t for unit in units] if self.kind == "network" else units
            weights = row.on_antennas
            if self.kind == "switches":  # an antenna that is off must gain nothing by sending
                weights = np.where(t[site], weights, abs(weights))
            return sum(w * gain(j, u) for w, u in zip(weights, units, strict=True) if w)

        return sum(weight * power(j) for j, weight in enumerate(row.on_streams) if weight)

    def received(self, gain, t):
        """Each user's signal, and its noise plus interference."""
        for k in range(self.users):
            heard = [gain(j, self.channel(t, site, k)) for j, site in enumerate(self.site)]
            yield heard.pop(k), 1 + sum(heard)

    def objective(self, rates, gain, t, log, least):
        power, worth = self.usage(self.total, gain, t), self.weights @ rates
        sensing = Row(self.total.on_streams, probe=self.probe)
        return {
            "sum": lambda: worth,
            "fair": lambda: self.weights @ [log(rate) for rate in rates],
            "min": lambda: least(rates),
            "efficiency": lambda: worth / (self.power / 10 + power),
            "price": lambda: worth - 2 * power / self.power,
            "least power": lambda: -power,
            "most sensing": lambda: self.usage(sensing, gain, t),
        }[self.goal]()

    def value(self, covariances, t):
        """The objective, or -inf."""

        def gain(j, channel):
            return max((channel @ covariances[j] @ channel.conj()).real, 0.0)

        sinr = np.array([signal / base for signal, base in self.received(gain, t)])
        for row in self.rows:
            excess = self.usage(row, gain, t) - row.limit
            if (abs(excess) if row.is_equation else excess) > 1e-7 * abs(row.limit):
                return -np.inf
        if (sinr < self.floors * (1 - 1e-7)).any():
            return -np.inf
        with np.errstate(divide="ignore"):
            return self.objective(np.log1p(sinr), gain, t, np.log, min)

    # Models.

    def by_hand(self, beam=miso.Covariance):
        m = pyo.ConcreteModel()
        m.rows = pyo.ConstraintList()
        kind, levels = self.kind, self.levels
        if kind == "switches":
            m.on = pyo.Var(range(self.sites), range(self.antennas), within=pyo.Binary)
            m.rows.add(sum(m.on.values()) <= self.width)
            t = np.ones((self.sites, self.antennas))
        elif kind == "two panels":
            m.first, m.phases = t = miso.Phases(1, 2), miso.Phases(self.elements - 1, levels)
        elif kind in ("connected", "symmetric"):
            m.phases = t = miso.Scattering(self.elements, self.width, kind == "symmetric")
        elif kind == "network":
            m.phases = t = miso.Shifters(self.antennas, self.width, levels)
        else:
            count = self.antennas if kind == "hybrid" else self.elements
            keywords = {"star": {"sides": self.width}, "absorbing": {"absorbing": True}}
            m.phases = t = miso.Phases(count, levels, **keywords.get(kind, {}))
        gain = self._state(m, t, beam)
        for (site, n), on in m.on.items() if kind == "switches" else ():
            own = Row(1.0 * (self.site == site), np.eye(self.antennas)[n])
            m.rows.add(self.usage(own, gain, t) <= self.power * on)
        return m

    def _state(self, m, t, beam):
        size = self.width if self.kind in ("hybrid", "network") else self.antennas
        size = t.shape[1] if self.kind == "network" and isinstance(t, np.ndarray) else size
        m.Q = beam(range(len(self.site)), antennas=size)

        def gain(j, channel):
            return m.Q[j].gain(channel)

        def add(row):
            if row is not True:  # a zero channel can leave a row without variables
                m.rows.add(row)

        for row in self.rows:
            usage = self.usage(row, gain, t)
            add(usage == row.limit if row.is_equation else usage <= row.limit)
        rates = np.empty(self.users, dtype=object)
        for k, (signal, base) in enumerate(self.received(gain, t)):
            rates[k] = pyo.log(1 + signal / base)
            if self.floors[k]:
                add(signal >= float(self.floors[k]) * base)

        def least(rates):
            m.least = pyo.Var(bounds=(0, None))
            for rate in rates:
                m.rows.add(m.least <= rate)
            return m.least

        goal = self.objective(rates, gain, t, pyo.log, least)
        m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
        return gain

    def _arguments(self):
        """The channel and the keywords of the hardware, for a builder or a baseline."""
        own = slice(None) if self.sites > 1 else 0
        keywords = {"weights": self.weights, "unit": "nat"}
        if self.sites > 1:
            keywords["serving"] = self.site[: self.users].tolist()
        if self.kind in SURFACES:
            keywords["hops"] = self.to_users[:-1], self.to_surface[own]
        keywords |= {
            "absorbing": {"absorbing": True},
            "star": {"sides": self.side[:-1]},
            "connected": {"group_size": self.width},
            "symmetric": {"group_size": self.width, "symmetric": True},
            "hybrid": {"chains": self.width},
            "network": {"chains": self.width, "fully_connected": True},
        }.get(self.kind, {})
        return self.direct[own, :-1], keywords | {"phase_levels": self.levels}

    @property
    def has_builder(self):
        """Whether the builders and the baselines know its hardware."""
        has_all_sides = self.kind != "star" or self.width <= self.users
        return self.kind not in ("two panels", "switches") and has_all_sides

    def built(self):
        H, keywords = self._arguments()
        keywords |= self.builder_keywords | {"min_rate": np.log1p(self.floors)}
        keywords["alpha"] = {"fair": 1, "min": np.inf}.get(self.goal, 0)
        keywords["circuit_power"] = self.power / 10 if self.goal == "efficiency" else None
        builder = miso.cellular_network if self.sites > 1 else miso.broadcast_channel
        return builder(H, self.power, **keywords)

    def baseline_setting(self):
        H, keywords = self._arguments()
        return miso.alternating_optimization(H, self.power, max_iter=8, **keywords).phases

    def held(self, m):
        """The covariances and the setting that a solved model holds."""
        covariances = [own.matrix() for own in m.Q.values()]
        if self.kind == "switches":
            return covariances, np.reshape([on.value for on in m.on.values()], (self.sites, -1))
        t = m.phases.vector()
        return covariances, (m.first.vector(), t) if self.kind == "two panels" else t

    def at_setting(self, t, **options):
        """The link form's value for covariances of any rank, and its bound."""
        m = pyo.ConcreteModel()
        m.rows = pyo.ConstraintList()
        t = orth(t) if self.kind == "network" else t
        self._state(m, t, miso.Covariance)
        found = solve(m, backend="native", **options).problem
        if found.lower_bound == -np.inf:
            return -np.inf, found.upper_bound
        return self.value([own.matrix() for own in m.Q.values()], t), found.upper_bound


def drawn(rng, kind):
    """A hard case. Its rows and floors lie near a random point, so that most can be met."""
    is_array = kind in ("hybrid", "network")
    users, elements = rng.integers(1, 4), rng.integers(1 + (kind == "two panels"), 4)
    sites = 1 + (users > 1 and not is_array and rng.random() < 0.25)
    antennas = rng.integers(1, 4) + (is_array or (kind == "switches" and sites == 1))
    width = int(rng.integers(2, 4) if kind == "star" else rng.integers(1, antennas + 1))
    if kind in ("connected", "symmetric"):
        width = int(rng.integers(2, 4))
        elements = width * rng.integers(1, 3)
    width += kind == "switches" and sites > 1
    has_levels = kind not in ("connected", "symmetric", "switches")
    levels = [None, None, None, 1, 2, 2, 3, 4][rng.integers(8)] if has_levels else None

    unit = 10 ** rng.uniform(-6, 4) if rng.random() < 0.5 else 1.0
    loss = unit * 10 ** (rng.uniform(-2, 0, (users + 1, 1)) * (rng.random() < 0.3))
    direct, to_users = rayleigh(rng, sites, users + 1, antennas), rayleigh(rng, users + 1, elements)
    if rng.random() < 0.15:
        apart = rng.choice([0, 10 ** rng.uniform(-6, -1)])
        direct[:, 1] = direct[:, 0] + apart * direct[:, 1]
        to_users[1] = to_users[0] + apart * to_users[1]
    to_users[:, 1:] *= rng.random((users + 1, elements - 1)) > 0.15
    direct *= rng.choice([0, 0.1, 1, 10], (sites, 1, 1)) if kind in SURFACES else 1
    direct[..., 1:] *= rng.random((sites, users + 1, antennas - 1)) > 0.1
    to_surface = rayleigh(rng, sites, elements, antennas)

    goal = rng.choice([own for own in GOALS if kind != "hybrid" or own != "most sensing"])
    has_radar = kind in SURFACES and rng.random() < 0.1
    case = Case(
        *(kind, direct * loss, to_users * loss, to_surface),
        site=np.arange(users + has_radar) % sites,
        levels=levels,
        width=width,
        power=float(10 ** rng.uniform(-2, 5) / unit**2),
        goal=goal,
        weights=rng.uniform(0.3, 3, users),
        floors=np.zeros(users),
        probe=rayleigh(rng, antennas),
    )
    return _with_rows(case, rng)


def _with_rows(case, rng):
    streams, antennas, t = len(case.site), case.antennas, case.random_setting(rng)
    beams = rayleigh(rng, streams, case.width if case.kind in ("hybrid", "network") else antennas)
    beams *= t[case.site] if case.kind == "switches" else 1

    def gain(j, channel):
        return abs(channel @ beams[j]) ** 2

    def near(row, least, most):
        return row._replace(limit=float(case.usage(row, gain, t) * rng.uniform(least, most)))

    beams *= np.sqrt(case.power / case.usage(case.total, gain, t))
    every, of_sites = np.ones(streams), [1.0 * (case.site == s) for s in range(case.sites)]
    rows = [Row(own, np.ones(antennas), limit=case.power) for own in of_sites]
    extras = {"antennas", "ceiling", "leak", "probe", "shape", "sensing", "equations"}
    extras = {name for name in sorted(extras) if rng.random() < 0.13}
    if streams > case.users:
        extras.add("sensing")
    extras -= {"hybrid": {"sensing"}, "switches": {"equations"}}.get(case.kind, set())
    keywords = {}
    if extras & {"antennas", "equations"}:
        is_exact = "equations" in extras
        limit = case.power / antennas * (0.5 if is_exact else rng.uniform(0.3, 1.5))
        units = np.eye(antennas)[: 1 if is_exact and case.kind in ("hybrid", "network") else None]
        rows += [Row(own, unit, None, limit, is_exact) for own in of_sites for unit in units]
        keywords["antenna_power"] = limit
    some = {
        "ceiling": (Row(every), 0.01, 1.5),
        "leak": (Row(np.eye(streams)[0]), 1e-4, 1),
        "probe": (Row(every, probe=rayleigh(rng, antennas)), 0.01, 1.5),
        "shape": (Row(rng.uniform(0.2, 1, streams), rng.uniform(-0.3, 1, antennas)), 0.5, 1.5),
        "sensing": (Row(-every, probe=rayleigh(rng, antennas)), 0.3, 2.5),
    }
    rows += [row for name in some if name in extras and (row := near(*some[name])).limit]

    sinr = np.array([signal / base for signal, base in case.received(gain, t)])
    has_floor = (rng.random(case.users) < 0.6) & (rng.random() < 0.3)
    has_floor |= case.goal in ("least power", "most sensing")
    floors = has_floor * np.where(sinr > 0, sinr, 1e-3) * 10 ** rng.uniform(-1, 0.7, case.users)
    is_usual = case.goal in ("sum", "fair", "min", "efficiency") and extras <= {"antennas"}
    keywords = keywords if is_usual and case.has_builder else None
    return replace(case, rows=rows, floors=floors, builder_keywords=keywords)
