"""Seeded random models, each with a twin in plain NumPy."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_miso as miso
from benchmarks.cases.kinds import Twin, rayleigh

FUNCTIONS = {  # of the SINR g; f is numpy or pyomo.environ
    "rate": lambda f, g: f.log(1 + g),
    "mse": lambda f, g: 1 - 1 / (1 + g),
    "sinr": lambda f, g: g,
    "root": lambda f, g: f.sqrt(f.log(1 + g)),
    "log": lambda f, g: f.log(f.log(1 + g)),
    "delay": lambda f, g: -1 / f.log(1 + g),
}
GOALS = ("sum", "sum", "capped", "price", "ratio", "smallest", "least power", "least power in sum")
ROWS = ("none", "none", "per antenna", "harvest", "all power", "null", "floors")


def gains(H, W):
    """[batch, row of H, stream] from factors W[batch, stream, antenna, rank]."""
    return (abs(np.einsum("ka,bjar->bkjr", H, W)) ** 2).sum(3)


def used(W):
    return (abs(W) ** 2).sum((1, 2, 3))


def link_model(rng):
    """A mixture of all that the link form has, in units from 1e-12 to 1e12."""
    K, N = int(rng.integers(1, 5)), int(rng.integers(1, 4))
    goal, extra = rng.choice(GOALS), rng.choice(ROWS)
    names = list(FUNCTIONS)[: 6 if goal in ("sum", "price") else 3]
    kinds = rng.choice(names, K) if rng.random() < 0.3 else [rng.choice(["rate", *names])] * K
    streams = K if rng.random() < 0.8 else (K + 1) // 2
    own, paths = np.arange(K) % streams, 1 + (rng.random() < 0.2)
    streams += rng.random() < 0.15  # one that serves no link
    watt, noise, unit = 10 ** rng.uniform(-12, 12, 3) if rng.random() < 0.6 else np.ones(3)
    H = rayleigh(rng, K, paths, N) * 10 ** rng.uniform(-1, 0, (K, 1, 1)) * np.sqrt(noise / watt)
    snr, weights = 10 ** rng.uniform(-1, 4), rng.uniform(0.3, 2, K)
    power, distortion, probe = snr * watt, rng.choice([0, 0, 0, 0.02]), rayleigh(rng, 1, N)
    target = rng.uniform(0.05, 1.2, K) * min(snr / 10, 1) / K
    scalar = N == 1 and extra in ("none", "floors") and rng.random() < 0.6

    m = pyo.ConcreteModel(f"{goal}, {extra}, {'/'.join(kinds)}, {K} x {N}")
    m.J, m.K = pyo.RangeSet(0, streams - 1), pyo.RangeSet(0, K - 1)
    if scalar:
        m.p = pyo.Var(m.J, bounds=(0, None))
        heard = [[float((abs(H[k]) ** 2).sum()) * m.p[j] for j in m.J] for k in m.K]
        sent = sum(m.p.values())
    else:
        m.Q = miso.Covariance(m.J, antennas=N)
        heard = [[sum(m.Q[j].gain(h) for h in H[k]) for j in m.J] for k in m.K]
        sent = sum(q.trace() for q in m.Q.values())
    leaks = np.where(own[:, None] == np.arange(streams), distortion, 1.0)
    m.i = miso.Interference(
        m.K, rule={k: sum(float(leaks[k, j]) * heard[k][j] for j in m.J) for k in m.K}
    )
    sinr = [heard[k][own[k]] / (noise + m.i[k]) for k in m.K]
    worth = [FUNCTIONS[kinds[k]](pyo, sinr[k]) for k in m.K]
    m.rows = pyo.ConstraintList()
    budgeted = goal != "least power" or extra != "none"
    if budgeted:
        m.rows.add(sent == power if extra == "all power" else sent <= power)
    for n in range(N * (extra == "per antenna")):
        m.rows.add(sum(q.real[n, n] for q in m.Q.values()) <= 0.6 * power)
    harvest = 0.5 * power * np.linalg.norm(probe) ** 2
    if extra == "harvest":
        m.rows.add(sum(q.gain(probe) for q in m.Q.values()) >= harvest)
    if nulled := extra == "null" and N > 1:
        m.rows.add(m.Q[0].gain(probe) <= 0)
    if floored := extra == "floors" or goal == "least power":
        for k in m.K:
            m.rows.add(
                [
                    sinr[k] >= target[k],
                    pyo.log(1 + sinr[k]) >= np.log1p(target[k]),
                    heard[k][own[k]] >= target[k] * (noise + m.i[k]),
                ][rng.integers(3)]
            )
    if goal == "capped":
        m.r = pyo.Var(m.K, bounds=(None, 0.7))
        for k in m.K:
            m.rows.add(m.r[k] <= worth[k])
        worth = list(m.r.values())
    total = sum(w * x for w, x in zip(weights, worth, strict=True))
    if goal == "smallest":
        m.t = pyo.Var()
        for k in m.K:
            m.rows.add(m.t <= weights[k] * worth[k])
    if goal == "least power in sum":
        m.rows.add(total >= target.sum())

    def objective(total, sent, smallest):
        if goal.startswith("least"):
            return -sent
        priced = {
            "price": lambda: total - 2 * sent / power,
            "ratio": lambda: total / (1 + 3 * sent / watt),
        }
        return unit * (smallest if goal == "smallest" else priced.get(goal, lambda: total)())

    m.objective = pyo.Objective(expr=objective(total, sent, m.component("t")), sense=pyo.maximize)

    def numpy(W, x):
        if scalar:
            W = np.sqrt(abs(x))[..., None, None]
        if nulled:
            W = W.copy()
            W[:, 0] -= probe.conj().T @ (probe @ W[:, 0]) / np.linalg.norm(probe) ** 2
        if extra == "all power":
            W = W * np.sqrt(power / used(W))[:, None, None, None]
        G = np.stack([gains(rows, W).sum(1) for rows in H], 1)
        g = G[:, np.arange(K), own] / (noise + (G * leaks).sum(2))
        values = np.stack([FUNCTIONS[kinds[k]](np, g[:, k]) for k in range(K)], 1)
        values = weights * (np.minimum(values, 0.7) if goal == "capped" else values)
        rows = [1 + 1e-12 - used(W) / power] * budgeted + [g / target - 1] * floored
        rows += [0.6 - (abs(W) ** 2).sum((1, 3)) / power] * (extra == "per antenna")
        rows += [gains(probe, W).sum(2) / harvest - 1] * (extra == "harvest")
        rows += [values.sum(1) / target.sum() - 1] * (goal == "least power in sum")
        return objective(values.sum(1), used(W), values.min(1)), rows

    m.twin = Twin(
        numpy, [] if scalar else list(m.Q.values()), power, tuple(m.p.values()) if scalar else ()
    )
    return m


def evaluate(twin, W, x):
    """[batch] objectives, as maximised, and [batch, row] margins, which must be nonnegative."""
    with np.errstate(all="ignore"):
        value, rows = twin.function(W, x)
    return value, np.hstack(
        [np.ones((len(value), 1)), *(np.reshape(r, (len(value), -1)) for r in rows)]
    )


def loaded(twin):
    """The model's present point, as a batch of one."""
    x = np.array([[v.value for v in twin.scalars]], float)
    if not twin.covariances:
        return np.zeros((1, 0, 0, 1), complex), x
    spectrum, vectors = np.linalg.eigh(np.array([q.matrix() for q in twin.covariances]))
    return (vectors * np.sqrt(spectrum.clip(0))[:, None])[None], x


