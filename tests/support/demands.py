"""Hand-written models with each kind of hardware, and with all that may stand beside it."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso
from tests.support.reference import rayleigh

HARDWARE = ("phases", "star", "two panels", "connected", "shifters", "switches")
DEMANDS = (
    *("total", "antennas", "exact antennas", "range", "shape", "sensing", "radar"),
    *("cancelled radar", "ceiling", "own interference", "eavesdropper", "price", "efficiency"),
    *("efficiency variable", "least power", "most sensing", "max-min", "cells", "unlike cells"),
    *("deaf user", "weak signal", "least sensing", "dead antenna", "least leakage"),
)
_NOT_BESIDE_SHIFTERS = (
    *("cancelled radar", "cells", "unlike cells", "deaf user", "least sensing", "dead antenna"),
)
CASES = [
    (hardware, demand)
    for hardware, demand in itertools.product(HARDWARE, DEMANDS)
    if not (hardware == "shifters" and demand in _NOT_BESIDE_SHIFTERS)
    and (hardware, demand) != ("switches", "dead antenna")
]
POWER = 4.0


def _channels(m, hardware, seed, sites):
    """Give the model its hardware, and return h(site, receiver) on the antennas."""
    D, R = rayleigh(seed, sites, 3, 3), rayleigh(seed + 1, 3, 2)
    G = rayleigh(seed + 2, sites, 2, 3)
    if hardware == "phases":
        m.t = miso.Phases(2, levels=2)
        return lambda s, k: D[s, k] + (R[k] * m.t) @ G[s]
    if hardware == "star":
        m.t = miso.Phases(2, sides=2)
        return lambda s, k: D[s, k] + (R[k] * m.t[k % 2]) @ G[s]
    if hardware == "two panels":
        m.t, m.u = miso.Phases(1, levels=3), miso.Phases(1, levels=2)
        return lambda s, k: D[s, k] + R[k, 0] * m.t.conj() @ G[s, :1] + R[k, 1] * m.u @ G[s, 1:]
    if hardware == "connected":
        m.t = miso.Scattering(2)
        return lambda s, k: D[s, k] + R[k] @ m.t.conj() @ G[s]
    if hardware == "shifters":
        m.t = miso.Shifters(3, 2)
    else:
        m.on = pyo.Var(range(3 * sites), within=pyo.Binary)
        m.rows.add(sum(m.on.values()) <= 2 * sites)
    return lambda s, k: D[s, k]


def model_of(hardware, demand, seed=0, kind=miso.Covariance, sensed=7.0):
    """Two users and a third receiver, with one of the `HARDWARE` and one of the `DEMANDS`."""
    m = pyo.ConcreteModel()
    m.rows = pyo.ConstraintList()
    sites = 1 + ("cells" in demand)
    h = _channels(m, hardware, seed, sites)
    sizes = [3, 3 - (demand == "unlike cells")] + [3] * ("radar" in demand)
    beams = []
    for j, size in enumerate(sizes):
        own = (kind if j < 2 else miso.Covariance)(antennas=size - (hardware == "shifters"))
        m.add_component(f"Q{j}", own)
        beams.append(own)
    streams = range(len(beams))

    def gain(j, channel):
        channel = channel[: sizes[j]]
        return beams[j].gain(channel @ m.t if hardware == "shifters" else channel)

    def along(channel, among=streams):
        return sum(gain(j, channel) for j in among)

    units = np.eye(3)
    powers = [sum(gain(j, unit) for unit in units[: sizes[j]]) for j in streams]
    power = sum(powers)
    of_site = [[0], [1]] if sites > 1 else [streams]
    for (s, own), n in itertools.product(enumerate(of_site), range(3 * (hardware == "switches"))):
        if n < sizes[own[0]]:
            m.rows.add(along(units[n], own) <= POWER * m.on[3 * s + n])
    if demand == "exact antennas" and hardware == "switches":
        m.rows.add(power == POWER)
    elif "antennas" in demand:
        for used in map(along, units):
            m.rows.add(used == POWER / 3 if "exact" in demand else used <= POWER / 3)
    elif demand != "least power":
        for own in of_site:
            m.rows.add(sum(powers[j] for j in own) <= POWER)

    heard = [[gain(j, h(j % sites, k)) for j in streams] for k in range(3)]
    leaks = [0 if demand == "deaf user" else heard[0][1], heard[1][0]]
    if demand == "radar":
        leaks = [leak + own[2] for leak, own in zip(leaks, heard, strict=False)]
    signals = [heard[0][0] * (0.5 if demand == "weak signal" else 1), heard[1][1]]
    rates = [miso.log2(1 + s / (0.8 + leak)) for s, leak in zip(signals, leaks, strict=True)]
    a, b = np.exp(1j * np.arange(3)), np.exp(-2j * np.arange(3))
    consumed = 1 + 2 * power + (0.3 * sum(m.on.values()) if hardware == "switches" else 0)
    goal = sum(rates)
    if demand == "range":
        m.rows.add(pyo.inequality(0.2, along(a), 1))
    elif demand == "shape":
        m.rows.add(along(a) - 0.5 * along(b) + 0.2 * along(units[0]) <= 0.1)
    elif demand == "sensing" or "radar" in demand:
        m.rows.add(along(a) >= sensed)
        m.rows.add(along(b) >= 0.6 * sensed)
    elif demand == "dead antenna":
        m.rows.add(along(units[1]) <= 0)
        m.rows.add(along(a) <= 1)
    elif demand == "ceiling":
        m.rows.add(sum(heard[2]) <= 0.3)
    elif demand == "own interference":
        m.rows.add(leaks[0] <= 0.01)
    elif demand == "eavesdropper":
        m.rows.add(miso.log2(1 + heard[2][0] / 2) <= 0.1)
    elif demand == "price":
        goal += 0.1 * along(a) - 0.3 * consumed
    elif demand == "efficiency":
        goal /= consumed
    elif demand == "efficiency variable":
        m.least = pyo.Var(bounds=(0, None))
        m.rows.add(m.least * consumed <= goal)
        goal = m.least
    elif demand == "max-min":
        m.least = pyo.Var(bounds=(0, None))
        m.rows.add(along(units[0]) <= 0.5)
        for rate in rates:
            m.rows.add(m.least <= rate)
        goal = m.least
    elif demand in ("least power", "most sensing", "least sensing", "least leakage"):
        m.rows.add(rates[0] >= 0.2 * sensed)
        m.rows.add(signals[1] >= 0.2 * (0.8 + leaks[1]))
        goal = {"least power": -power, "least leakage": -sum(heard[2]) - 0.1 * power}.get(
            demand, along(a)
        )
    if demand == "least sensing":
        m.least = pyo.Var()
        m.rows.add(m.least <= along(a))
        m.rows.add(2 * m.least <= along(b) + 0.1)
        goal = m.least
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m
