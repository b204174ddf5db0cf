"""Hand-written uplinks, and their SINRs by the textbook's formula."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso
from tests.support.reference import rayleigh

H = rayleigh(5, 3, 2)
TOP = 4.0


def sinrs(H, powers, noise=1.0):
    found = []
    for k, h in enumerate(H):
        others = np.where(np.arange(len(H)) == k, 0.0, powers)
        R = np.eye(len(h)) * noise + (H.conj().T * others) @ H
        found.append(powers[k] * (h @ np.linalg.solve(R, h.conj())).real)
    return np.array(found)


def uplink(objective=None, *rows, H=H, powers=None, noise=1.0):
    """It maximises the sum rate in bits, unless `objective` is another function of the model."""
    m = pyo.ConcreteModel()
    m.K = pyo.RangeSet(0, len(H) - 1)
    m.p = pyo.Var(m.K, bounds=(0, TOP))
    m.t = pyo.Var(bounds=(0, None))
    sinr = miso.mmse_sinr(H, powers(m) if powers else m.p, noise)
    m.sinr = pyo.Expression(m.K, initialize=dict(enumerate(sinr)))
    m.rate = pyo.Expression(m.K, initialize={k: miso.log2(1 + m.sinr[k]) for k in m.K})
    m.goal = pyo.Objective(expr=(objective or sum_rate)(m), sense=pyo.maximize)
    m.rows = pyo.ConstraintList()
    for row in rows:
        m.rows.add(row(m))
    return m


def sum_rate(m):
    return sum(m.rate.values())


def max_min(**keywords):
    return uplink(lambda m: m.t, *(lambda m, k=k: m.t <= m.rate[k] for k in range(3)), **keywords)
