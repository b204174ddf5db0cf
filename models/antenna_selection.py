"""The sum rate with the best two of four antennas."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(2, 4, 2)) @ [1, 1j] / np.sqrt(2)

model = m = miso.broadcast_channel(H, power=10)
m.on = pyo.Var(range(4), within=pyo.Binary)
m.chains = pyo.Constraint(expr=sum(m.on.values()) <= 2)
m.switched = pyo.Constraint(
    range(4), rule=lambda m, n: sum(q.gain(np.eye(4)[n]) for q in m.Q.values()) <= 10 * m.on[n]
)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
