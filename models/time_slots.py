"""Proportional fairness of three users who take turns, with the energy of a frame limited."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(3, 2, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 2)
m.w = miso.Beamformer(m.K, antennas=2)  # its squared norm is the energy of user k's slot
m.share = pyo.Var(m.K, bounds=(0, 1))
m.frame = pyo.Constraint(expr=sum(m.share.values()) <= 1)
m.energy = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 10)
rates = [m.share[k] * miso.log2(1 + abs(H[k] @ m.w[k]) ** 2 / m.share[k]) for k in m.K]
m.fairness = pyo.Objective(expr=sum(pyo.log(rate) for rate in rates), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
