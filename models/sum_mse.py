"""The least sum of mean squared errors."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]

model = m = miso.broadcast_channel(H, power=10)
m.utility.deactivate()
m.mse = pyo.Objective(
    expr=sum((1 + m.i[k, 0]) / (1 + m.i[k, 0] + m.Q[k, 0].gain(H[k])) for k in m.K)
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
