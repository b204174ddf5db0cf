"""The least Cramer-Rao bound for an extended target, under the users' SINR floors."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(2, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, len(H) - 1)
m.Q = miso.Covariance(m.K, antennas=H.shape[1])
m.sent = pyo.Expression(expr=sum(q.trace() for q in m.Q.values()))
m.radar = miso.Covariance(antennas=3)
m.power = pyo.Constraint(expr=m.sent + m.radar.trace() <= 30)
m.i = miso.Interference(m.K, rule=lambda m, k: m.Q[1 - k].gain(H[k]) + m.radar.gain(H[k]))
m.floors = pyo.Constraint(m.K, rule=lambda m, k: m.Q[k].gain(H[k]) >= 2 * (1 + m.i[k]))
waveform = m.Q[0].entries() + m.Q[1].entries() + m.radar.entries()
m.error = pyo.Objective(expr=miso.trace_inverse(waveform))

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
