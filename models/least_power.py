"""The least power that gives each user a rate. It needs no budget."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = miso.broadcast_channel(H, power=1, min_rate=1.5)
m.power.deactivate()
m.utility.expr, m.utility.sense = m.power.body, pyo.minimize

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
