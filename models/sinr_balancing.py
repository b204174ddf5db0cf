"""The largest SINR that all users can have at once."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = miso.broadcast_channel(H, power=10)
m.level = pyo.Var(bounds=(0, None))
m.reached = pyo.Constraint(m.K, rule=lambda m, k: m.sinr[k, 0] >= m.level)
m.utility.expr = m.level

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
