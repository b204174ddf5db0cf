"""The least power with which one beam reaches ten users. A covariance would need less."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(3).normal(size=(10, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.w = miso.Beamformer(antennas=3)
m.heard = pyo.Constraint(range(10), rule=lambda m, k: abs(H[k] @ m.w) ** 2 >= 1)
m.power = pyo.Objective(expr=miso.norm(m.w) ** 2)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
