"""Power control in an uplink: four users send to two antennas, which have MMSE receivers."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(4, 2, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 3)
m.p = pyo.Var(m.K, bounds=(0, 10))
sinr = miso.mmse_sinr(H, m.p)
m.sum_rate = pyo.Objective(expr=sum(miso.log2(1 + sinr[k]) for k in m.K), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
    print(f"Full power gives {miso.full_power(H, 10).value:.4f}")
