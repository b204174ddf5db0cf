"""A secrecy rate with a jamming signal, whose interference at the eavesdropper helps."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = (
    np.random.default_rng(1).normal(size=(2, 2, 2)) @ [1, 1j] / np.sqrt(2)
)  # [user or eavesdropper, antenna]

model = m = pyo.ConcreteModel()
m.data = miso.Covariance(antennas=2)
m.jam = miso.Covariance(antennas=2)
m.power = pyo.Constraint(expr=m.data.trace() + m.jam.trace() <= 10)
m.jammed = miso.Interference([0, 1], rule=lambda m, k: m.jam.gain(H[k]))
m.leak = miso.Interference(expr=m.data.gain(H[1]))  # the cost is concave in it, so it is marked
m.secrecy = pyo.Objective(
    expr=pyo.log(1 + m.data.gain(H[0]) / (1 + m.jammed[0]))
    - pyo.log(1 + m.leak / (1 + m.jammed[1])),
    sense=pyo.maximize,
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
