"""The sum rate with estimated channels, whose errors of variance 0.03 act as noise."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, len(H) - 1)
m.Q = miso.Covariance(m.K, antennas=H.shape[1])
m.sent = pyo.Expression(expr=sum(q.trace() for q in m.Q.values()))
m.power = pyo.Constraint(expr=m.sent <= 10)
m.i = miso.Interference(
    m.K, rule=lambda m, k: sum(m.Q[j].gain(H[k]) for j in m.K if j != k) + 0.03 * m.sent
)
m.sum_rate = pyo.Objective(
    expr=sum(miso.log2(1 + m.Q[k].gain(H[k]) / (1 + m.i[k])) for k in m.K), sense=pyo.maximize
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
