"""The sum rate of two users, while a saturating harvester delivers 60% of its most."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]
HARVESTER = np.array([1, -1j])

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)
m.w = miso.Beamformer(m.K, antennas=2)
m.power = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 10)
received = sum(abs(HARVESTER @ m.w[k]) ** 2 for k in m.K)
m.harvested = pyo.Constraint(expr=1 / (1 + pyo.exp(-0.5 * (received - 10))) >= 0.6)
sinrs = [abs(H[k] @ m.w[k]) ** 2 / (1 + abs(H[k] @ m.w[1 - k]) ** 2) for k in m.K]
m.sum_rate = pyo.Objective(expr=sum(miso.log2(1 + sinr) for sinr in sinrs), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
