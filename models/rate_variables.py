"""Rate variables under their rates, and a fairness cost that is minimised."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = (
    np.random.default_rng(1).normal(size=(2, 2, 2, 2)) @ [1, 1j] / np.sqrt(2)
)  # [transmitter, receiver, antenna]

model = m = miso.interference_channel(H, power=10)
m.utility.deactivate()
m.r = pyo.Var(m.K, bounds=(0, None))
m.reached = pyo.Constraint(m.K, rule=lambda m, k: m.r[k] <= m.rate[k])
m.cost = pyo.Objective(expr=sum(1 / m.r[k] for k in m.K))

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
    print("Rates in bits:", [round(pyo.value(rate), 3) for rate in model.rate.values()])
