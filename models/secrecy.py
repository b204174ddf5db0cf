"""A secrecy rate with artificial noise. Receiver 1 is the eavesdropper."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [receiver, antenna].
H = np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.data = miso.Covariance(antennas=2)
m.jam = miso.Covariance(antennas=2)
m.power = pyo.Constraint(expr=m.data.trace() + m.jam.trace() <= 10)
m.jammed = miso.Interference([0, 1], rule=lambda m, k: m.jam.gain(H[k]))
rates = [miso.log2(1 + m.data.gain(H[k]) / (1 + m.jammed[k])) for k in (0, 1)]
m.secrecy = pyo.Objective(expr=rates[0] - rates[1], sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
