"""The shortest time in which two users get their files, with variables for their SINRs."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]
BITS = [4, 1]

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)
m.w = miso.Beamformer(m.K, antennas=2)
m.sinr = pyo.Var(m.K, bounds=(0, None))
m.time = pyo.Var(bounds=(0, None))
m.power = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 10)
m.reached = pyo.Constraint(
    m.K, rule=lambda m, k: m.sinr[k] * (1 + abs(H[k] @ m.w[1 - k]) ** 2) <= abs(H[k] @ m.w[k]) ** 2
)
m.delivered = pyo.Constraint(m.K, rule=lambda m, k: m.time * miso.log2(1 + m.sinr[k]) >= BITS[k])
m.goal = pyo.Objective(expr=m.time)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
