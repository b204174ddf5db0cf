"""Models with matrix functions of whole covariances."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso


def spent(m):
    return sum(q.trace() for q in m.Q.values())


def waveform(m):
    return sum(q.entries() for q in m.Q.values())


def robust(H, radius=0.1, target=2.0, noise=1.0, kind=miso.Covariance):
    """The least power for SINRs that hold for each channel error up to a radius."""
    m, K, antennas = pyo.ConcreteModel(), range(len(H)), H.shape[1]
    m.Q, m.weight = kind(K, antennas=antennas), pyo.Var(K, bounds=(0, 1e3 * noise / radius**2))
    m.safe = pyo.ConstraintList()
    for k in K:
        rows = np.vstack([np.eye(antennas), H[k]])
        margin = m.Q[k].entries() / target - sum(m.Q[j].entries() for j in K if j != k)
        matrix = rows @ margin @ rows.conj().T
        for n in range(antennas + 1):
            matrix[n, n] += m.weight[k] if n < antennas else -noise - radius**2 * m.weight[k]
        m.safe.add(miso.semidefinite(matrix))
    m.cost = pyo.Objective(expr=spent(m))
    return m


def one_robust_user(h, radius=0.1, target=2.0, noise=1.0):
    """The optimum of `robust` for one user, whose worst error points against its beam."""
    return target * noise / (np.linalg.norm(h) - radius) ** 2


def sensing(h, signal, power=10.0):
    """The least Cramer-Rao bound, if one user is to receive a given power from its own beam."""
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(["user", "radar"], antennas=len(h))
    m.power = pyo.Constraint(expr=spent(m) <= power)
    m.served = pyo.Constraint(expr=m.Q["user"].gain(h) >= signal)
    m.error = pyo.Objective(expr=miso.trace_inverse(waveform(m)))
    return m


def least_error(h, signal, power=10.0):
    """The optimum of `sensing`. What the user does not need is spread evenly."""
    toward_user = max(signal / np.linalg.norm(h) ** 2, power / len(h))
    return 1 / toward_user + (len(h) - 1) ** 2 / (power - toward_user)


def rate_and_sensing(H, price=0.02):
    m, K = pyo.ConcreteModel(), range(len(H))
    m.Q = miso.Covariance(range(len(H) + 1), antennas=H.shape[1])
    m.i = miso.Interference(K, rule=lambda m, k: sum(m.Q[j].gain(H[k]) for j in m.Q if j != k))
    m.power = pyo.Constraint(expr=spent(m) <= 10)
    rate = sum(miso.log2(1 + m.Q[k].gain(H[k]) / (1 + m.i[k])) for k in K)
    m.goal = pyo.Objective(expr=rate - price * miso.trace_inverse(waveform(m)), sense=pyo.maximize)
    return m


def with_antenna_limits(m, limits, equal=False):
    m.antennas = pyo.ConstraintList()
    for row, limit in zip(np.eye(len(limits)), limits, strict=True):
        sent = sum(q.gain(row) for q in m.Q.values())
        m.antennas.add(sent == limit if equal else sent <= limit)
    return m
