"""The sum rate when the transmitter knows only each channel's correlation matrix."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, path, antenna].
H = np.random.default_rng(1).normal(size=(2, 2, 3, 2)) @ [1, 1j] / np.sqrt(2)

R = [paths.conj().T @ paths / 2 for paths in H]

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)
m.Q = miso.Covariance(m.K, antennas=3)
m.power = pyo.Constraint(expr=m.Q[0].trace() + m.Q[1].trace() <= 10)
m.i = miso.Interference(m.K, rule=lambda m, k: m.Q[1 - k].trace(R[k]))
m.sum_rate = pyo.Objective(
    expr=sum(miso.log2(1 + m.Q[k].trace(R[k]) / (1 + m.i[k])) for k in m.K), sense=pyo.maximize
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
