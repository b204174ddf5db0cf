"""The energy efficiency of two users on either side of a STAR surface, beside a radar target."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

rng = np.random.default_rng(2)
direct, to_surface, to_users = (
    rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2) for shape in [(2, 4), (8, 4), (2, 8)]
)
target = np.exp(1j * np.pi * np.sin(0.4) * np.arange(4))

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)  # user k is on side k
m.star = miso.Phases(8, sides=2)
m.w = miso.Beamformer(m.K, antennas=4)
H = [direct[k] + (to_users[k] * m.star[k]) @ to_surface / 8 for k in m.K]
power = sum(miso.norm(w) ** 2 for w in m.w.values())
m.power = pyo.Constraint(expr=power <= 4)
m.sensed = pyo.Constraint(expr=sum(abs(target @ w) ** 2 for w in m.w.values()) >= 2)
rates = [miso.log2(1 + abs(H[k] @ m.w[k]) ** 2 / (1 + abs(H[k] @ m.w[1 - k]) ** 2)) for k in m.K]
m.efficiency = pyo.Objective(expr=sum(rates) / (1 + power), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model, rel_gap=0.02)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}].")
    print("The energy that each element sends to side 0:", abs(m.star.vector()[0]).round(2) ** 2)