def best_found(twin, rng, samples=200):
    """The best feasible value among random beams, and SLSQP from the best of them."""
    shape = len(twin.covariances), max((q.antennas for q in twin.covariances), default=0), 1
    count, size = len(twin.scalars), 2 * shape[0] * shape[1]
    lower, upper = np.array([v.bounds for v in twin.scalars], float).reshape(-1, 2).T
    units = np.where(upper == upper, upper, 1.0 if twin.covariances else twin.power)

    def at(z):
        W = np.ascontiguousarray(z[:, :size]).view(complex).reshape(len(z), *shape) * np.sqrt(
            twin.power
        )
        return evaluate(twin, W, np.fmin(z[:, size:] ** 2 * units, upper))

    z = (
        rng.normal(size=(samples, size + count))
        * 10 ** rng.uniform(-2, 0, (samples, 1))
        / np.sqrt(size + count)
    )
    values, margins = at(z)
    start = z[np.lexsort((np.nan_to_num(values, nan=-np.inf), np.minimum(margins.min(1), 0)))[-1]]
    unit, step = abs(at(start[None])[0][0]) or 1.0, 1e-7 * abs(start).max()
    known = {}

    def rows(z):
        if (key := z.tobytes()) not in known:
            table = np.column_stack(at(z + step * np.eye(len(z) + 1, len(z), -1)))
            table[:, 0] /= -unit
            known[key] = table[0], ((table[1:] - table[0]) / step).T
        return known[key]

    with np.errstate(all="ignore"):
        end = minimize(
            lambda z: (rows(z)[0][0], rows(z)[1][0].copy()),
            start,
            jac=True,
            method="SLSQP",
            options={"maxiter": 40},
            constraints={
                "type": "ineq",
                "fun": lambda z: rows(z)[0][1:] - 1e-7,
                "jac": lambda z: rows(z)[1][1:],
            },
        ).x
    values, margins = at(np.vstack([z, end]))
    return np.nanmax(values[(margins >= 0).all(1)], initial=-np.inf)


