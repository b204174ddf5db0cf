"""Networks whose receivers have several antennas, as models and in plain NumPy."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_miso as miso
from tests.support.mimo import rayleigh

AXES = "transmitter,user,receive,antenna"


def ct(matrices):
    return matrices.conj().swapaxes(-1, -2)


def unitary(rng, *shape):
    return np.linalg.qr(rayleigh(rng, *shape, shape[-1]))[0]


class Limit(NamedTuple):
    """It holds the power that one transmitter sends along some rows, from above or from below."""

    transmitter: int
    rows: np.ndarray
    level: float
    is_floor: bool = False


@dataclass(frozen=True)
class Case:
    """The weighted nats less the price of the power, over the consumed power if there is a circuit.

    User k is served by transmitter k modulo their number, unless `serving` says otherwise.
    """

    H: np.ndarray  # with the `AXES`
    power: float  # of each transmitter
    serving: np.ndarray | None = None
    noise: np.ndarray | float = 1.0  # this and the next three are one number, or [user]
    weights: np.ndarray | float = 1.0
    min_rate: np.ndarray | float = 0.0
    streams: np.ndarray | int | None = None
    antenna_power: float | None = None
    circuit_power: float | None = None
    price: float = 0.0
    limits: tuple[Limit, ...] = ()

    def __post_init__(self):
        transmitters, users, _, antennas = self.H.shape
        usual = {"serving": np.arange(users) % transmitters, "streams": antennas}
        for name in ("serving", "noise", "weights", "min_rate", "streams"):
            own = usual[name] if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, np.broadcast_to(own, users))

    def model(self):
        names = "noise", "min_rate", "antenna_power", "circuit_power"
        given = {name: getattr(self, name) for name in names} | {"axes": AXES, "unit": "nat"}
        given["weights"] = self.weights if self.weights.any() else None
        given["streams"] = self.streams if (self.streams < self.H.shape[3]).any() else None
        m = miso.cellular_network(self.H, self.power, self.serving, **given)
        users = range(len(self.serving))
        m.further = pyo.ConstraintList()
        for transmitter, rows, level, is_floor in self.limits:
            sent = sum(
                m.Q[k].gain(g) for k in users if self.serving[k] == transmitter for g in rows
            )
            m.further.add(sent >= level if is_floor else sent <= level)
        if self.price:
            (objective,) = m.component_data_objects(pyo.Objective, active=True)
            objective.expr = sum(
                self.weights[k] * m.rate[k] - self.price * m.Q[k].trace() for k in users
            )
        return m

    def all_limits(self):
        """Those of the transmitters' total powers come first."""
        eye, active = np.eye(self.H.shape[3]), np.unique(self.serving)
        limits = [Limit(t, eye, self.power) for t in active]
        if self.antenna_power:
            limits += [Limit(t, row[None], self.antenna_power) for t in active for row in eye]
        return [*limits, *self.limits]

    # Points are precoders [..., user, antenna, stream].

    def received(self, V):
        """Return [..., user, receive, receive] the signals and interferences, over the noise."""
        amplitudes = self.H[self.serving] @ V[..., None, :, :] / np.sqrt(self.noise)[:, None, None]
        heard, is_own = amplitudes @ ct(amplitudes), np.eye(len(self.serving))[..., None, None]
        return (heard * is_own).sum(-4), (heard * (1 - is_own)).sum(-4)

    def rates(self, V):
        S, R = self.received(V)
        disturbance = np.eye(R.shape[-1]) + R
        return np.linalg.slogdet(disturbance + S)[1] - np.linalg.slogdet(disturbance)[1]

    def loads(self, V):
        """Return [..., limit] the power in each of `all_limits`, as a part of its level."""
        sent = [
            (abs(rows @ V[..., self.serving == transmitter, :, :]) ** 2).sum((-3, -2, -1)) / level
            for transmitter, rows, level, _ in self.all_limits()
        ]
        return np.stack(sent, -1)

    def judged(self, V):
        """Return the objective, and [..., row] the relative margins of the constraints."""
        rates, spent = self.rates(V), (abs(V) ** 2).sum((-3, -2, -1))
        consumed = self.circuit_power + spent if self.circuit_power else 1.0
        signs = np.array([1 if limit.is_floor else -1 for limit in self.all_limits()])
        is_floored = self.min_rate > 0
        margins = (
            signs * (self.loads(V) - 1),
            rates[..., is_floored] / self.min_rate[is_floored] - 1,
        )
        return (rates @ self.weights - self.price * spent) / consumed, np.concatenate(margins, -1)

    def values(self, V):
        """Return the objective, or -inf where a constraint is broken."""
        values, margins = self.judged(V)
        return np.where((margins >= 0).all(-1), values, -np.inf)

    def shrunk(self, V):
        """Return the points without their spare streams, and scaled down into the power limits."""
        V = V * (np.arange(V.shape[-1]) < self.streams[:, None, None])
        loads, limits = self.loads(V), self.all_limits()
        holds = [
            [t == own.transmitter and not own.is_floor for own in limits] for t in self.serving
        ]
        excess = np.maximum((loads[..., None, :] * holds).max(-1) * (1 + 1e-12), 1.0)
        return V / np.sqrt(excess)[..., None, None]

    def random_points(self, rng, count):
        _, users, receive, antennas = self.H.shape
        width = min(receive, antennas)
        sizes = np.sqrt(self.power) * rng.uniform(size=(count, users, 1, width)) ** 3
        return self.shrunk(sizes * rayleigh(rng, count, users, antennas, width))

    def climbed(self, start, steps=60):
        """Return the best point that SLSQP meets. Its derivatives are finite differences."""
        scale = np.linalg.norm(start) or 1.0
        unit = abs(self.judged(start)[0]) or 1.0
        mask = np.arange(start.shape[-1]) < self.streams[:, None, None]
        moves = 1e-7 * np.vstack([np.zeros(2 * start.size), np.eye(2 * start.size)])
        met, latest = [start], {}

        def rows(x):
            if x.tobytes() not in latest:
                V = scale * mask * (x + moves).view(complex).reshape(-1, *start.shape)
                met.append(V[0])
                values, margins = self.judged(V)
                both = np.column_stack([-values / unit, margins - 1e-7])
                latest.clear()
                latest[x.tobytes()] = both[0], np.ascontiguousarray(both[1:].T - both[:1].T) / 1e-7
            return latest[x.tobytes()]

        holding = {"type": "ineq", "fun": lambda x: rows(x)[0][1:], "jac": lambda x: rows(x)[1][1:]}
        with np.errstate(all="ignore"):
            minimize(
                lambda x: (rows(x)[0][0], rows(x)[1][0]),
                (start / scale).ravel().view(float),
                jac=True,
                method="SLSQP",
                constraints=holding,
                options={"maxiter": steps, "ftol": 1e-9},
            )
            points = self.shrunk(np.array(met))
            return points[self.values(points).argmax()]

    def local_optima(self, rng, count):
        return np.array([self.climbed(start) for start in self.random_points(rng, count)])


