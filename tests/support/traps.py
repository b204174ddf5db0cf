"""Models that invite a false answer: big-M rows, narrow nulls, short packets and decoded rates."""

import math

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.array([[1, 0.5j], [0.3, 1]])
ALIKE = np.array([[1, 0.5j], [1, 0.6j]])  # at a power of 10, only one can have an SINR of 1
WEAK = np.array([[1, 0.5j], [0.05, 0.1]])

BIG_M_SPELLINGS = {
    "expanded": lambda heard, needed, big, on: heard >= needed - big + big * on,
    "factored": lambda heard, needed, big, on: heard + big * (1 - on) >= needed,
    "in the limit": lambda heard, needed, big, on: heard - needed - big * on >= -big,
    "turned": lambda heard, needed, big, on: needed - heard <= big * (1 - on),
}


def admission(channel, noise, target, big, spelling="expanded"):
    """Serve as many users as can have the target SINR at a power of 10."""
    m = miso.broadcast_channel(channel, 10, noise=noise)
    m.on = pyo.Var(m.K, within=pyo.Binary)
    m.served = pyo.ConstraintList()
    for k in m.K:
        needed = target * (noise + sum(m.Q[j].gain(channel[k]) for j in m.K if j != k))
        m.served.add(BIG_M_SPELLINGS[spelling](m.Q[k].gain(channel[k]), needed, big, m.on[k]))
    m.utility.expr = sum(m.on.values())
    return m


def relieved_admission(noise, big, marked):
    """The same on ALIKE, with the big M on continuous variables `z`, which nothing ties to `on`."""
    channel = math.sqrt(noise) * ALIKE
    m = admission(channel, noise, 1, big)
    m.served.clear()
    m.z = pyo.Var(m.K, bounds=(0, 1))
    kind = miso.Interference if marked else pyo.Expression
    m.leak = kind(m.K, rule=lambda m, k: m.Q[1 - k].gain(channel[k]) - big * (1 - m.z[k]))
    for k in m.K:
        m.served.add(m.Q[k].gain(channel[k]) >= noise + m.leak[k])
    return m


def steering(antennas, degrees):
    return np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.radians(degrees)))


def null_sector(antennas, angles, user):
    """A line array with nulls at some angles, and the rate of the best beam that keeps them."""
    nulls = np.array([steering(antennas, angle) for angle in angles])
    channel = steering(antennas, user)
    m = miso.broadcast_channel(channel[None], 10)
    m.nulls = pyo.Constraint(range(len(nulls)), rule=lambda m, n: m.Q[0].gain(nulls[n]) <= 0)
    free = np.linalg.svd(nulls)[2][len(nulls) :].conj().T
    return m, math.log2(1 + 10 * np.linalg.norm(channel @ free) ** 2)


def dispersion(m, k):
    return pyo.sqrt(1 - (1 + m.sinr[k, 0]) ** -2)


def short_rate(m, k, penalty=0.5):
    return m.rate[k] - penalty * dispersion(m, k)


def superposition():
    """Two streams to two single-antenna users; `first` is each user's rate for stream 0."""
    m, gains = pyo.ConcreteModel(), (1.0, 2.0)
    m.p = pyo.Var(range(2), bounds=(0, None))
    m.power = pyo.Constraint(expr=m.p[0] + m.p[1] <= 10)
    m.i = miso.Interference(range(2), rule=lambda m, k: gains[k] * m.p[1])
    first = [miso.log2(1 + gains[k] * m.p[0] / (1 + m.i[k])) for k in range(2)]
    m.utility = pyo.Objective(expr=3 * first[0] + miso.log2(1 + 2 * m.p[1]), sense=pyo.maximize)
    return m, first
