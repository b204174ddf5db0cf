"""A sum rate that holds for all channel covariances within an error of the estimated ones."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]
ERROR = 0.05  # in the spectral norm

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)
m.w = miso.Beamformer(m.K, antennas=2)
m.power = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 10)
least = [abs(H[k] @ m.w[k]) ** 2 - ERROR * miso.norm(m.w[k]) ** 2 for k in m.K]
most = [abs(H[k] @ m.w[1 - k]) ** 2 + ERROR * miso.norm(m.w[1 - k]) ** 2 for k in m.K]
rates = [miso.log2(1 + least[k] / (1 + most[k])) for k in m.K]
m.sum_rate = pyo.Objective(expr=sum(rates), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
