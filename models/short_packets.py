"""The sum rate for packets of 200 symbols and an error probability of 0.001."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = miso.broadcast_channel(H, power=10)
backoff = 3.09 / np.sqrt(200) / np.log(2)
m.utility.expr = sum(m.rate[k] - backoff * pyo.sqrt(1 - (1 + m.sinr[k, 0]) ** -2) for k in m.K)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
