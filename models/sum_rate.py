"""The sum rate of a broadcast channel with 4 users and 4 antennas, written by hand."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(1).normal(size=(4, 4, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 3)
m.Q = miso.Covariance(m.K, antennas=4)
m.i = miso.Interference(m.K, rule=lambda m, k: sum(m.Q[j].gain(H[k]) for j in m.K if j != k))
m.power = pyo.Constraint(expr=sum(m.Q[k].trace() for k in m.K) <= 100)
m.rate = pyo.Expression(
    m.K, rule=lambda m, k: pyo.log(1 + m.Q[k].gain(H[k]) / (1 + m.i[k])) / pyo.log(2)
)
m.total = pyo.Objective(expr=sum(m.rate.values()), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model, tee=True)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
    print("Rates in bits:", [round(pyo.value(rate), 3) for rate in model.rate.values()])
