"""Energy efficiency of two MIMO pairs, with rate floors and a receiver that must be protected."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

rng = np.random.default_rng(2)
H = rng.normal(size=(2, 2, 2, 4, 2)) @ [1, 1j] / np.sqrt(2)  # [transmitter, user, receive, antenna]
protected = rng.normal(size=(2, 4, 2)) @ [1, 1j] / np.sqrt(2)  # [transmitter, antenna]

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)
m.Q = miso.Covariance(m.K, antennas=4)


def rate(m, k):  # in nats
    disturbance = np.eye(2) + m.Q[1 - k].received(H[1 - k, k])
    return miso.log_det(disturbance + m.Q[k].received(H[k, k])) - miso.log_det(disturbance)


m.rate = pyo.Expression(m.K, rule=rate)
m.floor = pyo.Constraint(m.K, rule=lambda m, k: m.rate[k] >= 2)
m.power = pyo.Constraint(m.K, rule=lambda m, k: m.Q[k].trace() <= 10)
m.leak = pyo.Constraint(expr=sum(m.Q[k].gain(protected[k]) for k in m.K) <= 0.1)
consumed = 5 + sum(m.Q[k].trace() for k in m.K)
m.efficiency = pyo.Objective(expr=sum(m.rate.values()) / consumed, sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    print(miso.solution(model, results))
