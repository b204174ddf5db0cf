"""Two cells of two users each, with a power limit on each antenna."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = (
    np.random.default_rng(1).normal(size=(2, 4, 3, 2)) @ [1, 1j] / np.sqrt(2)
)  # [cell, user, antenna]

CELL = [0, 0, 1, 1]
model = m = miso.interference_channel(H[CELL], power=1)
m.power.deactivate()
m.antenna = pyo.Constraint(
    range(2),
    range(3),
    rule=lambda m, b, a: sum(m.Q[k, 0].gain(np.eye(3)[a]) for k in m.K if CELL[k] == b) <= 4,
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
    print("Rates in bits:", [round(pyo.value(rate), 3) for rate in model.rate.values()])
