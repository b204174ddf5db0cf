"""Power control with plain variables, and no covariance."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [transmitter, receiver].
H = np.random.default_rng(1).normal(size=(4, 4, 2)) @ [1, 1j] / np.sqrt(2)

G = abs(H) ** 2

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 3)
m.p = pyo.Var(m.K, bounds=(0, 10))
m.i = miso.Interference(m.K, rule=lambda m, k: sum(G[j, k] * m.p[j] for j in m.K if j != k))
m.sum_rate = pyo.Objective(
    expr=sum(miso.log2(1 + G[k, k] * m.p[k] / (1 + m.i[k])) for k in m.K), sense=pyo.maximize
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
