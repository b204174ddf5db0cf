"""Two cells of two users each, with a power limit on each cell and on each antenna."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [cell, user, antenna].
H = np.random.default_rng(1).normal(size=(2, 4, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = miso.cellular_network(H, power=10, serving=[0, 0, 1, 1], antenna_power=4)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
