"""The largest rate that two multicast groups of two users can both have."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(4, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 3)  # user k is in group k % 2
m.Q = miso.Covariance([0, 1], antennas=3)
m.power = pyo.Constraint(expr=m.Q[0].trace() + m.Q[1].trace() <= 10)
m.i = miso.Interference(m.K, rule=lambda m, k: m.Q[1 - k % 2].gain(H[k]))
m.rate = pyo.Var()
m.decoded = pyo.Constraint(
    m.K, rule=lambda m, k: m.rate <= miso.log2(1 + m.Q[k % 2].gain(H[k]) / (1 + m.i[k]))
)
m.goal = pyo.Objective(expr=m.rate, sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