TERMS = (  # of one or two variables; f is numpy or pyomo.environ
    lambda f, x, y: x,
    lambda f, x, y: x - y,
    lambda f, x, y: x**2,
    lambda f, x, y: x**3,
    lambda f, x, y: (x + y) ** 3,
    lambda f, x, y: 1 / x,
    lambda f, x, y: x**-2,
    lambda f, x, y: x**-3,
    lambda f, x, y: 1 / (1 + x),
    lambda f, x, y: y / (1 + x),
    lambda f, x, y: (1 + x) / (1 + x + y),
    lambda f, x, y: f.log(1 + y / (1 + x)),
    lambda f, x, y: -f.log(2 + x),
    lambda f, x, y: -f.sqrt(x),
    lambda f, x, y: f.exp(x),
    lambda f, x, y: abs(x - 1),
    lambda f, x, y: 1 / (1 + 1 / (1 + x)),
)


def signed_model(rng):
    """Two variables of any sign and scale. Returns the model and the best value on a grid."""
    units, ends = (
        10 ** rng.uniform(-12, 12, 2),
        np.column_stack(
            [rng.choice([-4, -1.5, -0.5, 0, 0, 0.2, 0.5], 2), rng.choice([0.6, 2, 5], 2)]
        ),
    )
    m = pyo.ConcreteModel()
    m.v = pyo.Var([0, 1], bounds=lambda m, k: tuple(ends[k] * units[k]))
    m.i = miso.Interference(expr=m.v[0] / units[0])
    own = m.i if rng.random() < 0.6 else m.v[0] / units[0], m.v[1] / units[1]
    grid = np.meshgrid(*(np.linspace(*pair, 201) for pair in ends))

    def expression():
        parts = [
            (rng.normal(), TERMS[rng.integers(len(TERMS))], 1 - 2 * (rng.random() < 0.3))
            for _ in range(rng.integers(1, 3))
        ]
        unit = 10 ** rng.uniform(-12, 12) if rng.random() < 0.5 else 1.0
        with np.errstate(all="ignore"):
            return [
                unit
                * sum((abs(c) if c > -0.7 else c) * term(f, *at[::way]) for c, term, way in parts)
                for f, at in ((pyo, own), (np, grid))
            ], unit

    feasible, m.rows = True, pyo.ConstraintList()
    for _ in range(rng.integers(1, 3)):
        (body, numbers), unit = expression()
        known = numbers[np.isfinite(numbers)]
        limit = unit * rng.normal() if rng.random() < 0.2 or not known.size else rng.choice(known)
        m.rows.add(body <= limit)
        feasible = feasible & np.isfinite(numbers) & (numbers <= limit - 1e-9 * unit)
    (cost, numbers), _ = expression()
    m.objective = pyo.Objective(expr=-cost, sense=pyo.maximize)
    return m, (-numbers)[feasible & np.isfinite(numbers)].max(initial=-np.inf)


