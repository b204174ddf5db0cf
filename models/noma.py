"""NOMA with a fixed order: user 1 decodes and removes the stream of user 0."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, len(H) - 1)
m.Q = miso.Covariance(m.K, antennas=H.shape[1])
m.sent = pyo.Expression(expr=sum(q.trace() for q in m.Q.values()))
m.power = pyo.Constraint(expr=m.sent <= 10)
m.i = miso.Interference(m.K, rule=lambda m, k: m.Q[1].gain(H[k]))
m.first = pyo.Var(bounds=(0.5, None))
m.decoded = pyo.Constraint(
    m.K, rule=lambda m, k: m.first <= miso.log2(1 + m.Q[0].gain(H[k]) / (1 + m.i[k]))
)
m.sum_rate = pyo.Objective(expr=m.first + miso.log2(1 + m.Q[1].gain(H[1])), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
