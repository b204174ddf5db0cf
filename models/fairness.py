"""Weighted proportional fairness (alpha = 1)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]

model = miso.broadcast_channel(H, power=30, alpha=1, weights=[1, 2, 1])

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
    print("Rates in bits:", [round(pyo.value(rate), 3) for rate in model.rate.values()])