def composed_model(rng, terms=None):
    """Any of the manual's terms in any position and with any sign. Many such models are refused.

    With `terms`, only that many are drawn from, so that a seed keeps its model as the list grows.
    """
    H = rayleigh(rng, 2, 2) * 10 ** rng.uniform(-1, 0, (2, 1))
    m = miso.broadcast_channel(H, 10, min_rate=rng.choice([0, 0, 0.02]), unit="nat")
    m.heard = miso.Interference(m.K, rule=lambda m, k: m.Q[k].gain(H[k]))
    m.x = pyo.Var(
        range(3), bounds=lambda m, n: [(0, None), (0, 1), (-1, 3), (0.1, 2)][rng.integers(4)]
    )
    m.on = pyo.Var(within=pyo.Binary)
    m.share = pyo.Var(bounds=(0, 1))
    m.burst = pyo.Var(bounds=(0, 4))  # a power that is sent only in that share of the time
    m.rows = pyo.ConstraintList()

    def term():
        k = int(rng.integers(2))
        sinr, rate, x = m.sinr[k, 0], m.rate[k], m.x[int(rng.integers(3))]
        dispersion = pyo.sqrt(1 - (1 + sinr) ** -2)
        short, consumed = rate - 0.4 * dispersion, 1 + m.Q[k].trace()
        signal, leak = m.Q[k].gain(H[k]), m.Q[1 - k].gain(H[k])
        inner = [
            *[rate, x] * 3,
            sinr,
            1 - 1 / (1 + sinr),
            short,
            dispersion,
            rate / consumed,
            short / consumed,
            x / consumed,
            0.1 * m.Q[k].trace(),
            pyo.log(
                1 + m.Q[1 - k].gain(H[k]) / (1 + m.heard[k])
            ),  # the other stream, decoded first
            pyo.log(1 + m.heard[k]),  # its own, decoded after that
            pyo.log(1 + m.Q[1 - k].gain(H[k]) / (1 + m.heard[k])) + pyo.log(1 + m.heard[k]),
            m.on,
            m.on * rate,
            pyo.log(1 + signal / (1 + m.Q[k].gain(H[1 - k]))),
            x * rate,
            pyo.log(1 + signal / (1 + leak)),
            pyo.log(1 + (signal - 0.02 * m.Q[k].trace()) / (1 + m.i[k, 0])),
            m.share * pyo.log(1 + signal / (m.share + leak)),
            (1 - m.share) * pyo.log(1 + signal / (1 - m.share)),
            m.share * signal / (m.share * (1 + m.i[k, 0]) + 0.5),
            1 / (1 + pyo.exp(2 - signal)),
            m.share * pyo.log(1 + 3 * m.burst),
            m.share * m.burst,
            pyo.log((1 + sinr) / (1 + m.sinr[1 - k, 0])),
            pyo.log(1 + sinr * x / (1 + sinr + x)),
            pyo.log(1 + signal / m.x[0]),
            x / rate,
        ]
        inner = inner[rng.integers(terms or len(inner))]
        outer = [
            pyo.log,
            pyo.sqrt,
            lambda e: -1 / e,
            lambda e: pyo.log(1 + e),
            lambda e: -1 / (0.2 + e),
            lambda e: -((e - 1) ** 2),
            lambda e: 2**e,
        ]
        return outer[rng.integers(len(outer))](inner) if rng.random() < 0.25 else inner

    def expression():
        signs = rng.choice([1, 1, 1, -1], rng.integers(1, 3))
        return sum(float(sign * rng.uniform(0.5, 2)) * term() for sign in signs)

    for _ in range(rng.integers(1, 3)):
        body = expression()
        limit = [0, float(rng.uniform(-0.3, 1)), m.x[int(rng.integers(3))]][rng.integers(3)]
        m.rows.add([body >= limit, body >= limit, body <= limit, body == limit][rng.integers(4)])
    m.utility.expr = expression() + float(rng.choice([0, 1])) * sum(m.rate.values())
    if rng.random() < 0.15:
        m.utility.expr /= 2 + m.power.body
    return m
