"""The sum of the users' own energy efficiencies."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)

model = m = miso.broadcast_channel(H, power=10)
m.utility.expr = sum(m.rate[k] / (m.Q[k].trace() / 0.4 + 1) for k in m.K)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
