"""The sum rate through a reflecting surface whose ten elements have two phases each."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

rng = np.random.default_rng(1)
direct, to_surface, to_users = (
    rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2) for shape in [(3, 3), (10, 3), (3, 10)]
)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 2)
m.phases = miso.Phases(10, levels=2)
m.w = miso.Beamformer(m.K, antennas=3)
H = direct + to_users @ np.diag(m.phases) @ to_surface  # [user, antenna]
m.power = pyo.Constraint(expr=sum(miso.norm(w) ** 2 for w in m.w.values()) <= 1)
m.i = miso.Interference(m.K, rule=lambda m, k: sum(abs(H[k] @ m.w[j]) ** 2 for j in m.K if j != k))
m.rate = pyo.Objective(
    expr=sum(miso.log2(1 + abs(H[k] @ m.w[k]) ** 2 / (1 + m.i[k])) for k in m.K), sense=pyo.maximize
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}], with the phases {m.phases.vector().real}")