def drawn_case(rng):
    """A hard case from -20 to 60 dB, and whether it is known to be feasible."""
    users, receive = rng.choice([1, 2, 2, 2, 3, 3, 4]), rng.choice([2, 2, 2, 2, 3, 4])
    antennas = rng.choice([1, 2, 2, 3, 3, 4, 4, 6, 8])
    transmitters = rng.choice([1, 1, users, min(users, 2)])
    H = rayleigh(rng, transmitters, users, receive, antennas)
    if users > 1 and rng.random() < 0.2:  # nearly collinear users
        H[:, 1] = rayleigh(rng, receive, receive) @ H[:, 0] + 10 ** rng.uniform(-8, -1) * H[:, 1]
    if rng.random() < 0.25:  # a receiver that lacks a direction, or nearly does
        faint = rng.choice([0, 10 ** rng.uniform(-8, -1)])
        H[:, -1, -1] = rng.choice([0, 1]) * H[:, -1, 0] + faint * H[:, -1, -1]
    if rng.random() < 0.35:  # path losses of up to 60 dB
        loss = rng.uniform(size=H.shape[:2])
        H *= 10 ** (-3 * (loss - loss.min()))[..., None, None]
    power = 10 ** rng.uniform(-2, 6)
    case = Case(H, power, noise=rng.uniform(0.5, 2, users))
    g = rayleigh(rng, rng.integers(1, 3), antennas)
    weights = rng.uniform(0.2, 2, users) * (np.arange(users) != rng.integers(1, 8))
    for chance, change in (
        (0.5, {"weights": weights}),
        (0.35, {"streams": rng.integers(1, min(receive, antennas) + 1, users)}),
        (0.15, {"antenna_power": power / antennas * rng.uniform(0.5, 1.5)}),
        (0.15, {"limits": (Limit(0, g, power * 10 ** rng.uniform(-4, 0)),)}),
    ):
        case = replace(case, **change) if rng.random() < chance else case
    if (goal := rng.random()) < 0.15:
        case = replace(case, circuit_power=power * 10 ** rng.uniform(-3, 0))
    elif goal < 0.25:
        case = replace(case, price=10 ** rng.uniform(-1, 1) / (1 + power))
    return _with_floors(case, rng) if rng.random() < 0.4 else (case, True)


def _with_floors(case, rng):
    """The floors lie under what some point reaches, or else over it."""
    (point,) = case.random_points(rng, 1)
    point = case.climbed(point, steps=rng.choice([2, 30]))
    part = rng.choice([0.5, 0.9, 0.999, 1.5, 4], p=[0.3, 0.25, 0.15, 0.15, 0.15])
    rates = case.rates(point)
    floors = part * rates * (rates > 1e-6) * (rng.random(len(rates)) < 0.8)
    case = replace(case, min_rate=floors)
    if (extra := rng.random()) < 0.2:  # a floor on harvested power
        g = rayleigh(rng, 1, case.H.shape[3])
        harvest = part * (abs(g @ point[case.serving == 0]) ** 2).sum()
        case = replace(case, limits=(*case.limits, Limit(0, g, harvest, is_floor=True)))
    elif extra < 0.4 and floors.any():  # the least power
        case = replace(case, weights=0.0, price=1 / case.power, circuit_power=None)
    return case, part < 1


def disguised(case, rng):
    """Return the case with other user numbers, antenna axes and units, and its objective's unit."""
    transmitters, users, receive, antennas = case.H.shape
    order, turns = rng.permutation(users), unitary(rng, transmitters, antennas)
    gain, watt, worth = 10 ** rng.uniform([-7, -3, -3], [2, 3, 3])
    limits = case.all_limits()[len(set(case.serving)) :]
    other = Case(
        H=gain * unitary(rng, users, receive) @ case.H[:, order] @ turns[:, None],
        power=watt * case.power,
        serving=case.serving[order],
        noise=case.noise[order] * gain**2 * watt,
        weights=worth * case.weights[order],
        min_rate=case.min_rate[order],
        streams=case.streams[order],
        circuit_power=case.circuit_power and watt * case.circuit_power,
        price=case.price * worth / watt,
        limits=tuple(Limit(t, G @ turns[t], watt * level, floor) for t, G, level, floor in limits),
    )
    return other, worth / watt if case.circuit_power else worth
